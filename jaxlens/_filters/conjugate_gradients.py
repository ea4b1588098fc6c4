"""lineax's conjugate gradients, with a warm start and with derivatives that are accurate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Found(NamedTuple):
    x: Array
    iterations: Array
    residual: Array
    converged: Array


def already_found(x: Array) -> Found:
    return Found(x, jnp.zeros((), int), jnp.zeros((), x.dtype), jnp.isfinite(x).all())


def _root_mean_square(vector: Array, weights: Array | None = None) -> Array:
    return jnp.sqrt(jnp.mean((vector if weights is None else weights * vector) ** 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stop:
    """When the residual's root mean square is small enough, or after `limit` iterations.

    It must be below `tolerance`, and below either `reduction` times that of the guess or `floor`.
    """

    tolerance: ArrayLike
    limit: int = dataclasses.field(metadata={"static": True})
    reduction: ArrayLike | None = None
    floor: ArrayLike = 0


def _iterate(
    operator: Operator,
    preconditioner: Operator | None,
    target: Array,
    guess: Array,
    stop: Stop,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    norm = jax.tree_util.Partial(_root_mean_square, weights=weights)
    positive = functools.partial(
        lineax.FunctionLinearOperator, input_structure=target, tags=lineax.positive_semidefinite_tag
    )
    stiffened = positive(lambda x: _STIFFENING * operator(x))
    guess, tolerance = guess / _STIFFENING, stop.tolerance
    if stop.reduction is not None:  # XLA shares this product with the solver's first
        reduced = stop.reduction * norm(target - stiffened.mv(guess))
        tolerance = jnp.clip(reduced, stop.floor, tolerance)
    options: dict[str, Any] = {"y0": guess}
    if preconditioner is not None:
        # lineax preconditions the last residual too. A zero saves that work, and ends its loop.
        options["preconditioner"] = positive(
            lambda r: jax.lax.cond(norm(r) <= tolerance, jnp.zeros_like, preconditioner, r)
        )
    solver = lineax.CG(0, tolerance, norm, None, stop.limit)
    # lineax.linear_solve would only add derivatives, and it fails under shard_map.
    x, _, stats = solver.compute(solver.init(stiffened, options), target, options)
    return _STIFFENING * x, stats["num_steps"]


def solve(
    operator: Operator,
    target: Array,
    guess: Array,
    stop: Stop,
    weights: Array | None = None,
    preconditioner: Operator | None = None,
) -> Found:
    """The x whose residual, weights * (operator(x) - target), is small.

    Derivatives solve the same system for right-hand sides of any size, so they cannot share the
    tolerance or the guess. They are NaN if their own solution does not converge.
    """
    guess, stop, weights = jax.lax.stop_gradient((guess, stop, weights))

    def solve_for_value(_: Operator, start: Array) -> tuple[Array, Array]:
        x, iterations = _iterate(operator, preconditioner, target, start, stop, weights)
        return x, iterations.astype(target.dtype)

    def solve_relative(linear: Operator, right: Array) -> Array:
        size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
        relative = _DERIVATIVE_TOLERANCE[jnp.finfo(right.dtype).bits]
        wanted = Stop(
            relative * _root_mean_square(right / size), _DERIVATIVE_ITERATIONS * stop.limit
        )
        zero = jnp.zeros_like(right)
        x, iterations = _iterate(linear, preconditioner, right / size, zero, wanted)
        return jnp.where(iterations >= wanted.limit, jnp.nan, size * x)

    def solve_for_derivative(linear: Operator, right: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, right, solve_relative, symmetric=True)

    x, iterations = jax.lax.custom_root(
        lambda x: operator(x) - target, guess, solve_for_value, solve_for_derivative, has_aux=True
    )
    residual = jax.lax.stop_gradient(_root_mean_square(operator(x) - target, weights))
    converged = (iterations < stop.limit) & jnp.isfinite(x).all() & jnp.isfinite(target).all()
    return Found(x, iterations.astype(int), residual, converged)
