"""How maps see the lensed sky. Their data are whitened, as `noise.py` describes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.likelihood import HarmonicLikelihood, Likelihood, Signal
from jaxlens._data.noise import PixelNoise, random_field
from jaxlens._data.observation import MapObservation, Observation
from jaxlens._data.spins import by_spin
from jaxlens._data.templates import Templates
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.distorted import sky_covariance
from jaxlens._spectra.instrument import within
from jaxlens._spectra.spectra import Spectra


@pytree(leaves=("beam", "pixels", "templates", "background"), static=("letters",))
class MapLikelihood(Likelihood):
    """`background` is None, or the `(rows, rows, l)` spectra after the beam of the sky that counts
    as noise: the foreground, and the lensed multipoles outside `lmin` and `lmax`.
    """

    def __init__(self, obs: MapObservation, unused: Array | None):
        self.pixels = PixelNoise(obs)
        self.letters, self.templates = self.pixels.letters, Templates(self.pixels, obs.templates)
        beam = obs.beam.at[:, :2].set(0)
        self.beam = beam[:, : obs.lmax + 1] * within(obs.used_multipoles, obs.lmax)
        parts = [] if unused is None else [unused]
        if obs.foreground is not None:
            parts.append(matrices.diagonal_matrix(obs.foreground))
        self.background = sum(parts) * beam * beam[:, None] if parts else None

    @jax.jit
    def data_of(self, obs: MapObservation) -> Array:
        return self.templates.remove_well(self.pixels.whiten(self.pixels.masked(obs.maps)))

    def no_data(self) -> Array:
        return jnp.zeros_like(self.pixels.root)

    @property
    def reach(self) -> int:
        """The last multipole at which the maps hold more than white noise."""
        parts = self.beam, self.background, self.pixels.correlated
        return max(part.shape[-1] for part in parts if part is not None) - 1

    def _from_sky(self, alm: Array) -> Array:
        return self.pixels.whiten(self.pixels.synthesis(alm))

    def _to_sky(self, values: Array, lmax: int) -> Array:
        return self.pixels.adjoint_synthesis(self.pixels.whiten(values), lmax)

    def observe(self, lensed: Array) -> Array:
        return self.templates.remove(self._from_sky(alms.scale(lensed, self.beam)))

    def back_project(self, values: Array) -> Array:
        return alms.scale(self._to_sky(self.templates.remove(values), self.lmax), self.beam)

    def as_start(self, weighted: Array) -> Array | None:
        """No iteration would remove what it holds in masked pixels."""
        start = super().as_start(weighted)
        return None if start is None else jnp.where(self.pixels.observed, start, 0)

    def within_footprint(self, alm: Array) -> Array:
        grid, coverage = self.pixels.grid, self.pixels.observed.mean(0, alm.real.dtype)
        return quadrature(coverage * synthesis(alm, grid), grid, lmax=alms.lmax_of(alm))

    # Both covariances are 1 along the templates and in masked pixels, where the data are 0.
    def noise_covariance(self, values: Array) -> Array:
        kept = self.templates.remove(values)
        added = self.pixels.correlated_covariance(kept)
        if self.background is not None:
            alm = self._to_sky(kept, self.background.shape[-1] - 1)
            added += self._from_sky(matrices.apply(self.background, alm))
        return values + self.templates.remove(added)

    def covariance(self, values: Array, signal: Signal) -> tuple[Array, Array]:
        """The signal and the background share their transforms."""
        kept = self.templates.remove(values)
        top = self.lmax if self.background is None else self.background.shape[-1] - 1
        alm = self._to_sky(kept, top)
        lensed, sky = signal(alms.scale(alms.resize(alm, self.lmax), self.beam))
        observed = alms.resize(alms.scale(lensed, self.beam), top)
        if self.background is not None:
            observed += matrices.apply(self.background, alm)
        added = self._from_sky(observed) + self.pixels.correlated_covariance(kept)
        return values + self.templates.remove(added), sky

    def noise(self, key: Array) -> Array:
        return self.templates.remove(self.pixels.draw(key, self.lmax) + self._background(key))

    def shared_noise(self, key: Array) -> Array:
        return self.templates.remove(self._background(key))

    def _background(self, key: Array) -> Array:
        if self.background is None:
            return self.no_data()
        flat = jnp.ones_like(self.background[0])
        white = random_field(jax.random.fold_in(key, 2), flat, self.lmax)
        return self._from_sky(matrices.apply(matrices.cholesky(self.background), white))

    @property
    def has_white_noise(self) -> bool:
        return self.background is None and self.pixels.correlated is None

    def log_determinant(self) -> Array:
        return self.pixels.log_determinant() + self.templates.log_determinant

    def correlated_log_determinant(self) -> Array:
        """What correlations add, as if the depth were even and the footprint had no edge."""
        root = matrices.diagonal(matrices.cholesky(self.whitened_spectra()))
        return 2 * self.sky_fraction() @ jax.vmap(matrices.log_sum)(root)

    def _mean_over_stokes(self, rows: Array) -> Array:
        def mean(part: Array, spin: int) -> Array:
            return jnp.full_like(part, part.mean())

        return by_spin(mean, rows, self.letters)

    def sky_fraction(self) -> Array:
        areas = jnp.where(self.pixels.observed, self.pixels.areas(), 0)
        return self._mean_over_stokes(areas.sum(axis=-1)) / (4 * np.pi)

    def mean_density(self) -> Array:
        """For each row, one over the white noise's spectrum, averaged over the footprint."""
        total = self._mean_over_stokes(self.pixels.inverse_variance().sum(axis=-1))
        return total * power(4 * np.pi * self.sky_fraction(), -1)

    def relative_depth(self) -> Array:
        """Each pixel's inverse noise spectrum over `mean_density`."""
        density = self.pixels.inverse_variance() / self.pixels.areas()
        return density * power(self.mean_density(), -1)[:, None]

    def whitened_spectra(self, depth: Array | float = 1.0) -> Array:
        """`(rows, rows, reach + 1)`, of the noise where each row has this relative depth."""
        total = matrices.diagonal_matrix(
            jnp.ones((len(self.beam), self.reach + 1), self.beam.dtype)
        )
        if self.pixels.correlated is not None:
            total += matrices.diagonal_matrix(self.pixels.correlated)
        if self.background is not None:
            gain = power(depth * self.mean_density(), 0.5)[:, None]
            total += self.background * gain * gain[:, None]
        return total

    def mean_weight(self, depth: Array | float = 1.0) -> Array:
        noise = matrices.diagonal(self.whitened_spectra(depth))[:, : self.lmax + 1]
        return self.beam**2 * (depth * self.mean_density())[:, None] / noise

    def pseudo_coefficients(self, values: Array) -> Array:
        """Each pixel is weighted by its inverse variance."""
        squares = (self.relative_depth() ** 2 * self.pixels.areas()).sum(axis=-1) / (4 * np.pi)
        norm = self.mean_density() * jnp.sqrt(self._mean_over_stokes(squares))
        return alms.scale(self._to_sky(values, self.lmax), power(self.beam * norm[:, None], -1))

    def colatitudes(self) -> tuple[float, float]:
        return self.pixels.grid.theta.min(), self.pixels.grid.theta.max()

    def is_isotropic(self) -> bool:
        grid, root, coupling = self.pixels.grid, self.pixels.root, self.pixels.root_qu
        whole = grid.whole_rings and math.isclose(
            grid.weights @ grid.nphi, 4 * math.pi, rel_tol=1e-6
        )
        if not (whole and checks.is_concrete(root, coupling)) or self.templates.has_maps:
            return False
        density = np.asarray(root) ** 2 / grid.pixel_weights()
        parts = np.split(density, [int("T" in self.letters)])
        is_even = all(np.ptp(part) <= 1e-5 * part.max() for part in parts if part.size)
        return is_even and (coupling is None or not np.asarray(coupling).any())


def _unused_sky(obs: MapObservation, spectra: Spectra, chain: Chain) -> Array | None:
    """The sky's spectra at the multipoles that are left out, if the beam reaches there."""
    letters, top = obs.fields.replace("QU", "EB"), obs.beam.shape[-1] - 1
    unused = ~within(obs.used_multipoles, top)
    if not unused[:, 2:].any():
        return None
    return sky_covariance(spectra, chain, letters, top, obs.beam.dtype) * (unused & unused[:, None])


def likelihood_of(obs: Observation, spectra: Spectra, chain: Chain = NO_DISTORTIONS) -> Likelihood:
    if isinstance(obs, MapObservation):
        return jax.jit(MapLikelihood)(obs, _unused_sky(obs, spectra, chain))
    return HarmonicLikelihood(obs)
