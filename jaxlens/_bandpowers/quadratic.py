"""The power of the quadratic estimate: of one data set, of two legs, or across splits."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens._bandpowers.statistic import Measurement, Powers, Statistic
from jaxlens._base.approximation import approximating
from jaxlens._base.precision import in_precision
from jaxlens._consistency.against_simulations import (
    Appearance,
    appearance_of,
    check_against,
    check_among,
)
from jaxlens._data.likelihood import Likelihood
from jaxlens._estimators import quadratic
from jaxlens._estimators.search import TOLERANCE
from jaxlens._estimators.working_precision import is_unnoticed, rounded
from jaxlens._filters.maps import filter_of
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra.fisher import response_matrix
from jaxlens._spectra.isotropic_qe import IsotropicQE
from jaxlens._spectra.lensed import gradient_lensed_spectra
from jaxlens._spectra.spectra import Spectra


class QuadraticStatistic(Statistic):
    def __init__(
        self,
        legs: Sequence[Likelihood],
        qe: IsotropicQE,
        pp: Array,
        binned: slice,
        *,
        keys: Array,
        limit: int,
        has_splits: bool,
        may_round: bool,
        diagnoses: bool,
    ):
        self._models = [quadratic.lensed_model(leg, qe, pp.size - 1) for leg in legs]
        super().__init__(self._models, qe, pp, binned)
        filters, self._diagnoses = list(map(filter_of, self._models)), diagnoses
        self._stop = quadratic.filter_stop(legs[0], len(keys) > 0 or not diagnoses, limit)
        # Filters and scores may be in single precision. The normalization is not.
        self._estimator, self._has_splits = quadratic.Estimator(filters, qe, self.prior), has_splits
        self._is_rough = may_round and all(is_unnoticed(x.model, x, TOLERANCE) for x in filters)
        if self._is_rough:
            self._estimator = rounded(self._estimator)
        # Its own scatter is the same in the data and the simulations, so that power cancels.
        with approximating(is_rough=self._is_rough):
            self._mean_field, self._is_solved = self._on(2 if has_splits else len(legs)).mean_field(
                keys, self._stop
            )

    def _on(self, parts: int) -> quadratic.Estimator:
        filters = self._estimator.filters
        return self._estimator._replace(filters=list(filters) * (parts // len(filters)))

    def plain(self) -> Self:
        """For one set of maps that the stated model need not describe, with no mean field."""
        other = copy.copy(self)
        other._mean_field, other._has_splits, other._diagnoses = 0.0, False, False
        other._stop = Stop(math.inf, self._stop.limit, self._stop.tolerance)  # whatever their level
        return other

    def measure(self, data: Sequence[Array]) -> Measurement | None:
        fields = self.filtered(data)
        return None if fields is None else self.of_fields(fields)

    def filtered(self, data: Sequence[Array]) -> list[Array] | None:
        """The fields of each leg or split, unless a filter did not converge."""
        with approximating(is_rough=self._is_rough):
            data, estimator = in_precision(data, self._estimator.prior.dtype), self._on(len(data))
            # The noise of a split is not the filter's, which is that of their mean.
            diagnoses = self._diagnoses and not self._has_splits
            fields, converged = estimator.filtered(data, self._stop, diagnoses)
            if self._diagnoses and self._are_splits(fields) and converged:
                self._on(1).filtered([jnp.stack(data).mean(0)], self._stop, True)
        return in_precision(fields, self.prior.dtype) if converged and self._is_solved else None

    def _are_splits(self, fields: Sequence[Array]) -> bool:
        return len(fields) > len(self._models)

    def by_leg(self, fields: Sequence[Array]) -> Sequence[Array]:
        return [jnp.stack(fields).mean(0)] if self._are_splits(fields) else fields

    def appearances(self, fields: Sequence[Array]) -> list[Appearance]:
        return list(map(appearance_of, self._models, self.by_leg(fields)))

    def check(self, fields: Sequence[Array], simulations: Sequence[Sequence[Appearance]]) -> None:
        """Against the `appearances` of simulations."""
        for leg in zip(
            self._models, self.by_leg(fields), zip(*simulations, strict=True), strict=True
        ):
            check_against(*leg, allow_sources=self.qe.profile is not None)

    def check_among(self, spectra: np.ndarray, labels: Sequence[str]) -> None:
        """`spectra` are those of the `appearances` of each simulation."""
        for model, own in zip(self._models, spectra.swapaxes(0, 1), strict=True):
            check_among(model, own, labels)

    def of_fields(self, fields: Sequence[Array]) -> Measurement:
        def estimate(parts: Sequence[int]) -> Array:
            return self._normalized(self._scores([fields[i] for i in parts]) - self._mean_field)

        power, mean = self._combined(estimate, fields)
        return Measurement(Powers(power, *self._biases(fields)), mean)

    def n0_between(self, first: Sequence[Array], second: Sequence[Array]) -> np.ndarray:
        """The N0 that two independent skies show, with a leg from each, and ours for the same.

        For splits both are those of the sky alone.
        """
        sums, differences = (
            [(a + sign * b) / math.sqrt(2) for a, b in zip(first, second, strict=True)]
            for sign in (1, -1)
        )

        def estimate(parts: Sequence[int]) -> Array:
            ahead, behind = (
                self._scores([fields[i] for i in parts]) for fields in (sums, differences)
            )
            return self._normalized(ahead - behind)

        ours = self._biases(sums)[0] + self._biases(differences)[0]
        return np.array([self._combined(estimate, sums)[0], ours]) / 2

    def _scores(self, legs: Sequence[Array]) -> Array:
        with approximating(is_rough=self._is_rough):
            return self._estimator.scores(in_precision(legs, self._estimator.prior.dtype))

    def _normalized(self, scores: Array) -> Array:
        scores = in_precision(scores, self.prior.dtype)
        with approximating(is_rough=self._is_rough):
            found = quadratic.normalized(self._models, self.qe, self.prior, scores, False)
        return self._convergence(found.filtered)

    def _combined(
        self, estimate: Callable[[Sequence[int]], Array], fields: Sequence[Array]
    ) -> tuple[np.ndarray, Array]:
        """The power, and the mean of the estimates that it is made of.

        For splits it is the mean of e_ij e_kl over four different ones (Madhavacheril et al. 2020).
        That is the square of the sum over all pairs, less the products that share a split.
        """
        count = len(fields)
        if not self._are_splits(fields):
            only = estimate(range(count))
            return self._power(only), only
        by_split: list[Any] = [0] * count
        power = np.zeros(self.prior.shape)
        for pair in itertools.combinations(range(count), 2):
            found = estimate(pair)
            power += self._power(found)
            for i in pair:
                by_split[i] += found
        total = jnp.stack(by_split).sum(0) / 2
        power += self._power(total) - sum(map(self._power, by_split))
        return power / (math.comb(count, 2) * math.comb(count - 2, 2)), total / math.comb(count, 2)

    def _biases(self, fields: Sequence[Array]) -> list[np.ndarray]:
        coadd = self.spectra(jnp.concatenate(self.by_leg(fields)))
        if not self._are_splits(fields):
            bias = self.n0(coadd)
            return [bias, 0 * bias, 0 * bias]
        noise = (jnp.stack(list(map(self.spectra, fields))).mean(0) - coadd) / (len(fields) - 1)
        of_sky, of_noise = self.n0(coadd - noise), self.n0(noise)
        return [of_sky, (self.n0(coadd) - of_sky - of_noise) / 2, of_noise]

    def response_for(self, spectra: Spectra) -> Array:
        lmax, dtype = self.filters.shape[-1] - 1, self.filters.dtype
        sky = response_matrix(gradient_lensed_spectra(spectra, lmax), self.qe.letters, lmax, dtype)
        return self.qe.response_to(sky, self.filters, self.normalization.mix)[0]
