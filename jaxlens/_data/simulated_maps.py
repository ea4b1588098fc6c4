"""The maps that an instrument makes of a given sky."""

import copy

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._data import fourier_modes
from jaxlens._data.joint_observation import JointObservation
from jaxlens._data.map_likelihood import transfer_of
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.noise import PixelNoise
from jaxlens._data.observation import last_modelled
from jaxlens._data.waves import Lines, RingWaves, as_lines, as_maps
from jaxlens._spectra import per_multipole as matrices


def observed_maps(key: Array, lensed: Array, like: MapObservation) -> MapObservation:
    """Masked pixels are 0. The modes of a cut are filtered out before the mask is applied again."""
    pixels, last = PixelNoise(like), last_modelled(like)
    sky = alms.resize(lensed, last)
    if like.foreground is not None:
        sky += alms.random(jax.random.fold_in(key, 2), like.foreground)
    signal = transfer_of(like).maps(alms.scale(sky, like.beam.at[:, :2].set(0)))
    observed = copy.copy(like)
    observed.maps = pixels.masked(signal) + pixels.colour(pixels.draw(key, last))
    if like.fourier_cut is not None:
        observed.maps = pixels.masked(_filtered(observed.maps, like.fourier_cut, like))
    return observed


def _filtered(maps: Array, cut: fourier_modes.Cut, like: MapObservation) -> Array:
    grid, box = like.grid, like._box
    if box is not None:
        kept = fourier_modes.half_plane(jnp.asarray(~cut.modes(box), maps.dtype))
        return fourier_modes.filtered(maps, kept, grid, box)
    every = as_lines(jnp.ones_like(maps[0]), grid)
    orders = Lines(RingWaves(len(cut.along_rings), grid), every, 1)
    return maps - as_maps(jax.lax.map(orders.fit, as_lines(maps, grid)), grid)


def observed_arrays(key: Array, lensed: Array, like: JointObservation) -> JointObservation:
    *keys, shared_key = jax.random.split(key, len(like.arrays) + 1)
    skies = jnp.broadcast_to(lensed, (len(keys), *lensed.shape))
    if like.foreground is not None:
        white = alms.random(shared_key, jnp.ones_like(like.foreground[0]))
        skies += jax.vmap(lambda cl, x: matrices.apply(matrices.cholesky(cl), x), (2, 1), 1)(
            like.foreground, white
        )
    return like._with_arrays(map(observed_maps, keys, skies, like.arrays))
