"""Recovers a mesh from the shardings that the compiler hands to a partitioner without one."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def _tile_starts(array: Any, devices: Sequence[Any]) -> np.ndarray:
    """`(axes, devices)`: where each device's part would start, on axes that any split divides."""
    parts = array.sharding.devices_indices_map((len(devices),) * array.ndim)
    return np.array([[part.start or 0 for part in parts[device]] for device in devices]).T


def _axis_sizes(starts: np.ndarray) -> dict[int, int] | None:
    """By stride, the axes of a mesh along each of which every row of `starts` rises evenly."""
    count, stride, sizes = starts.shape[1], 1, {}
    position = np.arange(count)
    while stride < count:
        for size in (size for size in range(2, count + 1) if count % (stride * size) == 0):
            steps = position // stride % size
            if (starts == starts[:, position - steps * stride] + steps * starts[:, [stride]]).all():
                break
        else:
            return None
        sizes[stride], stride = size, stride * size
    return sizes


def on_one_mesh(arrays: Any) -> tuple[Mesh, Any]:
    """A mesh, and the same abstract arrays sharded on it. If there is none, they are replicated."""
    leaves = jax.tree.leaves(arrays)
    devices = sorted(leaves[0].sharding.device_set, key=lambda device: device.id)
    sizes = _axis_sizes(np.concatenate([_tile_starts(x, devices) for x in leaves]))
    axes = dict(reversed((sizes or {1: len(devices)}).items()))
    mesh = Mesh(np.reshape(devices, list(axes.values())), [f"stride{stride}" for stride in axes])

    def names(starts: np.ndarray) -> tuple[str, ...] | None:
        strides = sorted((s for s in sizes or () if starts[s]), key=lambda s: -starts[s])
        return tuple(f"stride{stride}" for stride in strides) or None

    def renamed(x: Any) -> jax.ShapeDtypeStruct:
        spec = PartitionSpec(*map(names, _tile_starts(x, devices)))
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(mesh, spec))

    return mesh, jax.tree.map(renamed, arrays)
