"""lineax's conjugate gradients, with a warm start and with derivatives that are accurate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax
from jax import Array
from jax.typing import ArrayLike

Operator = Callable[[Array], Array]

# lineax also waits for the last step to be small, and gives up where the curvature is below the
# size times the rounding error. Solving for a scaled-down unknown leaves only the residual's test.
_STIFFENING = 2.0**40
_DERIVATIVE_TOLERANCE = {32: 1e-5, 64: 1e-9}  # relative, by bits of precision
_DERIVATIVE_ITERATIONS = 20  # times the limit on the solution itself


def root_mean_square(vector: Array) -> Array:
    return jnp.sqrt(jnp.mean(vector**2))


def _iterate(
    operator: Operator, target: Array, guess: Array, tolerance: ArrayLike, limit: int
) -> tuple[Array, Array]:
    stiffened = lineax.FunctionLinearOperator(
        lambda x: _STIFFENING * operator(x), target, lineax.positive_semidefinite_tag
    )
    solver = lineax.CG(0, tolerance, root_mean_square, None, limit)  # type: ignore[arg-type]
    options = {"y0": guess / _STIFFENING}
    solution = lineax.linear_solve(stiffened, target, solver, options=options, throw=False)
    return _STIFFENING * solution.value, solution.stats["num_steps"]


def solve(
    operator: Operator, target: Array, guess: Array, tolerance: ArrayLike, limit: int
) -> tuple[Array, Array]:
    """The x whose residual, operator(x) - target, has an rms <= tolerance, and the iterations.

    Derivatives solve the same system for right-hand sides of any size, so they cannot share that
    absolute tolerance or the guess. They are NaN if their own solution does not converge.
    """

    def solve_for_value(_: Operator, start: Array) -> tuple[Array, Array]:
        x, iterations = _iterate(operator, target, start, tolerance, limit)
        return x, iterations.astype(target.dtype)

    def solve_relative(linear: Operator, right: Array) -> Array:
        size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
        relative = _DERIVATIVE_TOLERANCE[jnp.finfo(right.dtype).bits]
        wanted, most = relative * root_mean_square(right / size), _DERIVATIVE_ITERATIONS * limit
        x, iterations = _iterate(linear, right / size, jnp.zeros_like(right), wanted, most)
        return jnp.where(iterations >= most, jnp.nan, size * x)

    def solve_for_derivative(linear: Operator, right: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, right, solve_relative, symmetric=True)

    x, iterations = jax.lax.custom_root(
        lambda x: operator(x) - target, guess, solve_for_value, solve_for_derivative, has_aux=True
    )
    return x, iterations.astype(int)
