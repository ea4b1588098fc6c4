"""Maps without what their model marginalizes, and as far as can be without its transfer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._data.likelihoods import map_likelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.map_observation import MapObservation
from jaxlens._filters.temperature import NeighbourRegression
from jaxlens._spectra import per_multipole as matrices


class Cleaning(NamedTuple):
    likelihood: MapLikelihood
    temperature: NeighbourRegression | None  # which refills the modes of a cut

    @frugal_jit()
    def maps_of(self, obs: MapObservation) -> Array:
        whitened = self.likelihood.unmixed(self.likelihood.data_of(obs))
        if self.temperature is not None:
            whitened = whitened.at[:1].set(self.temperature.refilled(self.likelihood, whitened[:1]))
        return self.likelihood.pixels.colour(whitened)


def cleaning_of(obs: MapObservation, lensed: Array) -> Cleaning:
    """`lensed` holds the sky's spectra by row."""
    if obs.fourier_cut is None or "T" not in obs.fields:
        return Cleaning(map_likelihood(obs, None), None)
    likelihood = map_likelihood(obs, matrices.diagonal_matrix(lensed.astype(obs.beam.dtype)))
    return Cleaning(
        likelihood, frugal_jit()(NeighbourRegression)(likelihood, jnp.zeros_like(obs.beam[0]))
    )


def marginal_weights(obs: MapObservation) -> Array:
    """One over each pixel's variance."""
    weights, coupling = obs.inverse_variance, obs.inverse_covariance_qu
    if coupling is None:
        return weights
    return weights.at[-2:].add(-(coupling**2) * power(weights[:-3:-1], -1))
