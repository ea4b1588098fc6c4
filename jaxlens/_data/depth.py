"""The depth of a survey as its filters feel it: averaged over a few wavelengths."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens.grids import RingGrid

_SMOOTHING = 4  # over lmax, in radians
_EDGE = 1e-3  # the covered share of a neighbourhood, below which it has the mean depth


def smoothed(likelihood: MapLikelihood, maps: Array, grid: RingGrid) -> tuple[Array, Array]:
    """On another grid: the local means of maps that are 1 on average, and the footprint."""
    pixels = likelihood.pixels
    maps = jnp.concatenate([pixels.observed.any(0)[None], maps])
    areas = jnp.atleast_2d(pixels.areas()).min(0)
    alm = adjoint_synthesis(maps * areas, pixels.grid, lmax=likelihood.lmax)
    window = np.exp(-((_SMOOTHING * np.arange(likelihood.lmax + 1) / likelihood.lmax) ** 2) / 2)
    smooth = jnp.maximum(synthesis(alms.scale(alm, window.astype(maps.dtype)), grid), 0)
    return (smooth[1:] + _EDGE) / (smooth[0] + _EDGE), smooth[0]


def local_depth(likelihood: MapLikelihood, grid: RingGrid) -> tuple[Array, Array]:
    """That of T and of polarization, as far as observed, and the footprint."""
    depth = likelihood.lensing_depth()
    groups = [depth[:1]] * ("T" in likelihood.letters) + [depth[-2:]] * ("E" in likelihood.letters)
    return smoothed(likelihood, jnp.stack([group.mean(0) for group in groups]), grid)
