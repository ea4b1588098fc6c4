"""Where pixels lie along rings, and along arcs of rings. Arrays have an entry for each ring."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlens._base.quadrature import Floats

Integers = NDArray[np.int64]

TURN = 2 * np.pi
_EDGE = 1e-12  # rad: a pixel on the edge of a range is inside it, however that is rounded


def period(spacing: Floats) -> Floats:
    """The number of pixels in a turn: exactly a whole number, if it is one but for rounding."""
    count = TURN / spacing
    return np.where(np.abs(count - np.round(count)) < 1e-14 * count, np.round(count), count)


def pixels_between(grid: Any, west: float, width: float) -> tuple[Floats, Integers]:
    """The first longitude and the number of the pixels from `west` to less than a turn east."""
    turns, start = np.divmod(west - _EDGE - grid.phi0, TURN)
    # The range starts `start` east of a ring's first pixel, and so a turn less than that too.
    starts = np.array([start, start - TURN])
    first = np.maximum(np.ceil(starts / grid.spacing), 0)
    last = np.minimum(np.floor((starts + width + 2 * _EDGE) / grid.spacing), grid.nphi - 1)
    counts = np.maximum(last - first + 1, 0).astype(np.int64)
    if (counts.all(axis=0) & (period(grid.spacing) != grid.nphi)).any():
        raise ValueError(
            "The range of longitudes meets both ends of the grid's arcs, and not the gap between "
            "them; expected one piece of each ring. Take a patch at either end."
        )
    longitudes = grid.phi0 + TURN * np.array([turns, turns + 1]) + first * grid.spacing
    return np.where(counts[0] > 0, *longitudes), np.minimum(counts.sum(axis=0), grid.nphi)


def nearest_rings(grid: Any, theta: Floats) -> Integers:
    order = np.argsort(grid.theta)
    rings = grid.theta[order]
    return order[np.searchsorted((rings[1:] + rings[:-1]) / 2, theta)]


def places(grid: Any, rings: Integers, phi: Floats) -> Floats:
    """How many pixels east of its ring's first each longitude lies, from -1/2."""
    return ((phi - grid.phi0[rings]) / grid.spacing[rings] + 0.5) % period(grid.spacing)[
        rings
    ] - 0.5


def located(part: Any, grid: Any, slack: float) -> tuple[Integers, Integers] | None:
    """The ring of `grid`, and the place on it, at which each ring of `part` starts.

    It is None unless each pixel of `part` is one of `grid`, to `slack` of a pixel.
    """
    rings = nearest_rings(grid, part.theta)
    place, spacing, nphi = places(grid, rings, part.phi0), grid.spacing[rings], grid.nphi[rings]
    first = np.round(place).astype(np.int64)
    errors = (
        (part.theta - grid.theta[rings]) / np.minimum(spacing, np.pi / grid.theta.size),
        place - first,
        (part.spacing / spacing - 1) * (part.nphi - 1),
    )
    room = np.where(period(spacing) == nphi, nphi, nphi - first)
    return (rings, first) if np.abs(errors).max() < slack and (part.nphi <= room).all() else None


def indices(grid: Any, rings: Integers, first: Integers, counts: Integers) -> Integers:
    """In a map on the grid, those of the pixels that follow these places."""
    starts, nphi = (np.cumsum(grid.nphi) - grid.nphi)[rings], grid.nphi[rings]
    runs = zip(starts, first, counts, nphi, strict=True)
    return np.concatenate([start + (i + np.arange(count)) % n for start, i, count, n in runs])
