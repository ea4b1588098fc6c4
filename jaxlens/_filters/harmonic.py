"""The Wiener filter of full-sky coefficients with isotropic noise."""

import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.model import SkyModel
from jaxlens._data.remapping import Lensing
from jaxlens._filters.delensing import isotropic_inverse
from jaxlens._filters.wiener import Filter
from jaxlens._solvers.conjugate_gradients import Operator
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.octaves import mean_by_octave


@pytree(leaves=("model", "_noise"), static=())
class HarmonicFilter(Filter):
    def __init__(self, model: SkyModel, noise: Array):
        self.model, self._noise = model, noise

    def _preconditioner(self, lensing: Lensing | None) -> Operator:
        return isotropic_inverse(self.model, self._noise, lensing)

    def _error(self, for_gradient: bool) -> Operator:
        """The sky's is at most the residual over the noise. The gradient's is about the residual
        over the data's deviation if they were delensed.
        """
        signal = matrices.diagonal(self.model.covariance()) * self.model.likelihood.beam**2
        weight = power(self._noise + for_gradient * signal, -1)

        def error(residual: Array) -> Array:
            spectra = alms.spectrum(residual) * weight
            if for_gradient:
                modes = 2 * jnp.arange(spectra.shape[-1]) + 1
                return jnp.sqrt(jnp.sum(spectra * modes) / self.model.likelihood.modes())
            return jnp.sqrt(mean_by_octave(spectra, weight != 0).max())

        return error
