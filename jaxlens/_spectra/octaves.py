"""Octaves of multipoles, in which tolerances hold: l < 8, 8 to 15, 16 to 31, and so on."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def modes_by_octave(lmax: int) -> np.ndarray:
    """`(octaves, lmax + 1)`: 2l + 1 within each octave, and 0 outside."""
    ell = np.arange(lmax + 1)
    octave = np.maximum(np.frexp(ell + 0.5)[1] - 3, 0)
    return (2 * ell + 1) * (octave == np.arange(octave[-1] + 1)[:, None])


def mean_by_octave(spectra: Array, counted: ArrayLike = True) -> Array:
    """Over the modes of the counted multipoles, along the last axis."""
    modes = modes_by_octave(spectra.shape[-1] - 1).T.astype(spectra.dtype)
    shares = jnp.broadcast_to(counted, spectra.shape).astype(spectra.dtype)
    return (spectra * shares) @ modes / jnp.maximum(shares @ modes, 1)
