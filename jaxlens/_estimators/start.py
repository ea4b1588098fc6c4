"""What the search takes from the quadratic estimator: its start, and a check of the model."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base import checks
from jaxlens._base.approximation import approximating
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._estimators import quadratic
from jaxlens._estimators.misfit import Fit, diagnose
from jaxlens._estimators.normalization import Normalized, with_tracers
from jaxlens._estimators.posterior import Posterior
from jaxlens._estimators.prior import Prior
from jaxlens._estimators.problem import Problem
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra.isotropic_qe import qe_of

# A looser filter leaves its error in the largest holes, and a spike in the potential there.
_TOLERANCE = 0.1


class Start(NamedTuple):
    potentials: Array | None  # the filtered estimate, if it is wanted
    memory: Array  # for the search's first filter
    fit: Fit | None  # if it was diagnosed


def estimator_of(posterior: Posterior) -> quadratic.Estimator:
    """The quadratic one, with the set-up of the posterior's filter."""
    prior, likelihood = posterior._prior, posterior._model.likelihood
    chain, sky = posterior._model.remapping.chain, (likelihood.letters, likelihood.lmax)
    options: dict[str, Any] = {"chain": chain, "potentials": len(prior.spectra) - len(chain)}
    # Short spectra do no harm to a mere start.
    with warnings.catch_warnings(action="ignore", category=PlausibilityWarning):
        qe = qe_of(posterior._spectra, *sky, prior.spectra.dtype, **options)
    wiener = posterior._filter.for_prior_of(quadratic.lensed_model(likelihood, qe, prior.lmax))
    return quadratic.Estimator([wiener], qe, prior.own_variance)


class QuadraticStart:
    def __init__(self, problem: Problem, limit: int, is_rough: bool, diagnoses: bool = True):
        """It `diagnoses` the stated model, unless simulations make up for what that misses."""
        self._problem, self._likelihood = problem, problem.model.likelihood
        self._is_rough, self._diagnoses = is_rough, diagnoses
        self._stop = Stop(_TOLERANCE, limit, reduction=_TOLERANCE, by_progress=True)
        self._estimator = estimator_of(problem.posterior)
        self._filter = self._estimator.filters[0]
        self._mean_field: Array | float | None = None

    def share_mean_field(self) -> None:
        """Solves it once for all the data to come, with every simulation."""
        with approximating(is_rough=self._is_rough):
            self._mean_field = self._estimator.mean_field(self._problem.keys, self._stop)[0]

    def estimate(self, data: Array, is_wanted: bool) -> Start:
        with approximating(is_rough=self._is_rough):
            return self._estimate(data, is_wanted)

    def _estimate(self, data: Array, is_wanted: bool) -> Start:
        found, residuals = quadratic.filter_data(self._filter, data, self._stop)
        is_known = self._diagnoses and checks.is_concrete(*residuals)
        fit = diagnose(self._likelihood, residuals, bool(found.converged)) if is_known else None
        # A warm start costs one lensing and its adjoint, and spares the slow modes of T.
        has_slow_modes = (
            isinstance(self._likelihood, MapLikelihood) and "T" in self._likelihood.letters
        )
        memory = found.weighted if has_slow_modes else jnp.zeros_like(found.weighted)
        if not is_wanted:
            return Start(None, memory, fit)
        estimator, mean_field = self._estimator, self._mean_field
        if mean_field is None:  # one simulation's scatter is far below a start's distance
            mean_field = estimator.mean_field(self._problem.keys[:1], self._stop)[0]
        scores = estimator.scores([quadratic.filtered_fields(self._filter.model, found.weighted)])
        if self._problem.prior.tilt is not None:
            mean_field += self._problem.prior.tilt
        return Start(self._with_prior(estimator.normalized(scores - mean_field)), memory, fit)

    def _with_prior(self, found: Normalized) -> Array:
        prior = self._problem.prior
        if prior.tracers is not None:
            found = with_tracers(found, prior.tracers, self._likelihood, prior.own_variance[0])
        if prior.function is None:
            return found.filtered
        return found.filtered * frugal_jit()(Prior.share_inside)(prior, found.filtered)

    def energy(self, start: Array) -> float:
        """Half the chi-squared with the lensed sky taken as Gaussian.

        A filter approaches it from below. To compare with the search's, start where that stands.
        It is infinite if the search's has terms that this lacks.
        """
        prior = self._problem.prior
        if any(part is not None for part in (prior.function, prior.tracers, prior.tilt)):
            return float("inf")
        found = quadratic.unlensed_filter(self._filter, self._problem.data, start, self._stop)
        return float(found.energy) if found.converged else float("inf")
