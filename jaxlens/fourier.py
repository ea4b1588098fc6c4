"""The Fourier modes of a box of CAR or CEA pixels."""

from __future__ import annotations  # keeps ArrayLike short in help()

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxlens._base import boxes as _boxes
from jaxlens._base import checks as _checks
from jaxlens.grids import RingGrid

__all__ = ["filtered", "multipoles"]


def multipoles(grid: RingGrid) -> NDArray[np.float64]:
    """ly and lx of each mode, as `(2, ny, nx)` in the order of `fft2`. They are pixell's `lmap`.

    A map's modes are `fft2(maps.reshape(ny, nx))`. Like pixell, this takes all rows to be as long
    as that at the mean of cos(declination). The signs are those of an enmap with north up and east
    to the left, which is the grid's own layout turned by half a circle.
    """
    if not isinstance(grid, RingGrid):
        raise TypeError(f"grid is a {type(grid).__name__}; expected a RingGrid.")
    return np.array(np.meshgrid(*_boxes.checked_box(grid, "multipoles").axes(), indexing="ij"))


def filtered(maps: ArrayLike, weights: ArrayLike, grid: RingGrid) -> Array:
    """`(..., npix)` maps with their modes times `(..., ny, nx)` weights, as for a `transfer`.

    The box is taken as periodic, and the result is the real part.
    """
    shape, maps = multipoles(grid).shape[1:], _checks.real_array(maps, "maps")
    weights = _checks.array(weights, "weights")
    if maps.shape[-1:] != (grid.npix,) or weights.shape[-2:] != shape:
        raise ValueError(
            f"maps has shape {maps.shape} and weights {weights.shape}; expected (..., {grid.npix}) "
            f"and (..., {shape[0]}, {shape[1]})."
        )
    modes = weights * jnp.fft.fft2(maps.reshape(*maps.shape[:-1], *shape))
    return jnp.fft.ifft2(modes).real.reshape(*modes.shape[:-2], -1).astype(maps.dtype)
