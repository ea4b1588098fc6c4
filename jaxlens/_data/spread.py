"""Transforms between one set of coefficients and the maps of all arrays, side by side."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.pytree import pytree
from jaxlens.grids import RingGrid


@pytree(leaves=("beams",), static=("grids",))
class Spread:
    """`beams` are `(arrays, rows, l)`, each over the highest. They are None for a single array."""

    def __init__(self, grids: tuple[RingGrid, ...], beams: Array | None = None):
        self.grids, self.beams = grids, beams

    def rows(self, rows: slice) -> "Spread":
        return Spread(self.grids, None if self.beams is None else self.beams[:, rows])

    def split(self, maps: Array) -> list[Array]:
        return jnp.split(maps, np.cumsum([grid.npix for grid in self.grids[:-1]], dtype=int), -1)

    def _beamed(self, alm: Array, index: int) -> Array:
        if self.beams is None:
            return alm
        return alms.scale(alm, self.beams[index, :, : alms.lmax_of(alm) + 1].astype(alm.real.dtype))

    def synthesis(self, transform: Callable[..., Array], alm: Array, **options: Any) -> Array:
        parts = [transform(self._beamed(alm, i), x, **options) for i, x in enumerate(self.grids)]
        return jnp.concatenate(parts, axis=-1)

    def adjoint(self, transform: Callable[..., Array], maps: Array, **options: Any) -> Array:
        parts = enumerate(zip(self.split(maps), self.grids, strict=True))
        return functools.reduce(
            jnp.add, (self._beamed(transform(*x, **options), i) for i, x in parts)
        )
