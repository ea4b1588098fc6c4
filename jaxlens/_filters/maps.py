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
from jaxlens._filters.conjugate_gradients import Operator, Stop, System
from jaxlens._filters.delensing import isotropic_inverse
from jaxlens._filters.harmonic import HarmonicFilter
from jaxlens._filters.polarization import polarized_inverse, polarized_noise
from jaxlens._filters.temperature import (
    NeighbourRegression,
    TemperatureInverse,
    correlated_covariance,
    temperature_inverse,
)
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
        if self._polarization is None:
            return _inverse(self._seen, self._temperature, None)
        isotropic = isotropic_inverse(self.model, polarized_noise(self._seen), lensing)
        polarized = functools.partial(self._polarization, self._seen, isotropic)
        return _inverse(self._seen, self._temperature, polarized)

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

    def head_start(self, data: Array, stop: Stop) -> Array | None:
        """T alone and unlensed. Its noise beyond a sharp band limit takes hundreds of iterations,
        and hardly depends on the rest, whose iterations cost ten times as much.
        """
        if self._polarization is None or not isinstance(self._temperature, NeighbourRegression):
            return None
        fixed, data, stop = jax.lax.stop_gradient((self, data, stop))
        seen, signal, inverse = fixed._seen, fixed._signal()[0], fixed._temperature
        assert inverse is not None

        def with_polarization(values: Array) -> Array:
            return seen.templates.remove(jnp.pad(values, [(0, 2), (0, 0)]))

        def kept(values: Array) -> Array:
            return with_polarization(values)[:1]

        system = System(
            lambda x: (x + kept(correlated_covariance(seen, signal, kept(x))), None),
            lambda x: x + kept(inverse(seen, kept(x))) - kept(x),
            units=fixed._units(),
        )
        return with_polarization(conjugate_gradients.solve(system, data[:1], None, stop).x)

    def inverse_noise(self, values: Array) -> Array:
        if self._seen.has_white_noise:
            return values
        seen = jax.lax.stop_gradient(self._seen)
        weight = power(polarized_noise(seen), -1)
        temperature = temperature_inverse(seen, 0 * seen.beam[0])
        polarization = polarized_inverse(seen, 0 * seen.beam[-2:])
        polarized = polarization and functools.partial(
            polarization, seen, lambda alm: alms.scale(alm, weight)
        )
        inverse = _inverse(seen, temperature, polarized)
        covariance = self._seen.noise_covariance
        return conjugate_gradients.inverse(covariance, inverse, values, _NOISE_ITERATIONS)


def _inverse(
    seen: MapLikelihood, temperature: TemperatureInverse | None, polarized: Operator | None
) -> Operator:
    def apply(values: Array) -> Array:
        fit, parts = seen.templates.fit(values), []
        kept = values - fit
        if temperature is not None:
            parts.append(temperature(seen, kept[:1]))
        if polarized is not None:
            parts.append(polarized(kept[-2:]))
        return seen.templates.remove(jnp.concatenate(parts)) + fit

    return apply
