"""Leaves out the rings and longitudes in which maps hold no data."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import arrays_of
from jaxlens.grids import RingGrid

_DEGREE, _SECTORS = np.pi / 180, 360
# Programs are compiled for a box, so its edges are rounded outwards, to a power of 2 in degrees
# that is at most this share of its extent, or else to 2 degrees.
_ROUNDING = 1 / 16
_WORTHWHILE = 0.7  # the share of the pixels that may be left; arcs take longer than whole rings


class Crop:
    """To the box around the footprints of observations on one grid, if that saves enough.

    Each array of a joint observation has its own. It does nothing to coefficients, nor under a
    transformation of JAX.
    """

    def __init__(self, observations: Sequence[Any]):
        is_known = checks.is_concrete(*jax.tree.leaves(observations))
        alike = list(zip(*map(arrays_of, observations), strict=True)) if is_known else []
        self._wholes, self._grids = [x[0].grid for x in alike], [_smaller(x) for x in alike]
        self._is_needed = self._grids != self._wholes

    def _kept(self, index: int) -> np.ndarray:
        whole, grid = self._wholes[index], self._grids[index]
        return np.arange(whole.npix) if grid is whole else whole.indices_of(grid)

    def _array(self, obs: MapObservation, index: int) -> MapObservation:
        cropped, kept = copy.copy(obs), self._kept(index)
        cropped.grid = self._grids[index]
        for name in ("maps", "inverse_variance", "inverse_covariance_qu", "templates"):
            if (maps := getattr(obs, name)) is not None:
                setattr(cropped, name, jnp.asarray(np.asarray(maps)[..., kept]))
        return cropped

    def observation(self, obs: Any) -> Any:
        if not self._is_needed:
            return obs
        arrays = [self._array(array, index) for index, array in enumerate(arrays_of(obs))]
        return obs._with_arrays(arrays) if isinstance(obs, JointObservation) else arrays[0]

    @functools.cached_property
    def _all_kept(self) -> np.ndarray:
        starts = np.cumsum([0, *(whole.npix for whole in self._wholes[:-1])])
        return np.concatenate([start + self._kept(index) for index, start in enumerate(starts)])

    def cut(self, maps: Array) -> Array:
        return jnp.asarray(np.asarray(maps)[..., self._all_kept]) if self._is_needed else maps

    def by_array(self, maps: Array) -> list[Array]:
        """`restore`, with a map for each array."""
        return jnp.split(
            self.restore(maps), np.cumsum([x.npix for x in self._wholes[:-1]], dtype=int), -1
        )

    def restore(self, maps: Array) -> Array:
        """With zeros in the pixels that were cut."""
        if not self._is_needed:
            return maps
        shape = *maps.shape[:-1], sum(whole.npix for whole in self._wholes)
        return jnp.zeros(shape, maps.dtype).at[..., self._all_kept].set(maps)


def _smaller(observations: Sequence[MapObservation]) -> RingGrid:
    """A transfer takes maps on the whole grid."""
    whole = observations[0].grid
    if not whole.whole_rings or any(obs.transfer is not None for obs in observations):
        return whole
    masks = [np.asarray(obs.inverse_variance).any(0) for obs in observations]
    box = _box_around(whole, np.any(masks, axis=0))
    return box if box.npix <= _WORTHWHILE * whole.npix else whole


def _rounded(low: float, high: float) -> np.ndarray:
    """From degrees to radians."""
    step = 2 ** np.floor(np.log2(max(_ROUNDING * (high - low), 2)))
    return step * _DEGREE * np.array([np.floor(low / step), np.ceil(high / step)])


def _box_around(grid: RingGrid, observed: np.ndarray) -> RingGrid:
    occupied, rings = np.zeros(_SECTORS, bool), []
    for ring, pixels in enumerate(np.split(observed, np.cumsum(grid.nphi)[:-1])):
        if pixels.any():
            phi = grid.phi0[ring] + np.flatnonzero(pixels) * grid.spacing[ring]
            occupied[np.floor(phi / _DEGREE).astype(int) % _SECTORS] = True
            rings.append(grid.theta[ring])
    sectors = np.flatnonzero(occupied)
    gaps = np.diff(sectors, append=sectors[0] + _SECTORS)
    east = sectors[gaps.argmax()] + 1
    west = east - 1 + gaps.max() - _SECTORS
    # A ring may lie on a rounded edge.
    north, south = _rounded(min(rings) / _DEGREE, max(rings) / _DEGREE)
    band = max(min(north, *rings), 0), min(max(south, *rings), np.pi)
    if east - west > _WORTHWHILE * _SECTORS:
        return grid.band(*band)
    return grid.patch(*band, *_rounded(west, east))
