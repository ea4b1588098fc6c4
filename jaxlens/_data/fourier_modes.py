"""What is stated of the Fourier modes of maps: which are cut, and their noise."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.boxes import Box, box_of, checked_box
from jaxlens._base.powers import power
from jaxlens._spectra.instrument import real_numbers
from jaxlens.grids import RingGrid

MOST_OTHER_MODES = 4096  # their Gram matrix is dense
_OWN_PIXELS = "For an image of part of its rings, take its own pixels with whole_rings=False."


@dataclasses.dataclass(frozen=True)
class Cut:
    """Frequencies are in cycles over the box, or without one the orders m.

    Each stands for its opposite too.
    """

    along_rings: tuple[int, ...]  # whatever the other frequency
    along_columns: tuple[int, ...] = ()
    others: tuple[tuple[int, int], ...] = dataclasses.field(default=(), repr=False)

    def modes(self, box: Box) -> np.ndarray:
        """Whether each is cut, in the order of `fft2`."""
        is_cut = np.zeros(box.shape, bool)
        is_cut[:, list(self.along_rings)] = is_cut[list(self.along_columns)] = True
        is_cut[tuple(np.array(self.others, int).reshape(-1, 2).T)] = True
        return is_cut | opposite(is_cut)

    def kept_share(self, box: Box | None, lmax: int, dtype: Any) -> Array:
        """By l, for a footprint that fills the box."""
        if box is None:
            share = 1 - (2 * len(self.along_rings) - 1) / (2 * np.arange(lmax + 1) + 1)
            return jnp.asarray(np.maximum(share, 0), dtype)
        half = self.modes(box)[:, : box.shape[1] // 2 + 1]
        return 1 - mean_by_multipole(box, jnp.asarray(half).astype(dtype), lmax)


def opposite(modes: Any) -> Any:
    """The entries of the modes -ly and -lx."""
    rows, columns = (-np.arange(size) for size in modes.shape[-2:])
    return modes[..., rows, :][..., columns]


def _checked_shape(shape: tuple[int, ...], box: Box, name: str, leading: list[tuple]) -> None:
    if shape[-2:] != box.shape or shape[:-2] not in leading:
        raise ValueError(
            f"{name} has shape {shape}; expected {box.shape}, that of the box in the order of fft2"
            f"{', or that for each row of the maps' * (len(leading) > 1)}. {_OWN_PIXELS}"
        )


def _low_orders(lx: float, ly: float, grid: RingGrid) -> Cut:
    if ly:
        raise ValueError(
            f"fourier_cut has ly = {ly:g}, which needs a box of CAR or CEA pixels. On {grid}, "
            "expected (m, 0), to cut the orders below m."
        )
    if 2 * math.ceil(lx) - 1 >= 2 * np.pi / grid.spacing.min() - 0.5:
        raise ValueError(f"fourier_cut leaves nothing: the rings hold no order m >= {lx:g}.")
    return Cut(tuple(range(math.ceil(lx))))


def _of_modes(is_cut: np.ndarray, box: Box) -> Cut:
    is_cut = is_cut | opposite(is_cut)
    if is_cut.all():
        raise ValueError(
            "fourier_cut leaves nothing; expected some modes that it keeps. As an array it is True "
            "for the modes to remove, and as (lx, ly) it removes those below either."
        )
    columns, rows = is_cut.all(0), is_cut.all(1)
    index = np.arange(is_cut.size).reshape(box.shape)
    others = is_cut & ~columns & ~rows[:, None]
    if others.sum() > MOST_OTHER_MODES:
        raise ValueError(
            f"fourier_cut has {others.sum()} modes outside whole bands of lx or ly; expected at "
            f"most {MOST_OTHER_MODES}. State a wide filter as transfer, and wide noise as "
            "fourier_noise."
        )
    bands = (tuple(np.flatnonzero(x[: x.size // 2 + 1]).tolist()) for x in (columns, rows))
    pairs = np.argwhere(others & (index <= opposite(index))).tolist()
    return Cut(next(bands), next(bands), tuple((y, x) for y, x in pairs))


def checked_cut(given: Any, grid: RingGrid, lmax: int) -> Cut | None:
    """None if it cuts nothing."""
    if given is None or isinstance(given, Cut):
        return given
    if not checks.is_concrete(*jax.tree.leaves(given)):
        raise TypeError("fourier_cut is traced; expected a constant, since it sets sizes.")
    values = checks.on_host(given, "fourier_cut")
    if values.ndim == 2 and values.dtype == bool:
        box: Box | None = checked_box(grid, "An array as fourier_cut")
        assert box is not None
        _checked_shape(values.shape, box, "fourier_cut", [()])
    elif values.shape == (2,) and values.dtype.kind in "iuf":
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"fourier_cut is {given!r}; expected lx and ly >= 0.")
        if (box := box_of(grid)) is not None:
            ly, lx = map(np.abs, box.axes())
            values = (lx < values[0]) | (ly[:, None] < values[1])
    else:
        raise TypeError(
            f"fourier_cut has shape {values.shape} and dtype {values.dtype}; expected (lx, ly), or "
            "a boolean (ny, nx) array that is True for the modes to remove."
        )
    if not values.any():
        return None
    if box is None:
        cut = _low_orders(values[0], values[1], grid)
        is_empty = len(cut.along_rings) > lmax
    else:
        cut = _of_modes(values, box)
        lowest = box.sizes()[~cut.modes(box)[:, : box.shape[1] // 2 + 1]].min()
        is_empty = lowest > lmax + 4 * np.pi / min(box.extent)  # a multipole spreads over the modes
    if is_empty:
        raise ValueError(f"fourier_cut leaves nothing up to lmax = {lmax}; expected a lower cut.")
    return cut


def checked_noise(given: Any, grid: RingGrid, rows: int, dtype: Any) -> Array | None:
    """`(1 or rows, ny, nx)`."""
    if given is None:
        return None
    box, noise = checked_box(grid, "fourier_noise"), real_numbers(given, "fourier_noise", dtype)
    if noise.ndim == 3 and len(noise) == 3:  # T, Q and U, of which some may not be observed
        noise = {1: noise[:1], 2: noise[1:], 3: noise}[rows]
    _checked_shape(noise.shape, box, "fourier_noise", [(), (1,), (rows,)])
    if checks.is_concrete(noise):
        values = np.asarray(noise)
        if (wrong := ~(np.isfinite(values) & (values >= 0))).any():
            raise ValueError(
                f"fourier_noise holds {values[wrong][0]:g}; expected finite values >= 0, the power "
                "that adds to the white noise's 1. Remove modes altogether with fourier_cut."
            )
    return noise.reshape(-1, *box.shape)


def half_plane(modes: Array) -> Array:
    """Real maps see the mean of a mode and its opposite. That is here in the order of `rfft2`."""
    return ((modes + opposite(modes)) / 2)[..., : modes.shape[-1] // 2 + 1]


def modes_of(maps: Array, grid: RingGrid, box: Box) -> Array:
    """Where in the box cropped maps lie only changes the phases."""
    return jnp.fft.rfft2(maps.reshape(*maps.shape[:-1], grid.theta.size, -1), box.shape)


def maps_of(modes: Array, grid: RingGrid, box: Box) -> Array:
    maps = jnp.fft.irfft2(modes, box.shape)[..., : grid.theta.size, : grid.nphi[0]]
    return maps.reshape(*maps.shape[:-2], -1)


def filtered(maps: Array, weights: Array, grid: RingGrid, box: Box) -> Array:
    """By weights on the `half_plane`. It is its own transpose."""
    return maps_of(weights.astype(maps.dtype) * modes_of(maps, grid, box), grid, box)


def mean_by_multipole(box: Box, values: Array, lmax: int) -> Array:
    """Of values on the `half_plane`, in rings as wide as the modes are apart; 0 beyond them."""
    reach = math.ceil(np.pi / min(box.extent))
    bins = jnp.round(box.sizes(jnp)).astype(jnp.int32)

    def summed(values: Array) -> Array:
        sums = jnp.zeros((*values.shape[:-2], lmax + reach + 1), values.dtype)
        sums = sums.at[..., bins].add(values, mode="drop")
        window = (1,) * (sums.ndim - 1) + (2 * reach + 1,)
        return jax.lax.reduce_window(sums, 0.0, jax.lax.add, window, (1,) * sums.ndim, "SAME")

    return (summed(values) * power(summed(jnp.ones(bins.shape, values.dtype)), -1))[..., : lmax + 1]


def on_half_plane(box: Box, spectra: Array, beyond: float | None = None) -> Array:
    """From values by l. By default the last goes on, since no l of the box is exactly the sky's."""
    ell = jnp.round(box.sizes(jnp)).astype(jnp.int32)
    return jnp.take(
        spectra, ell, axis=-1, mode="clip" if beyond is None else "fill", fill_value=beyond
    )
