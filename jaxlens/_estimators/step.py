"""One step of the search: filter the sky, take the gradient in the potential, and move."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.model import Lensing, SkyModel
from jaxlens._estimators.density import potential_energy
from jaxlens._estimators.frugal_jit import frugal_jit
from jaxlens._estimators.local_curvature import over_local_curvature
from jaxlens._estimators.mean_field import probe_data, probe_slope, probe_tolerance
from jaxlens._estimators.moves import DEFAULT_OPTIMIZER, default_move, remembered, tilted
from jaxlens._estimators.result import Step
from jaxlens._estimators.shrinkage import no_probes, shrunk_mean, with_probe
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.delensing import lensed_b_power
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._spectra.octaves import mean_by_octave

# Each filter shrinks the error that the last move caused. A fixed tolerance would let a small move
# pass unseen, and an optimizer would take that for a lack of curvature. A move at low L can be tiny
# in the filter's error, so however small that is, it tries for as long as the first filters took.
_FILTER_TOLERANCE, _FILTER_REDUCTION = 0.1, 0.25
# The mean field changes at most a fifth as fast as the gradient. It is renewed once that counts.
_MEAN_FIELD_CURVATURE = 0.2


class Problem(NamedTuple):
    filter: Filter
    prior: Array  # (potentials, L)
    error: Array  # the same shape: the standard deviation expected if the other modes were known
    scale: Array  # the same shape: the potential for a parameter of 1
    keys: Array  # of the mean field's probes

    @property
    def model(self) -> SkyModel:
        return self.filter.model

    def potentials(self, parameters: Array) -> Array:
        return alms.scale(alms.from_real(jnp.atleast_2d(parameters)), self.scale)


@jax.jit
def search_scale(model: SkyModel, prior: Array, error: Array) -> Array:
    """Between the expected error and, for deep data, a multiple of the prior's deviation.

    Deep B modes fix fewer combinations of the potential than it has modes. The prior alone fixes
    the rest, and steps that are not shaped like it stray into those and return only slowly.
    """
    b_modes = lensed_b_power(model, prior.sum(0)) * model.likelihood.mean_weight()[-1].max()
    return error / jnp.sqrt(1 + b_modes / 3 * error**2 * power(prior, -1))


class State(NamedTuple):
    parameters: Array  # where the next step looks
    optimizer: Any
    potentials: Array  # where the last step looked, which the rest belong to
    sky: Array
    memory: Array  # the Wiener filter's
    mean_field: Array
    mean_field_at: Array  # its potentials, and NaN until it is solved


class Report(NamedTuple):
    value: float
    distance: float
    iterations: int
    filter_converged: bool


def initial_state(
    problem: Problem, optimizer: optax.GradientTransformation, potentials: Array, memory: Array
) -> State:
    parameters = alms.to_real(alms.scale(potentials, power(problem.scale, -1)))
    parameters = parameters[0] if len(parameters) == 1 else parameters
    shape = (len(problem.model.likelihood.letters), alms.size(problem.model.lmax))
    state = State(
        parameters=parameters,
        optimizer=optimizer.init(parameters),
        potentials=potentials,
        sky=jnp.zeros(shape, potentials.dtype),
        memory=memory,
        mean_field=jnp.zeros_like(potentials),
        mean_field_at=jnp.full_like(potentials, jnp.nan),
    )
    # Each leaf gets a buffer of its own, because a step consumes them.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)


def _mean_square(problem: Problem, alm: Array, factors: Array | float) -> Array:
    """In each octave of L, and within the footprint if that is where it lies."""
    fraction = problem.model.likelihood.sky_fraction().max()
    return mean_by_octave(alms.spectrum(alm) * factors) / fraction


def _distance(problem: Problem, gradient: Array, parameters: Array) -> Array:
    """The gradient's rms in the worst octave of L, over the potential's rms if that is below 1.

    Both are in units of the expected error.
    """
    units = (problem.scale * power(problem.error, -1)) ** 2
    slope = _mean_square(problem, alms.from_real(gradient), power(units, -1))
    size = _mean_square(problem, alms.from_real(parameters), units)
    return jnp.sqrt((slope / jnp.clip(size, 0.01, 1)).max()).astype(parameters.dtype)


def step(
    problem: Problem,
    state: State,
    optimizer: optax.GradientTransformation,
    limit: int,
    tolerance: float,
    history: list[Step],
) -> tuple[State, Report]:
    """Consumes the state. It is several programs, because XLA would add up their memory."""
    last_distance = history[-1].distance if history else 1.0
    effort = history[0].iterations // (1 + len(problem.keys)) if history else 1
    floor, effort = min(tolerance, 1) / 10, min(max(effort, 1), limit)
    stop = Stop(_FILTER_TOLERANCE, limit, _FILTER_REDUCTION, floor, effort, by_progress=True)
    state.sky.delete()  # the caller's reference would keep it through the peak
    lensing, moved = _lensing(problem, state.parameters, state.mean_field_at)
    drift = _MEAN_FIELD_CURVATURE * float(moved) if len(problem.keys) else 0.0
    solves: list[tuple[Array, Array]] = []
    if not drift <= max(tolerance, last_distance):  # and for NaN
        goal = probe_tolerance(problem.model.likelihood, tolerance)
        probe_stop = dataclasses.replace(stop, tolerance=goal, floor=0.0)
        state, solves = _with_new_mean_field(problem, optimizer, state, lensing, probe_stop)
        drift = 0.0
    found = _filter(problem.filter, lensing, problem.model.likelihood.data, state.memory, stop)
    solves.append((found.iterations, found.converged))
    value, gradient, distance = _look(problem, state.parameters, found, state.mean_field)
    state = state._replace(
        potentials=lensing.potentials,
        sky=problem.model.with_every_row(found.sky),
        memory=found.weighted,
    )
    del lensing, found
    if optimizer is DEFAULT_OPTIMIZER:
        optimizer_state = remembered(state.optimizer, state.parameters, gradient)
        parameters = _move(problem, state.parameters, optimizer_state, state.sky)
    else:
        seen = state.memory, state.mean_field, stop, value, gradient
        parameters, optimizer_state = _move_with(
            problem, optimizer, state.parameters, state.optimizer, *seen
        )
    report = Report(
        value=float(value),
        distance=max(float(distance), drift),
        iterations=sum(int(iterations) for iterations, _ in solves),
        filter_converged=all(converged for _, converged in solves),
    )
    return state._replace(parameters=parameters, optimizer=optimizer_state), report


def _with_new_mean_field(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    state: State,
    lensing: Lensing,
    stop: Stop,
) -> tuple[State, list[tuple[Array, Array]]]:
    """And the iterations of each probe's filter, and whether it converged.

    The filters have no warm start. A probe moves with the deflection, so an earlier solution would
    leave an error along that very move, which would add up over all modes into the lowest L.
    """
    probes, solves = no_probes(lensing.potentials, problem.error), []
    for key in problem.keys:
        data = _probe(problem.model, key, lensing)
        found = _filter(problem.filter, lensing, data, jnp.zeros_like(data), stop)
        probes = with_probe(probes, _probe_slope(problem.model, key, found, lensing), problem.error)
        solves.append((found.iterations, found.converged))
        del data, found
    mean_field = shrunk_mean(probes, lensing.potentials, problem.error)
    # A checkpoint of version 1 has a mean field in its gradients, but does not say which.
    if optimizer is DEFAULT_OPTIMIZER and state.mean_field.any():
        change = alms.to_real(alms.scale(mean_field - state.mean_field, problem.scale))
        state = state._replace(
            optimizer=tilted(state.optimizer, change.reshape(state.parameters.shape))
        )
    is_solved = all(converged for _, converged in solves)
    at = lensing.potentials if is_solved else jnp.full_like(mean_field, jnp.nan)
    return state._replace(mean_field=mean_field, mean_field_at=at), solves


_probe, _probe_slope = frugal_jit()(probe_data), frugal_jit()(probe_slope)


@frugal_jit()
def _lensing(problem: Problem, parameters: Array, before: Array) -> tuple[Lensing, Array]:
    """And how far the potentials are from those before, in the footprint's worst octave."""
    potentials = problem.potentials(parameters)
    move = alms.scale(potentials - before, power(problem.error, -1))
    moved = _mean_square(problem, problem.model.likelihood.within_footprint(move), 1.0).max()
    return problem.model.lensing(potentials), jnp.sqrt(moved)


@frugal_jit(donate_argnums=3)
def _filter(wiener: Filter, lensing: Lensing, data: Array, start: Array, stop: Stop) -> Filtered:
    return wiener.solve(lensing, data, start, stop, True)


def _value_and_gradient(
    problem: Problem, parameters: Array, found: Filtered, mean_field: Array
) -> tuple[Array, Array]:
    """The value leaves out the log-determinant, of which only the gradient is known."""
    model, potentials = problem.model, problem.potentials(parameters)
    leg = model.leg(model.likelihood.back_project(found.weighted))
    slope = mean_field - model.slope(potentials, (leg, found.sky))
    slope += alms.scale(potentials, power(problem.prior, -1))
    gradient = alms.to_real(alms.scale(slope, problem.scale)).reshape(parameters.shape)
    return found.energy + potential_energy(potentials, problem.prior), gradient


@frugal_jit()
def _look(
    problem: Problem, parameters: Array, found: Filtered, mean_field: Array
) -> tuple[Array, Array, Array]:
    value, gradient = _value_and_gradient(problem, parameters, found, mean_field)
    return value, gradient, _distance(problem, gradient, parameters)


@frugal_jit()
def _move(problem: Problem, parameters: Array, optimizer_state: Any, sky: Array) -> Array:
    def over_curvature(slope: Array) -> Array:
        share = problem.scale**2 * (power(problem.error, -2) - power(problem.prior, -1))
        return over_local_curvature(slope, problem.model, sky, share)

    return parameters + default_move(optimizer_state, over_curvature)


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
        fixed, data = jax.lax.stop_gradient(moved), problem.model.likelihood.data
        lensing = problem.model.lensing(problem.potentials(fixed))
        found = problem.filter.solve(lensing, data, memory, stop, True)
        there, slope = _value_and_gradient(problem, fixed, found, mean_field)
        tilt = alms.dot(mean_field, problem.potentials(fixed - parameters)).sum()
        return there + tilt + jnp.vdot(slope, moved - fixed)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, optimizer_state, parameters, value=value, grad=gradient, value_fn=profile
    )
    return jnp.asarray(optax.apply_updates(parameters, updates)), optimizer_state
