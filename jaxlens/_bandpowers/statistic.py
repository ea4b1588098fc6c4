"""What is measured on the data and on each simulation, in exactly the same way."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.footprint import Footprint, convergence_factor
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.model import SkyModel
from jaxlens._estimators.normalization import factors_of
from jaxlens._estimators.quadratic import isotropic_normalization
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.isotropic_qe import IsotropicQE
from jaxlens._spectra.spectra import Spectra


class Powers(NamedTuple):
    """Spectra of the Wiener-filtered convergence, as `(2, L)`: the gradient's and the curl's.

    `bias` is the realization-dependent N0. For splits that is of the sky alone, and the other two
    are the N0 with one leg of the coadd's noise, and with both. For the MAP, the last is what the
    Newton step after the search added to the power.
    """

    power: np.ndarray
    bias: np.ndarray
    sky_and_noise: np.ndarray
    noise: np.ndarray


class Measurement(NamedTuple):
    powers: Powers
    estimate: Array  # (2, nalm): the Wiener-filtered convergence, and the curl's


class Statistic(abc.ABC):
    """An estimator, and the isotropic quadratic one that describes it. Each leg has a model.

    Attributes:
        factors: `(2, L)`, from the score to the filtered potentials.
        gain: `(2, L)`, their response to the true ones: the Wiener filter.
    """

    tolerance: float | None = None  # of its searches

    def __init__(self, models: Sequence[SkyModel], qe: IsotropicQE, pp: Array, binned: slice):
        self.qe, self.weights = qe, [model.likelihood.mean_weight() for model in models]
        self.prior = jnp.stack([pp, pp])  # the curl is filtered as the gradient is
        self.filters = frugal_jit()(IsotropicQE.filters)(qe, self.weights)
        self.normalization = isotropic_normalization(qe, self.weights, pp.size - 1)
        self.factors = np.asarray(factors_of(self.normalization, self.prior)[1], float)
        self.gain = self.factors * np.asarray(self.normalization.response)

        def gain_at(weights: list[Array]) -> np.ndarray:
            found = isotropic_normalization(qe, weights, pp.size - 1)
            return np.asarray(factors_of(found, self.prior)[1, 0] * found.response[0], float)

        self.footprint = Footprint(models, gain_at, binned)

    @abc.abstractmethod
    def measure(self, data: Sequence[Array]) -> Measurement | None:
        """Of one data set, two legs or splits. None if a filter or the search did not converge."""

    @abc.abstractmethod
    def response_for(self, spectra: Spectra) -> Array:
        """`(L,)`: the debiased score's response, if the sky has these unlensed spectra."""

    def unremoved(self) -> np.ndarray:
        """`(L,)`: the share of the potential that is left to cause N1."""
        return np.ones_like(self.gain[0])

    def _convergence(self, potentials: Array) -> Array:
        return alms.scale(
            potentials, self._real(convergence_factor(self.prior.shape[-1] - 1) ** 0.5)
        )

    def _power(self, convergence: Array) -> np.ndarray:
        return np.asarray(alms.spectrum(convergence), float)

    def spectra(self, fields: Array) -> Array:
        """Of the filtered fields of all legs, as on the full sky."""
        letters = self.qe.letters * (len(fields) // len(self.qe.letters))
        return _parity_even_spectra(fields, letters) / self.footprint.fraction

    def filtered_spectra(self, sky: Array) -> Array:
        """The same, of a sky with this `(rows, rows, l)` covariance and no noise."""
        return matrices.product(self.filters, sky, matrices.transpose(self.filters))

    def n0(self, spectra: Array) -> np.ndarray:
        variance = frugal_jit()(IsotropicQE.variance)(self.qe, spectra, self.normalization.mix)
        scale = self.footprint.fraction * convergence_factor(self.prior.shape[-1] - 1)
        return scale * self.factors**2 * np.asarray(variance, float)

    def _real(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self.prior.dtype)


def _parity_even_spectra(fields: Array, letters: str) -> Array:
    is_b = np.array([letter == "B" for letter in letters])
    return jnp.where((is_b == is_b[:, None])[..., None], alms.spectrum(fields, fields[:, None]), 0)
