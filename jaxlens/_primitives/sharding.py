"""What a primitive must tell JAX about devices."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec


def _varying_axes(x: Array) -> frozenset[str]:
    aval: Any = jax.typeof(x)
    return aval.vma if hasattr(aval, "vma") else aval.manual_axis_type.varying


def vary_alike(operands: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, marks replicated operands as varying where any other does.

    The transpose of that mark sums their cotangents over the devices.
    """
    every = frozenset().union(*map(_varying_axes, operands))

    def mark(x: Array) -> Array:
        if not (missing := tuple(sorted(every - _varying_axes(x)))):
            return x
        lax: Any = jax.lax
        return (
            lax.pcast(x, missing, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, missing)
        )

    return [mark(x) for x in operands]


def result_type(like: Any, result: jax.ShapeDtypeStruct) -> Any:
    """Varies over the same devices as the operand `like`, and is whole on each."""
    whole = like.sharding.update(spec=PartitionSpec(*[None] * result.ndim))
    return like.update(shape=result.shape, dtype=result.dtype, weak_type=False, sharding=whole)
