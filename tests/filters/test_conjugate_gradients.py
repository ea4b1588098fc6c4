"""The loop against dense solutions."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxlens._solvers.conjugate_gradients import Stop, System, solve


def problem(condition, rng):
    """A diagonal matrix, and a target that gives each mode the same error at first."""
    diagonal = np.geomspace(1, condition, 500)
    return diagonal, np.sqrt(diagonal) * rng.normal(size=diagonal.size)


def error_of(x, diagonal, target):
    return np.linalg.norm(np.sqrt(diagonal) * (x - target / diagonal))


@pytest.mark.parametrize("condition", [3, 30, 300])
@pytest.mark.parametrize("tolerance", [3, 0.3, 1e-3])
def test_progress_tells_the_error_whether_it_is_quick_or_slow(condition, tolerance, rng):
    diagonal, target = problem(condition, rng)
    system = System(lambda x: (diagonal * x, None), lambda x: x)
    found = solve(system, jnp.array(target), None, Stop(tolerance, 200, by_progress=True))
    assert found.converged and 0.1 < error_of(found.x, diagonal, target) / tolerance < 1.5


@pytest.mark.parametrize("tolerance", [1, 0.01])
def test_a_very_slow_solution_is_not_called_converged_early(tolerance, rng):
    diagonal = np.geomspace(1, 1e5, 20_000)
    target = np.sqrt(diagonal) * rng.normal(size=diagonal.size)
    system = System(lambda x: (diagonal * x, None), lambda x: x)
    found = solve(system, jnp.array(target), None, Stop(tolerance, 5000, by_progress=True))
    assert found.converged and 0.1 < error_of(found.x, diagonal, target) / tolerance < 1.5


@pytest.mark.parametrize("by_progress", [False, True])
def test_a_target_of_zero_is_solved_and_one_of_nan_is_not(by_progress):
    system, stop = (
        System(lambda x: (2 * x, None), lambda x: x),
        Stop(0.1, 9, 0.5, by_progress=by_progress),
    )
    zero, nan = (solve(system, jnp.full(3, value), None, stop) for value in (0.0, np.nan))
    assert zero.converged and not zero.x.any() and not nan.converged


def test_the_preconditioner_may_itself_be_a_rough_solution(rng):
    diagonal, target = problem(1e4, rng)
    nearby = diagonal * rng.uniform(0.5, 2, diagonal.size)
    inner, roughly = System(lambda x: (nearby * x, None), lambda x: x), Stop(np.inf, 60, 0.2)
    system = System(lambda x: (diagonal * x, None), lambda x: solve(inner, x, None, roughly).x)
    found = solve(system, jnp.array(target), None, Stop(1e-8, 60))
    assert found.converged and error_of(found.x, diagonal, target) < 1e-7
