"""What the search takes from the quadratic estimator: its start, and a check of the model."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base import checks
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._estimators import quadratic
from jaxlens._estimators.misfit import Fit, diagnose
from jaxlens._estimators.problem import Problem
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._spectra.recipe import recipe_of

# A rougher filter leaves its error in the largest holes, and a spike in the potential there.
_TOLERANCE = 0.1


class Start(NamedTuple):
    potentials: Array | None  # the filtered estimate, if it is wanted
    memory: Array  # for the search's first filter
    fit: Fit | None  # unless it is traced


class QuadraticStart:
    def __init__(self, problem: Problem, limit: int):
        self._problem, self._seen = problem, problem.model.likelihood
        self._stop = Stop(_TOLERANCE, limit, reduction=_TOLERANCE, by_progress=True)
        lmax = problem.prior.shape[-1] - 1
        # Short spectra do no harm to a mere start.
        with warnings.catch_warnings(action="ignore", category=PlausibilityWarning):
            self._recipe = recipe_of(
                problem.posterior._spectra, self._seen.letters, self._seen.lmax, problem.prior.dtype
            )
        model = quadratic.lensed_model(self._seen, self._recipe, lmax)
        self._filter = problem.filter.for_prior_of(model)
        self._mean_field: Array | float | None = None

    def share_mean_field(self) -> None:
        """Solves it once for all the data to come, with every probe."""
        self._mean_field = self._estimator().mean_field(self._problem.keys, self._stop)[0]

    def _estimator(self) -> quadratic.Estimator:
        return quadratic.Estimator([self._filter], self._recipe, self._problem.prior)

    def estimate(self, data: Array, is_wanted: bool) -> Start:
        found, residuals = quadratic.filter_data(self._filter, data, self._stop)
        is_known = checks.is_concrete(*residuals)
        fit = diagnose(self._seen, residuals, bool(found.converged)) if is_known else None
        # A warm start costs one lensing and its adjoint, and spares the slow modes of T.
        has_slow_modes = isinstance(self._seen, MapLikelihood) and "T" in self._seen.letters
        memory = found.weighted if has_slow_modes else jnp.zeros_like(found.weighted)
        if not is_wanted:
            return Start(None, memory, fit)
        estimator, mean_field = self._estimator(), self._mean_field
        if mean_field is None:  # one probe's scatter is far below a start's distance
            mean_field = estimator.mean_field(self._problem.keys[:1], self._stop)[0]
        scores = estimator.scores([quadratic.filtered_fields(self._filter.model, found.weighted)])
        return Start(estimator.normalized(scores - mean_field).filtered, memory, fit)

    def energy(self, start: Array) -> float:
        """Half the chi-squared with the lensed sky taken as Gaussian.

        A filter approaches it from below. To compare with the search's, start where that stands.
        """
        found = quadratic.unlensed_filter(self._filter, self._problem.data, start, self._stop)
        return float(found.energy) if found.converged else float("inf")
