"""The quadratic estimator: the likelihood's gradient at zero deflection, normalized."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._data.consistency import check_consistency
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.map_likelihood import likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import Observation
from jaxlens._estimators.mean_field import mean_field_keys, probe_data, probe_slope
from jaxlens._estimators.misfit import Residuals, diagnose, residuals_of
from jaxlens._estimators.normalization import Normalized, normalize
from jaxlens._estimators.posterior import MAX_ITERATIONS, warn_unless_converged
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.maps import filter_of
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.fisher import response_matrix
from jaxlens._spectra.lensed import gradient_lensed_spectra, lensed_for_weights
from jaxlens._spectra.spectra import Spectra, observed_spectra, potential_spectra

_TOLERANCE = 0.01  # an unfinished filter moves the response by about 0.6 times this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticEstimate:
    """The curl's entries are None unless `spectra.oo` is given.

    Attributes:
        potential: The normalized estimate: the true potential plus noise of spectrum `n0`. With a
            mask, that holds within the footprint. The normalization follows the local depth, as
            long as the noise variance is within a factor of 50 of that at the mean depth.
        filtered: That times pp / (pp + n0), with the local n0, which is the Wiener filter.
        n0: From L = 0, averaged over the footprint. It is infinite where the data say nothing, and
            the estimate is 0 there.
    """

    potential: Array
    filtered: Array
    n0: Array
    curl: Array | None = None
    filtered_curl: Array | None = None
    n0_curl: Array | None = None


def quadratic_estimate(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax_potential: int,
    mean_field: int | bool | None = None,
    key: Array | None = None,
    epsilon: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> QuadraticEstimate:
    """The minimum-variance quadratic estimate of the potential from all the observed fields.

    Args:
        obs: The data.
        spectra: Unlensed spectra. The filters use the lensed ones, and the weights and the
            response the gradient-lensed ones, so they should reach 1000 beyond the data's lmax.
        lmax_potential: The band limit of the estimate.
        mean_field: How many simulations estimate the mean field, or False for none. By default 2
            if a mask or the noise breaks isotropy, and otherwise none.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        epsilon: The accuracy of the gradient, as for `lens`.
        max_iterations: The limit on each Wiener filter.
    """
    likelihood = likelihood_of(obs, spectra)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    keys = mean_field_keys(likelihood, mean_field, key)
    prior = potential_spectra(spectra, lmax_potential, obs.beam.dtype)
    model, response = lensed_model(likelihood, spectra, lmax_potential, epsilon)
    check_consistency(likelihood, spectra)
    wiener, stop = filter_of(model), Stop(_TOLERANCE, limit, reduction=_TOLERANCE)
    found, residuals = filter_data(wiener, head_start(wiener, likelihood.data, stop), stop)
    if checks.is_concrete(*residuals):
        diagnose(likelihood, residuals, bool(found.converged))
    (potentials, filtered, n0), converged = estimate(wiener, response, prior, keys, found, stop)
    warn_unless_converged(converged, limit)
    rows = potentials, filtered, jnp.where(n0 == 0, jnp.inf, n0)
    return QuadraticEstimate(*(entry[row] for row in range(len(prior)) for entry in rows))


def lensed_model(
    likelihood: Likelihood, spectra: Spectra, lmax_potential: int, epsilon: Any
) -> tuple[SkyModel, Array]:
    """A model whose prior is the lensed spectra, and the spectra of the response."""
    letters, lmax = likelihood.letters, likelihood.lmax
    unlensed = observed_spectra(spectra, letters, lmax)
    lensed, gradients = lensed_for_weights(unlensed, lmax), gradient_lensed_spectra(unlensed, lmax)
    model = SkyModel(likelihood, lensed, lmax, 2 * lmax + lmax_potential, epsilon)
    return model, response_matrix(gradients, letters, lmax, likelihood.beam.dtype)


@jax.jit
def head_start(wiener: Filter, data: Array, stop: Stop) -> Array | None:
    return wiener.head_start(data, stop)


@jax.jit
def unlensed_filter(wiener: Filter, data: Array, start: Array | None, stop: Stop) -> Filtered:
    return wiener.solve_differentiably(None, data, start, stop, True)


def filter_data(wiener: Filter, start: Array | None, stop: Stop) -> tuple[Filtered, Residuals]:
    found = unlensed_filter(wiener, wiener.model.likelihood.data, start, stop)
    return found, jax.jit(residuals_of)(wiener.model, found.weighted)


def estimate(
    wiener: Filter, response: Array, prior: Array, keys: Array, found: Filtered, stop: Stop
) -> tuple[Normalized, Array]:
    """From the filtered data. The programs are separate, which bounds their memory."""
    model, converged = wiener.model, found.converged
    origin = jnp.zeros((len(prior), alms.size(prior.shape[-1] - 1)), jnp.result_type(prior, 1j))
    score = _score(model, response, found.weighted, origin)
    for key in keys:
        data = jax.jit(probe_data)(model, key, None)
        probe = unlensed_filter(wiener, data, head_start(wiener, data, stop), stop)
        score -= _probe_score(model, response, key, probe, origin) / len(keys)
        converged &= probe.converged
    return jax.jit(normalize)(model, response, prior, score), converged


@jax.jit
def _score(model: SkyModel, response: Array, weighted: Array, origin: Array) -> Array:
    """The divergence of X times the gradient of (response X), for the filtered fields X."""
    filtered = model.likelihood.back_project(weighted)
    sky = matrices.apply(response, filtered)[: len(model.letters)]
    return model.slope(origin, (model.leg(filtered), sky))


@jax.jit
def _probe_score(
    model: SkyModel, response: Array, key: Array, probe: Filtered, origin: Array
) -> Array:
    rows = len(model.letters)
    return probe_slope(model, key, probe, model.no_lensing(origin), response[:rows, :rows])
