"""The Wiener filter of maps, with a preconditioner for each spin that knows the mask."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.powers import power
from jaxlens._base.pytree import pytree
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import Lensing, SkyModel
from jaxlens._filters import conjugate_gradients
from jaxlens._filters.conjugate_gradients import Operator
from jaxlens._filters.delensing import isotropic_inverse
from jaxlens._filters.harmonic import HarmonicFilter
from jaxlens._filters.map_inverse import map_inverse
from jaxlens._filters.polarization import polarized_noise
from jaxlens._filters.temperature import white_energy
from jaxlens._filters.wiener import Filter
from jaxlens._spectra.octaves import modes_by_octave

_NOISE_ITERATIONS = 1000


def filter_of(model: SkyModel) -> Filter:
    if isinstance(model.likelihood, HarmonicLikelihood):
        return HarmonicFilter(model, model.likelihood.noise_spectra)
    return MapFilter(model)


@pytree(leaves=("model", "_inverse"), static=())
class MapFilter(Filter):
    def __init__(self, model: SkyModel):
        self.model = model
        self._inverse = map_inverse(self._seen, model.covariance())

    @property
    def _seen(self) -> MapLikelihood:
        assert isinstance(self.model.likelihood, MapLikelihood)
        return self.model.likelihood

    def _preconditioner(self, lensing: Lensing | None) -> Operator:
        seen, isotropic = self._seen, None
        if self._inverse.polarization is not None:
            depth = self._inverse.polarization.depth
            isotropic = isotropic_inverse(self.model, polarized_noise(seen), lensing, depth)
        return self._inverse.operator(seen, isotropic, lensing is not None)

    def _error(self, for_gradient: bool) -> Operator | None:
        """The sky's whole chi-squared is at most the whitened residual's. Under a mask it may all
        lie in the first octave, which has the fewest modes.
        """
        if for_gradient:
            return None
        fewest = int(modes_by_octave(self.model.lmax)[0, 2:].sum())
        return lambda residual: jnp.sqrt(jnp.sum(residual**2) / fewest)

    def _units(self) -> Array:
        return 1 / self._seen.modes()

    def _idle(self) -> Operator | None:
        return white_energy if "T" in self._seen.letters else None

    def inverse_noise(self, values: Array) -> Array:
        if self._seen.has_white_noise:
            return values
        seen = jax.lax.stop_gradient(self._seen)
        weight = power(polarized_noise(seen), -1)
        isotropic = (lambda alm: alms.scale(alm, weight)) if "E" in seen.letters else None
        inverse = map_inverse(seen, 0 * self.model.covariance()).operator(seen, isotropic, False)
        covariance = self._seen.noise_covariance
        return conjugate_gradients.inverse(covariance, inverse, values, _NOISE_ITERATIONS)
