"""Distortions of the CMB besides lensing, for `distortions=`. `Distortion` states any other."""

from __future__ import annotations  # keeps ArrayLike short in help()

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens._fields.distortion import Distortion

__all__ = ["rotation", "screening"]


def rotation(cl: ArrayLike) -> Distortion:
    """Birefringence: Q + iU is multiplied by exp(2 i alpha), in HEALPix's convention for U.

    Args:
        cl: The spectrum of the angle alpha, in rad^2 and from L = 0.
    """
    return Distortion(_rotate, cl)


def screening(cl: ArrayLike) -> Distortion:
    """Patchy screening: T, Q and U are multiplied by exp(-tau).

    Args:
        cl: The spectrum of the optical depth tau about its mean, from L = 0.
    """
    return Distortion(_screen, cl)


def _rotate(alpha: Array, sky: Array) -> Array:
    (t, q, u), cos, sin = sky, jnp.cos(2 * alpha), jnp.sin(2 * alpha)
    return jnp.stack([t, cos * q - sin * u, sin * q + cos * u])


def _screen(tau: Array, sky: Array) -> Array:
    return jnp.exp(-tau) * sky
