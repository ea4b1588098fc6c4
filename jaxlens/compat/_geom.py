"""lenspyx's geometry tuples, and the object that it makes of them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens._base import checks
from jaxlens._operations import fields as _fields
from jaxlens._operations.transforms import adjoint_synthesis, synthesis
from jaxlens.compat._numpy_calls import as_numpy_would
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


_GEOMETRIES: dict[str, Callable[..., RingGrid]] = {
    "healpix": grids.healpix,
    "gl": _gauss,
    "thingauss": _thinned,
    "tgl": _thinned,
    "cc": grids.clenshaw_curtis,
    "f1": grids.fejer1,
}


def grid_of(geometry: Any) -> RingGrid:
    """From a tuple, a `RingGrid`, or a `Geom` of ours or of lenspyx."""
    if isinstance(geometry, RingGrid):
        return geometry
    if hasattr(geometry, "ofs"):
        grid = RingGrid(geometry.theta, geometry.phi0, geometry.nph, geometry.weight)
        if not np.array_equal(geometry.ofs, np.cumsum(grid.nphi) - grid.nphi):
            raise ValueError(
                "The geometry's rings do not follow one another in its maps. Build it with "
                "update_ringstart=True, and sorted by ofs."
            )
        return grid
    match geometry:
        case (str(name), dict(arguments)) if name in _GEOMETRIES:
            signature = inspect.signature(_GEOMETRIES[name])
            try:
                signature.bind(**arguments)
            except TypeError:
                raise ValueError(
                    f"The geometry {name!r} is given {list(arguments)}; expected "
                    f"{list(signature.parameters)}."
                ) from None
            return _GEOMETRIES[name](**arguments)
    raise ValueError(
        f"geometry is {geometry!r}; expected a name from {', '.join(_GEOMETRIES)} and a dict, such "
        "as ('healpix', {'nside': 512})."
    )


def _is_gradient_only(mode: str) -> bool:
    if mode not in ("STANDARD", "GRAD_ONLY"):
        raise ValueError(f"mode is {mode!r}; expected 'STANDARD' or 'GRAD_ONLY'.")
    return mode == "GRAD_ONLY"


class Geom:
    """What `get_geom` returns: the rings, and the transforms on them, under lenspyx's names.

    Attributes:
        grid: The same rings as a `RingGrid`.
        theta, phi0, nph, ofs, weight: For each ring its colatitude, first longitude, number of
            pixels, first pixel, and the weight of a pixel.
    """

    def __init__(self, grid: RingGrid):
        self.grid = _fields.checked_grid(grid)
        self.theta, self.phi0, self.weight = map(np.array, (grid.theta, grid.phi0, grid.weights))
        self.nph = grid.nphi.astype(np.uint64)
        self.ofs = np.cumsum(self.nph) - self.nph

    def npix(self) -> int:
        return self.grid.npix

    def fsky(self) -> float:
        return float(self.weight @ self.grid.nphi / (4 * np.pi))

    def synthesis(
        self,
        gclm: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        *,
        mode: str = "STANDARD",
    ) -> np.ndarray:
        """`(1, npix)` for spin 0, and otherwise `(2, npix)`."""
        with as_numpy_would(nthreads):
            rows = np.atleast_2d(checks.on_host(gclm))
            if rows.shape[-1] != (size := _fields.to_coefficients(lmax, 0, mmax).layout.size):
                raise ValueError(
                    f"gclm has {rows.shape[-1]} coefficients; expected {size} for lmax {lmax} and "
                    f"mmax {mmax}."
                )
            if _is_gradient_only(mode) and len(rows) != 1:
                raise ValueError(f"gclm has {len(rows)} rows; for GRAD_ONLY expected 1.")
            return np.array(synthesis(rows, self.grid, spin=spin, mmax=mmax))

    def adjoint_synthesis(
        self,
        m: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        *,
        apply_weights: bool = True,
        mode: str = "STANDARD",
    ) -> np.ndarray:
        """`(1, nalm)` for spin 0 or GRAD_ONLY, and otherwise `(2, nalm)`. `m` is not changed."""
        with as_numpy_would(nthreads):
            rows = np.atleast_2d(checks.on_host(_fields.filled(m, 0)))
            maps = _fields.seen_maps(rows, spin, self.npix(), "m")
            if apply_weights:
                maps = maps * self.grid.pixel_weights().astype(maps.dtype)
            options: Any = {"spin": spin, "mmax": mmax, "gradient_only": _is_gradient_only(mode)}
            return np.array(adjoint_synthesis(maps, self.grid, lmax=lmax, **options))

    def alm2map(self, gclm: Any, lmax: int, mmax: int | None, nthreads: int) -> np.ndarray:
        return self.synthesis(gclm, 0, lmax, mmax, nthreads).squeeze()

    def map2alm(self, m: Any, lmax: int, mmax: int | None, nthreads: int) -> np.ndarray:
        return self.adjoint_synthesis(m, 0, lmax, mmax, nthreads).squeeze()

    alm2map_spin, map2alm_spin = synthesis, adjoint_synthesis
