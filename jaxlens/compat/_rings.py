"""From lenspyx's ways to give a geometry to a `RingGrid`, and its place in a map."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens._base import checks
from jaxlens.grids import RingGrid

_PRIMES = {True: (2, 3, 5), False: (2, 3, 5, 7, 11)}  # of ring lengths, by `good_size_real`


def _gauss(lmax: int, good_size_real: bool = True, nphi: int | None = None) -> RingGrid:
    grid = grids.gauss_legendre(lmax)
    if nphi is None:
        nphi = int(grids._fast_lengths(2 * lmax + 1, _PRIMES[bool(good_size_real)]))
    count = checks.integer(nphi, "nphi", 1)
    return RingGrid(grid.theta, 0, count, grid.weights * (grid.nphi / count))


def _thinned(lmax: int, smax: int, good_size_real: bool = True) -> RingGrid:
    return grids._thinned(lmax, smax, _PRIMES[bool(good_size_real)])


GEOMETRIES: dict[str, Callable[..., RingGrid]] = {
    "healpix": grids.healpix,
    "gl": _gauss,
    "thingauss": _thinned,
    "tgl": _thinned,
    "cc": grids.clenshaw_curtis,
    "f1": grids.fejer1,
}


def first_pixels(nphi: np.ndarray) -> np.ndarray:
    """Of rings that follow one another."""
    return np.cumsum(nphi) - nphi


def placed_grid(geom: Any) -> tuple[RingGrid, np.ndarray | None]:
    """A `Geom` as its arrays are now, and its pixels' places in a map, or None if they fill it."""
    given = RingGrid(geom.theta, geom.phi0, geom.nph, geom.weight)
    starts = np.asarray(geom.ofs, np.int64)
    if starts.shape != given.theta.shape or starts.min() < 0:
        raise ValueError(f"ofs is {starts}; expected the first pixel of each ring.")
    order = np.argsort(starts, kind="stable")
    grid = RingGrid(*(x[order] for x in (given.theta, given.phi0, given.nphi, given.weights)))
    gaps = starts[order] - first_pixels(grid.nphi)
    if (np.diff(gaps) < 0).any():
        raise ValueError(
            "The geometry's rings overlap in its maps; expected ofs to leave nph each."
        )
    return grid, np.arange(grid.npix) + np.repeat(gaps, grid.nphi) if gaps.any() else None


def grid_of(geometry: Any) -> RingGrid:
    """From a tuple, a `RingGrid`, or a `Geom` of ours or of lenspyx."""
    if isinstance(geometry, RingGrid):
        if not geometry.whole_rings:
            raise ValueError(
                f"geometry is {geometry}; expected whole rings, which are all that lenspyx's "
                "geometries hold. Use grid.band, or lens the patch with jaxlens.lens."
            )
        return geometry
    if hasattr(geometry, "ofs"):
        grid, places = placed_grid(geometry)
        if places is not None:
            raise ValueError(
                "The geometry's rings do not follow one another in its maps. Build it with "
                "restrict(..., update_ringstart=True)."
            )
        return grid
    match geometry:
        case (str(name), dict(arguments)) if name in GEOMETRIES:
            signature = inspect.signature(GEOMETRIES[name])
            try:
                signature.bind(**arguments)
            except TypeError:
                raise ValueError(
                    f"The geometry {name!r} is given {list(arguments)}; expected "
                    f"{list(signature.parameters)}."
                ) from None
            return GEOMETRIES[name](**arguments)
    raise ValueError(
        f"geometry is {geometry!r}; expected a name from {', '.join(GEOMETRIES)} and a dict, such "
        "as ('healpix', {'nside': 512})."
    )
