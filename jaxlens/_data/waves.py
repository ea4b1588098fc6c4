"""Sines and cosines along the lines of a map, which are its rings or the columns of a box.

On a whole line they are about orthonormal. Maps are laid out `as_lines`, and the amplitudes of the
waves along either axis as `(lines, waves)`.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.boxes import Box
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.fourier_modes import Cut
from jaxlens.grids import RingGrid

_RINGS_AT_ONCE = 32
# A pattern is left alone if its observed power is below this power of the rounding. In double
# precision that leaves 5e-5 of its amplitude.
_UNSEEN = 0.55
_ROUNDING = 1e-8  # of a wave's amplitude, in the part of its line that is left by cropping


@dataclasses.dataclass(frozen=True)
class BoxWaves:
    """All lines have the same: the first `length` of `period` pixels."""

    frequencies: tuple[int, ...]
    period: int
    length: int

    @functools.cached_property
    def _table(self) -> np.ndarray:
        turns = np.outer(np.arange(self.length), self.frequencies) % self.period / self.period
        waves = np.hstack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
        basis, sizes, _ = np.linalg.svd(waves * math.sqrt(2 / self.period), full_matrices=False)
        return (basis * sizes)[:, sizes > _ROUNDING]

    def table(self, line: Array, dtype: Any) -> Array:
        return jnp.asarray(self._table, dtype)

    def analyze(self, values: Array, axis: int) -> Array:
        table = self._table.astype(values.dtype)
        return values @ table if axis else (table.T @ values).T

    def synthesize(self, amplitudes: Array, axis: int) -> Array:
        table = self._table.astype(amplitudes.dtype)
        return amplitudes @ table.T if axis else table @ amplitudes.T


@dataclasses.dataclass(frozen=True)
class RingWaves:
    """The orders m below `count`, on any rings.

    With a pixel's place as a + b, a wave is a product of two short tables.
    """

    count: int
    grid: RingGrid

    @property
    def _side(self) -> int:
        return math.isqrt(int(self.grid.nphi.max()) - 1) + 1

    def _factors(self, line: Array, dtype: Any) -> tuple[Array, Array]:
        step = jnp.asarray(self.grid.spacing, dtype)[line]
        angles = step * jnp.outer(jnp.arange(self._side), jnp.arange(self.count)).astype(dtype)
        return jnp.exp(1j * self._side * angles) * jnp.sqrt(step / np.pi), jnp.exp(1j * angles)

    def table(self, line: Array, dtype: Any) -> Array:
        coarse, fine = self._factors(line, dtype)
        return _parts((coarse[:, None] * fine).reshape(-1, self.count)[: self.grid.nphi.max()])

    def _each_ring(self, function: Any, values: Array) -> Array:
        def of_ring(item: tuple[Array, Array]) -> Array:
            return function(item[1], *self._factors(item[0], values.dtype))

        return jax.lax.map(of_ring, (jnp.arange(len(values)), values), batch_size=_RINGS_AT_ONCE)

    def analyze(self, values: Array, axis: int) -> Array:
        def analyzed(ring: Array, coarse: Array, fine: Array) -> Array:
            square = jnp.pad(ring, (0, self._side**2 - ring.size)).reshape(self._side, -1)
            sums = _complex(square @ _parts(fine))
            return _parts((coarse * sums).sum(0))

        return self._each_ring(analyzed, values)

    def synthesize(self, amplitudes: Array, axis: int) -> Array:
        def synthesized(parts: Array, coarse: Array, fine: Array) -> Array:
            return (_parts(coarse.conj() * _complex(parts)) @ _parts(fine).T).ravel()[
                : self.grid.nphi.max()
            ]

        return self._each_ring(synthesized, amplitudes)


def _parts(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag], axis=-1)


def _complex(parts: Array) -> Array:
    return jax.lax.complex(*jnp.split(parts, 2, axis=-1))


Waves = BoxWaves | RingWaves


def waves_of(cut: Cut, box: Box | None, grid: RingGrid) -> tuple[Waves | None, Waves | None]:
    """Along the rings, and along the columns."""
    if box is None:
        return RingWaves(len(cut.along_rings), grid), None
    rings = BoxWaves(cut.along_rings, box.shape[1], int(grid.nphi[0]))
    columns = BoxWaves(cut.along_columns, box.shape[0], grid.theta.size)
    return rings if cut.along_rings else None, columns if cut.along_columns else None


def _places(grid: RingGrid) -> Array:
    """In the map, or beyond its end."""
    nphi, along = grid.nphi[:, None], jnp.arange(grid.nphi.max())
    return jnp.where(along < nphi, np.cumsum(nphi)[:, None] - nphi + along, grid.npix)


def as_lines(maps: Array, grid: RingGrid) -> Array:
    """With an axis of rings, which are padded to one length."""
    if not np.ptp(grid.nphi):
        return maps.reshape(*maps.shape[:-1], grid.theta.size, -1)
    return jnp.take(maps, _places(grid), axis=-1, mode="fill", fill_value=0)


def as_maps(lines: Array, grid: RingGrid) -> Array:
    if not np.ptp(grid.nphi):
        return lines.reshape(*lines.shape[:-2], -1)
    empty = jnp.zeros((*lines.shape[:-2], grid.npix), lines.dtype)
    return empty.at[..., _places(grid)].set(lines, mode="drop")


def inverse_if_seen(powers: Array, exponent: float) -> Array:
    least = float(jnp.finfo(powers.dtype).eps) ** _UNSEEN
    return power(jnp.where(powers > least, powers, 0), exponent)


@pytree(leaves=("factors",), static=("_waves", "axis"))
class Lines:
    """Combinations of the waves along an axis that are orthonormal under each line's weights."""

    def __init__(self, waves: Waves, weights: Array, axis: int):
        def factor(item: tuple[Array, Array]) -> Array:
            weighted = jnp.sqrt(item[1])[:, None] * waves.table(item[0], weights.dtype)
            triangle = jnp.linalg.qr(weighted, mode="r")
            _, sizes, basis = jnp.linalg.svd(triangle, full_matrices=False)
            return inverse_if_seen(sizes**2, -0.5)[:, None] * basis

        self._waves, self.axis, lines = waves, axis, weights if axis else weights.T
        self.factors = jax.lax.map(factor, (jnp.arange(len(lines)), lines))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.factors.shape[:2]

    def analyze(self, weighted: Array) -> Array:
        return jnp.sum(self.factors * self._waves.analyze(weighted, self.axis)[:, None], axis=2)

    def synthesize(self, amplitudes: Array) -> Array:
        mixed = jnp.sum(self.factors * amplitudes[:, :, None], axis=1)
        return self._waves.synthesize(mixed, self.axis)

    def fit(self, weighted: Array) -> Array:
        """Of a map, from its product with the weights."""
        return self.synthesize(self.analyze(weighted))

    def leverages(self, weights: Array) -> Array:
        """For each line, the most that its fit takes of any one pixel."""

        def add(index: Array, total: Array) -> Array:
            unit = jnp.zeros(self.shape, total.dtype).at[:, index].set(1)
            return total + weights * self.synthesize(unit) ** 2

        return jax.lax.fori_loop(0, self.shape[1], add, 0 * weights).max(self.axis)
