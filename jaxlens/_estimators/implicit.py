"""Derivatives of the most probable potential, by the implicit function theorem.

At the maximum the gradient g(x, p) is 0, whatever the inputs p, so dx = -A^-1 (dg/dp) dp with
A = dg/dx. That is the Hessian H of the joint posterior, plus the derivative of the mean field. The
latter costs a filter for each simulation, and its estimate is not symmetric. So each round solves H
loosely by conjugate gradients, and then takes the residual with A itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._data.remapping import Lensing
from jaxlens._estimators.mean_field import simulate, simulated_data, simulation_tolerance
from jaxlens._estimators.posterior import Posterior
from jaxlens._estimators.problem import Problem
from jaxlens._estimators.shrinkage import shrunk_mean
from jaxlens._filters import conjugate_gradients
from jaxlens._filters.conjugate_gradients import Operator, Stop, System
from jaxlens._filters.wiener import Filtered
from jaxlens._spectra.octaves import mean_by_octave

# These three change the cost alone, since the residual decides when to stop.
_LOOSE_FILTER, _LOOSE_ROUND, _MOST_ROUNDS = 0.02, Stop(jnp.inf, limit=50, reduction=0.1), 30


class Maximum(NamedTuple):
    potentials: Array
    sky: Array
    memory: Array  # the Wiener filter's


class Settings(NamedTuple):
    tolerance: float
    limit: int

    def accuracy(self, dtype: Any) -> float:
        """That of the derivatives, relative to their size."""
        return max(min(self.tolerance, 0.1) / 10, 1000 * float(jnp.finfo(dtype).eps))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(settings: Settings, problem: Problem, maximum: Maximum) -> tuple[Array, Array]:
    """The potentials and the sky of this maximum, as functions of all that built the posterior."""
    return maximum.potentials, maximum.sky


@with_derivatives.defjvp
def _with_derivatives_jvp(settings: Settings, primals: Any, tangents: Any) -> Any:
    found, (problem, maximum) = with_derivatives(settings, *primals), primals
    maximum = maximum._replace(potentials=found[0])  # so that higher derivatives follow it
    return found, _change(settings, problem, maximum, tangents[0].posterior)


@functools.partial(jax.jit, static_argnums=0)
def _change(
    settings: Settings, problem: Problem, maximum: Maximum, change: Posterior
) -> tuple[Array, Array]:
    accuracy, here = settings.accuracy(problem.scale.dtype), problem.parameters(maximum.potentials)
    fixed, fixed_here = jax.lax.stop_gradient((problem, here))
    at_maximum = _Filters(fixed, fixed_here, maximum.memory, accuracy, settings.limit)
    gradient = functools.partial(at_maximum.gradient, accuracy=accuracy, with_mean_field=True)

    def joint_gradient(x: Array) -> Array:
        return at_maximum.gradient(fixed.posterior, x, _LOOSE_FILTER, with_mean_field=False)

    hessian = jax.linearize(joint_gradient, fixed_here)[1]
    sky = at_maximum.found.sky
    joint = System(lambda x: (hessian(x), None), lambda x: fixed.over_curvature(x, sky, fixed_here))
    solve: Callable[[Operator, Array], Array] = functools.partial(_solve, joint, accuracy)
    pull = jax.jvp(lambda posterior: gradient(posterior, here), (problem.posterior,), (change,))[1]
    derivative = jax.linearize(functools.partial(gradient, problem.posterior), here)[1]
    move = -jax.lax.custom_linear_solve(derivative, pull, solve, solve)
    sky_change = jax.jvp(at_maximum.sky, (problem.posterior, here), (change, move))[1]
    if jax.__version_info__ < (0, 10):  # these may fail to transpose a solve that is not used
        move += 0 * sky_change.real.sum()
    return problem.potentials(move), sky_change


class _Filters:
    """Those of the data and of the mean field's simulations, solved once at the maximum.

    Its methods give them the derivatives that they have there, in the posterior and the parameters.
    """

    def __init__(self, problem: Problem, here: Array, memory: Array, accuracy: float, limit: int):
        self._problem, self._accuracy, self._limit = problem, accuracy, limit
        model, wiener = problem.model, problem.filter
        lensing = model.remapping.lensing(problem.potentials(here), with_areas=True)
        # An unfinished filter errs more in the mean field than in the gradient.
        self._finer = simulation_tolerance(model.likelihood, accuracy)

        def solved(data: Array, start: Array | None, tolerance: float) -> Filtered:
            found = wiener.solve(
                lensing, data, start, Stop(tolerance, limit, by_progress=True), True
            )
            return found._replace(weighted=jnp.where(found.converged, found.weighted, jnp.nan))

        def simulation(key: Array) -> Filtered:
            return solved(simulated_data(model, key, lensing), None, self._finer)

        self.found = solved(problem.data, memory, accuracy)
        self._simulations = jax.lax.map(simulation, problem.keys) if len(problem.keys) else None

    def _lensing(self, posterior: Posterior, parameters: Array) -> Lensing:
        potentials = self._problem.potentials(parameters)
        return posterior._model.remapping.lensing(potentials, with_areas=True)

    def sky(self, posterior: Posterior, parameters: Array) -> Array:
        wiener, lensing = posterior._filter, self._lensing(posterior, parameters)
        arguments = lensing, posterior._data, self.found, self._limit, self._accuracy
        return wiener.model.with_every_row(wiener.with_derivatives(*arguments).sky)

    def gradient(
        self, posterior: Posterior, parameters: Array, accuracy: float, with_mean_field: bool
    ) -> Array:
        wiener, lensing = posterior._filter, self._lensing(posterior, parameters)
        found = wiener.with_derivatives(lensing, posterior._data, self.found, self._limit, accuracy)
        gradient = posterior._energy_and_gradient(lensing.potentials, found)[1]

        def solve(data: Array, solved: Filtered) -> Filtered:
            return wiener.with_derivatives(lensing, data, solved, self._limit, self._finer)

        if with_mean_field and self._simulations is not None:
            arguments = self._problem.keys, posterior._error, solve, self._simulations
            average = simulate(wiener.model, lensing, *arguments)[0]
            gradient += shrunk_mean(average, lensing.potentials, posterior._error)
        return self._problem.in_parameters(gradient)


def _solve(joint: System, accuracy: float, operator: Operator, target: Array) -> Array:
    """To this relative accuracy in every octave of L, or else NaN."""
    size = jnp.maximum(jnp.abs(target).max(), jnp.finfo(target.dtype).tiny)
    target = target / size

    def by_octave(vector: Array) -> Array:
        return mean_by_octave(alms.spectrum(alms.from_real(vector)))

    allowed = accuracy**2 * jnp.maximum(by_octave(target), jnp.mean(target**2))

    def is_solved(residual: Array) -> Array:
        return (by_octave(residual) <= allowed).all()

    def continues(now: tuple[Array, Array, Array]) -> Array:
        return ~is_solved(now[1]) & jnp.isfinite(now[1]).all() & (now[2] < _MOST_ROUNDS)

    def improve(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, rounds = now
        move = conjugate_gradients.solve(joint, residual, None, _LOOSE_ROUND).x
        return x + move, residual - operator(move), rounds + 1

    first = jnp.zeros_like(target), target, jnp.array(0)
    x, residual, _ = jax.lax.while_loop(continues, improve, first)
    return jnp.where(is_solved(residual), size * x, jnp.nan)
