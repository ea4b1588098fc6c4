"""One sky on several devices, each of which holds a band of its rings."""

from __future__ import annotations  # keeps ArrayLike short in help()

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.devices import AXIS, devices_with_ids, mesh_of
from jaxlens._operations import fields as _fields
from jaxlens.grids import RingGrid


def _ring_cuts(grid: RingGrid, count: int) -> list[int]:
    """Where each band starts, and the last ends: near equal shares of pixels, and none empty."""
    starts, rings = np.cumsum(grid.nphi) - grid.nphi, grid.theta.size
    if rings < count:
        raise ValueError(f"The grid has {rings} rings; expected one for each of {count} devices.")
    cuts = [0]
    for band in range(1, count):
        nearest = int(np.abs(starts - grid.npix * band / count).argmin())
        cuts.append(min(max(nearest, cuts[-1] + 1), rings - (count - band)))
    return [*cuts, rings]


class Bands:
    """A grid cut into a band of rings for each device, so that none holds a whole map.

    A *banded map* is one JAX array, sharded along its last axis. That holds the bands one after
    another, each padded with zeros to the longest. Arithmetic and sums work on it as on any array.

    Args:
        grid: The grid of the whole map.
        devices: By default `jax.devices("cpu")`, which are those of all processes. Every process
            must then make the same calls.

    Attributes:
        grids: The grid of each band.
        pixels: For each band, its slice of the whole map's pixels.
    """

    def __init__(self, grid: RingGrid, devices: Sequence[Any] | None = None):
        self._mesh = mesh_of(jax.devices("cpu") if devices is None else devices)
        self._grid = _fields.checked_grid(grid)
        cuts = _ring_cuts(grid, self._mesh.size)
        self.grids = tuple(grid._rings(slice(a, b)) for a, b in itertools.pairwise(cuts))
        ends = itertools.accumulate((band.npix for band in self.grids), initial=0)
        self.pixels = tuple(slice(a, b) for a, b in itertools.pairwise(ends))
        self._width = max(band.npix for band in self.grids)

    def __getstate__(self) -> tuple[RingGrid, list[int]]:
        # Devices cannot be pickled, but every process of a program numbers them alike.
        return self._grid, [device.id for device in self._mesh.devices]

    def __setstate__(self, state: tuple[RingGrid, list[int]]) -> None:
        vars(self).update(vars(Bands(state[0], devices_with_ids(state[1]))))

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """The banded map of `function(band_grid, *arguments)`, which gives `(..., npix)`.

        Every device gets the whole arguments, and their gradients are summed over the devices.
        """

        def on_band(band: RingGrid, *values: Any) -> Array:
            return self._padded(function(band, *values), band, "The function's result")

        # Without recomputation each device would keep room for every band's residuals.
        branches = [jax.checkpoint(functools.partial(on_band, band)) for band in self.grids]

        def on_own_band(*values: Any) -> Array:
            maps = jax.lax.switch(jax.lax.axis_index(AXIS), branches, *values)
            return jnp.moveaxis(maps, -1, 0)  # to where a spec can name it at any rank

        specs: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(AXIS)}
        everywhere = jax.shard_map(on_own_band, mesh=self._mesh, check_vma=False, **specs)
        return jax.jit(lambda *values: jnp.moveaxis(everywhere(*values), 0, -1))(*arguments)

    def place(self, read: Callable[[slice], ArrayLike]) -> Array:
        """The banded map of which `read(pixels)` gives a slice. A process reads only its own."""
        parts = []
        for device, band, pixels in zip(self._mesh.devices, self.grids, self.pixels, strict=True):
            if device.process_index == jax.process_index():
                part = self._padded(read(pixels), band, "What was read")
                parts.append(jax.device_put(part, device))
        rows = parts[0].shape[:-1]
        shape = (*rows, self._width * self._mesh.size)
        return jax.make_array_from_single_device_arrays(shape, self._sharding(len(shape)), parts)

    def local(self, banded: Array) -> list[tuple[slice, Array]]:
        """The bands that this process holds: the pixels of each, and its values there."""
        length = self._width * self._mesh.size
        if not isinstance(banded, Array) or banded.shape[-1:] != (length,):
            raise ValueError(
                f"banded has shape {np.shape(banded)}; expected (..., {length}), as `map` returns."
            )
        shards = jax.device_put(banded, self._sharding(banded.ndim)).addressable_shards
        held = {(shard.index[-1].start or 0) // self._width: shard.data for shard in shards}
        return [(self.pixels[i], held[i][..., : self.grids[i].npix]) for i in sorted(held)]

    def _sharding(self, rank: int) -> NamedSharding:
        return NamedSharding(self._mesh, PartitionSpec(*[None] * (rank - 1), AXIS))

    def _padded(self, values: Any, band: RingGrid, name: str) -> Array:
        maps = checks.array(values, name)
        if maps.shape[-1:] != (band.npix,):
            raise ValueError(
                f"{name} has shape {maps.shape}; expected (..., {band.npix}) for that band."
            )
        return jnp.pad(maps, [(0, 0)] * (maps.ndim - 1) + [(0, self._width - band.npix)])
