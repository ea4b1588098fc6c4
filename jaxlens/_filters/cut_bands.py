"""What the preconditioners know of a Fourier cut: its bands, each fitted by itself.

They keep the data's precision. In single precision they would miss the patterns that short lines
hardly show, and each of those would slow the filter.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.waves import Lines, Waves, as_lines, as_maps, waves_of
from jaxlens._solvers.chebyshev import chebyshev_move
from jaxlens._solvers.conjugate_gradients import Operator, varying_like
from jaxlens.grids import RingGrid

_SWEEPS, _POWER_STEPS, _EXACT_AMPLITUDES = 6, 12, 384
_SHORT = 0.1  # as a leverage: without such a line, the exact fit gains nothing


@pytree(leaves=("_root", "lines"), static=("_grid", "_start"))
class Band:
    """In the pixels of one array, which begin at `start`. Its waves, times the root of the weights,
    are orthonormal.
    """

    def __init__(self, waves: Waves, axis: int, grid: RingGrid, start: int, weights: Array):
        self._grid, self._start = grid, start
        weights = self._own(weights)
        weights *= power(weights.max(), -1)
        self._root, self.lines = jnp.sqrt(weights), Lines(waves, weights, axis)

    def _own(self, values: Array) -> Array:
        return as_lines(values[self._start : self._start + self._grid.npix], self._grid)

    def _placed(self, lines: Array, size: int) -> Array:
        return jnp.pad(
            as_maps(lines, self._grid), (self._start, size - self._start - self._grid.npix)
        )

    def analyze(self, whitened: Array) -> Array:
        return self.lines.analyze(self._root * self._own(whitened))

    def synthesize(self, amplitudes: Array, size: int) -> Array:
        return self._placed(self._root * self.lines.synthesize(amplitudes), size)

    def remove(self, values: Array) -> Array:
        """From a map that is not whitened."""
        fit = self.lines.fit(self._root**2 * self._own(values))
        return values - self._placed(fit, values.size).astype(values.dtype)

    def leverages(self) -> Array:
        """For each line, the most that its fit takes of any one pixel."""

        def add(index: Array, total: Array) -> Array:
            unit = jnp.zeros(self.lines.shape, total.dtype).at[:, index].set(1)
            return total + (self._root * self.lines.synthesize(unit)) ** 2

        return jax.lax.fori_loop(0, self.lines.shape[1], add, 0 * self._root).max(self.lines.axis)


def bands_of(likelihood: MapLikelihood, weights: Array) -> list[Band]:
    bands, start = [], 0
    for array in likelihood.arrays:
        if (fit := array.templates.cut) is not None:
            grid = array.pixels.grid
            axes = zip(waves_of(fit.cut, array.pixels.box, grid), (1, 0), strict=True)
            bands += [Band(waves, axis, grid, start, weights) for waves, axis in axes if waves]
        start += array.pixels.grid.npix
    return bands


@pytree(leaves=("_band", "_chosen", "_inverse"), static=())
class _ShortLines:
    """The exact fit under K of the lines whose waves take the most, which sweeps would not mend."""

    def __init__(self, band: Band, inverse: Operator, size: int):
        lines, waves = band.lines.shape
        count = min(max(_EXACT_AMPLITUDES // waves, 1), lines)
        self._band, (leverages, self._chosen) = band, jax.lax.top_k(band.leverages(), count)

        def column(unit: Array) -> Array:
            return self._analyze(inverse(self._synthesize(unit, size)))

        units = varying_like(jnp.eye(count * waves, dtype=leverages.dtype), leverages)
        self._inverse = jax.lax.cond(
            leverages[0] > _SHORT,
            lambda: jnp.linalg.pinv(jax.lax.map(column, units), hermitian=True),
            lambda: 0 * units,
        )

    def _analyze(self, whitened: Array) -> Array:
        return self._band.analyze(whitened[0])[self._chosen].ravel()

    def _synthesize(self, amplitudes: Array, size: int) -> Array:
        every = jnp.zeros(self._band.lines.shape, amplitudes.dtype)
        every = every.at[self._chosen].set(amplitudes.reshape(self._chosen.size, -1))
        return self._band.synthesize(every, size)[None]

    def __call__(self, weighted: Array) -> Array:
        return self._synthesize(self._inverse @ self._analyze(weighted), weighted.size)


@pytree(leaves=("_bands", "_short", "_largest"), static=())
class Refill:
    """Puts back into the cut's modes of a whitened map of T what the rest predicts of them.

    The fit that took them out jumps from line to line, wherever the mask does. For a sky that is a
    million times the noise, a near inverse K of its covariance would see those jumps above all
    else. The inverse with the cut marginalized is E^T K E, where E adds the modes U that minimize
    the energy under K. Chebyshev sweeps along U U^T K take out the jumps, which cost the most.
    """

    def __init__(self, bands: list[Band], inverse: Operator, like: Array):
        self._bands, self._short = bands, [_ShortLines(band, inverse, like.size) for band in bands]

        def multiplied(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = self._projected(inverse(now[0]))
            norm = jnp.linalg.norm(vector)
            return vector * power(norm, -1), norm

        start = jax.random.normal(jax.random.key(0), like.shape, like.dtype), like.sum()
        largest = jax.lax.fori_loop(0, _POWER_STEPS, multiplied, varying_like(start, like))[1]
        self._largest = jnp.where(largest > 0, 1.1 * largest, 1)

    def _projected(self, whitened: Array) -> Array:
        parts = (band.synthesize(band.analyze(whitened[0]), whitened.size) for band in self._bands)
        return sum(parts, 0 * whitened)

    def _swept(self, pull: Callable[[Array], Array], values: Array) -> Array:
        def sweep(index: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            move = chebyshev_move(index, now[1], pull(now[0]) / self._largest)
            return now[0] - move, move

        return jax.lax.fori_loop(0, _SWEEPS, sweep, (values, 0 * values))[0]

    def __call__(self, inverse: Operator, values: Array) -> Array:
        values = self._swept(lambda x: self._projected(inverse(x)), values)
        for short in self._short:
            values -= short(inverse(values))
        return values

    def transposed(self, inverse: Operator, weighted: Array) -> Array:
        for short in self._short[::-1]:
            weighted -= inverse(short(weighted))
        return self._swept(lambda x: inverse(self._projected(x)), weighted)
