"""One jitted step of the search: filter the sky, take the gradient in the potential, and move."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._analysis import analysis
from jaxlens._inference.conjugate_gradients import Stop
from jaxlens._inference.model import SkyModel
from jaxlens._inference.posterior import potential_energy
from jaxlens._inference.wiener import (
    DataSpaceFilter,
    WienerSolution,
    filter_of,
    least_energy,
    lensed_b_power,
)
from jaxlens._per_multipole import power
from jaxlens._transforms import synthesis

_MEMORY = 4
_SPIKE = 5  # times the root mean square
_GROWTH = 1.2  # the most by which a move is longer than the last
_FIRST_STEP = 0.6  # the curvature is up to 1 on average, but varies over the sky
# Each filter shrinks the error that the last move caused. A fixed tolerance would let a small move
# pass unseen, and an optimizer would take that for a lack of curvature.
_FILTER_TOLERANCE, _FILTER_REDUCTION = 0.2, 0.25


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


def default_optimizer() -> optax.GradientTransformation:
    """L-BFGS with no line search, since each value would cost a Wiener filter."""
    lbfgs = optax.chain(
        optax.scale(_FIRST_STEP),
        optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None),
    )

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Array, Any]:
        last = jnp.linalg.norm(parameters - optax.tree_utils.tree_get(state, "params"))
        move, state = lbfgs.update(gradient, state, parameters)
        plain = -_FIRST_STEP * gradient
        downhill = jnp.vdot(move, gradient) < 0  # not certain where the curvature is negative
        # A filter's error can pass for a lack of curvature, which would call for a huge move.
        longest = jnp.maximum(_GROWTH * last, jnp.linalg.norm(plain))
        move *= jnp.minimum(1, longest / jnp.linalg.norm(move))
        return jnp.where(downhill, move, plain), state

    return optax.GradientTransformation(lbfgs.init, update)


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


def _distance(problem: Problem, gradient: Array, parameters: Array) -> Array:
    """The gradient's rms in the worst octave of L, over the potential's rms if that is below 1.

    Both are in units of the expected error.
    """
    lmax, units = problem.prior.shape[-1] - 1, (problem.scale * power(problem.error, -1)) ** 2
    ell = jnp.arange(lmax + 1)
    octaves = jnp.arange(max(lmax.bit_length() - 2, 1))[:, None]
    modes = (2 * ell + 1) * (jnp.maximum(jnp.frexp(ell + 0.5)[1] - 3, 0) == octaves)

    def mean_square(vector: Array, factors: Array) -> Array:
        spectrum = alms.spectrum(alms.from_real(vector)) * factors
        return spectrum @ (modes / modes.sum(-1, keepdims=True)).T

    ratio = mean_square(gradient, power(units, -1)) / jnp.clip(
        mean_square(parameters, units), 0.01, 1
    )
    return jnp.sqrt(ratio.max()).astype(parameters.dtype)


def _without_spikes(move: Any) -> Array:
    """The move as a map, clipped far above its rms.

    What a filter leaves unsolved gathers where the lensing is strongest. A move that followed it
    would make the lensing stronger there, and the next filter worse.
    """
    alm = alms.from_real(move)
    lmax = alms.lmax_of(alm)
    grid = grids.thinned_gauss_legendre(lmax, 0)
    values = synthesis(alm, grid)
    limit = _SPIKE * jnp.linalg.norm(move, axis=-1, keepdims=True) / math.sqrt(4 * math.pi)
    return move - alms.to_real(analysis(values - jnp.clip(values, -limit, limit), grid, lmax=lmax))


@functools.partial(jax.jit, static_argnums=(2, 3), donate_argnums=1)
def step(
    problem: Problem,
    state: State,
    optimizer: optax.GradientTransformation,
    limit: int,
    tolerance: float,
) -> tuple[State, Report]:
    model, potentials = problem.model, problem.potentials(state.parameters)
    stop = Stop(_FILTER_TOLERANCE, limit, _FILTER_REDUCTION, jnp.minimum(tolerance, 1) / 10)
    wiener = filter_of(model)
    mean = wiener.solve(potentials, None, (state.sky, state.memory), stop, True)
    iterations, converged = mean.iterations, mean.converged
    drawn, mean_field = (state.fluctuations, state.fluctuation_memories), None
    if len(problem.keys):
        draws = jax.lax.map(
            lambda pair: wiener.solve(potentials, pair[0], pair[1], Stop(tolerance, limit)),
            (problem.keys, drawn),
        )
        drawn = draws.unlensed, draws._memory
        iterations += draws.iterations.sum()
        converged &= draws.converged.all()
        mean_field = model.mean_field(draws.unlensed, potentials)

    def objective(parameters: Array, solution: WienerSolution) -> Array:
        rows = problem.potentials(parameters)
        energy = least_energy(model, rows, solution.unlensed, solution._memory)
        tilt = 0 if mean_field is None else alms.dot(mean_field, rows - potentials).sum()
        return energy + potential_energy(rows, problem.prior) + tilt

    def profile(parameters: Array) -> Array:
        """For optimizers that search along a line."""
        there = problem.potentials(jax.lax.stop_gradient(parameters))
        start = mean.unlensed, mean._memory
        return objective(parameters, wiener.solve(there, None, start, stop, True))

    value, gradient = jax.value_and_grad(objective)(state.parameters, mean)
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, state.optimizer, state.parameters, value=value, grad=gradient, value_fn=profile
    )
    distance = _distance(problem, gradient, state.parameters)
    if isinstance(wiener, DataSpaceFilter):
        updates = _without_spikes(updates)
    moved = jnp.asarray(optax.apply_updates(state.parameters, updates))
    new = State(moved, optimizer_state, potentials, mean.unlensed, mean._memory, *drawn)
    return new, Report(value, distance, iterations, converged)
