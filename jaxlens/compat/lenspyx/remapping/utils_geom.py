"""lenspyx's geometry object: rings, and the transforms on them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens import alm as _alms
from jaxlens._base import checks as _checks
from jaxlens._base.layout import Layout as _Layout
from jaxlens._operations import fields as _fields
from jaxlens._operations import transforms as _transforms
from jaxlens.compat import _arrays, _rings
from jaxlens.compat._numpy_calls import as_numpy_would as _as_numpy_would
from jaxlens.grids import RingGrid

__all__ = ["Geom", "pbdGeometry", "pbounds"]

_WHOLE_SKY = (-1.0, 1.0)


def _check_whole_sky(zbounds: Any) -> None:
    if tuple(zbounds) != _WHOLE_SKY:
        raise ValueError(f"zbounds is {zbounds}; expected (-1, 1). For a band, use Geom.restrict.")


def _geom_of(grid: RingGrid) -> "Geom":
    starts = _rings.first_pixels(_fields.checked_grid(grid).nphi)
    return Geom(grid.theta, grid.phi0, grid.nphi, starts, grid.weights)


def _constructor(name: str) -> Callable[..., "Geom"]:
    @functools.wraps(_rings.GEOMETRIES[name], assigned=("__doc__",))
    def construct(*arguments: Any, **options: Any) -> "Geom":
        return _geom_of(_rings.GEOMETRIES[name](*arguments, **options))

    return staticmethod(construct)


class Geom:
    """Rings of pixels. Every call reads the attributes anew, so changes to them take effect.

    Attributes:
        theta, phi0, nph, ofs, weight: For each ring its colatitude, first longitude, number of
            pixels, first pixel in a map, and the weight of a pixel.
    """

    def __init__(self, theta: Any, phi0: Any, nphi: Any, ringstart: Any, w: Any):
        rings, starts = RingGrid(theta, phi0, nphi, w), _checks.on_host(ringstart)
        if starts.shape != rings.theta.shape:
            raise ValueError(f"ringstart has shape {starts.shape}; expected {rings.theta.shape}.")
        order = np.argsort(starts)
        self.theta, self.phi0, self.weight = (
            rings.theta[order],
            rings.phi0[order],
            rings.weights[order],
        )
        self.nph, self.ofs = rings.nphi[order].astype(np.uint64), starts[order].astype(np.uint64)

    get_healpix_geometry = _constructor("healpix")
    get_gl_geometry = _constructor("gl")
    get_thingauss_geometry = _constructor("thingauss")
    get_tgl_geometry = _constructor("tgl")
    get_cc_geometry = _constructor("cc")
    get_f1_geometry = _constructor("f1")

    @property
    def grid(self) -> RingGrid:
        """The same rings for jaxlens's own functions, in whose maps they follow one another."""
        return _rings.placed_grid(self)[0]

    def npix(self) -> int:
        return int(np.sum(self.nph))

    def fsky(self) -> float:
        return float(np.sum(self.weight * self.nph) / (4 * np.pi))

    def restrict(
        self, tht_min: float, tht_max: float, northsouth_sym: bool, update_ringstart: bool = False
    ) -> "Geom":
        """The rings between two colatitudes, and with `northsouth_sym` their mirror images.

        They keep their places in the whole map, unless `update_ringstart` closes the gaps.
        """
        tht_min = float(_checks.on_host(tht_min, "tht_min", "rad"))
        tht_max = float(_checks.on_host(tht_max, "tht_max", "rad"))
        bands = [(tht_min, tht_max), (np.pi - tht_max, np.pi - tht_min)][: 1 + bool(northsouth_sym)]
        kept = np.any([(north <= self.theta) & (self.theta <= south) for north, south in bands], 0)
        if not kept.any():
            raise ValueError(
                f"No ring lies between theta = {tht_min} and {tht_max}; expected radians."
            )
        starts = _rings.first_pixels(self.nph[kept]) if update_ringstart else self.ofs[kept]
        return Geom(self.theta[kept], self.phi0[kept], self.nph[kept], starts, self.weight[kept])

    @staticmethod
    def rings2pix(geom: "Geom", rings: Any) -> np.ndarray:
        """The places of these rings' pixels in a map."""
        return np.concatenate([int(geom.ofs[i]) + np.arange(int(geom.nph[i])) for i in rings])

    @staticmethod
    def phis(geom: "Geom", ir: int) -> np.ndarray:
        """The longitudes of one ring, in [0, 2 pi)."""
        steps = np.linspace(0, 2 * np.pi, int(geom.nph[ir]), endpoint=False)
        return (geom.phi0[ir] + steps) % (2 * np.pi)

    @staticmethod
    def rings2phi(geom: "Geom", rings: Any) -> np.ndarray:
        return np.concatenate([Geom.phis(geom, i) for i in rings])

    def synthesis(
        self,
        gclm: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        map: np.ndarray | None = None,
        *,
        mode: str = "STANDARD",
    ) -> np.ndarray:
        """`(1, npix)` for spin 0, and otherwise `(2, npix)`. It fills `map` if that is given."""
        (grid, places), layout = _rings.placed_grid(self), _Layout.checked(lmax, mmax)
        rows = np.atleast_2d(_checks.on_host(gclm, "gclm"))
        if rows.shape[-1] != layout.size:
            raise ValueError(
                f"gclm has {rows.shape[-1]} coefficients; expected {layout.size} for lmax {lmax} "
                f"and mmax {mmax}."
            )
        if _arrays.is_gradient_only(mode) and len(rows) != 1:
            raise ValueError(f"gclm has {len(rows)} rows; for GRAD_ONLY expected 1.")
        with _as_numpy_would(nthreads):
            values = np.asarray(_transforms.synthesis(rows, grid, spin=spin, mmax=mmax))
        length = grid.npix if places is None else int(places[-1]) + 1
        if map is None:
            map = np.zeros((*values.shape[:-1], length), values.dtype)
        else:
            _arrays.check_output(map, "map", values, length)
        map[..., slice(length) if places is None else places] = values
        return map

    def synthesis_deriv1(
        self, alm: Any, lmax: int, mmax: int | None, nthreads: int, **options: Any
    ) -> np.ndarray:
        """The derivatives of a scalar along e_theta and e_phi, as `(2, npix)`."""
        ell = np.arange(_checks.band_limits(lmax, mmax)[0] + 1)
        with _as_numpy_would(nthreads):
            slopes = _alms.scale(alm, np.sqrt(ell * (ell + 1)), mmax=mmax)
        return self.synthesis(slopes, 1, lmax, mmax, nthreads, mode="GRAD_ONLY", **options)

    def adjoint_synthesis(
        self,
        m: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        alm: np.ndarray | None = None,
        apply_weights: bool = True,
        *,
        mode: str = "STANDARD",
    ) -> np.ndarray:
        """`(1, nalm)` for spin 0 or GRAD_ONLY, and otherwise `(2, nalm)`, in `alm` if it is given.

        `m` is not changed. It may be a larger map, of which the rings are a part.
        """
        grid, places = _rings.placed_grid(self)
        transform = _fields.to_coefficients(lmax, spin, mmax, _arrays.is_gradient_only(mode))
        rows = np.atleast_2d(_checks.on_host(_fields.filled(m, 0, "m"), "m"))
        if places is not None and rows.shape[-1] <= places[-1]:
            raise ValueError(f"m has {rows.shape[-1]} pixels; expected at least {places[-1] + 1}.")
        # On the whole sky a longer map is one of another resolution.
        if places is not None or not np.isclose(self.fsky(), 1, 1e-9):
            rows = rows[..., slice(grid.npix) if places is None else places]
        with _as_numpy_would(nthreads):
            maps = _fields.seen_maps(rows, transform.spin, grid.npix, "m")
            result = _transforms.sum_over_rings(transform, maps, grid, bool(apply_weights))
            return _arrays.delivered(result, alm, "alm")

    def alm2map_spin(
        self,
        gclm: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        zbounds: Any = _WHOLE_SKY,
        **options: Any,
    ) -> np.ndarray:
        _check_whole_sky(zbounds)
        return self.synthesis(gclm, spin, lmax, mmax, nthreads, **options)

    def map2alm_spin(
        self,
        m: Any,
        spin: int,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        zbounds: Any = _WHOLE_SKY,
        **options: Any,
    ) -> np.ndarray:
        _check_whole_sky(zbounds)
        return self.adjoint_synthesis(m, spin, lmax, mmax, nthreads, **options)

    def alm2map(
        self,
        gclm: Any,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        zbounds: Any = _WHOLE_SKY,
        **options: Any,
    ) -> np.ndarray:
        return self.alm2map_spin(gclm, 0, lmax, mmax, nthreads, zbounds, **options).squeeze()

    def map2alm(
        self,
        m: Any,
        lmax: int,
        mmax: int | None,
        nthreads: int,
        zbounds: Any = _WHOLE_SKY,
        **options: Any,
    ) -> np.ndarray:
        return self.map2alm_spin(m, 0, lmax, mmax, nthreads, zbounds, **options).squeeze()


@dataclasses.dataclass(init=False)
class pbounds:
    """The longitudes within `prange` / 2 of `pctr`. As in lenspyx, no transform looks at them."""

    pctr: float
    hext: float

    def __init__(self, pctr: float, prange: float):
        if not prange >= 0:
            raise ValueError(f"prange is {prange}; expected at least 0.")
        self.pctr, self.hext = pctr % (2 * np.pi), min(prange, 2 * np.pi) / 2

    def get_ctr(self) -> float:
        return self.pctr

    def get_range(self) -> float:
        return 2 * self.hext

    def contains(self, phs: Any) -> np.ndarray:
        return np.abs((phs - self.pctr + np.pi) % (2 * np.pi) - np.pi) <= self.hext


@dataclasses.dataclass(eq=False)
class pbdGeometry:
    """A geometry and a range of longitudes, which delensalot passes around together."""

    geom: Geom
    pbound: pbounds
