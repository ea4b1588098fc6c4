"""How each kind of observation sees the lensed sky: data = observe(lensed) + noise."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.layout import Layout
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.observation import HarmonicObservation, MapObservation
from jaxlens._data.spins import by_spin
from jaxlens._operations.fields import per_pixel
from jaxlens._operations.transforms import adjoint_synthesis, synthesis
from jaxlens._spectra.per_multipole import log_sum


class Likelihood(abc.ABC):
    letters: str  # "T", "EB" or "TEB"
    beam: Array  # (rows, l), and 0 below l = 2
    data: Array  # 0 wherever it has no weight

    @property
    def lmax(self) -> int:
        return self.beam.shape[-1] - 1

    @abc.abstractmethod
    def observe(self, lensed: Array) -> Array: ...

    @abc.abstractmethod
    def back_project(self, values: Array) -> Array:
        """The adjoint of `observe`."""

    @abc.abstractmethod
    def weigh(self, values: Array) -> Array:
        """Applies the inverse of the noise covariance."""

    @abc.abstractmethod
    def chi_squared(self, residual: Array) -> Array: ...

    @abc.abstractmethod
    def log_determinant(self) -> Array:
        """Of the noise covariance."""

    @abc.abstractmethod
    def noise(self, key: Array) -> Array: ...

    @abc.abstractmethod
    def mean_weight(self) -> Array:
        """The squared beam over the noise spectrum, as `(rows, l)`, averaged over the footprint."""

    @abc.abstractmethod
    def weighted_power(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sum of squares over the noise, and its mean for a sky of these spectra.

        It takes concrete arrays, and compiles nothing.
        """

    def effective_sky_fraction(self) -> Array:
        """For each row, the mean over the sphere of the squared weight, over `mean_weight`'s."""
        return jnp.ones(len(self.letters), self.beam.dtype)

    def footprint(self) -> Array | float:
        """The solid angle in which any field is observed."""
        return 4 * math.pi

    def colatitudes(self) -> tuple[float, float]:
        return 0, math.pi

    def is_isotropic(self) -> bool:
        return True


@pytree(leaves=("beam", "data", "noise_spectra"), static=("letters",))
class HarmonicLikelihood(Likelihood):
    def __init__(self, obs: HarmonicObservation):
        self.letters = obs.fields
        self.beam, self.noise_spectra, self.data = _without_unused(obs.beam, obs.noise, obs.alm)

    def observe(self, lensed: Array) -> Array:
        return alms.scale(lensed, self.beam)

    def back_project(self, values: Array) -> Array:
        return self.observe(values)

    def weigh(self, values: Array) -> Array:
        return alms.scale(values, power(self.noise_spectra, -1))

    def chi_squared(self, residual: Array) -> Array:
        return alms.dot(residual, self.weigh(residual)).sum()

    def log_determinant(self) -> Array:
        return log_sum(self.noise_spectra)

    def noise(self, key: Array) -> Array:
        return alms.random(key, self.noise_spectra)

    def mean_weight(self) -> Array:
        return self.beam**2 * power(self.noise_spectra, -1)

    def weighted_power(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beam, noise = np.asarray(self.beam, float), np.asarray(self.noise_spectra, float)
        weight = np.divide(1, noise, out=np.zeros_like(noise), where=beam != 0)
        ell, m = alms.multipoles(self.lmax)
        rows = zip(np.asarray(self.data), weight, strict=True)
        found = [np.sum((1 + (m > 0)) * np.abs(row) ** 2 * by_l[ell]) for row, by_l in rows]
        modes = 2 * np.arange(self.lmax + 1) + 1
        return np.array(found), (weight * (beam**2 * signal + noise)) @ modes


@jax.jit
def _without_unused(beam: Array, noise: Array, alm: Array) -> tuple[Array, Array, Array]:
    beam, ell = beam.at[:, :2].set(0), Layout.of_size(alm.shape[-1]).multipoles()[0]
    return beam, jnp.where(beam == 0, 0, noise), jnp.where(beam[:, ell] == 0, 0, alm)


@pytree(leaves=("beam", "data", "_weights", "_templates"), static=("letters", "_grid"))
class MapLikelihood(Likelihood):
    def __init__(self, obs: MapObservation):
        self.letters, self._grid = obs.fields.replace("QU", "EB"), obs.grid
        self.beam, self._weights = obs.beam.at[:, :2].set(0), obs.inverse_variance
        self.data = jnp.where(self._weights == 0, 0, obs.maps)
        self._templates = self._monopole_and_dipole() if "T" in self.letters else None
        # Removed here as well, because a large offset would cost digits in every residual.
        self.data = self._deproject(self.data)

    def _monopole_and_dipole(self) -> Array:
        """Four maps that span them, orthonormal under the temperature's weights."""
        maps = synthesis(alms.from_real(jnp.eye(4, dtype=self.data.dtype)), self._grid)
        for index in range(4):
            pattern = maps[index]
            size = jnp.sum(self._weights[0] * pattern**2)
            for _ in range(2):  # twice, because on a small patch they are nearly parallel
                pattern -= (maps[:index] @ (self._weights[0] * pattern)) @ maps[:index]
            norm = jnp.sum(self._weights[0] * pattern**2)
            is_rounding = norm <= (100 * jnp.finfo(norm.dtype).eps) ** 2 * size
            maps = maps.at[index].set(pattern * power(jnp.where(is_rounding, 0, norm), -0.5))
        return maps

    def _deproject(self, maps: Array) -> Array:
        if self._templates is None:
            return maps
        return maps.at[0].add(-(self._templates @ (self._weights[0] * maps[0])) @ self._templates)

    def observe(self, lensed: Array) -> Array:
        smoothed = alms.scale(lensed, self.beam)
        return by_spin(lambda a, spin: synthesis(a, self._grid, spin=spin), smoothed, self.letters)

    def back_project(self, values: Array) -> Array:
        def adjoint(maps: Array, spin: int) -> Array:
            return adjoint_synthesis(maps, self._grid, lmax=self.lmax, spin=spin)

        return alms.scale(by_spin(adjoint, values, self.letters), self.beam)

    def weigh(self, values: Array) -> Array:
        return self._weights * self._deproject(values)

    def chi_squared(self, residual: Array) -> Array:
        return jnp.sum(self._weights * self._deproject(residual) ** 2)

    def log_determinant(self) -> Array:
        total = -jnp.sum(jnp.log(jnp.where(self._weights == 0, 1, self._weights)))
        if self._templates is None:
            return total
        # Marginalizing the four templates leaves the determinant of their Gram matrix.
        overlaps = alms.to_real(
            adjoint_synthesis(self._weights[0] * self._templates, self._grid, lmax=1)
        )
        norms = jnp.where(self._templates.any(axis=-1), jnp.diagonal(overlaps), 1)
        return total + 2 * jnp.sum(jnp.log(jnp.abs(norms)))

    def noise(self, key: Array) -> Array:
        return jax.random.normal(key, self.data.shape, self.data.dtype) * power(self._weights, -0.5)

    def _mean_over_stokes(self, rows: Array) -> Array:
        def mean(part: Array, spin: int) -> Array:
            return jnp.full_like(part, part.mean())

        return by_spin(mean, rows, self.letters)

    def _areas(self) -> Array:
        return per_pixel(self._grid, self._grid.weights, self.data.dtype)

    def _mean_density(self) -> Array:
        footprint = jnp.where(self._weights > 0, self._areas(), 0).sum(axis=-1)
        total = self._weights.sum(axis=-1)
        return self._mean_over_stokes(total) * power(self._mean_over_stokes(footprint), -1)

    def mean_weight(self) -> Array:
        return self.beam**2 * self._mean_density()[:, None]

    def weighted_power(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, data = np.asarray(self._weights), np.asarray(self.data)
        modes = 2 * np.arange(self.lmax + 1) + 1
        variance = (np.asarray(self.beam) ** 2 * signal) @ modes / (4 * np.pi)
        if "E" in self.letters:
            variance[-2:] = variance[-2:].mean()  # Q and U share E and B
        expected = np.count_nonzero(weights, axis=-1) + variance * weights.sum(-1, float)
        return np.einsum("rp,rp,rp->r", weights, data, data, dtype=float), expected

    def effective_sky_fraction(self) -> Array:
        relative = self._weights * power(self._mean_density(), -1)[:, None]
        return self._mean_over_stokes((relative**2 / self._areas()).sum(axis=-1)) / (4 * np.pi)

    def footprint(self) -> Array:
        return jnp.where(self._weights.any(axis=0), self._areas(), 0).sum()

    def colatitudes(self) -> tuple[float, float]:
        return self._grid.theta.min(), self._grid.theta.max()

    def is_isotropic(self) -> bool:
        whole = math.isclose(self._grid.weights @ self._grid.nphi, 4 * math.pi, rel_tol=1e-6)
        if not (whole and checks.is_concrete(self._weights)):
            return False
        density = np.asarray(self._weights) / self._grid.pixel_weights()
        parts = np.split(density, [int("T" in self.letters)])
        return all(np.ptp(part) <= 1e-5 * part.max() for part in parts if part.size)


def likelihood_of(obs: Any) -> Likelihood:
    if isinstance(obs, HarmonicObservation):
        return HarmonicLikelihood(obs)
    if isinstance(obs, MapObservation):
        return MapLikelihood(obs)
    advice = " Pass its .observation." if hasattr(obs, "observation") else ""
    raise TypeError(
        f"obs is a {type(obs).__name__}; expected a HarmonicObservation or a MapObservation."
        + advice
    )
