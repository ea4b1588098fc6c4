"""The quadratic estimator: the likelihood's gradient at zero deflection, normalized."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.powers import power
from jaxlens._data.consistency import check_consistency
from jaxlens._data.likelihood import Likelihood, likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import Observation
from jaxlens._estimators.posterior import MAX_ITERATIONS, SIMULATIONS, warn_unless_converged
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.wiener import filter_of, least_energy
from jaxlens._spectra.fisher import fisher
from jaxlens._spectra.lensed import lensed_for_weights
from jaxlens._spectra.spectra import Spectra, observed_spectra, potential_spectra

_TOLERANCE = 0.02


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticEstimate:
    """The curl's entries are None unless `spectra.oo` is given.

    Attributes:
        potential: The normalized estimate: the true potential plus noise of spectrum `n0`. With a
            mask, that holds within the footprint.
        filtered: That times pp / (pp + n0), which is the Wiener filter.
        n0: From L = 0. It is infinite where the data say nothing, and the estimate is 0 there.
    """

    potential: Array
    filtered: Array
    n0: Array
    curl: Array | None = None
    filtered_curl: Array | None = None
    n0_curl: Array | None = None


def mean_field_keys(likelihood: Likelihood, mean_field: Any, key: Any) -> Array:
    """A key for each simulation of the mean field."""
    if mean_field is None:
        mean_field = not likelihood.is_isotropic()
    if isinstance(mean_field, bool):
        mean_field = mean_field * SIMULATIONS
    key = jax.random.key(0) if key is None else checks.random_key(key)
    return jax.random.split(key, checks.integer(mean_field, "mean_field"))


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
        spectra: Unlensed spectra. They are lensed here, for the weights and the filters, so they
            should reach 1000 beyond the data's lmax.
        lmax_potential: The band limit of the estimate.
        mean_field: How many simulations estimate the mean field, or False for none. By default 2
            if a mask or the noise breaks isotropy, and otherwise none.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        epsilon: The accuracy of the gradient, as for `lens`.
        max_iterations: The limit on each Wiener filter.
    """
    likelihood = likelihood_of(obs)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    limit = checks.integer(max_iterations, "max_iterations", 1)
    keys = mean_field_keys(likelihood, mean_field, key)
    prior = potential_spectra(spectra, lmax_potential, obs.beam.dtype)
    lensed = lensed_for_weights(observed_spectra(spectra, likelihood.letters, obs.lmax), obs.lmax)
    check_consistency(likelihood, spectra)
    model = SkyModel(likelihood, lensed, obs.lmax, 2 * obs.lmax + lmax_potential, epsilon)
    rows, converged = _estimate(model, prior, keys, limit)
    warn_unless_converged(converged, limit)
    return QuadraticEstimate(*(entry[row] for row in range(len(prior)) for entry in rows))


@functools.partial(jax.jit, static_argnames="limit")
def _estimate(
    model: SkyModel, prior: Array, keys: Array, limit: int
) -> tuple[tuple[Array, Array, Array], Array]:
    seen, lmax_potential = model.likelihood, prior.shape[-1] - 1
    wiener = filter_of(model)
    mean = wiener.solve(None, None, None, Stop(_TOLERANCE, limit))

    def energy(real: Array) -> Array:
        return least_energy(model, alms.from_real(real), mean.unlensed, mean._memory)

    origin = jnp.zeros((len(prior), (lmax_potential + 1) ** 2), prior.dtype)
    score, converged = -alms.from_real(jax.grad(energy)(origin)), mean.converged
    if len(keys):
        draws = jax.lax.map(
            lambda key: wiener.solve(None, key, None, Stop(_TOLERANCE, limit)), keys
        )
        score -= model.mean_field(draws.unlensed, alms.from_real(origin))
        converged &= draws.converged.all()
    information = fisher(seen.letters, model.covariance(), seen.mean_weight(), lmax_potential)
    information = information[: len(prior)]
    n0 = power(information, -1)
    filtered = alms.scale(score, prior / (1 + prior * information))
    return (alms.scale(score, n0), filtered, jnp.where(n0 == 0, jnp.inf, n0)), converged
