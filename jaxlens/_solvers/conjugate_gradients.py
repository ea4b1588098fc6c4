"""Preconditioned conjugate gradients on real arrays, and the derivatives of their solution.

The loop differs from the textbook's in three ways. Its first pass takes a whole step along the
guess, which finds the first residual, so the operator is compiled only once. It carries along an
image of the solution under another linear map, which the operator computes anyway. That image
matches the residual to rounding, which the image of the rounded solution would not. And it makes
each direction conjugate to the last explicitly, so a preconditioner may iterate too (Notay 2000).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens._primitives import vary_alike

Operator = Callable[[Array], Array]

_DERIVATIVE_TOLERANCE = {32: 1e-5, 64: 1e-10}  # relative, by bits of precision
_DERIVATIVE_ITERATIONS = 20  # times the limit on the solution itself
_QUICKEST = 0.5  # what an iteration is taken to leave of the error, at best
_SLOWEST_IN_A_PRECONDITIONER = 0.9  # and at worst, where a misjudged error only costs time


class System(NamedTuple):
    """A x = b, for a positive definite A."""

    operator: Callable[[Array], tuple[Array, Any]]  # A x, and the image of x
    preconditioner: Operator  # P, near the inverse of A
    error: Callable[[Array], Array] | None = None  # of a residual r; if None, sqrt(r units P r)
    units: ArrayLike = 1
    idle: Callable[[Array], Array] | None = None  # the part of x A x that is no progress


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stop:
    """When the error is small enough, or after `limit` iterations.

    It must be below `tolerance`, and below `reduction` times that of the guess. After `effort`
    iterations, `floor` will do in place of the latter.

    For a system with no `error`, `by_progress` estimates it from the steps so far, which spares a
    preconditioning. In the norm of A, the squares of the steps to come add up to the error's
    (Hestenes & Stiefel 1952), and they are taken to go on shrinking as the last did, or as they
    have of late if that is slower. While they do not shrink, the error is unknown. `slowest` limits
    that rate.
    """

    tolerance: ArrayLike
    limit: int = dataclasses.field(metadata={"static": True})
    reduction: ArrayLike = jnp.inf
    floor: ArrayLike = 0
    effort: ArrayLike = 0
    by_progress: bool = dataclasses.field(default=False, metadata={"static": True})
    slowest: float = dataclasses.field(default=1.0, metadata={"static": True})

    def goal(self, first_error: Array, iterations: Array) -> Array:
        reduced = jnp.where(first_error > 0, self.reduction * first_error, 0)
        floor = jnp.where(iterations < self.effort, 0, self.floor)
        return jnp.minimum(jnp.maximum(reduced, floor), self.tolerance)


class Found(NamedTuple):
    x: Array
    image: Any
    maximum: Array  # x b - x A x / 2
    iterations: Array
    error: Array
    converged: Array


class _Iterate(NamedTuple):
    x: Array
    image: Any
    residual: Array
    direction: Array  # of the last step
    descent: Array  # P r
    overlap: Array  # the multiple of the last direction that the next one leaves out of P r
    product: Array  # r P r
    iterations: Array
    error: Array
    first_error: Array
    progress: Array  # the last step, in the norm of A
    trend: Array  # the mean log of a step over the one before, with later ones weighted more


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def _left_after(step: Array, now: _Iterate, slowest: float) -> tuple[Array, Array]:
    """The error, and the new trend."""
    is_known = (step > 0) & (now.progress > 0)
    last = jnp.where(is_known, jnp.log(step / now.progress), 0)
    trend = now.trend + (last - now.trend) * 2 / jnp.maximum(now.iterations, 2).astype(step.dtype)
    rate = jnp.clip(jnp.exp(jnp.maximum(last, trend)), _QUICKEST, slowest)
    return jnp.where(step == 0, 0, step * rate / jnp.sqrt(1 - rate**2)), trend


def solve(system: System, target: Array, guess: Array | None, stop: Stop) -> Found:
    """It has no derivatives: see `with_derivatives`."""
    operator = jax.jit(system.operator)  # so that it is traced once
    results = jax.eval_shape(operator, target)
    zero, one = jnp.zeros_like(target), jnp.ones((), target.dtype)
    has_guess = False if guess is None else guess.any()

    def judged(now: _Iterate, step: Array) -> tuple[_Iterate, Array]:
        """With its error, after a step of this size, and the preconditioned residual."""
        is_first = now.iterations == 0
        if system.error is not None:
            error = system.error(now.residual)
            first_error = jnp.where(is_first, error, now.first_error)
        elif stop.by_progress:
            is_unknown = is_first & now.residual.any()
            error, trend = _left_after(step, now, stop.slowest)
            error, now = jnp.where(is_unknown, jnp.inf, error), now._replace(trend=trend)
            first_error = jnp.hypot(now.first_error, step)
        else:
            descent = system.preconditioner(now.residual)
            error = jnp.sqrt(jnp.abs(jnp.vdot(now.residual, descent)) * system.units)
            first_error = jnp.where(is_first, error, now.first_error)
            return now._replace(error=error, first_error=first_error), descent
        is_done = error <= stop.goal(first_error, now.iterations)
        descent = jax.lax.cond(is_done, lambda x: 0 * x, system.preconditioner, now.residual)
        return now._replace(error=error, first_error=first_error, progress=step), descent

    def advance(now: _Iterate) -> _Iterate:
        # In this order XLA updates each vector in place. It would copy them on one thread.
        is_first = now.iterations < 0
        direction = now.descent - now.overlap * now.direction
        mapped, image = jax.lax.cond(
            is_first & ~jnp.asarray(has_guess),
            lambda x: varying_like(_zeros(results), x),
            operator,
            direction,
        )
        curvature = jnp.vdot(direction, mapped)
        length = jnp.where(is_first, 1, jnp.where(curvature == 0, 0, now.product / curvature))
        counted = curvature - (0 if system.idle is None else system.idle(direction))
        step = jnp.where(is_first, 0, jnp.sqrt(jnp.abs(length**2 * counted) * system.units))
        moved = now._replace(
            x=now.x + length * direction,
            image=jax.tree.map(lambda a, b: a + length * b, now.image, image),
            residual=jnp.where(is_first, target, now.residual) - length * mapped,
            direction=direction,
            iterations=now.iterations + 1,
        )
        moved, descent = judged(moved, step)
        overlap = jnp.where(is_first | (curvature == 0), 0, jnp.vdot(descent, mapped) / curvature)
        return moved._replace(
            descent=descent, overlap=overlap, product=jnp.vdot(moved.residual, descent)
        )

    def continues(now: _Iterate) -> Array:
        is_above = now.error > stop.goal(now.first_error, now.iterations)  # and not for NaN
        return (now.iterations < 0) | is_above & (now.iterations < stop.limit)

    start = zero if guess is None else guess
    image, count = _zeros(results[1]), jnp.array(-1)
    unused = zero + 1, zero + 2  # the first pass ignores them; equal ones would be copies
    first = _Iterate(zero, image, *unused, start, 0 * one, one, count, one, *3 * [0 * one])
    last = jax.lax.while_loop(continues, advance, varying_like(first, target, start))
    maximum = jnp.vdot(last.x, target + last.residual) / 2
    converged = last.error <= stop.goal(last.first_error, last.iterations)
    return Found(last.x, last.image, maximum, last.iterations, last.error, converged)


def varying_like(first: Any, *others: Array) -> Any:
    """Under `shard_map`, a loop's state must vary over devices from the start if it ever does."""
    return jax.tree.map(lambda leaf: vary_alike([leaf, *others])[0], first)


def _size(vector: Array) -> Array:
    return jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)


def in_single_precision(system: System, target: Array, stop: Stop) -> Array:
    """The solution in single precision, for a target of any size. The stop has no tolerance."""
    size = _size(target)
    floor = (stop.floor / size).astype(jnp.float32)
    stop = dataclasses.replace(stop, floor=floor, slowest=_SLOWEST_IN_A_PRECONDITIONER)
    return size * solve(system, (target / size).astype(jnp.float32), None, stop).x


def inverse(
    operator: Operator,
    preconditioner: Operator,
    right: Array,
    limit: int,
    accuracy: float | None = None,
) -> Array:
    """The differentiable solution, by default nearly to rounding. It is NaN if it fails."""

    def solve_relative(linear: Operator, vector: Array) -> Array:
        size, relative = _size(vector), _DERIVATIVE_TOLERANCE[jnp.finfo(vector.dtype).bits]
        stop = Stop(jnp.inf, _DERIVATIVE_ITERATIONS * limit, accuracy or relative)
        found = solve(
            System(lambda x: (linear(x), None), preconditioner), vector / size, None, stop
        )
        return jnp.where(found.converged, size * found.x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, right, solve_relative, symmetric=True)


def with_derivatives(system: System, target: Array, x: Array, limit: int) -> Array:
    """The solution x, with the derivatives that it has through the operator and the target.

    They solve the same system for right-hand sides of any size, so they cannot share its tolerance.
    """
    return jax.lax.custom_root(
        lambda x: system.operator(x)[0] - target,
        x,
        lambda _, solution: solution,
        lambda linear, right: inverse(linear, system.preconditioner, right, limit),
    )
