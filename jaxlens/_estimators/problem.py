"""A posterior in the search's coordinates, with the simulations of its mean field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._data.model import SkyModel
from jaxlens._estimators.local_curvature import over_local_curvature
from jaxlens._estimators.posterior import Posterior
from jaxlens._filters.delensing import lensed_b_power
from jaxlens._filters.wiener import Filter
from jaxlens._spectra.octaves import mean_by_octave


class Problem(NamedTuple):
    posterior: Posterior
    scale: Array  # (potentials, L): the potential for a parameter of 1
    keys: Array

    @property
    def filter(self) -> Filter:
        return self.posterior._filter

    @property
    def model(self) -> SkyModel:
        return self.filter.model

    @property
    def data(self) -> Array:
        return self.posterior._data

    @property
    def prior(self) -> Array:
        return self.posterior._prior

    @property
    def error(self) -> Array:
        """The standard deviation that each L would have if the other modes were known."""
        return self.posterior._error

    def potentials(self, parameters: Array) -> Array:
        return alms.scale(alms.from_real(jnp.atleast_2d(parameters)), self.scale)

    def parameters(self, potentials: Array) -> Array:
        return self._real(alms.scale(potentials, power(self.scale, -1)))

    def in_parameters(self, gradient: Array) -> Array:
        """From a gradient in the potentials, under `alms.dot`."""
        return self._real(alms.scale(gradient, self.scale))

    def _real(self, rows: Array) -> Array:
        return alms.to_real(rows[0] if len(rows) == 1 else rows)

    def mean_square(self, alm: Array, factors: Array | float = 1.0) -> Array:
        """In each octave of L, and within the footprint if that is where it lies."""
        fraction = self.model.likelihood.sky_fraction().max()
        return mean_by_octave(alms.spectrum(alm) * factors) / fraction

    def over_curvature(self, gradient: Array, sky: Array) -> Array:
        """Newton's step, roughly, given the filtered sky."""
        share = self.scale**2 * (power(self.error, -2) - power(self.prior, -1))
        return over_local_curvature(gradient, self.model, sky, share)


def problem_of(posterior: Posterior, keys: Array) -> Problem:
    scale = _search_scale(posterior._model, posterior._prior, posterior._error)
    return Problem(posterior, scale, keys)


@jax.jit
def _search_scale(model: SkyModel, prior: Array, error: Array) -> Array:
    """Between the expected error and, for deep data, a multiple of the prior's deviation.

    Deep B modes fix fewer combinations of the potential than it has modes. The prior alone fixes
    the rest, and steps that are not shaped like it stray into those and return only slowly.
    """
    b_modes = lensed_b_power(model, prior.sum(0)) * model.likelihood.mean_weight()[-1].max()
    return error / jnp.sqrt(1 + b_modes / 3 * error**2 * power(prior, -1))
