"""One step of the search: filter the sky, take the gradient in the potential, and move."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.powers import power
from jaxlens._data.model import Lensing
from jaxlens._estimators import moves
from jaxlens._estimators.density import potential_energy
from jaxlens._estimators.frugal_jit import frugal_jit
from jaxlens._estimators.mean_field import probe_data, probe_slope, probe_tolerance
from jaxlens._estimators.problem import Problem
from jaxlens._estimators.shrinkage import Probes, no_probes, shrunk_mean, with_probe
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.wiener import Filter, Filtered

Optimizer: TypeAlias = optax.GradientTransformation | None  # None is our own

# Each filter shrinks the error that the last move caused. A fixed tolerance would let a small move
# pass unseen, and an optimizer would take that for a lack of curvature. A move at low L can be tiny
# in the filter's error, so however small that is, it tries for as long as the first filters took.
_FILTER_TOLERANCE, _FILTER_REDUCTION = 0.1, 0.25
# The mean field changes at most a fifth as fast as the gradient. It is renewed once that counts.
_MEAN_FIELD_CURVATURE = 0.2


class Report(NamedTuple):
    """Of the last step, as `Step` describes it, and of the search so far."""

    value: Array
    distance: Array
    iterations: Array
    filter_converged: Array
    converged: Array
    steps: Array
    first_iterations: Array


def report_of(dtype: Any, *values: Any) -> Report:
    dtypes = dtype, dtype, jnp.int32, bool, bool, jnp.int32, jnp.int32
    return Report(*(jnp.asarray(*pair) for pair in zip(values, dtypes, strict=True)))


class SearchState(NamedTuple):
    """Where a `Search` stands: a pytree of arrays. Only these attributes are public.

    Attributes:
        potential: Where the last step looked, shaped as for `Posterior`.
        distance: How far that is from the maximum, in the units of `tolerance`. Before the first
            step it is infinite.
        converged: Whether that is within the tolerance, and the step's filters converged.
        steps: How many were taken.
    """

    parameters: Array  # where the next step looks
    optimizer: Any
    potentials: Array  # where the last step looked, which the rest belong to
    sky: Array
    memory: Array  # the Wiener filter's
    mean_field: Array
    mean_field_at: Array  # its potentials, and NaN until it is solved
    report: Report

    @property
    def potential(self) -> Array:
        return self.potentials[..., 0, :] if self.potentials.shape[-2] == 1 else self.potentials

    @property
    def distance(self) -> Array:
        return self.report.distance

    @property
    def converged(self) -> Array:
        return self.report.converged

    @property
    def steps(self) -> Array:
        return self.report.steps


def initial_state(
    problem: Problem, optimizer: Optimizer, potentials: Array, memory: Array
) -> SearchState:
    parameters = problem.parameters(potentials)
    shape = (len(problem.model.likelihood.letters), alms.size(problem.model.lmax))
    state = SearchState(
        parameters=parameters,
        optimizer=(moves.empty_memory if optimizer is None else optimizer.init)(parameters),
        potentials=potentials,
        sky=jnp.zeros(shape, potentials.dtype),
        memory=memory,
        mean_field=jnp.zeros_like(potentials),
        mean_field_at=jnp.full_like(potentials, jnp.nan),
        report=report_of(parameters.dtype, jnp.inf, jnp.inf, 0, False, False, 0, 0),
    )
    return own_copy(state)


def own_copy(state: SearchState) -> SearchState:
    """Each leaf gets a buffer of its own, because a step consumes them."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)


class _Solves(NamedTuple):
    iterations: Array
    converged: Array


@jax.jit
def _and(solves: _Solves, found: Filtered) -> _Solves:
    iterations = solves.iterations + found.iterations.astype(jnp.int32)
    return _Solves(iterations, solves.converged & found.converged)


class _MeanField(NamedTuple):
    value: Array
    at: Array
    solves: _Solves
    drift: Array  # how far it may be off by now, as a distance
    optimizer: moves.Memory | None  # ours, without its rings


def step(
    problem: Problem, state: SearchState, optimizer: Optimizer, tolerance: float, limit: int
) -> SearchState:
    """Consumes the state. Eagerly it is several programs, or XLA would add up their memory."""
    if checks.is_concrete(state.sky):
        state.sky.delete()  # the caller's reference would keep it through the peak
    lensing, drift, is_stale, effort = _lensing(
        problem, state.parameters, state.mean_field_at, state.report, tolerance, limit
    )
    floor = min(tolerance, 1) / 10
    stop = Stop(_FILTER_TOLERANCE, limit, _FILTER_REDUCTION, floor, effort, by_progress=True)
    rings = {"moves": None, "changes": None}
    own = state.optimizer._replace(**rings) if optimizer is None else None
    solves = _Solves(jnp.zeros((), jnp.int32), jnp.ones((), bool))
    mean_field = _MeanField(state.mean_field, state.mean_field_at, solves, drift, own)
    if len(problem.keys):
        goal = probe_tolerance(problem.model.likelihood, tolerance)
        probe_stop = dataclasses.replace(stop, tolerance=goal, floor=0.0)
        renewed = functools.partial(_renewed, problem, lensing, probe_stop)
        mean_field = control.apply_if(is_stale, renewed, mean_field)
        del renewed
    found = _filter(problem.filter, lensing, problem.data, state.memory, stop)
    value, gradient, distance = _look(problem, state.parameters, found, mean_field.value)
    solves, potentials = _and(mean_field.solves, found), lensing.potentials
    sky, memory = problem.model.with_every_row(found.sky), found.weighted
    del lensing, found
    if mean_field.optimizer is not None:
        kept = state.optimizer._replace(gradient=mean_field.optimizer.gradient)
        optimizer_state = moves.remembered(kept, state.parameters, gradient)
        parameters = _move(problem, state.parameters, optimizer_state, sky)
    else:
        here = memory, mean_field.value, stop, value, gradient
        parameters, optimizer_state = _move_with(
            problem, optimizer, state.parameters, state.optimizer, *here
        )
    report = _report(state.report, value, distance, mean_field.drift, solves, tolerance)
    return SearchState(
        parameters, optimizer_state, potentials, sky, memory, *mean_field[:2], report
    )


def _renewed(problem: Problem, lensing: Lensing, stop: Stop, old: _MeanField) -> _MeanField:
    """The filters have no warm start. A probe moves with the deflection, so an earlier solution
    would leave an error along that very move, which would add up over all modes into the lowest L.
    """

    def add(sums: tuple[Probes, _Solves], key: Array) -> tuple[Probes, _Solves]:
        data = _probe(problem.model, key, lensing)
        found = _filter(problem.filter, lensing, data, jnp.zeros_like(data), stop)
        slope = _probe_slope(problem.model, key, found, lensing)
        return with_probe(sums[0], slope, problem.error), _and(sums[1], found)

    sums = control.fold(
        add, (no_probes(lensing.potentials, problem.error), old.solves), problem.keys
    )
    return _replaced(old, problem, lensing.potentials, *sums)


@frugal_jit()
def _replaced(
    old: _MeanField, problem: Problem, potentials: Array, probes: Probes, solves: _Solves
) -> _MeanField:
    value, optimizer = shrunk_mean(probes, potentials, problem.error), old.optimizer
    if optimizer is not None:
        # A checkpoint of version 1 has a mean field in its gradients, but does not say which.
        change = jnp.where(old.value.any(), problem.in_parameters(value - old.value), 0)
        optimizer = moves.tilted(optimizer, change)
    at = jnp.where(solves.converged, potentials, jnp.nan)
    return _MeanField(value, at, solves, jnp.zeros_like(old.drift), optimizer)


_probe, _probe_slope = frugal_jit()(probe_data), frugal_jit()(probe_slope)


@frugal_jit()
def _lensing(
    problem: Problem, parameters: Array, before: Array, last: Report, tolerance: float, limit: int
) -> tuple[Lensing, Array, Array, Array]:
    """And how far the mean field has drifted since the potentials `before`, whether that counts,
    and the iterations that a filter took at first.
    """
    potentials, drift = problem.potentials(parameters), jnp.zeros_like(last.distance)
    if len(problem.keys):
        move = alms.scale(potentials - before, power(problem.error, -1))
        moved = problem.mean_square(problem.model.likelihood.within_footprint(move)).max()
        drift += _MEAN_FIELD_CURVATURE * jnp.sqrt(moved)
    is_stale = ~(drift <= jnp.maximum(tolerance, last.distance))  # and for NaN
    effort = jnp.clip(last.first_iterations // (1 + len(problem.keys)), 1, limit)
    return problem.model.lensing(potentials), drift, is_stale, effort


@frugal_jit(donate_argnums=3)
def _filter(wiener: Filter, lensing: Lensing, data: Array, start: Array, stop: Stop) -> Filtered:
    return wiener.solve(lensing, data, start, stop, True)


def _value_and_gradient(
    problem: Problem, parameters: Array, found: Filtered, mean_field: Array
) -> tuple[Array, Array]:
    """The value leaves out the log-determinant, of which only the gradient is known."""
    potentials = problem.potentials(parameters)
    gradient = problem.in_parameters(problem.posterior._gradient(potentials, found) + mean_field)
    return found.energy + potential_energy(potentials, problem.prior), gradient


@frugal_jit()
def _look(
    problem: Problem, parameters: Array, found: Filtered, mean_field: Array
) -> tuple[Array, Array, Array]:
    value, gradient = _value_and_gradient(problem, parameters, found, mean_field)
    return value, gradient, _distance(problem, gradient, parameters)


def _distance(problem: Problem, gradient: Array, parameters: Array) -> Array:
    """The gradient's rms in the worst octave of L, over the potential's rms if that is below 1.

    Both are in units of the expected error.
    """
    units = (problem.scale * power(problem.error, -1)) ** 2
    slope = problem.mean_square(alms.from_real(gradient), power(units, -1))
    size = problem.mean_square(alms.from_real(parameters), units)
    return jnp.sqrt((slope / jnp.clip(size, 0.01, 1)).max()).astype(parameters.dtype)


@jax.jit
def _report(
    last: Report, value: Array, distance: Array, drift: Array, solves: _Solves, tolerance: float
) -> Report:
    distance = jnp.maximum(distance, drift)
    converged = solves.converged & (distance <= tolerance)
    first = jnp.where(last.steps == 0, solves.iterations, last.first_iterations)
    return report_of(distance.dtype, value, distance, *solves, converged, last.steps + 1, first)


@frugal_jit()
def _move(problem: Problem, parameters: Array, memory: moves.Memory, sky: Array) -> Array:
    return parameters + moves.default_move(memory, lambda x: problem.over_curvature(x, sky))


@frugal_jit(static_argnums=1, donate_argnums=(2, 3))
def _move_with(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    parameters: Array,
    optimizer_state: Any,
    memory: Array,
    mean_field: Array,
    stop: Stop,
    value: Array,
    gradient: Array,
) -> tuple[Array, Any]:
    def profile(moved: Array) -> Array:
        """For optimizers that search along a line."""
        fixed = jax.lax.stop_gradient(moved)
        lensing = problem.model.lensing(problem.potentials(fixed))
        found = problem.filter.solve(lensing, problem.data, memory, stop, True)
        there, slope = _value_and_gradient(problem, fixed, found, mean_field)
        tilt = alms.dot(mean_field, problem.potentials(fixed - parameters)).sum()
        return there + tilt + jnp.vdot(slope, moved - fixed)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, optimizer_state, parameters, value=value, grad=gradient, value_fn=profile
    )
    return jnp.asarray(optax.apply_updates(parameters, updates)), optimizer_state
