"""Leaves out the rings and longitudes in which maps hold no data."""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._data.observation import MapObservation
from jaxlens.grids import RingGrid

_SECTORS = 360
_WORTHWHILE = 0.7  # the share of the pixels that may be left; arcs take longer than whole rings


class Crop:
    """To the box around the footprints of observations on one grid, if that saves enough.

    It does nothing to coefficients, nor under a transformation of JAX.
    """

    def __init__(self, observations: Sequence[Any]):
        self._grid: RingGrid | None = None
        are_maps = all(isinstance(obs, MapObservation) for obs in observations)
        if not (are_maps and checks.is_concrete(*jax.tree.leaves(observations))):
            return
        whole = observations[0].grid
        masks = [np.asarray(obs.inverse_variance).any(0) for obs in observations]
        box = _box_around(whole, np.any(masks, axis=0)) if whole.whole_rings else whole
        if box.npix <= _WORTHWHILE * whole.npix:
            self._grid, self._kept, self._npix = box, whole.indices_of(box), whole.npix

    def observation(self, obs: Any) -> Any:
        if self._grid is None:
            return obs
        cropped = copy.copy(obs)
        cropped.grid = self._grid
        for name in ("maps", "inverse_variance", "inverse_covariance_qu", "templates"):
            if (maps := getattr(obs, name)) is not None:
                setattr(cropped, name, self.cut(maps))
        return cropped

    def cut(self, maps: Array) -> Array:
        return maps if self._grid is None else jnp.asarray(np.asarray(maps)[..., self._kept])

    def restore(self, maps: Array) -> Array:
        """With zeros in the pixels that were cut."""
        if self._grid is None:
            return maps
        return jnp.zeros((*maps.shape[:-1], self._npix), maps.dtype).at[..., self._kept].set(maps)


def _box_around(grid: RingGrid, observed: np.ndarray) -> RingGrid:
    occupied, rings = np.zeros(_SECTORS, bool), []
    for ring, pixels in enumerate(np.split(observed, np.cumsum(grid.nphi)[:-1])):
        if pixels.any():
            phi = grid.phi0[ring] + np.flatnonzero(pixels) * grid.spacing[ring]
            occupied[np.floor(phi * _SECTORS / (2 * np.pi)).astype(int) % _SECTORS] = True
            rings.append(grid.theta[ring])
    sectors = np.flatnonzero(occupied)
    gaps = np.diff(sectors, append=sectors[0] + _SECTORS)
    east = sectors[gaps.argmax()] + 1
    west = east - 1 + gaps.max() - _SECTORS
    if east - west > _WORTHWHILE * _SECTORS:
        return grid.band(min(rings), max(rings))
    return grid.patch(min(rings), max(rings), *(2 * np.pi / _SECTORS * np.array([west, east])))
