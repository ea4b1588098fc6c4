"""A sparse approximate inverse of a scalar map's covariance. It has no derivatives."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlens._primitives.kernels import ring_bytes
from jaxlens.grids import RingGrid

_MEMBERS = 16  # a pixel and its neighbours, as in the kernel


class SparseFactor(NamedTuple):
    """Each is `(npix, members)`."""

    weights: Array
    offsets: Array


def _call(target: str, result: Any, grid: RingGrid, *operands: Array) -> Any:
    call = jax.ffi.ffi_call(target, result, vmap_method="sequential")
    return call(*operands, ring_bytes(grid, False))


def whitening_factor(grid: RingGrid, gains: Array, spectra: Array) -> SparseFactor:
    """A sparse U for which U^T U is nearly the inverse of 1 + sum_f g_f Y C_f Y^T g_f.

    Each field f has a row of `gains` and of `spectra`. Pixels whose first gain is 0 are masked.
    """
    parts = [jax.ShapeDtypeStruct((grid.npix, _MEMBERS), kind) for kind in (np.float32, np.int32)]
    return SparseFactor(*_call("jaxlens_whitening", parts, grid, gains, spectra))


def inverse_covariance(grid: RingGrid, factor: SparseFactor, values: Array) -> Array:
    """U^T U times a map of shape (1, npix)."""
    result = jax.ShapeDtypeStruct(values.shape, values.dtype)
    return _call("jaxlens_inverse_covariance", result, grid, values, *factor)
