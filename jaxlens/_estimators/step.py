"""One step of the search: filter the sky, take the gradient in the potential, and move."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._data.remapping import Lensing
from jaxlens._estimators import distance, mean_field, moves
from jaxlens._estimators.distance import Progress
from jaxlens._estimators.mean_field import Solves
from jaxlens._estimators.problem import Problem
from jaxlens._estimators.shrinkage import Average, shrunk_mean
from jaxlens._estimators.state import Optimizer, Report, SearchState, report_of
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._native import kernels
from jaxlens._solvers.conjugate_gradients import Stop

# Each filter shrinks the error that the last move caused. A fixed tolerance would let a small move
# pass unseen, and an optimizer would take that for a lack of curvature. A move at low L can be tiny
# in the filter's error, so however small that is, it tries for as long as the first filters took.
_FILTER_TOLERANCE, _FILTER_REDUCTION = 0.1, 0.25
# The first steps take a draft of the mean field, good to this many errors. It is solved once the
# gradient is below this share of the way so far. No search ends on the draft.
_DRAFT_ACCURACY, _FIRST_SOLUTION = 0.3, 0.2


class _MeanField(NamedTuple):
    value: Array
    at: Array
    rate: Array  # see `Progress`, as for the next
    lag: Array
    moved: Array  # how far the potentials are from `at`
    solves: Solves
    optimizer: moves.Memory | None  # ours, without its rings


class _Plan(NamedTuple):
    moved: Array
    is_stale: Array  # the mean field
    lag: Array
    tolerance: Array  # for the filter, as the next two
    floor: Array
    effort: Array
    of_simulations: Array  # their tolerance


def step(
    problem: Problem, state: SearchState, optimizer: Optimizer, tolerance: float, limit: int
) -> SearchState:
    """Consumes the state. Eagerly it is several programs, or XLA would add up their memory."""
    if checks.is_concrete(state.sky):
        state.sky.delete()  # the caller's reference would keep it through the peak
        kernels.trim_heap()
    where = state.parameters, state.mean_field_at, state.progress, state.report
    lensing, plan = _lensing_and_plan(problem, *where, tolerance, limit)
    stop = Stop(plan.tolerance, limit, _FILTER_REDUCTION, plan.floor, plan.effort, True)
    own = state.optimizer._replace(moves=None, changes=None) if optimizer is None else None
    rate, solves = state.progress.mean_field_rate, mean_field.no_solves()
    held = state.mean_field, state.mean_field_at, rate, plan.lag
    tilt = _MeanField(*held, plan.moved, solves, own)
    del held
    if len(problem.keys):
        their_stop = dataclasses.replace(
            stop, tolerance=plan.of_simulations, floor=np.zeros((), plan.floor.dtype)
        )
        renewed = functools.partial(_renewed, problem, lensing, state.potentials, their_stop)
        tilt = control.apply_if(plan.is_stale, renewed, tilt)
        del renewed
    found = _filter(problem.filter, lensing, problem.data, state.memory, stop)
    before = state.potentials, state.progress, state.report
    gradient, progress, report = _look(problem, state.parameters, found, tilt, *before, tolerance)
    potentials, memory = lensing.potentials, found.weighted
    sky = problem.model.with_every_row(found.sky)
    del lensing, found
    if tilt.optimizer is not None:
        kept = state.optimizer._replace(gradient=tilt.optimizer.gradient)
        optimizer_state = moves.remembered(kept, state.parameters, gradient)
        parameters = _move(problem, state.parameters, optimizer_state, sky)
    else:
        here = memory, tilt.value, stop, report.value, gradient
        parameters, optimizer_state = _move_with(
            problem, optimizer, state.parameters, state.optimizer, *here
        )
    return SearchState(
        parameters,
        optimizer_state,
        potentials,
        sky,
        memory,
        *tilt[:2],
        progress,
        report,
        state.names,
    )


def _way(rate: Array, moved: Array) -> Array:
    """A draft counts as an error off."""
    return jnp.where(jnp.isnan(rate), jnp.maximum(moved, 1), moved)


def _drift(problem: Problem, rate: Array, moved: Array) -> Array:
    """How far a stale mean field may have shifted the maximum."""
    if not len(problem.keys):
        return jnp.zeros_like(moved)
    return problem.leverage * jnp.where(jnp.isnan(rate), 1, rate) * _way(rate, moved)


def _is_draft_due(rate: Array, moved: Array) -> Array:
    return jnp.isnan(rate) & jnp.isnan(moved)


@frugal_jit()
def _lensing_and_plan(
    problem: Problem,
    parameters: Array,
    mean_field_at: Array,
    progress: Progress,
    last: Report,
    tolerance: float,
    limit: int,
) -> tuple[Lensing, _Plan]:
    potentials, moved = problem.potentials(parameters), jnp.zeros_like(last.distance)
    if len(problem.keys):
        move = alms.scale(potentials - mean_field_at, power(problem.error, -1))
        moved += distance.size_in_footprint(problem, move)
    flatness = jnp.where(progress.flatness > 0, distance.flatness_of(progress, problem), 1)
    goal = tolerance / flatness  # for the gradient
    rate, gradient = progress.mean_field_rate, progress.gradient
    expected = jnp.where(jnp.isnan(rate), _FIRST_SOLUTION / problem.leverage, rate) * moved
    is_due = (expected > gradient) | (gradient <= goal)
    has_drifted = _drift(problem, rate, moved) > tolerance
    lag = jnp.where(has_drifted & (moved > progress.mean_field_lag), 0, progress.mean_field_lag)
    is_stale = jnp.isnan(moved) | has_drifted & is_due | (lag == 0)
    effort = jnp.clip(last.first_iterations // (1 + len(problem.keys)), 1, limit)
    floor = jnp.minimum(_FILTER_TOLERANCE * jnp.minimum(tolerance, 1), _FILTER_REDUCTION * goal)
    loose = jnp.full_like(goal, _FILTER_TOLERANCE)
    tight = mean_field.simulation_tolerance(problem.model.likelihood, tolerance) / problem.leverage
    draft = min(
        mean_field.filter_tolerance(problem.model.likelihood, _DRAFT_ACCURACY), _FILTER_TOLERANCE
    )
    theirs = jnp.where(_is_draft_due(rate, moved), draft, tight).astype(goal.dtype)
    plan = _Plan(moved, is_stale, lag, loose, floor.astype(goal.dtype), effort, theirs)
    return problem.model.remapping.lensing(potentials, with_areas=True), plan


def _renewed(
    problem: Problem, lensing: Lensing, last_point: Array, stop: Stop, old: _MeanField
) -> _MeanField:
    """The filters have no warm start. A simulation moves with the deflection, so an earlier
    solution would leave an error along that very move, which would add up into the lowest L.
    """

    def solve(data: Array, _: None) -> Filtered:
        return _filter(problem.filter, lensing, data, jnp.zeros_like(data), stop)

    found = mean_field.simulate(problem.model, lensing, problem.keys, problem.error, solve)
    return _replaced(old, problem, lensing.potentials, last_point, *found)


@frugal_jit()
def _replaced(
    old: _MeanField,
    problem: Problem,
    potentials: Array,
    last_point: Array,
    average: Average,
    solves: Solves,
) -> _MeanField:
    (value, by_lensing), optimizer = shrunk_mean(average, potentials, problem.error), old.optimizer
    spectra = [by_lensing, alms.spectrum(alms.scale(potentials, power(problem.error, -1)))]
    spectra.append(alms.spectrum(alms.scale(value - old.value, problem.error)))
    since_zero, size, change = jnp.sqrt(problem.by_octave(jnp.stack(spectra)).max((1, 2)))
    rate = jnp.where(old.moved > 0, change / old.moved, old.rate)
    # The change since a draft also holds its error, so the rate is foreseen from the way since 0.
    foreseen = jnp.where(since_zero < size, since_zero / size, 1)
    rate = jnp.where(jnp.isnan(old.rate + old.moved), jnp.fmin(rate, foreseen), rate)
    rate = jnp.where(solves.converged & ~_is_draft_due(old.rate, old.moved), rate, old.rate)
    if optimizer is not None:
        # A change within one move is curvature, which the optimizer has to learn. And a checkpoint
        # of version 1 has a mean field in its gradients, but does not say which.
        is_tilt = old.value.any() & (jnp.isnan(old.rate) | (old.at != last_point).any())
        tilt = jnp.where(is_tilt, problem.in_parameters(value - old.value), 0)
        optimizer = moves.tilted(optimizer, tilt)
    at = jnp.where(solves.converged, potentials, jnp.nan)
    # Held fixed, it adds nothing to the curvature. That serves while each way between two solutions
    # is at most half the last. Where it holds the potential as the data do, they would grow.
    lag = jnp.fmin(old.lag, _way(old.rate, old.moved) / 2).astype(old.lag.dtype)
    rate, moved = rate.astype(old.rate.dtype), jnp.zeros_like(old.moved)
    return _MeanField(value, at, rate, lag, moved, solves, optimizer)


@frugal_jit(outgrows_arguments=True, donate_argnums=3)
def _filter(wiener: Filter, lensing: Lensing, data: Array, start: Array, stop: Stop) -> Filtered:
    return wiener.solve(lensing, data, start, stop, True)


def _value_and_gradient(
    problem: Problem, parameters: Array, found: Filtered, tilt: Array
) -> tuple[Array, Array]:
    """The value leaves out the log-determinant, of which only the gradient is known."""
    value, gradient = problem.posterior._energy_and_gradient(problem.potentials(parameters), found)
    return value, problem.in_parameters(gradient + tilt)


@frugal_jit()
def _look(
    problem: Problem,
    parameters: Array,
    found: Filtered,
    tilt: _MeanField,
    last_point: Array,
    progress: Progress,
    last: Report,
    tolerance: float,
) -> tuple[Array, Progress, Report]:
    value, gradient = _value_and_gradient(problem, parameters, found, tilt.value)
    progress = distance.after_step(
        progress, problem, last_point, problem.potentials(parameters), gradient
    )._replace(mean_field_rate=tilt.rate, mean_field_lag=tilt.lag)
    left = distance.flatness_of(progress, problem) * progress.gradient
    left = jnp.maximum(left, _drift(problem, tilt.rate, tilt.moved))
    solves = mean_field.counted(tilt.solves, found)
    converged = solves.converged & (left <= tolerance)
    first = jnp.where(last.steps == 0, solves.iterations, last.first_iterations)
    report = report_of(last.value.dtype, value, left, *solves, converged, last.steps + 1, first)
    return gradient, progress, report


@frugal_jit(outgrows_arguments=True)
def _move(problem: Problem, parameters: Array, memory: moves.Memory, sky: Array) -> Array:
    move = moves.default_move(memory, lambda x: problem.over_curvature(x, sky, parameters))
    if problem.prior.function is not None:
        descent = -jnp.vdot(memory.gradient, move) / moves.GRADIENT_UNIT
        move *= problem.prior.allowed_share(
            problem.potentials(parameters), problem.potentials(move), descent
        )
    return parameters + move


@frugal_jit(static_argnums=1, donate_argnums=(2, 3))
def _move_with(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    parameters: Array,
    optimizer_state: Any,
    memory: Array,
    tilt: Array,
    stop: Stop,
    value: Array,
    gradient: Array,
) -> tuple[Array, Any]:
    def profile(moved: Array) -> Array:
        """For optimizers that search along a line."""
        fixed = jax.lax.stop_gradient(moved)
        lensing = problem.model.remapping.lensing(problem.potentials(fixed), with_areas=True)
        found = problem.filter.solve(lensing, problem.data, memory, stop, True)
        there, its_gradient = _value_and_gradient(problem, fixed, found, tilt)
        tilted = there + alms.dot(tilt, problem.potentials(fixed - parameters)).sum()
        return tilted + jnp.vdot(its_gradient, moved - fixed)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, optimizer_state, parameters, value=value, grad=gradient, value_fn=profile
    )
    return jnp.asarray(optax.apply_updates(parameters, updates)), optimizer_state
