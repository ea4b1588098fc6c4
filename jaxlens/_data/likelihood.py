"""How each kind of observation sees the lensed sky: data = observe(lensed) + noise."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.layout import Layout
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.observation import HarmonicObservation
from jaxlens._spectra.per_multipole import log_sum

# From back-projected data to the lensed sky that they imply, and the unlensed one on the way.
Signal = Callable[[Array], tuple[Array, Array]]


class Likelihood(abc.ABC):
    """Its noise is all that the data hold besides the lensed multipoles that are used."""

    letters: str  # "T", "EB" or "TEB"
    beam: Array  # (rows, l), and 0 below l = 2 and wherever a multipole is not used

    @property
    def lmax(self) -> int:
        return self.beam.shape[-1] - 1

    @abc.abstractmethod
    def data_of(self, obs: Any) -> Array:
        """Of any observation that it describes. They are 0 wherever they have no weight."""

    @abc.abstractmethod
    def no_data(self) -> Array:
        """Zeros, laid out as the data are."""

    @abc.abstractmethod
    def observe(self, lensed: Array) -> Array: ...

    @abc.abstractmethod
    def back_project(self, values: Array) -> Array:
        """The adjoint of `observe`."""

    def to_vector(self, values: Array) -> Array:
        """Data as real numbers, whose plain inner product is theirs."""
        return values

    def from_vector(self, vector: Array) -> Array:
        return vector

    def dot(self, first: Array, second: Array) -> Array:
        return jnp.sum(self.to_vector(first) * self.to_vector(second))

    def sky_fraction(self) -> Array:
        """For each row."""
        return jnp.ones_like(self.beam[:, 0])

    @frugal_jit()
    def modes(self) -> Array:
        """How many modes of the lensed sky are observed."""
        by_row = (self.beam != 0).astype(self.beam.dtype) @ (2 * jnp.arange(self.lmax + 1) + 1)
        return by_row @ self.sky_fraction()

    def as_start(self, weighted: Array) -> Array | None:
        """What a filter can use of the solution for data that may have been laid out otherwise."""
        like = jax.eval_shape(self.no_data)
        fits = jnp.iscomplexobj(weighted) == jnp.iscomplexobj(like) and weighted.shape == like.shape
        return weighted.astype(like.dtype) if fits else None

    def within_footprint(self, alm: Array) -> Array:
        """Scalar fields, cut to the sky that is observed."""
        return alm

    @abc.abstractmethod
    def noise_covariance(self, values: Array) -> Array: ...

    @abc.abstractmethod
    def covariance(self, values: Array, signal: Signal) -> tuple[Array, Array]:
        """(noise + observe signal back_project) values, and the signal's unlensed sky."""

    @abc.abstractmethod
    def log_determinant(self) -> Array:
        """Of the noise covariance; for maps, of its white part."""

    @abc.abstractmethod
    def noise(self, key: Array) -> Array: ...

    def shared_noise(self, key: Array) -> Array:
        """The part of `noise` that is on the sky, so that all splits of the data have it."""
        return self.no_data()

    @abc.abstractmethod
    def mean_weight(self, depth: Array | float = 1.0) -> Array:
        """The squared beam over the noise spectrum, as `(rows, l)`, at a `depth` over the mean."""

    @abc.abstractmethod
    def pseudo_coefficients(self, values: Array) -> Array:
        """With the beam taken out, and scaled so that their spectra are those of a full sky."""

    def colatitudes(self) -> tuple[float, float]:
        return 0, math.pi

    def share_of_rings(self) -> float:
        """Of the sky. Unlike the footprint's, it is known under `jit`."""
        north, south = self.colatitudes()
        return max(math.cos(north) - math.cos(south), 1e-3) / 2

    def is_isotropic(self) -> bool:
        return True

    @property
    def has_directions(self) -> bool:
        """Whether it weights the modes of a multipole unequally, even far from any mask."""
        return False

    def without_directions(self) -> "Likelihood":
        """With the same mask, depth and `mean_weight`."""
        return self


@pytree(leaves=("beam", "noise_spectra"), static=("letters",))
class HarmonicLikelihood(Likelihood):
    def __init__(self, obs: HarmonicObservation):
        self.letters = obs.fields
        self.beam, self.noise_spectra = _without_unused(obs.beam, obs.noise)

    @frugal_jit()
    def data_of(self, obs: HarmonicObservation) -> Array:
        ell = Layout.of_size(obs.alm.shape[-1]).multipoles()[0]
        return jnp.where(self.beam[:, ell] == 0, 0, obs.alm)

    def no_data(self) -> Array:
        return jnp.zeros((len(self.beam), alms.size(self.lmax)), jnp.result_type(self.beam, 1j))

    def observe(self, lensed: Array) -> Array:
        return alms.scale(lensed, self.beam)

    def back_project(self, values: Array) -> Array:
        return self.observe(values)

    def to_vector(self, values: Array) -> Array:
        return alms.to_real(values)

    def from_vector(self, vector: Array) -> Array:
        return alms.from_real(vector)

    def noise_covariance(self, values: Array) -> Array:
        return alms.scale(values, self.noise_spectra)

    def covariance(self, values: Array, signal: Signal) -> tuple[Array, Array]:
        lensed, sky = signal(self.back_project(values))
        return self.noise_covariance(values) + self.observe(lensed), sky

    def pseudo_coefficients(self, values: Array) -> Array:
        return alms.scale(values, power(self.beam, -1))

    def log_determinant(self) -> Array:
        return log_sum(self.noise_spectra)

    def noise(self, key: Array) -> Array:
        return alms.random(key, self.noise_spectra)

    def mean_weight(self, depth: Array | float = 1.0) -> Array:
        return depth * self.beam**2 * power(self.noise_spectra, -1)


@frugal_jit()
def _without_unused(beam: Array, noise: Array) -> tuple[Array, Array]:
    beam = beam.at[:, :2].set(0)
    return beam, jnp.where(beam == 0, 0, noise)
