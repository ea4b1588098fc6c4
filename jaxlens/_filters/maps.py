"""The Wiener filter of maps, with a preconditioner for each spin that knows the mask."""

import functools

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
from jaxlens._filters.polarization import polarized_inverse, polarized_noise
from jaxlens._filters.temperature import NeighbourRegression, temperature_inverse
from jaxlens._filters.wiener import Filter
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.octaves import modes_by_octave

_NOISE_ITERATIONS = 1000


def filter_of(model: SkyModel) -> Filter:
    if isinstance(model.likelihood, HarmonicLikelihood):
        return HarmonicFilter(model, model.likelihood.noise_spectra)
    return MapFilter(model)


@pytree(leaves=("model", "_temperature", "_polarization"), static=())
class MapFilter(Filter):
    def __init__(self, model: SkyModel):
        self.model = model
        signal = self._signal()
        self._temperature = temperature_inverse(self._seen, signal[0])
        self._polarization = polarized_inverse(self._seen, signal[-2:])

    @property
    def _seen(self) -> MapLikelihood:
        assert isinstance(self.model.likelihood, MapLikelihood)
        return self.model.likelihood

    def _signal(self) -> Array:
        return matrices.diagonal(self.model.covariance()) * self._seen.beam**2

    def _preconditioner(self, lensing: Lensing | None) -> Operator:
        seen, polarized = self._seen, None
        temperature = self._temperature and functools.partial(self._temperature, seen)
        if self._polarization is not None:
            depth = self._polarization.depth
            isotropic = isotropic_inverse(self.model, polarized_noise(seen), lensing, depth)
            polarized = functools.partial(self._polarization, seen, isotropic)
        is_costly = polarized is not None or lensing is not None
        if is_costly and isinstance(self._temperature, NeighbourRegression):
            temperature = functools.partial(self._temperature.refined, seen, self._signal()[0])
        return _inverse(seen, temperature, polarized)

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

    def inverse_noise(self, values: Array) -> Array:
        if self._seen.has_white_noise:
            return values
        seen = jax.lax.stop_gradient(self._seen)
        weight = power(polarized_noise(seen), -1)
        scalar = temperature_inverse(seen, 0 * seen.beam[0])
        polarization = polarized_inverse(seen, 0 * seen.beam[-2:])
        polarized = polarization and functools.partial(
            polarization, seen, lambda alm: alms.scale(alm, weight)
        )
        inverse = _inverse(seen, scalar and functools.partial(scalar, seen), polarized)
        covariance = self._seen.noise_covariance
        return conjugate_gradients.inverse(covariance, inverse, values, _NOISE_ITERATIONS)


def _inverse(
    seen: MapLikelihood, temperature: Operator | None, polarized: Operator | None
) -> Operator:
    def apply(values: Array) -> Array:
        fit, parts = seen.templates.fit(values), []
        kept = values - fit
        if temperature is not None:
            parts.append(temperature(kept[:1]))
        if polarized is not None:
            parts.append(polarized(kept[-2:]))
        return seen.templates.remove(jnp.concatenate(parts)) + fit

    return apply
