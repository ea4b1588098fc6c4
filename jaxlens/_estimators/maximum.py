"""From a finished search to its maximum, with the derivatives that a traced call needs."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxlens._base import checks, control
from jaxlens._base.callers import warn_caller
from jaxlens._base.precision import in_precision
from jaxlens._estimators import implicit
from jaxlens._estimators.posterior import ConvergenceWarning, Posterior
from jaxlens._estimators.problem import Problem
from jaxlens._estimators.search import Search
from jaxlens._estimators.start import Start
from jaxlens._estimators.state import SearchState


class Limits(NamedTuple):
    tolerance: float
    steps: int
    iterations: int  # of each filter


def constant(tree: Any) -> Any:
    return tree if control.is_eager(tree) else jax.lax.stop_gradient(tree)


def found_by(search: Search, posterior: Posterior, state: SearchState) -> tuple[Array, Array]:
    """The potentials and the sky, as functions of all that built the posterior."""
    found: tuple[Array, Array] = state.as_given((state.potentials, state.sky))
    if control.is_eager(posterior):
        return found
    problem = Problem(posterior, *state.as_given(search._problem[1:]))
    settings = implicit.Settings(search._tolerance, search._limit)
    return implicit.with_derivatives(
        settings, problem, implicit.Maximum(*found, state.as_given(state.memory))
    )


def maximum(
    posterior: Posterior,
    limits: Limits,
    mean_field: int = 0,
    key: Array | None = None,
    near: tuple[Array, Array] | None = None,
) -> Array:
    """The potentials, for data of our own making. It may start `near` some, with their y."""
    options: dict[str, Any] = {"tolerance": limits.tolerance, "max_iterations": limits.iterations}
    search = Search(constant(posterior), None, mean_field, key, **options)
    if near is None:
        first = search._init(None, diagnoses=False)
    else:
        potentials, memory = in_precision(constant(near), search._problem.scale.dtype)
        first = search._state_at(Start(None, memory, None), potentials)
    states = [first]
    del first
    state = search._run(states, limits.steps)
    if checks.is_concrete(state.converged) and not state.converged:
        warn_caller(
            f"A simulated reconstruction did not converge in {int(state.steps)} steps, so what it "
            "calibrates may be off. Raise max_steps or max_iterations.",
            ConvergenceWarning,
        )
    return found_by(search, posterior, state)[0]
