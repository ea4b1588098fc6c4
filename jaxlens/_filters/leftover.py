"""A near inverse of the noise in what the sky's fit leaves of whitened Q and U maps.

For one array that lies beyond the band limit, where only stripes add to the white noise. For
several it also holds their differences, with each array's own correlated noise.
"""

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data import fourier_modes
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.noise import PixelNoise
from jaxlens._operations import single_precision
from jaxlens._spectra import per_multipole as matrices


def _own_noise(likelihood: MapLikelihood) -> list[Array]:
    """By array, row and l, over the white noise. It includes any background that no other sees."""
    shared, parts = likelihood.backgrounds_by_row()[:, :, -2:], []
    for index, array in enumerate(likelihood.arrays):
        predicted = (
            (shared[index] ** 2 * power(jnp.einsum("iirl->irl", shared), -1)).at[index].set(0)
        )
        own = jnp.maximum(shared[index, index] - predicted.max(0), 0) * array.mean_density()[-1]
        if (excess := array.pixels.excess) is not None:
            own += matrices.fit(excess[-2:], likelihood.reach)
        parts.append(own[:, : array.whole_beam.shape[-1]])
    return parts


@pytree(leaves=("_own",), static=())
class Leftover:
    def __init__(self, likelihood: MapLikelihood):
        self._own = [None] if len(likelihood.arrays) == 1 else _own_noise(likelihood)

    def is_white(self, likelihood: MapLikelihood) -> bool:
        return self._own[0] is None and likelihood.arrays[0].pixels.by_mode is None

    def __call__(self, likelihood: MapLikelihood, whitened: Array) -> Array:
        parts = zip(likelihood.arrays, self._own, likelihood.spread.split(whitened), strict=True)
        return jnp.hstack([_weighted(x.pixels.polarized(), own, maps) for x, own, maps in parts])


def _weighted(pixels: PixelNoise, own: Array | None, maps: Array) -> Array:
    def by_multipole(maps: Array) -> Array:
        if own is None:
            return maps
        gain, grid, lmax = pixels.correlated_gain(), pixels.grid, own.shape[-1] - 1
        alm = single_precision.adjoint_synthesis(gain * maps, grid, lmax=lmax, spin=2)
        change = alms.scale(alm, (1 + own) ** -0.5 - 1)
        return maps + gain * single_precision.synthesis(change, grid, spin=2)

    maps = by_multipole(maps)
    if pixels.box and pixels.by_mode is not None and pixels.mean_by_mode is not None:
        total, rest = jnp.ones(()), jnp.ones(())
        if own is not None:
            spectra = 1 + jnp.stack([own, jnp.maximum(own - pixels.mean_by_mode, 0)]).mean(1)
            total, rest = fourier_modes.on_half_plane(pixels.box, spectra, 1)
        maps = pixels.filtered(maps, total / (rest + pixels.by_mode))
    return by_multipole(maps)
