"""One step of the search: filter the sky, take the gradient in the potential, and move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.model import SkyModel
from jaxlens._estimators.frugal_jit import frugal_jit
from jaxlens._estimators.moves import without_spikes
from jaxlens._estimators.posterior import potential_energy
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.wiener import WienerSolution, filter_of, least_energy, lensed_b_power

# Each filter shrinks the error that the last move caused. A fixed tolerance would let a small move
# pass unseen, and an optimizer would take that for a lack of curvature.
_FILTER_TOLERANCE, _FILTER_REDUCTION = 0.2, 0.25
_MEAN_FIELD_REACH = 5  # times the tolerance: how far the potential moves before it is renewed


class Problem(NamedTuple):
    model: SkyModel
    prior: Array  # (potentials, L)
    error: Array  # the same shape: the standard deviation expected if the other modes were known
    scale: Array  # the same shape: the potential for a parameter of 1
    keys: Array  # of the mean field's simulations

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
    fluctuations: Array
    fluctuation_memories: Array


class Report(NamedTuple):
    value: Array
    distance: Array
    iterations: Array
    filter_converged: Array


def initial_state(
    problem: Problem, optimizer: optax.GradientTransformation, potentials: Array
) -> State:
    parameters = alms.to_real(alms.scale(potentials, power(problem.scale, -1)))
    parameters = parameters[0] if len(parameters) == 1 else parameters
    shape = (len(problem.model.likelihood.letters), alms.size(problem.model.lmax))
    memory = filter_of(problem.model).blank_memory(potentials)
    state = State(
        parameters=parameters,
        optimizer=optimizer.init(parameters),
        potentials=potentials,
        sky=jnp.zeros(shape, potentials.dtype),
        fluctuations=jnp.zeros((len(problem.keys), *shape), potentials.dtype),
        memory=memory,
        fluctuation_memories=jnp.zeros((len(problem.keys), *memory.shape), memory.dtype),
    )
    # Each leaf gets a buffer of its own, because a step consumes them.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)


def _mean_square_by_octave(alm: Array, factors: Array) -> Array:
    lmax = alms.lmax_of(alm)
    ell = jnp.arange(lmax + 1)
    octaves = jnp.arange(max(lmax.bit_length() - 2, 1))[:, None]
    modes = (2 * ell + 1) * (jnp.maximum(jnp.frexp(ell + 0.5)[1] - 3, 0) == octaves)
    return (alms.spectrum(alm) * factors) @ (modes / modes.sum(-1, keepdims=True)).T


def _distance(problem: Problem, gradient: Array, parameters: Array) -> Array:
    """The gradient's rms in the worst octave of L, over the potential's rms if that is below 1.

    Both are in units of the expected error.
    """
    units = (problem.scale * power(problem.error, -1)) ** 2
    slope = _mean_square_by_octave(alms.from_real(gradient), power(units, -1))
    size = _mean_square_by_octave(alms.from_real(parameters), units)
    return jnp.sqrt((slope / jnp.clip(size, 0.01, 1)).max()).astype(parameters.dtype)


def step(
    problem: Problem,
    state: State,
    optimizer: optax.GradientTransformation,
    limit: int,
    tolerance: float,
    is_solved: bool,
) -> tuple[State, Report]:
    """Consumes the state, which `is_solved` if the filters of its step converged.

    It is two programs, because XLA would hold the memory of both at once.
    """
    parameters, optimizer_state = state.parameters, state.optimizer
    stop = Stop(_FILTER_TOLERANCE, limit, _FILTER_REDUCTION, min(tolerance, 1) / 10)
    solutions = state._replace(parameters=None, optimizer=None)  # type: ignore[arg-type]
    solutions, gradient, mean_field, report = _look(
        problem, parameters, solutions, is_solved, stop, tolerance
    )
    seen = solutions, stop, mean_field, report.value, gradient
    parameters, optimizer_state = _move(problem, optimizer, parameters, optimizer_state, *seen)
    return solutions._replace(parameters=parameters, optimizer=optimizer_state), report


def _objective(problem: Problem, parameters: Array, at: State, mean_field: Array | None) -> Array:
    rows = problem.potentials(parameters)
    if filter_of(problem.model).errs_at_edges:
        # A dipole shifts the sky so far, for so little information, that this filter's error at a
        # mask's edge would swamp its gradient. It stays where it started.
        dipole = alms.scale(rows, jnp.arange(problem.prior.shape[-1]) == 1)
        rows += jax.lax.stop_gradient(dipole) - dipole
    energy = least_energy(problem.model, rows, at.sky, at.memory)
    tilt = 0 if mean_field is None else alms.dot(mean_field, rows - at.potentials).sum()
    return energy + potential_energy(rows, problem.prior) + tilt


def _fluctuations(
    problem: Problem, potentials: Array, last: State, is_solved: bool, stop: Stop
) -> tuple[WienerSolution, Array]:
    """Those of the mean field, and the potentials that they belong to.

    The mean field changes slowly with the potential, and each new solution under a mask adds an
    error that the search would chase. So once they are solved, they are seldom renewed.
    """
    wiener, starts = filter_of(problem.model), (last.fluctuations, last.fluctuation_memories)

    def solve() -> WienerSolution:
        return jax.lax.map(
            lambda pair: wiener.solve(potentials, pair[0], pair[1], stop), (problem.keys, starts)
        )

    if not wiener.errs_at_edges:
        return solve(), potentials
    zeros = jnp.zeros(len(problem.keys), problem.error.dtype)
    kept = WienerSolution(starts[0], zeros.astype(int), zeros, zeros == 0, starts[1])
    moved = _mean_square_by_octave(potentials - starts[1][0], power(problem.error, -2)).max()
    is_near = moved < (_MEAN_FIELD_REACH * stop.tolerance) ** 2
    draws = jax.lax.cond(is_solved & is_near, lambda: kept, solve)
    return draws, draws._memory[0]


@frugal_jit(donate_argnums=2, keep_unused=True)
def _look(
    problem: Problem, parameters: Array, last: State, is_solved: bool, stop: Stop, tolerance: float
) -> tuple[State, Array, Array | None, Report]:
    model, potentials = problem.model, problem.potentials(parameters)
    wiener = filter_of(model)
    mean = wiener.solve(potentials, None, (last.sky, last.memory), stop, True)
    now = last._replace(potentials=potentials, sky=mean.unlensed, memory=mean._memory)
    iterations, converged, mean_field = mean.iterations, mean.converged, None
    if len(problem.keys):
        draws_stop = Stop(tolerance, stop.limit)
        draws, drawn_at = _fluctuations(problem, potentials, last, is_solved, draws_stop)
        now = now._replace(fluctuations=draws.unlensed, fluctuation_memories=draws._memory)
        iterations += draws.iterations.sum()
        converged &= draws.converged.all()
        mean_field = model.mean_field(draws.unlensed, drawn_at)
    value, gradient = jax.value_and_grad(_objective, 1)(problem, parameters, now, mean_field)
    distance = _distance(problem, gradient, parameters)
    return now, gradient, mean_field, Report(value, distance, iterations, converged)


@frugal_jit(static_argnums=1, donate_argnums=(2, 3))
def _move(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    parameters: Array,
    optimizer_state: Any,
    now: State,
    stop: Stop,
    mean_field: Array | None,
    value: Array,
    gradient: Array,
) -> tuple[Array, Any]:
    wiener = filter_of(problem.model)

    def profile(parameters: Array) -> Array:
        """For optimizers that search along a line."""
        there = problem.potentials(jax.lax.stop_gradient(parameters))
        found = wiener.solve(there, None, (now.sky, now.memory), stop, True)
        at = now._replace(sky=found.unlensed, memory=found._memory)
        return _objective(problem, parameters, at, mean_field)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, optimizer_state, parameters, value=value, grad=gradient, value_fn=profile
    )
    updates = without_spikes(updates, problem.model.likelihood.footprint())
    return jnp.asarray(optax.apply_updates(parameters, updates)), optimizer_state
