"""Finds bright compact sources with a matched filter that knows the mask and the depth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._consistency.fields import Field
from jaxlens._filters.temperature import regression
from jaxlens._operations.own_maps import adjoint_synthesis
from jaxlens._operations.transforms import synthesis
from jaxlens._primitives import inverse_covariance
from jaxlens.grids import RingGrid, gauss_legendre

_MEDIAN_SIZE = 0.6745  # of a unit Gaussian
_POLAR_CAP = 8  # pixels from a pole, within which Q and U turn too fast to pass for scalars
_MOST = 2000


class Source(NamedTuple):
    theta: float
    phi: float
    radius: float  # beyond which it is lost in the sky and the noise
    significance: float


def _profile(field: Field, last: int) -> np.ndarray:
    """The beam in the multipoles that are used, tapered so that it hardly rings."""
    used = field.used[:, : last + 1]
    ell = np.arange(last + 1) / (np.flatnonzero(used.any(0))[-1] + 1)
    return (field.beam[:, : last + 1] * used).mean(0) * np.clip(4 * (1 - ell), 0, 1)


def _weighted(grid: RingGrid, gains: Array, spectra: Array, jump: Array, maps: Array) -> Array:
    factor = regression(grid, gains, spectra, jump)
    rows = [inverse_covariance(grid, factor, gains[:1] * row) for row in maps]
    weighted = gains[0] * jnp.concatenate(rows)
    return adjoint_synthesis(weighted, grid, lmax=spectra.shape[-1] - 1)


def _significance_of_maps(field: Field, last: int) -> np.ndarray:
    """Q and U are taken as two scalars. A source counts as it would in the deepest part."""
    assert field.grid is not None
    grid, areas, observed = field.grid, field.grid.pixel_weights(), field.weights > 0
    if field.spin:
        cap = _POLAR_CAP * math.sqrt(grid.weights.max())
        observed = observed & np.repeat(np.sin(grid.theta) > cap, grid.nphi)
    if not observed.any():
        return np.zeros((1, grid.npix))
    sky, correlated = (x[:, : last + 1].mean(0) for x in (field.sky, field.correlated_noise))
    depth, profile = np.quantile((field.weights / areas)[observed], 0.999), _profile(field, last)
    fields = slice(1 + correlated.any())
    gains, spectra = np.sqrt([field.weights, areas]) * observed, np.array([sky, correlated])
    total = 1 + sky * depth + correlated
    arguments = gains[fields], spectra[fields], total[-1], field.splits.mean(0, float)
    alm = jax.jit(_weighted, static_argnums=0)(grid, *arguments)
    scores = np.asarray(synthesis(alms.scale(alm, profile), grid)) * observed
    variance = (2 * np.arange(last + 1) + 1) @ (profile**2 * depth / total) / (4 * np.pi)
    return scores / max(variance**0.5, np.median(np.abs(scores[:, observed])) / _MEDIAN_SIZE)


def _significance_of_coefficients(field: Field, grid: RingGrid) -> np.ndarray:
    last = field.beam.shape[-1] - 1
    weights = _profile(field, last) * field.weights / (1 + field.sky * field.weights)
    alm = alms.scale(field.splits.mean(0, complex), weights)
    scores = np.asarray(synthesis(alm, grid, spin=field.spin))
    return scores / max(np.median(np.abs(scores)) / _MEDIAN_SIZE, np.finfo(float).tiny)


def _beam_envelope(field: Field, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the most that the beam has at or beyond each, over its peak."""
    radii = np.unique(np.minimum(np.arange(400) / (2 * last), np.pi))
    terms = field.beam[:, : last + 1].mean(0) * (2 * np.arange(last + 1) + 1)
    profile = np.abs(np.polynomial.legendre.legval(np.cos(radii), terms))
    return radii, np.maximum.accumulate(profile[::-1])[::-1] / profile[0]


def _within(theta: np.ndarray, phi: np.ndarray, source: Source) -> np.ndarray:
    along = np.sin(theta) * math.sin(source.theta) * np.cos(phi - source.phi)
    return along + np.cos(theta) * math.cos(source.theta) >= math.cos(min(source.radius, np.pi))


def _threshold(field: Field) -> float:
    """Where lensing makes the smallest scales, they are a product of two Gaussian fields. Its tail,
    exp(-sqrt(2) x), reaches this on one sky in a hundred, and that of any other far more rarely.
    """
    modes = int(field.used.any(0) @ (2 * np.arange(field.used.shape[-1]) + 1))
    return math.log(100 * max(modes, 1000)) / math.sqrt(2)


def bright_sources(field: Field, last: int) -> list[Source]:
    """The brightest first."""
    grid = field.grid or gauss_legendre(last)
    if field.grid is None:
        scores = _significance_of_coefficients(field, grid)
    else:
        scores = _significance_of_maps(field, last)
    sizes = np.sqrt(np.sum(scores**2, axis=0))
    pixels = np.flatnonzero(sizes > _threshold(field))
    if not pixels.size:
        return []
    radii, envelope = _beam_envelope(field, last)
    sources: list[Source] = []
    sizes, theta, phi = (values[pixels] for values in (sizes, *grid.angles()))
    while sizes.size and len(sources) < _MOST:
        peak = sizes.argmax()
        radius = radii[envelope * sizes[peak] > 1][-1] + math.sqrt(grid.weights.max())
        sources.append(Source(theta[peak], phi[peak] % (2 * np.pi), radius, sizes[peak]))
        kept = ~_within(theta, phi, sources[-1])
        sizes, theta, phi = sizes[kept], theta[kept], phi[kept]
    return sources


def covered_by(sources: list[Source], grid: RingGrid) -> np.ndarray:
    """Whether each pixel lies in the disc of a source."""
    (theta, phi), ends = grid.angles(), np.cumsum(grid.nphi)
    covered = np.zeros(grid.npix, bool)
    for source in sources:
        rings = np.flatnonzero(np.abs(grid.theta - source.theta) <= source.radius)
        near = slice(ends[rings[0]] - grid.nphi[rings[0]], ends[rings[-1]])
        covered[near] |= _within(theta[near], phi[near], source)
    return covered
