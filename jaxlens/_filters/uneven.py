"""Corrects an isotropic inverse covariance of E and B for the local depth."""

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.depth import smoothed
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import lensing_grid
from jaxlens._operations import single_precision
from jaxlens._operations.fields import per_pixel


@pytree(leaves=("_change",), static=("_grid", "_lmax"))
class LocalDepth:
    """It weights E and B as two scalar maps, so that neither leaks into the other.

    Its grid's quadrature is exact, which keeps the inverse positive.
    """

    def __init__(self, likelihood: MapLikelihood, depth: Array):
        self._grid, self._lmax = lensing_grid(likelihood, 2 * likelihood.lmax), likelihood.lmax
        local = smoothed(likelihood, depth[None], self._grid)[0][0].astype(jnp.float32)
        self._change = (local - 1) * per_pixel(self._grid, self._grid.weights, jnp.float32)

    def correction(self, alm: Array, weight: Array, noise: Array) -> Array:
        """To `weight` times the coefficients, if this `noise` follows the depth."""
        root = (weight * power(noise, 0.5))[:, : self._lmax + 1]
        white = alms.scale(alms.resize(alm, self._lmax), root)
        maps = self._change * single_precision.synthesis(white, self._grid)
        change = single_precision.adjoint_synthesis(maps, self._grid, lmax=self._lmax).astype(
            alm.dtype
        )
        return alms.resize(alms.scale(change, root), alms.lmax_of(alm))
