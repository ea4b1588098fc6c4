"""Corrects an isotropic inverse covariance of E and B for the local depth, and for stripes.

It weights E and B as two scalar maps, so that neither leaks into the other.
"""

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data import fourier_modes
from jaxlens._data.depth import smoothed
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import lensing_grid
from jaxlens._operations import single_precision
from jaxlens._operations.fields import per_pixel
from jaxlens._spectra import per_multipole as matrices


@pytree(leaves=("_change",), static=("_grid", "_box"))
class _Stripes:
    """`change` is the noise of each Fourier mode over that of its multipole, less 1."""

    def __init__(self, likelihood: MapLikelihood):
        pixels = likelihood.pixels
        assert pixels.box and pixels.by_mode is not None and pixels.mean_by_mode is not None
        self._grid, self._box = pixels.grid, pixels.box
        total = matrices.diagonal(likelihood.whitened_spectra())[-2:]
        mean = fourier_modes.on_half_plane(self._box, pixels.mean_by_mode[-2:])
        change = pixels.by_mode[-2:].mean(0) - mean
        self._change = (change / fourier_modes.on_half_plane(self._box, total)).astype(jnp.float32)

    def whitened(self, white: Array, noise_share: Array) -> Array:
        """From coefficients of unit power on average. It is its own transpose."""
        grid, lmax = self._grid, alms.lmax_of(white)
        share = fourier_modes.on_half_plane(self._box, noise_share.astype(jnp.float32))
        root = jnp.sqrt(per_pixel(grid, grid.weights, jnp.float32))
        weights = (1 + jnp.minimum(share, 1) * self._change) ** -0.5 - 1
        maps = root * single_precision.synthesis(white, grid)
        maps = root * fourier_modes.filtered(maps, weights, grid, self._box)
        return white + single_precision.adjoint_synthesis(maps, grid, lmax=lmax)


@pytree(leaves=("_change", "_stripes"), static=("_grid", "_lmax"))
class UnevenNoise:
    """Its grid's quadrature is exact, which keeps the inverse positive."""

    def __init__(self, likelihood: MapLikelihood, depth: Array):
        self._grid, self._lmax = lensing_grid(likelihood, 2 * likelihood.lmax), likelihood.lmax
        local = smoothed(likelihood, depth[None], self._grid)[0][0].astype(jnp.float32)
        self._change = (local - 1) * per_pixel(self._grid, self._grid.weights, jnp.float32)
        self._stripes = None if likelihood.pixels.by_mode is None else _Stripes(likelihood)

    def weighted(self, alm: Array, weight: Array, noise: Array) -> Array:
        """`weight` times the coefficients, if this `noise` is the part of the power that varies."""
        if self._stripes is None:
            return self._by_depth(alm, weight, noise)
        root, share = power(weight, 0.5), weight * matrices.fit(noise, weight.shape[-1] - 1)
        white = self._stripes.whitened(alms.scale(alm, root), share)
        white = self._by_depth(white, jnp.ones_like(weight), share)
        return alms.scale(self._stripes.whitened(white, share), root)

    def _by_depth(self, alm: Array, weight: Array, noise: Array) -> Array:
        root = (weight * power(noise, 0.5))[:, : self._lmax + 1]
        white = alms.scale(alms.resize(alm, self._lmax), root)
        maps = self._change * single_precision.synthesis(white, self._grid)
        change = single_precision.adjoint_synthesis(maps, self._grid, lmax=self._lmax)
        change = alms.resize(alms.scale(change.astype(alm.dtype), root), alms.lmax_of(alm))
        return alms.scale(alm, weight) + change
