"""How the search moves by default: L-BFGS around a model of the curvature (Nocedal 1980).

It has no line search, since each value would cost a Wiener filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base.frugal_jit import frugal_jit

_MEMORY = 4
# As a share of Newton's step. The model of the curvature may be too low by a factor of 2, so any
# share below 1 is stable.
STEP = 0.9
GRADIENT_UNIT = 0.6  # part of the checkpoints' format


class Memory(NamedTuple):
    """Checkpoints store these in this order. Gradients are multiplied by `GRADIENT_UNIT`."""

    count: Array  # type: ignore[assignment]
    parameters: Array  # the last point
    gradient: Array  # there
    moves: Array  # (_MEMORY, ...), as a ring
    changes: Array  # of the gradient, in each move
    weights: Array  # one over the product of the two, or 0


def empty_memory(parameters: Array) -> Memory:
    zero, dtype = jnp.zeros_like(parameters), parameters.dtype
    ring = jnp.zeros((_MEMORY, *parameters.shape), dtype)
    return Memory(jnp.zeros((), jnp.int32), zero, zero, ring, ring, jnp.zeros(_MEMORY, dtype))


def remembered(memory: Memory, parameters: Array, gradient: Array) -> Memory:
    """Consumes the memory.

    XLA copies on one thread. It would copy the rings in a program that went on to read them, and
    the last point if that were donated or returned.
    """
    rings = memory.moves, memory.changes, memory.weights
    count, gradient, rings = _with_move(rings, memory[:3], parameters, gradient)
    return Memory(count, parameters, gradient, *rings)


@frugal_jit(donate_argnums=0)
def _with_move(
    rings: tuple[Array, ...], last: tuple[Array, ...], parameters: Array, gradient: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    count, gradient = last[0], GRADIENT_UNIT * gradient
    move, change = (jnp.where(count > 0, x, 0) for x in (parameters - last[1], gradient - last[2]))
    product = jnp.vdot(move, change)
    entries = move, change, jnp.where(product == 0, 0, 1 / product)
    pairs = zip(rings, entries, strict=True)
    return count + 1, gradient, tuple(ring.at[(count - 1) % _MEMORY].set(x) for ring, x in pairs)


def default_move(memory: Memory, over_curvature: Callable[[Array], Array]) -> Array:
    """From the point last `remembered`, by the two loops around an inverse curvature.

    They skip moves of negative curvature, so the result is downhill.
    """
    vector, moves, changes = memory.gradient, memory.moves, memory.changes
    weights = jnp.maximum(memory.weights, 0)
    newest_first, shares = (memory.count - 2 - jnp.arange(_MEMORY)) % _MEMORY, []
    for i in newest_first:
        shares.append(weights[i] * jnp.vdot(moves[i], vector))
        vector -= shares[-1] * changes[i]
    vector = STEP / GRADIENT_UNIT * over_curvature(vector)
    for i in newest_first[::-1]:
        vector += (shares.pop() - weights[i] * jnp.vdot(changes[i], vector)) * moves[i]
    return -vector


def tilted(memory: Memory, change: Array) -> Memory:
    """Once every gradient has gained `change`.

    Otherwise it would take a renewed mean field for curvature along its last move.
    """
    return memory._replace(gradient=memory.gradient + GRADIENT_UNIT * change)
