"""The window of CAR or CEA pixels: the sky's mean over each.

Along a ring that is a factor for each m. Across rings it is a short convolution, over more rings
than the box has. An FFT of the box would take the sky for periodic, and ring far above the noise.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base.boxes import Box
from jaxlens._base.layout import Layout
from jaxlens.grids import RingGrid

_REACH, _FITTED = 10, 0.85  # rings on either side, and the share of Nyquist's frequency


@functools.cache
def _taps() -> np.ndarray:
    """The fit is relative to what the window takes, which is least where the sky is brightest."""
    k = np.pi * np.linspace(0, _FITTED, 200)[1:, None]
    losses = 4 * np.sin(k * np.arange(1, _REACH + 1) / 2) ** 2 / (1 - np.sinc(k / (2 * np.pi)))
    side = np.linalg.lstsq(losses, np.ones(k.size), rcond=None)[0]
    return np.concatenate([side[::-1], [1 - 2 * side.sum()], side])


@functools.lru_cache(maxsize=8)
def extended(grid: RingGrid, box: Box) -> RingGrid:
    """Past a pole, rings come down its other side. There both axes turn, so Q and U do not."""
    steps = box.height * np.arange(1, _REACH + 1)
    rows = np.cos(grid.theta) if box.has_equal_areas else grid.theta
    rows = np.concatenate([rows[0] - steps[::-1], rows, rows[-1] + steps])
    theta = np.arccos(np.clip(rows, -1, 1)) if box.has_equal_areas else rows % (2 * np.pi)
    is_past = theta > np.pi
    theta, phi0 = np.where(is_past, 2 * np.pi - theta, theta), grid.phi0[0] + np.pi * is_past
    return RingGrid(theta, phi0, grid.nphi[0], grid.weights.max(), spacing=grid.spacing[0])


def along_rings(alm: Array, box: Box) -> Array:
    m = Layout.of_size(alm.shape[-1]).multipoles()[1]
    factors = np.sinc(np.arange(Layout.of_size(alm.shape[-1]).lmax + 1) * box.width / (2 * np.pi))
    return alm * jnp.asarray(factors, alm.real.dtype)[m]


def _convolved(maps: Array, length: int) -> Array:
    size = maps.shape[-1] - 2 * _REACH * length
    terms = (float(tap) * maps[..., i * length :][..., :size] for i, tap in enumerate(_taps()))
    return functools.reduce(jnp.add, terms)


def across_rings(maps: Array, grid: RingGrid) -> Array:
    """From the `extended` grid to this one."""
    return _convolved(maps, int(grid.nphi[0]))


def across_rings_transposed(maps: Array, grid: RingGrid) -> Array:
    length = int(grid.nphi[0])
    return _convolved(jnp.pad(maps, [(0, 0), (2 * _REACH * length,) * 2]), length)
