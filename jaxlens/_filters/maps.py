"""The Wiener filter of maps, with a preconditioner for each spin that knows the mask and the depth.

That of T is in `temperature.py`. Polarization has E modes far above B modes, which nothing local
tells apart. Its preconditioner is the isotropic inverse, with the local depth divided out on either
side.
"""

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
from jaxlens._filters.temperature import TemperatureInverse, temperature_inverse
from jaxlens._filters.wiener import Filter
from jaxlens._operations.transforms import adjoint_synthesis, synthesis
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.octaves import modes_by_octave

_NOISE_ITERATIONS = 1000


def filter_of(model: SkyModel) -> Filter:
    if isinstance(model.likelihood, HarmonicLikelihood):
        return HarmonicFilter(model, model.likelihood.noise_spectra)
    return MapFilter(model)


@pytree(leaves=("model", "_temperature"), static=())
class MapFilter(Filter):
    def __init__(self, model: SkyModel):
        self.model = model
        signal = model.covariance()[0, 0] * self._seen.beam[0] ** 2
        self._temperature = temperature_inverse(self._seen, signal)

    @property
    def _seen(self) -> MapLikelihood:
        assert isinstance(self.model.likelihood, MapLikelihood)
        return self.model.likelihood

    def _preconditioner(self, lensing: Lensing | None) -> Operator:
        if "E" not in self._seen.letters:
            return _inverse(self._seen, self._temperature, None)
        isotropic = isotropic_inverse(self.model, _polarized_noise(self._seen), lensing)
        return _inverse(self._seen, self._temperature, isotropic)

    def _error(self, for_gradient: bool) -> Operator | None:
        """The sky's whole chi-squared is at most the whitened residual's. Under a mask it may all
        lie in the first octave, which has the fewest modes.
        """
        if for_gradient:
            return None
        fewest = int(modes_by_octave(self.model.lmax)[0, 2:].sum())
        return lambda residual: jnp.sqrt(jnp.sum(residual**2) / fewest)

    def _units(self) -> Array:
        """The inverse of T is scaled up by its slowness. Its eigenvalues, which spread below 1,
        would otherwise lie end to end with those of polarization, which spread above.
        """
        units = jnp.full_like(self._seen.beam[:, :1], 1 / self._seen.modes())
        return (
            units if self._temperature is None else units.at[0].divide(self._temperature.slowness)
        )

    def inverse_noise(self, values: Array) -> Array:
        if self._seen.has_white_noise:
            return values
        seen = jax.lax.stop_gradient(self._seen)
        weight = power(_polarized_noise(seen), -1)
        temperature = temperature_inverse(seen, 0 * seen.beam[0])
        inverse = _inverse(seen, temperature, lambda alm: alms.scale(alm, weight))
        covariance = self._seen.noise_covariance
        return conjugate_gradients.inverse(covariance, inverse, values, _NOISE_ITERATIONS)


def _polarized_noise(seen: MapLikelihood) -> Array:
    """The spectra of E and B at the mean depth."""
    white = power(seen.mean_density(), -1)[:, None]
    return (matrices.diagonal(seen.whitened_spectra()) * white)[-2:]


def _inverse(
    seen: MapLikelihood, temperature: TemperatureInverse | None, isotropic: Operator | None
) -> Operator:
    def apply(values: Array) -> Array:
        fit, parts = seen.templates.fit(values), []
        kept = values - fit
        if temperature is not None:
            parts.append(temperature.slowness * temperature(seen, kept[:1]))
        if isotropic is not None and "E" in seen.letters:
            parts.append(_polarized_inverse(seen, isotropic, kept))
        return seen.templates.remove(jnp.concatenate(parts)) + fit

    return apply


def _polarized_inverse(seen: MapLikelihood, isotropic: Operator, values: Array) -> Array:
    """The isotropic inverse within the band limit, and that of white noise for what lies beyond.

    The projection beyond the band is applied twice. It is then positive even where the grid's
    quadrature is inexact.
    """
    pixels, density = seen.pixels.polarized(), seen.mean_density()[-1]
    grid, areas = pixels.grid, jnp.where(pixels.observed, pixels.areas(), 0)

    def analyze(maps: Array) -> Array:
        return adjoint_synthesis(areas * maps, grid, lmax=seen.reach, spin=2)

    maps = pixels.colour(values[-2:])
    inside = analyze(maps)
    beyond = maps - synthesis(inside, grid, spin=2)
    rest = synthesis(isotropic(inside) - density * analyze(beyond), grid, spin=2)
    return pixels.colour(areas * (density * beyond + rest))
