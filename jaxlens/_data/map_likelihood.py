"""How maps see the lensed sky. Their data are whitened, as `noise.py` describes."""

import copy
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.cut_fit import CutFit
from jaxlens._data.likelihood import Likelihood, Signal
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.noise import PixelNoise, random_field
from jaxlens._data.observation import last_modelled
from jaxlens._data.spins import by_spin
from jaxlens._data.spread import Spread
from jaxlens._data.templates import Templates
from jaxlens._data.transfer import Transfer
from jaxlens._operations.own_maps import quadrature
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.instrument import within

_LITTLE = 0.3  # as a share of a multipole's modes
_OF_THE_TRANSFER = "transfer", "gain", "unmixing"


@pytree(
    leaves=("beam", "whole_beam", "pixels", "templates", "background", "kept", *_OF_THE_TRANSFER),
    static=("letters",),
)
class MapLikelihood(Likelihood):
    """`background` is None, or the `(rows, rows, l)` spectra after the beam of the sky that counts
    as noise: the foreground, and the lensed multipoles outside `lmin` and `lmax`.

    Its beams include the `gain` of any transfer, so the rest of that is 1 on average. `whole_beam`
    has those multipoles too. `kept` is the share of each multipole that a cut leaves.
    """

    def __init__(self, obs: MapObservation, unused: Array | None, cut: CutFit | None):
        self.pixels, last, dtype = PixelNoise(obs), last_modelled(obs), obs.beam.dtype
        self.letters, self.templates = (
            self.pixels.letters,
            Templates(self.pixels, obs.templates, cut),
        )
        self.kept = None if cut is None else cut.cut.kept_share(obs._box, last, dtype)
        self.transfer, beam = transfer_of(obs), obs.beam.at[:, :2].set(0)
        self.gain, self.unmixing = None, None
        if not self.transfer.is_plain:
            self.gain, self.unmixing = self.transfer.summary(self.pixels.observed.any(0), beam)
            beam *= self.gain
        self.whole_beam = beam
        self.beam = beam[:, : obs.lmax + 1] * within(obs.used_multipoles, obs.lmax)
        parts = [] if unused is None else [unused]
        if obs.foreground is not None:
            parts.append(matrices.diagonal_matrix(obs.foreground))
        self.background = sum(parts) * beam * beam[:, None] if parts else None

    @property
    def arrays(self) -> tuple["MapLikelihood", ...]:
        return (self,)

    @property
    def spread(self) -> Spread:
        return Spread((self.pixels.grid,))

    def used_beams(self) -> Array:
        """`(arrays, rows, l)`, over the highest."""
        return jnp.ones_like(self.beam)[None]

    def backgrounds_by_row(self) -> Array:
        """`(arrays, arrays, rows, reach + 1)`."""
        rows = 0 * self.beam if self.background is None else matrices.diagonal(self.background)
        return matrices.fit(rows, self.reach)[None, None]

    def unmixed(self, values: Array, is_transposed: bool = False) -> Array:
        """Nearly as they would be if the transfer did not mix T, Q and U."""
        if self.unmixing is None:
            return values
        if is_transposed:
            return self.pixels.colour(self.unmixing.T @ self.pixels.whiten(values))
        return self.pixels.whiten(self.unmixing @ self.pixels.colour(values))

    @frugal_jit()
    def data_of(self, obs: MapObservation) -> Array:
        return self.templates.remove_well(self.pixels.whiten(self.pixels.masked(obs.maps)))

    def no_data(self) -> Array:
        return jnp.zeros_like(self.pixels.root)

    @property
    def reach(self) -> int:
        """The last multipole at which the maps hold more than white noise."""
        parts = self.beam, self.background, self.pixels.excess
        return max(part.shape[-1] for part in parts if part is not None) - 1

    def without_gain(self, alm: Array) -> Array:
        if self.gain is None:
            return alm
        return alms.scale(alm, power(self.gain[: len(alm), : alms.lmax_of(alm) + 1], -1))

    def _from_sky(self, alm: Array) -> Array:
        return self.pixels.whiten(self.transfer.maps(self.without_gain(alm)))

    def _to_sky(self, values: Array, lmax: int) -> Array:
        return self.without_gain(self.transfer.adjoint(self.pixels.whiten(values), lmax))

    def observe(self, lensed: Array) -> Array:
        return self.templates.remove(self._from_sky(alms.scale(lensed, self.beam)))

    def back_project(self, values: Array) -> Array:
        return alms.scale(
            self._to_sky(self.templates.remove_transposed(values), self.lmax), self.beam
        )

    def as_start(self, weighted: Array) -> Array | None:
        """No iteration would remove what it holds in masked pixels."""
        start = super().as_start(weighted)
        return None if start is None else jnp.where(self.pixels.observed, start, 0)

    def within_footprint(self, alm: Array) -> Array:
        grid, rows = self.pixels.grid, self.pixels.observed * self.pixels.shares
        coverage = sum(rows.astype(alm.real.dtype)) / len(rows)  # XLA is slow to reduce few rows
        return quadrature(coverage * synthesis(alm, grid), grid, lmax=alms.lmax_of(alm))

    # Both covariances are 1 in masked pixels, where the data are 0.
    def noise_covariance(self, values: Array) -> Array:
        kept = self.templates.remove_transposed(values)
        added = self.pixels.correlated_covariance(kept)
        if self.background is not None:
            alm = self._to_sky(kept, self.background.shape[-1] - 1)
            added += self._from_sky(matrices.apply(self.background, alm))
        return self.templates.covariance(values, kept, added)

    def covariance(self, values: Array, signal: Signal) -> tuple[Array, Array]:
        """The signal and the background share their transforms. The gain is taken out of their
        spectra, which spares two passes over the coefficients.
        """
        kept, beam, background = (
            self.templates.remove_transposed(values),
            self.beam,
            self.background,
        )
        top = self.lmax if background is None else background.shape[-1] - 1
        unit = jnp.ones_like(self.whole_beam) if self.gain is None else power(self.gain, -1)
        beam *= unit[:, : self.lmax + 1]
        alm = self.transfer.adjoint(self.pixels.whiten(kept), top)
        lensed, sky = signal(alms.scale(alms.resize(alm, self.lmax), beam))
        observed = alms.resize(alms.scale(lensed, beam), top)
        if background is not None:
            observed += matrices.apply(background * unit * unit[:, None], alm)
        added = self.pixels.whiten(self.transfer.maps(observed))
        added += self.pixels.correlated_covariance(kept)
        return self.templates.covariance(values, kept, added), sky

    def noise(self, key: Array) -> Array:
        return self.templates.remove(self._drawn_noise(key) + self._background(key))

    def _drawn_noise(self, key: Array) -> Array:
        return self.pixels.draw(key, self.lmax)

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
        return self.background is None and self.pixels.excess is None and self.kept is None

    def log_determinant(self) -> Array:
        return self.templates.log_determinant(self.pixels.log_determinants())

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

    def lensing_depth(self) -> Array:
        """The `relative_depth` at which `mean_weight` describes each place best."""
        return self.relative_depth()

    def whitened_spectra(self, depth: Array | float = 1.0) -> Array:
        """`(rows, rows, reach + 1)`, of the noise where each row has this relative depth."""
        total = matrices.diagonal_matrix(
            jnp.ones((len(self.beam), self.reach + 1), self.beam.dtype)
        )
        if self.pixels.excess is not None:
            total += matrices.diagonal_matrix(self.pixels.excess)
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
        gain = self.beam * norm[:, None] * self.kept_amplitude(self.lmax)
        return alms.scale(self._to_sky(values, self.lmax), power(gain, -1))

    def kept_amplitude(self, lmax: int) -> Array | float:
        """By l, and 0 where a cut leaves too little to scale up."""
        if self.kept is None:
            return 1.0
        return matrices.fit(power(jnp.where(self.kept > _LITTLE, self.kept, 0), 0.5), lmax)

    def colatitudes(self) -> tuple[float, float]:
        return self.pixels.grid.theta.min(), self.pixels.grid.theta.max()

    @property
    def has_directions(self) -> bool:
        return not (self.kept is None and self.pixels.by_mode is None and self.unmixing is None)

    def without_directions(self) -> "MapLikelihood":
        other, pixels = copy.copy(self), copy.copy(self.pixels)
        pixels.correlated, pixels.by_mode, pixels.mean_by_mode = pixels.excess, None, None
        other.pixels, other.templates = pixels, Templates(pixels, None)
        other.transfer = Transfer(pixels.grid, self.letters, None, None)
        other.gain, other.unmixing, other.kept = None, None, None
        return other

    def is_isotropic(self) -> bool:
        grid, root, coupling = self.pixels.grid, self.pixels.root, self.pixels.root_qu
        whole = grid.whole_rings and math.isclose(
            grid.weights @ grid.nphi, 4 * math.pi, rel_tol=1e-6
        )
        is_plain = (
            self.templates.are_isotropic and self.transfer.is_plain and not self.has_directions
        )
        if not (whole and is_plain and checks.is_concrete(root, coupling)):
            return False
        density = np.asarray(root) ** 2 / grid.pixel_weights()
        parts = np.split(density, [int("T" in self.letters)])
        is_even = all(np.ptp(part) <= 1e-5 * part.max() for part in parts if part.size)
        return is_even and (coupling is None or not np.asarray(coupling).any())


def transfer_of(obs: MapObservation) -> Transfer:
    window = obs._box if obs.pixel_window else None
    return Transfer(obs.grid, obs.fields.replace("QU", "EB"), window, obs.transfer)
