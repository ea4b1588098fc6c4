"""A sparse approximate inverse of a scalar map's covariance. It has no derivatives."""

import jax
import numpy as np
from jax import Array

from jaxlens._primitives.kernels import ring_bytes
from jaxlens.grids import RingGrid

# Rings back and steps east: half a disc, and a few far points that carry the large scales.
_NEAR = [
    (back, step)
    for back in range(4)
    for step in range(-3, 4)
    if back**2 + step**2 <= 10 and (back > 0 or step < 0)
]
_FAR = [
    point
    for reach, slant in ((6, 4), (12, 8), (24, 17))
    for point in ((0, -reach), (slant, -slant), (reach, 0), (slant, slant))
]
_STENCIL = np.array(_NEAR + _FAR, np.int32)


def _call(target: str, result: jax.ShapeDtypeStruct, grid: RingGrid, *operands: Array) -> Array:
    tables = ring_bytes(grid, False), _STENCIL.ravel().view(np.uint8)
    return jax.ffi.ffi_call(target, result, vmap_method="sequential")(*operands, *tables)


def whitening_factor(grid: RingGrid, gains: Array, spectra: Array) -> Array:
    """A sparse U for which U^T U is nearly the inverse of 1 + sum_f g_f Y C_f Y^T g_f.

    Each field f has a row of `gains` and of `spectra`. Pixels whose first gain is 0 are masked.
    """
    result = jax.ShapeDtypeStruct((len(_STENCIL) + 1, grid.npix), np.float32)
    return _call("jaxlens_whitening", result, grid, gains, spectra)


def inverse_covariance(grid: RingGrid, factor: Array, values: Array) -> Array:
    """U^T U times a map of shape (1, npix)."""
    result = jax.ShapeDtypeStruct(values.shape, values.dtype)
    return _call("jaxlens_inverse_covariance", result, grid, values, factor)
