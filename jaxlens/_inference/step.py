"""One jitted step of the search: filter the sky, take the gradient in the potential, and move."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._inference.model import SkyModel
from jaxlens._per_multipole import power


class Problem(NamedTuple):
    model: SkyModel
    prior: Array  # (potentials, L)
    scale: Array  # the same shape: the potential for a parameter of 1
    keys: Array  # of the mean field's simulations

    def potentials(self, parameters: Array) -> Array:
        return alms.scale(alms.from_real(jnp.atleast_2d(parameters)), self.scale)


class State(NamedTuple):
    parameters: Array  # where the next step looks
    optimizer: Any
    potentials: Array  # where the last step looked, which the rest belong to
    sky: Array
    fluctuations: Array
    distance: Array


class Report(NamedTuple):
    value: Array
    distance: Array
    iterations: Array
    filter_converged: Array


def default_optimizer() -> optax.GradientTransformation:
    """L-BFGS with no line search, since the parameters' curvature is already near 1."""
    return optax.lbfgs(
        float(os.environ.get("LR", 1)),
        int(os.environ.get("MEM", 4)),
        scale_init_precond=False,
        linesearch=None,
    )


def initial_state(
    problem: Problem, optimizer: optax.GradientTransformation, potentials: Array
) -> State:
    parameters = alms.to_real(alms.scale(potentials, power(problem.scale, -1)))
    parameters = parameters[0] if len(parameters) == 1 else parameters
    shape = (len(problem.model.letters), alms.size(problem.model.lmax))
    state = State(
        parameters=parameters,
        optimizer=optimizer.init(parameters),
        potentials=potentials,
        sky=jnp.zeros(shape, potentials.dtype),
        fluctuations=jnp.zeros((len(problem.keys), *shape), potentials.dtype),
        distance=jnp.ones((), parameters.dtype),
    )
    # Each leaf gets a buffer of its own, because a step consumes them.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)


def _distance(gradient: Array, parameters: Array) -> Array:
    """The gradient's rms in the worst octave of L, over the parameters' rms if that is below 1."""
    lmax = alms.lmax_of(alms.from_real(parameters))
    ell = jnp.arange(lmax + 1)
    octaves = jnp.arange(max(lmax.bit_length() - 2, 1))[:, None]
    modes = (2 * ell + 1) * (jnp.maximum(jnp.frexp(ell + 0.5)[1] - 3, 0) == octaves)

    def mean_square(vector: Array) -> Array:
        return alms.spectrum(alms.from_real(vector)) @ (modes / modes.sum(-1, keepdims=True)).T

    ratio = mean_square(gradient) / jnp.clip(mean_square(parameters), 0.01, 1)
    if os.environ.get("V"):
        jax.debug.print("{}", jnp.sqrt(ratio).round(3))
    return jnp.sqrt(ratio.max()).astype(parameters.dtype)


@functools.partial(jax.jit, static_argnums=(2, 3), donate_argnums=1)
def step(
    problem: Problem, state: State, optimizer: optax.GradientTransformation, limit: int
) -> tuple[State, Report]:
    model, potentials = problem.model, problem.potentials(state.parameters)
    tolerance = float(os.environ.get("TOL", 0.1)) * jnp.minimum(state.distance, 1)
    d = model.deflect(potentials)

    def guess(sky: Array) -> Array:
        if not int(os.environ.get("CO", 1)):
            return sky
        # The data fix the lensed sky, so the unlensed one moves against the deflection's change.
        back = model.deflect(state.potentials - potentials)
        return model.lens(sky, back, model.lmax)[: len(sky)]

    mean = model.solve(d, None, guess(state.sky), tolerance, limit)
    iterations, converged = mean.iterations, mean.converged
    fluctuations, mean_field = state.fluctuations, jnp.zeros_like(state.parameters)
    if len(problem.keys):
        draws = jax.lax.map(
            lambda pair: model.solve(d, pair[0], guess(pair[1]), tolerance, limit),
            (problem.keys, fluctuations),
        )
        fluctuations = draws.unlensed
        iterations, converged = (
            iterations + draws.iterations.sum(),
            converged & draws.converged.all(),
        )
        mean_field = jax.grad(
            lambda p: model.fluctuation_energy(fluctuations, model.deflect(problem.potentials(p)))
        )(state.parameters)

    def objective(parameters: Array, sky: Array) -> Array:
        rows = problem.potentials(parameters)
        white = alms.scale(rows, power(problem.prior, -0.5))
        energy = model.energy(sky, model.deflect(rows), model.likelihood.data)
        tilt = jnp.vdot(mean_field, parameters - state.parameters)
        return energy + alms.dot(white, white).sum() / 2 + tilt

    def profile(parameters: Array) -> Array:
        """For optimizers that search along a line."""
        there = model.deflect(problem.potentials(jax.lax.stop_gradient(parameters)))
        return objective(
            parameters, model.solve(there, None, mean.unlensed, tolerance, limit).unlensed
        )

    value, gradient = jax.value_and_grad(objective)(state.parameters, mean.unlensed)
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, state.optimizer, state.parameters, value=value, grad=gradient, value_fn=profile
    )
    distance = _distance(gradient, state.parameters)
    moved = jnp.asarray(optax.apply_updates(state.parameters, updates))
    new = State(moved, optimizer_state, potentials, mean.unlensed, fluctuations, distance)
    return new, Report(value, distance, iterations, converged)
