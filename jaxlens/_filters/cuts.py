"""What the preconditioners know of the Fourier cuts of all arrays: their fits, nearly.

They keep the data's precision. In single precision they would miss the patterns that short lines
hardly show, and each of those would slow the filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._data.cut_fit import SharedPatterns
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.waves import Lines, as_lines, as_maps
from jaxlens.grids import RingGrid


class Band(NamedTuple):
    """In the first row of one array, whose pixels begin at `start` among `size` of all.

    Its waves, times the root of the weights, are orthonormal.
    """

    lines: Lines | SharedPatterns
    root: Array
    grid: RingGrid
    start: int
    size: int

    def analyze(self, whitened: Array) -> Array:
        own = whitened[0, self.start : self.start + self.grid.npix]
        return self.lines.analyze(self.root * as_lines(own, self.grid))

    def synthesize(self, amplitudes: Array) -> Array:
        own = as_maps(self.root * self.lines.synthesize(amplitudes), self.grid)
        return jnp.pad(own, (self.start, self.size - self.start - self.grid.npix))[None]


class Cuts:
    """For maps that hold the rows from `first` on. It only refers to the likelihood's arrays."""

    def __init__(self, likelihood: MapLikelihood, first: int = 0):
        self._fits = [array.templates.cut for array in likelihood.arrays]
        self._spread, self._first = likelihood.spread, first

    def __bool__(self) -> bool:
        return any(self._fits)

    def fit(self, maps: Array, exponent: float) -> Array:
        """w^(1 - exponent) times the fit of w^exponent times the maps, where w are the weights.

        That projects maps if the exponent is 1, weighted maps if it is 0, and whitened ones if 1/2.
        """
        parts = []
        for cut, own in zip(self._fits, self._spread.split(maps), strict=True):
            if cut is None:
                parts.append(0 * own)
                continue
            weights = (
                cut.weights[self._first :][: len(own)] if len(cut.weights) > 1 else cut.weights
            )
            fit = cut.nearly(weights**exponent * own, self._first)
            parts.append((weights ** (1 - exponent) * fit).astype(own.dtype))
        return jnp.hstack(parts)

    def bands(self) -> list[Band]:
        bands, start, size = [], 0, sum(grid.npix for grid in self._spread.grids)
        for cut, grid in zip(self._fits, self._spread.grids, strict=True):
            if cut is not None:
                root = as_lines(jnp.sqrt(cut.weights[0]), grid)
                bands += [
                    Band(lines, root, grid, start, size)
                    for lines in cut.bands_of_first_row().patterns()
                ]
            start += grid.npix
        return bands
