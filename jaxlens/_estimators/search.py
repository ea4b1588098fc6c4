"""The search for the most probable lensing potential (Carron & Lewis 2017), a step at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.approximation import approximating
from jaxlens._base.pytree import pytree
from jaxlens._data.own_simulations import are_simulations
from jaxlens._estimators.mean_field import is_coefficients, mean_field_keys
from jaxlens._estimators.posterior import MAX_ITERATIONS, Posterior, Potential
from jaxlens._estimators.problem import Problem, problem_of
from jaxlens._estimators.start import QuadraticStart, Start
from jaxlens._estimators.state import Report, SearchState, initial_state, own_copy
from jaxlens._estimators.step import step
from jaxlens._estimators.working_precision import is_unnoticed, rounded
from jaxlens._fields.names import POTENTIAL

MAX_STEPS, TOLERANCE = 400, 0.1


@pytree(leaves=("_problem",), static=("_optimizer", "_tolerance", "_limit", "_dtype", "_is_rough"))
class Search:
    """What `reconstruct` runs, as two pure functions for `jit`, `scan` and `vmap`. A pytree.

    Its steps have no derivatives. `reconstruct` has those of the maximum.

    Args:
        posterior: What to maximize.
        optimizer, mean_field, key, tolerance, max_iterations: As for `reconstruct`, except that
            `mean_field` cannot be a sequence of simulations.
    """

    def __init__(
        self,
        posterior: Posterior,
        optimizer: optax.GradientTransformation | None = None,
        mean_field: int | bool | Potential = None,
        key: Array | None = None,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ):
        if not isinstance(posterior, Posterior):
            raise TypeError(f"posterior is a {type(posterior).__name__}; expected a Posterior.")
        self._optimizer, self._tolerance = (
            checked_optimizer(optimizer),
            checked_tolerance(tolerance),
        )
        self._limit = checks.integer(max_iterations, "max_iterations", 1)
        if are_simulations(mean_field):
            raise TypeError(
                "A Search takes mean_field as a number of simulations, or as coefficients. Give a "
                "survey's own simulations to reconstruct."
            )
        if is_coefficients(mean_field):
            posterior, mean_field = posterior._tilted(checked_tilt(posterior, mean_field)), False
        # Unlike lensing, a distortion changes the determinant on the whole sky too.
        is_needed = bool(posterior._model.remapping.chain)
        keys = mean_field_keys(posterior._model.likelihood, mean_field, key, is_needed)
        self._problem, self._dtype = problem_of(posterior, keys), posterior._error.dtype
        # Another optimizer may compare values, which single precision does not resolve.
        is_free = optimizer is None and posterior._has_default_epsilon
        self._is_rough = is_free and is_unnoticed(posterior._model, posterior, self._tolerance)
        if self._is_rough:
            self._problem = rounded(self._problem)

    def init(self, start: Potential = None) -> SearchState:
        """The state before the first step.

        Args:
            start: A potential, shaped as for `Posterior`; by default the quadratic estimate.
                Distortions that it leaves out start at 0.
        """
        search, rows = _without_derivatives((self, self._checked(start)))
        return search._init(rows)

    def step(self, state: SearchState) -> SearchState:
        """Filters the sky, renews the mean field if need be, takes the gradient, and moves."""
        if not isinstance(state, SearchState):
            raise TypeError(f"state is a {type(state).__name__}; expected one from init or step.")
        search, state = _without_derivatives((self, state))
        return search._advance(own_copy(state))

    def _adopted(self, state: SearchState) -> SearchState:
        """The state of a search with another tolerance may have another precision."""
        dtype = self._problem.scale.dtype
        return state if state.parameters.dtype == dtype else state.working_in(dtype)

    def _checked(self, start: Potential) -> Array | None:
        if start is None:
            return None
        prior, given = (
            self._problem.prior,
            start if isinstance(start, Mapping) else {POTENTIAL: start},
        )
        zeros = jnp.zeros(alms.size(prior.lmax), jnp.result_type(prior.spectra, 1j))
        rows = self._problem.posterior._rows(
            dict.fromkeys(prior.names.distortions, zeros) | {**given}, self._dtype
        )
        if checks.is_concrete(rows) and not jnp.isfinite(rows).all():
            raise ValueError("start holds NaN or infinity; expected a finite potential.")
        return rows

    def _on(self, problem: Problem) -> Search:
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(problem))

    def _init(self, start: Array | None, diagnoses: bool = True) -> SearchState:
        estimate = self._start(diagnoses).estimate(self._problem.data, start is None)
        return self._state_at(estimate, start)

    def _start(self, diagnoses: bool = True) -> QuadraticStart:
        return QuadraticStart(self._problem, self._limit, self._is_rough, diagnoses)

    def _state_at(self, start: Start, given: Array | None = None) -> SearchState:
        arrays = start.potentials if given is None else given, start.memory, given is None
        return initial_state(self._problem, self._optimizer, self._dtype, *arrays)

    def _advance(self, state: SearchState) -> SearchState:
        with approximating(is_rough=self._is_rough):
            return step(
                self._problem, self._adopted(state), self._optimizer, self._tolerance, self._limit
            )

    def _run(
        self,
        states: list[SearchState],
        max_steps: int,
        gives_up: Callable[[SearchState], bool] = lambda _: False,
    ) -> SearchState:
        """Until it converges or fails. `gives_up` sees each step of a run that is not traced.

        It takes the first state out of its list, so that the caller does not keep that in memory.
        """
        state = states.pop()
        if not control.is_eager(self, state):
            return jax.lax.while_loop(
                lambda x: _continues(x.report, max_steps), self._advance, state
            )
        while _continues(jax.device_get(state.report), max_steps):
            state = self._advance(state)
            if gives_up(state):
                break
        return state


def _continues(last: Report, max_steps: int) -> Any:
    is_sound = (last.steps == 0) | (last.distance < math.inf)
    return ~last.converged & is_sound & (last.steps < max_steps)


def checked_tilt(posterior: Posterior, mean_field: Potential) -> Array:
    rows = posterior._rows(mean_field, label="mean_field")
    if checks.is_concrete(rows) and not jnp.isfinite(rows).all():
        raise ValueError("mean_field holds NaN or infinity; expected finite coefficients.")
    return rows


def checked_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise TypeError(f"optimizer is {optimizer!r}; expected one such as optax.adam(0.1).")
    return optimizer


def checked_tolerance(tolerance: Any) -> float:
    if not checks.is_concrete(tolerance):
        raise TypeError("tolerance is traced; expected a Python number. Mark it static under jit.")
    checks.positive(tolerance, "tolerance")
    return float(tolerance)


@jax.custom_jvp
def _without_derivatives(tree: Any) -> Any:
    """Those of the steps would be wrong, since their filters have none."""
    return tree


@_without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "The steps of a Search have no derivatives. Differentiate reconstruct, which has those of "
        "the maximum, or give the Search jax.lax.stop_gradient(posterior)."
    )
