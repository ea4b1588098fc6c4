"""The window of HEALPix's pixels: what averaging over each does to the sky's power.

Its square is the mean of Wigner's d(l, s, s) over all pairs of points that share a pixel, with
s = 0 for T and 2 for polarization. In x = sin^2(separation / 2) that is a polynomial,

    d(l, s, s) = (1 - x)^s 2F1(s - l, l + s + 1; 1; x),

so only the moments of x are needed.
"""

import functools
import math

import numpy as np

from jaxlens._base import arcs
from jaxlens.grids import RingGrid, healpix

_LAST = 4  # times nside, where HEALPix's own tables end
_TERMS = 32  # of the series, which then has converged to 1e-10 there
_PIXELS, _POINTS = 32, 6  # sampled along each side of a base pixel, and of a pixel


def healpix_nside(grid: RingGrid) -> int | None:
    """If it is HEALPix, or a band or a patch of it."""
    area = grid.weights[0]
    nside = round(math.sqrt(np.pi / 3 / area)) if area > 1e-12 else 0
    if not 0 < nside <= 32768 or not np.allclose(grid.weights, np.pi / 3 / nside**2, 1e-6, 0):
        return None
    return None if arcs.located(grid, healpix(nside), 1e-4) is None else nside


def _unit_vectors(x: np.ndarray, y: np.ndarray, is_polar: bool) -> np.ndarray:
    """Of the points at x and y from 0 to 1 in a base pixel (Gorski et al. 2005)."""
    z, phi = 2 / 3 * (x + y - 1 + is_polar), np.pi / 4 * (x - y)
    if is_polar:
        from_pole = np.minimum(2 - x - y, 1)
        z, phi = np.where(from_pole < 1, 1 - from_pole**2 / 3, z), phi / from_pole
    sine = np.sqrt((1 - z) * (1 + z))
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=-1)


def _pairs(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Their x, and their weights in the mean."""
    count = min(nside, _PIXELS)
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    along = ((np.arange(count) + 0.5) / count)[:, None] + nodes / (2 * nside)
    x, y = np.broadcast_arrays(along[:, None, :, None], along[:, None])
    # Four base pixels lie on the equator, and eight by the poles.
    points = np.array([_unit_vectors(x, y, is_polar) for is_polar in (False, True)])
    points = points.reshape(2, count**2, _POINTS**2, 3)
    weights = np.outer(weights, weights).ravel()
    first, second = np.triu_indices(weights.size)
    shares = np.array([1, 2])[:, None, None] * weights[first] * weights[second]
    separations = np.sum((points[:, :, first] - points[:, :, second]) ** 2, axis=-1) / 4
    shares = np.broadcast_to(shares * (1 + (first != second)), separations.shape)
    return separations.ravel(), shares.ravel() / shares.sum()


@functools.lru_cache(maxsize=4)
def _windows(nside: int) -> np.ndarray:
    (x, shares), ell = _pairs(nside), np.arange(_LAST * nside + 1.0)
    squares = np.zeros((2, ell.size))
    for square, spin in zip(squares, (0, 2), strict=True):
        moments, coefficient = shares * (1 - x) ** spin, 1.0 * (ell >= spin)
        for k in range(_TERMS):
            square += coefficient * moments.sum()
            moments *= x * nside**2
            coefficient *= (k + spin - ell) * (k + spin + 1 + ell) / ((k + 1) * nside) ** 2
    return np.sqrt(squares)


def pixel_window_of(grid: RingGrid, letters: str, lmax: int) -> np.ndarray:
    """`(rows, lmax + 1)`, and 0 beyond 4 nside."""
    if (nside := healpix_nside(grid)) is None:
        raise ValueError(
            f"pixel_window is True, but {grid} is not HEALPix, CAR or CEA; expected those pixels. "
            "State any other window in beam, or as transfer."
        )
    rows = _windows(nside)[[int(letter != "T") for letter in letters], : lmax + 1]
    return np.pad(rows, [(0, 0), (0, lmax + 1 - rows.shape[-1])])
