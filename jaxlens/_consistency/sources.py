"""Finds bright compact sources with a matched filter that knows the mask and the depth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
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
    return jax.lax.map(lambda row: inverse_covariance(grid, factor, gains[:1] * row)[0], maps)


def _observed(field: Field) -> np.ndarray:
    assert field.grid is not None
    cap = _POLAR_CAP * math.sqrt(field.grid.weights.max()) if field.spin else -1
    return (field.weights > 0) & np.repeat(np.sin(field.grid.theta) > cap, field.grid.nphi)


def _power_over_noise(field: Field, last: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The sky's spectrum, the correlated noise's, and the depth of the deepest part."""
    assert field.grid is not None
    sky, correlated = (x[:, : last + 1].mean(0) for x in (field.sky, field.correlated_noise))
    correlated = correlated + field.fourier_noise[:, : last + 1].mean(0)
    depths = (field.weights / field.grid.pixel_weights())[_observed(field)]
    return sky, correlated, float(np.quantile(depths, 0.999)) if depths.size else 0.0


def weighted_maps(field: Field, last: int, maps: np.ndarray) -> np.ndarray:
    """Whitened, and times nearly their inverse covariance. Q and U are taken as two scalars."""
    assert field.grid is not None
    sky, correlated, depth = _power_over_noise(field, last)
    fields = slice(1 + correlated.any())
    gains = np.sqrt([field.weights, field.grid.pixel_weights()]) * _observed(field)
    spectra, jump = np.array([sky, correlated]), 1 + sky[-1] * depth + correlated[-1]
    rows = np.asarray(maps, float).reshape(-1, field.grid.npix)
    arguments = gains[fields], spectra[fields], jump, rows
    return np.asarray(frugal_jit(static_argnums=0)(_weighted)(field.grid, *arguments)).reshape(
        maps.shape
    )


def _significance_of_maps(field: Field, last: int, weighted: np.ndarray) -> np.ndarray:
    """A source counts as it would in the deepest part."""
    assert field.grid is not None
    grid, observed, profile = field.grid, _observed(field), _profile(field, last)
    if not observed.any():
        return np.zeros((1, grid.npix))
    sky, correlated, depth = _power_over_noise(field, last)
    alm = adjoint_synthesis(jnp.asarray(np.sqrt(field.weights) * weighted), grid, lmax=last)
    scores = np.asarray(synthesis(alms.scale(alm, profile), grid)) * observed
    total = 1 + sky * depth + correlated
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


def bright_sources(field: Field, last: int, weighted: np.ndarray | None) -> list[Source]:
    """The brightest first. For maps it takes `weighted_maps`, with the splits' mean first."""
    grid = field.grid or gauss_legendre(last)
    if weighted is None:
        scores = _significance_of_coefficients(field, grid)
    else:
        scores = _significance_of_maps(field, last, weighted[0])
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
