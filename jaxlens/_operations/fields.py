"""Between the public shapes of coefficients and maps, and those of the primitives."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks, units
from jaxlens._base.layout import Layout
from jaxlens._native import call_threads, num_threads
from jaxlens._primitives import UNSEEN as UNSEEN
from jaxlens._primitives import Transform, is_unseen_in_any_unit, unseen_as_nan
from jaxlens._primitives import is_unseen as is_unseen
from jaxlens.grids import RingGrid

MAX_PIXELS = 2**36
_VALUES_PER_THREAD = 2**21
_MOST_INDICES = 2**31 - 1  # with jax_enable_x64 off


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


def filled(maps: Any, value: float, name: str = "A map", unit: str = "") -> Any:
    """With this value under the mask of a masked array, which conversion would drop.

    A masked quantity is first converted to `unit`, or else refused.
    """
    if isinstance(maps, np.ma.MaskedArray):
        maps = units.plain(maps, name, unit)
        return np.where(np.ma.getmaskarray(maps), value, maps.data)
    if isinstance(maps, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in maps):
        return [filled(row, value, name, unit) for row in maps]
    return maps


def _lowest(values: np.ndarray) -> np.float64:
    """Ignoring NaN, and on the kernels' number of threads."""
    lowest = functools.partial(np.fmin.reduce, initial=0)
    threads = min(call_threads.get() or num_threads(), values.size // _VALUES_PER_THREAD)
    if threads < 2:
        return np.float64(lowest(values))
    with ThreadPoolExecutor(threads) as pool:
        return np.float64(min(pool.map(lowest, np.array_split(values, threads))))


def seen_maps(maps: Any, spin: int, points: int, name: str = "maps") -> Array:
    """`checked_maps`, for a sum over every pixel. Traced ones need one of the next two as well."""
    maps = checked_maps(filled(maps, 0, name), spin, points, name)
    for shard in maps.addressable_shards if checks.is_concrete(maps) else ():
        if is_unseen_in_any_unit(_lowest(np.asarray(shard.data).reshape(-1))):
            raise ValueError(
                f"{name} holds UNSEEN ({UNSEEN}), which would swamp every coefficient; expected "
                "data. Set those pixels to 0, as io.read_map(path, fill=0) does."
            )
    return maps


def watching(transform: Transform, maps: Array) -> Transform:
    """For an adjoint that is given these maps as they are: it gives NaN if they hold UNSEEN."""
    return dataclasses.replace(transform, finds_unseen=not checks.is_concrete(maps))


def marked(maps: Array) -> Array:
    """For maps that are changed before their adjoint: with NaN in place of UNSEEN."""
    return maps if checks.is_concrete(maps) else unseen_as_nan(maps)


def _countable_runs(grid: RingGrid) -> Iterator[slice]:
    """Runs of rings whose pixels a 32-bit integer can count. To nside 8192 there is one."""
    ends, first = np.cumsum(grid.nphi), 0
    while first < ends.size:
        last = int(np.searchsorted(ends, ends[first] - grid.nphi[first] + _MOST_INDICES, "right"))
        yield slice(first, last)
        first = last


def _repeated(values: Array, nphi: np.ndarray) -> Array:
    counts = jax.lax.optimization_barrier(jnp.array(nphi, int))  # against constant folding
    return jnp.repeat(values, counts, axis=-1, total_repeat_length=int(nphi.sum()))


def per_pixel(grid: RingGrid, per_ring: Any, dtype: Any) -> Array:
    """Repeats values along their rings as a computation, which under jit is no huge constant."""
    values = jnp.asarray(per_ring, dtype)
    # The general way takes 0.3 s to compile, and most grids of data need none of it.
    if not np.ptp(per_ring, axis=-1).any():
        return jnp.broadcast_to(values[..., :1], (*values.shape[:-1], grid.npix))
    if not np.ptp(grid.nphi):
        rows = jnp.broadcast_to(values[..., None], (*values.shape, grid.nphi[0]))
        return rows.reshape(*values.shape[:-1], grid.npix)
    runs = [_repeated(values[..., run], grid.nphi[run]) for run in _countable_runs(grid)]
    return jnp.concatenate(runs, axis=-1)


def place_in_ring(grid: RingGrid, dtype: Any) -> Array:
    """For each pixel, how many come before it in its ring."""

    def places(nphi: np.ndarray) -> Array:
        return jnp.arange(nphi.sum()) - _repeated(jnp.array(np.cumsum(nphi) - nphi, int), nphi)

    return jnp.concatenate([places(grid.nphi[run]).astype(dtype) for run in _countable_runs(grid)])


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
