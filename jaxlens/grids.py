"""Pixelizations made of rings of constant colatitude."""

from __future__ import annotations  # keeps ArrayLike short in help()

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxlens._base import arcs as _arcs
from jaxlens._base import checks as _checks
from jaxlens._base import quadrature as _quadrature
from jaxlens._base.quadrature import Floats as _Floats

__all__ = [
    "RingGrid",
    "clenshaw_curtis",
    "fejer1",
    "gauss_legendre",
    "healpix",
    "thinned_gauss_legendre",
]

_FAST_PRIMES = (2, 3, 5)
_MAX_NSIDE = 32768
_FINEST_SPACING = 1e-9
_MAX_RINGS = _MAX_RING_PIXELS = 2**20


def _per_ring(value: ArrayLike, name: str, rings: int | None = None) -> _Floats:
    given = _checks.on_host(value, name, {"nphi": "", "weights": "sr"}.get(name, "rad"))
    if given.dtype.kind not in "iuf":
        raise TypeError(f"{name} has dtype {given.dtype}; expected real numbers.")
    if rings is None and (given.ndim != 1 or not 1 <= given.size <= _MAX_RINGS):
        raise ValueError(f"{name} has shape {given.shape}; expected 1 to {_MAX_RINGS} rings.")
    if rings is not None and given.shape not in ((), (rings,)):
        raise ValueError(f"{name} has shape {given.shape}; expected a scalar or ({rings},).")
    if not np.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or infinity; expected finite numbers.")
    return np.broadcast_to(given, rings or given.size).astype(np.float64)


def _radians(angle: float, name: str) -> float:
    return float(_checks.on_host(angle, name, "rad"))


def _checked_spacing(value: ArrayLike, nphi: NDArray[np.int64]) -> _Floats | None:
    """None for whole rings. Spacings that divide the circle lose their rounding."""
    spacing = _per_ring(value, "spacing", nphi.size)
    if (wrong := (spacing < _FINEST_SPACING) | (spacing > 2 * np.pi)).any():
        raise ValueError(
            f"spacing holds {spacing[wrong][0]:g}; expected radians from {_FINEST_SPACING} to 2 "
            "pi. Pixels run from west to east."
        )
    period = _arcs.period(spacing)
    if (wrong := nphi > period + 0.5).any():
        raise ValueError(
            f"A ring has {nphi[wrong][0]} pixels, and {period[wrong][0]:.7g} of them go round the "
            "sky; expected at most one turn, with the spacing in radians."
        )
    if (period == nphi).all():
        return None
    return np.where(period % 1 == 0, 2 * np.pi / period, spacing)


class RingGrid:
    """Rings of equally spaced pixels, or arcs of them. A map holds them one after another.

    Grids are immutable, and equal when their rings are, so they can be static arguments of `jit`.

    Args:
        theta: The colatitude of each ring, in [0, pi].
        phi0: The longitude of each ring's first pixel.
        nphi: The number of pixels in each ring.
        weights: The quadrature weight (solid angle) of one pixel of each ring.
        spacing: The step in longitude from each pixel to the next, eastwards. By default it is
            2 pi / nphi, for whole rings. That of an arc need not divide the circle.

    All but `theta` may be scalars.
    """

    _spacing: _Floats | None = None  # for whole rings, also in pickles that lack it

    def __init__(
        self,
        theta: ArrayLike,
        phi0: ArrayLike,
        nphi: ArrayLike,
        weights: ArrayLike,
        *,
        spacing: ArrayLike | None = None,
    ):
        self._theta = _per_ring(theta, "theta")
        self._phi0 = _per_ring(phi0, "phi0", self._theta.size)
        self._weights = _per_ring(weights, "weights", self._theta.size)
        counts = _per_ring(nphi, "nphi", self._theta.size)
        if self._theta.min() < 0 or self._theta.max() > np.float32(np.pi):
            raise ValueError(
                f"theta runs from {self._theta.min()} to {self._theta.max()}; expected "
                "colatitudes in radians, within [0, pi]."
            )
        self._theta = np.minimum(self._theta, np.pi)
        wrong = (counts < 1) | (counts > _MAX_RING_PIXELS) | (counts % 1 != 0)
        if wrong.any():
            raise ValueError(
                f"nphi holds {counts[wrong][0]}; expected integers from 1 to {_MAX_RING_PIXELS}."
            )
        self._nphi = counts.astype(np.int64)
        self._spacing = None if spacing is None else _checked_spacing(spacing, self._nphi)
        parts = self._theta, self._phi0, self._nphi, self._weights, self._spacing
        arrays = [array for array in parts if array is not None]
        for array in arrays:
            array.flags.writeable = False
        self._identity = b"".join(array.tobytes() for array in arrays)

    @property
    def theta(self) -> _Floats:
        return self._theta

    @property
    def phi0(self) -> _Floats:
        return self._phi0

    @property
    def nphi(self) -> NDArray[np.int64]:
        return self._nphi

    @property
    def weights(self) -> _Floats:
        return self._weights

    @property
    def spacing(self) -> _Floats:
        return 2 * np.pi / self._nphi if self._spacing is None else self._spacing

    @property
    def whole_rings(self) -> bool:
        """Whether every ring goes once round the sky, so that none is an arc."""
        return self._spacing is None

    @property
    def npix(self) -> int:
        return int(self._nphi.sum())

    def angles(self) -> tuple[_Floats, _Floats]:
        """The colatitude and longitude of every pixel, as NumPy arrays."""
        phi = [
            start + step * np.arange(count)
            for start, step, count in zip(self._phi0, self.spacing, self._nphi, strict=True)
        ]
        return np.repeat(self._theta, self._nphi), np.concatenate(phi)

    def pixel_weights(self) -> _Floats:
        """The quadrature weight of every pixel, as a NumPy array."""
        return np.repeat(self._weights, self._nphi)

    def band(self, theta_min: float, theta_max: float) -> RingGrid:
        """The grid of the rings with theta_min <= theta <= theta_max."""
        theta_min, theta_max = _radians(theta_min, "theta_min"), _radians(theta_max, "theta_max")
        kept = (theta_min <= self._theta) & (self._theta <= theta_max)
        if not kept.any():
            raise ValueError(
                f"No ring lies between theta = {theta_min} and {theta_max}; expected a range in "
                f"radians that meets [{self._theta.min():.6g}, {self._theta.max():.6g}]."
            )
        return self._rings(kept)

    def patch(self, theta_min: float, theta_max: float, phi_min: float, phi_max: float) -> RingGrid:
        """The grid of the pixels of `band` that lie from phi_min eastwards to phi_max, inclusive.

        Each ring becomes an arc. It may cross longitude 0, as from -0.3 to 0.3 or from 6 to 0.3.
        A range of a whole turn or more gives the band itself.
        """
        band = self.band(theta_min, theta_max)
        phi_min, phi_max = _radians(phi_min, "phi_min"), _radians(phi_max, "phi_max")
        if not math.isfinite(width := phi_max - phi_min):
            raise ValueError(f"phi runs from {phi_min} to {phi_max}; expected finite radians.")
        if width >= 2 * np.pi * (1 - 1e-15):
            return band
        phi0, nphi = _arcs.pixels_between(band, phi_min, width % (2 * np.pi))
        if not (kept := nphi > 0).any():
            raise ValueError(
                f"No pixel of those rings lies from phi = {phi_min} eastwards to {phi_max}; "
                "expected a range in radians that meets the grid."
            )
        theta, weights, spacing = band.theta[kept], band.weights[kept], band.spacing[kept]
        return RingGrid(theta, phi0[kept], nphi[kept], weights, spacing=spacing)

    def indices_of(self, part: RingGrid) -> NDArray[np.int64]:
        """Where a patch or band lies in this grid's maps: `maps[..., indices]` is a map on it."""
        if not isinstance(part, RingGrid):
            raise TypeError(f"part is a {type(part).__name__}; expected a RingGrid.")
        if (found := _arcs.located(part, self, 1e-4)) is None:
            raise ValueError(
                f"The pixels of {part} are not among those of {self}; expected a patch or a band "
                "of it."
            )
        return _arcs.indices(self, *found, part.nphi)

    def _rings(self, kept: slice | NDArray[np.bool_]) -> RingGrid:
        rings = self._theta, self._phi0, self._nphi, self._weights
        return RingGrid(*(x[kept] for x in rings), spacing=self.spacing[kept])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RingGrid):
            return False
        return self.whole_rings == other.whole_rings and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        kind = "rings" if self.whole_rings else "arcs"
        return f"RingGrid({self._theta.size} {kind}, {self.npix} pixels)"


def healpix(nside: int) -> RingGrid:
    """The HEALPix grid (Gorski et al. 2005) in RING order, with equal weights."""
    nside = _checks.integer(nside, "nside", 1, _MAX_NSIDE)
    ring = np.arange(1, 4 * nside)
    from_pole = np.minimum(ring, 4 * nside - ring)
    in_cap = from_pole < nside
    folded = np.where(
        in_cap,
        2 * np.arcsin(from_pole / (np.sqrt(6) * nside)),
        np.arccos(np.minimum((4 * nside - 2 * from_pole) / (3 * nside), 1)),
    )
    nphi = 4 * np.minimum(from_pole, nside)
    phi0 = np.where(in_cap | ((ring - nside) % 2 == 0), np.pi / nphi, 0)
    theta = np.where(ring > 2 * nside, np.pi - folded, folded)
    return RingGrid(theta, phi0, nphi, np.pi / (3 * nside**2))


def _nside_of(grid: RingGrid) -> int | None:
    nside = math.isqrt(grid.npix // 12)
    return nside if grid.theta.size == 4 * nside - 1 and grid == healpix(nside) else None


def _from_rule(rule: tuple[_Floats, _Floats], nphi: ArrayLike) -> RingGrid:
    theta, weights = rule
    return RingGrid(theta, 0, nphi, 2 * np.pi * weights / np.asarray(nphi))


def _fast_lengths(at_least: ArrayLike, primes: tuple[int, ...] = _FAST_PRIMES) -> NDArray[np.int64]:
    """The next lengths that have no other prime factors."""
    powers = np.ix_(*(p ** np.arange(int(math.log(_MAX_RING_PIXELS, p))) for p in primes))
    lengths = np.sort(math.prod(power.astype(float) for power in powers), axis=None)
    return lengths[np.searchsorted(lengths, at_least)].astype(np.int64)


def gauss_legendre(lmax: int) -> RingGrid:
    """lmax + 1 rings of at least 2 lmax + 1 pixels, on which analysis up to lmax is exact."""
    lmax, _ = _checks.band_limits(lmax, None)
    return _from_rule(_quadrature.gauss_legendre(lmax + 1), _fast_lengths(2 * lmax + 1))


def thinned_gauss_legendre(lmax: int, spin: int = 2) -> RingGrid:
    """`gauss_legendre` with shorter rings towards the poles: about a third fewer pixels.

    Each ring resolves the orders m that matter there for spins up to `spin`, by equations 7 and 8
    of Reinecke & Seljebotn 2013. It is the grid of lenspyx's `get_thingauss_geometry`.
    """
    return _thinned(lmax, spin, _FAST_PRIMES)


def _thinned(lmax: int, spin: int, primes: tuple[int, ...]) -> RingGrid:
    lmax, _ = _checks.band_limits(lmax, None)
    spin = _checks.integer(spin, "spin")
    theta, weights = _quadrature.gauss_legendre(lmax + 1)
    reach = max(0.01 * lmax, 100) + lmax * np.sin(theta)
    under_root = np.maximum(reach**2 - (spin * np.sin(theta)) ** 2, 0)
    mmax = np.minimum(spin * np.abs(np.cos(theta)) + np.sqrt(under_root), lmax)
    return _from_rule((theta, weights), _fast_lengths(np.ceil(2 * mmax + 1), primes))


def clenshaw_curtis(ntheta: int, nphi: int) -> RingGrid:
    """Equally spaced rings from the north pole to the south pole, both included."""
    rule = _quadrature.clenshaw_curtis(_checks.integer(ntheta, "ntheta", 2, _MAX_RINGS))
    return _from_rule(rule, _checks.integer(nphi, "nphi", 1, _MAX_RING_PIXELS))


def fejer1(ntheta: int, nphi: int) -> RingGrid:
    """Equally spaced rings from north to south, which start and end half a step from the poles."""
    rule = _quadrature.fejer1(_checks.integer(ntheta, "ntheta", 1, _MAX_RINGS))
    return _from_rule(rule, _checks.integer(nphi, "nphi", 1, _MAX_RING_PIXELS))
