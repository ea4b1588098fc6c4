"""Between the public shapes of coefficients and maps, and those of the primitives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._primitives import Transform
from jaxlens.grids import RingGrid

MAX_PIXELS = 2**36
UNSEEN = -1.6375e30  # HEALPix's mark of a missing pixel
_CHANGES_OF_UNIT = np.array([1e-6, 1e-3, 1, 1e3, 1e6])


def checked_grid(grid: Any) -> RingGrid:
    if not isinstance(grid, RingGrid):
        raise TypeError(
            f"grid is a {type(grid).__name__}; expected a RingGrid, such as "
            "jaxlens.grids.healpix(nside)."
        )
    if grid.npix > MAX_PIXELS:
        raise ValueError(
            f"The grid has {grid.npix} pixels; expected at most 2^36. Take it a band at a time."
        )
    return grid


def _checked_spin(spin: Any, layout: Layout) -> int:
    spin = checks.integer(spin, "spin")
    if spin > layout.lmax:
        raise ValueError(f"spin is {spin}; expected at most lmax, which is {layout.lmax}.")
    return spin


def from_coefficients(alm: Any, spin: Any, mmax: Any, name: str = "alm") -> tuple[Array, Transform]:
    """Checks the input of a forward transform."""
    alm = checks.complex_array(alm, name)
    layout = Layout.of_size(alm.shape[-1], mmax, name)
    spin = _checked_spin(spin, layout)
    if spin > 0 and (alm.ndim < 2 or alm.shape[-2] not in (1, 2)):
        is_teb = alm.shape[-2:-1] == (3,)
        advice = " Of T, E and B pass the last two, or use lens_teb." if is_teb else ""
        raise ValueError(
            f"{name} has shape {alm.shape}; for spin {spin} expected (..., 2, nalm) for the "
            f"gradient and curl modes, or (..., 1, nalm) for the gradient alone.{advice}"
        )
    return alm, Transform(layout, spin, gradient_only=spin > 0 and alm.shape[-2] == 1)


def to_coefficients(lmax: Any, spin: Any, mmax: Any, gradient_only: bool = False) -> Transform:
    """Checks the request to an adjoint transform."""
    layout = Layout.checked(lmax, mmax)
    spin = _checked_spin(spin, layout)
    if gradient_only and spin == 0:
        raise ValueError("gradient_only is set for spin 0, which has no curl; expected spin > 0.")
    return Transform(layout, spin, bool(gradient_only))


def checked_maps(maps: Any, spin: int, points: int, name: str = "maps") -> Array:
    maps = checks.real_array(maps, name)
    expected = (points,) if spin == 0 else (2, points)
    if maps.shape[-len(expected) :] != expected:
        raise ValueError(
            f"{name} has shape {maps.shape}; for spin {spin} and {points} points expected "
            f"(..., {', '.join(map(str, expected))})."
        )
    return maps


def is_unseen(values: np.ndarray) -> np.ndarray:
    """In either precision."""
    return (values > np.float32(UNSEEN * 1.00001)) & (values < np.float32(UNSEEN * 0.99999))


def filled(maps: Any, value: float) -> Any:
    """With this value under the mask of a masked array, which conversion would drop."""
    if isinstance(maps, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(maps), value, maps.data)
    if isinstance(maps, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in maps):
        return [filled(row, value) for row in maps]
    return maps


def seen_maps(maps: Any, spin: int, points: int, name: str = "maps") -> Array:
    """`checked_maps`, for a sum over every pixel."""
    maps = checked_maps(filled(maps, 0), spin, points, name)
    for shard in maps.addressable_shards if checks.is_concrete(maps) else ():
        lowest = float(np.fmin.reduce(np.asarray(shard.data), None, initial=0))
        if is_unseen(lowest / _CHANGES_OF_UNIT).any():
            raise ValueError(
                f"{name} holds UNSEEN ({UNSEEN}), which would swamp every coefficient; expected "
                "data. Set those pixels to 0, as io.read_map(path, fill=0) does."
            )
    return maps


def per_pixel(grid: RingGrid, per_ring: Any, dtype: Any) -> Array:
    """Repeats values along their rings as a computation, which under jit is no huge constant."""
    nphi = jax.lax.optimization_barrier(jnp.array(grid.nphi, int))  # against constant folding
    return jnp.repeat(jnp.asarray(per_ring, dtype), nphi, axis=-1, total_repeat_length=grid.npix)


def batch_of(field: Array, spin: int) -> tuple[int, ...]:
    return field.shape[: -1 if spin == 0 else -2]


# Under jit the added and removed axes cost no copy, even in an eager call.
@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def apply(
    half: Callable[..., Array], transform: Transform, field: Array, *geometry: Array
) -> Array:
    """Applies one half of a pair to a field in its public shape, where a scalar has no row axis."""
    if transform.spin > 0:
        return half(transform, field, *geometry)
    return half(transform, field[..., None, :], *geometry).squeeze(-2)
