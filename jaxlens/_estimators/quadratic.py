"""The quadratic estimator: the likelihood's gradient at zero deflection, normalized."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlens._base import checks, control
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._estimators import direction_loss, edge_loss
from jaxlens._estimators.mean_field import (
    simulated_white_sky,
    simulation_tolerance,
)
from jaxlens._estimators.misfit import Residuals, diagnose, residuals_of
from jaxlens._estimators.normalization import Normalized, normalize
from jaxlens._estimators.quadratic_mean_field import simulated_scores, simulated_skies
from jaxlens._estimators.scores import scores
from jaxlens._filters.maps import filter_of
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra.isotropic_qe import IsotropicQE
from jaxlens._spectra.spectra import Spectra, spectra_in

TOLERANCE = 0.01  # an unfinished filter moves the response by about 0.6 times this

Correction = Callable[[Normalized], Normalized]


def filter_stop(likelihood: Likelihood, has_mean_field: bool, limit: int) -> Stop:
    """For the data as for the simulations, since both carry the mean field."""
    goal = simulation_tolerance(likelihood) if has_mean_field else TOLERANCE
    return Stop(min(goal, TOLERANCE), limit, reduction=TOLERANCE)


def lensed_model(likelihood: Likelihood, qe: IsotropicQE, lmax_potential: int) -> SkyModel:
    """Its prior is the lensed spectra, as the estimator's filter has them."""
    lensed = Spectra(**spectra_in(qe.filter_signal, likelihood.letters))
    return SkyModel(likelihood, lensed, likelihood.lmax, lmax_potential)


def unlensed_filter(wiener: Filter, data: Array, start: Array | None, stop: Stop) -> Filtered:
    return _unlensed_filter(wiener, data, start, stop, control.is_eager(wiener, data))


@frugal_jit(static_argnums=4)
def _unlensed_filter(
    wiener: Filter, data: Array, start: Array | None, stop: Stop, is_constant: bool
) -> Filtered:
    solve = wiener.solve if is_constant else wiener.solve_differentiably  # which is slow to trace
    return solve(None, data, start, stop, True)


def filter_data(wiener: Filter, data: Array, stop: Stop) -> tuple[Filtered, Residuals]:
    found = unlensed_filter(wiener, data, None, stop)
    return found, frugal_jit()(residuals_of)(wiener.model, data, found.weighted)


def warn_of_misfit(model: SkyModel, data: Array, weighted: Array) -> None:
    diagnose(model.likelihood, frugal_jit()(residuals_of)(model, data, weighted), True)


@frugal_jit()
def _observed(model: SkyModel, lensed: Array) -> Array:
    return model.likelihood.observe(lensed)


@frugal_jit()
def filtered_fields(model: SkyModel, weighted: Array) -> Array:
    return model.likelihood.back_project(weighted)


class Estimator(NamedTuple):
    """Its programs are separate, which bounds their memory."""

    filters: Sequence[Filter]  # one for each leg
    qe: IsotropicQE
    prior: Array  # (rows, L)

    @property
    def models(self) -> list[SkyModel]:
        return [wiener.model for wiener in self.filters]

    def filtered(
        self, data: Sequence[Array], stop: Stop, diagnoses: bool = False
    ) -> tuple[list[Array], Array]:
        """Each leg's fields, and whether their filters converged."""
        fields, converged = [], jnp.array(True)
        for wiener, own in zip(self.filters, data, strict=True):
            found = unlensed_filter(wiener, own, None, stop)
            if diagnoses and checks.is_concrete(found.weighted) and found.converged:
                warn_of_misfit(wiener.model, own, found.weighted)
            fields.append(filtered_fields(wiener.model, found.weighted))
            converged &= found.converged
        return fields, converged

    def _change_by(self, skies: Array, stop: Stop) -> tuple[Array, Array]:
        """Of the estimates, for a sky and its change. Also whether the filters converged."""
        filtered, converged = [], jnp.array(True)
        for wiener in self.filters:
            both = [unlensed_filter(wiener, _observed(wiener.model, x), None, stop) for x in skies]
            filtered.append(jnp.stack([filtered_fields(wiener.model, x.weighted) for x in both]))
            converged &= both[0].converged & both[1].converged
        return self.normalized(edge_loss.first_order(self.scores, filtered)).potentials, converged

    def direction_loss(self, n0: Array, keys: Array, stop: Stop) -> tuple[Correction, Array]:
        """What makes up for it in the potentials, and whether the filters of that converged."""
        models, n0 = self.models, n0[: self.qe.potentials]
        plain = self._replace(filters=[filter_of(model.without_directions()) for model in models])
        stop, converged = (
            Stop(jnp.inf, stop.limit, 2 * TOLERANCE, by_progress=True),
            jnp.array(True),
        )
        responses: list[Any] = [0, 0]
        for key in keys:
            white, skies = direction_loss.simulated(models[0], n0, key)
            for index, estimator in enumerate((self, plain)):
                estimates, also = estimator._change_by(skies, stop)
                responses[index] += direction_loss.response(
                    models[0].likelihood, n0, white, estimates
                )
                converged &= also
        measured = models[0], self.prior, jnp.stack(responses)
        return lambda found: direction_loss.corrected(found, *measured), converged

    def edge_loss(self, n0: Array, keys: Array, stop: Stop) -> tuple[Correction, Array]:
        """The same for the distortions' fields."""
        fields, skies = edge_loss.simulated(self.models[0], self.qe, n0, keys[0])
        legs = [model.likelihood for model in self.models]
        estimates, converged = self._change_by(skies, stop)
        isotropic = [edge_loss.isotropically_filtered(leg, self.qe, skies) for leg in legs]
        scores = edge_loss.first_order(self.scores, isotropic)
        measured = legs, self.qe, fields, estimates, scores
        return lambda found: edge_loss.corrected(found, *measured), converged

    def scores(self, fields: Sequence[Array]) -> Array:
        return _scores(self.models[0], self.qe, self.prior, fields)

    def normalized(self, scores: Array, is_estimate: bool = False) -> Normalized:
        return normalized(self.models, self.qe, self.prior, scores, is_estimate)

    def mean_field(self, keys: Array, stop: Stop) -> tuple[Array | float, Array]:
        """That of the scores, and whether its filters converged."""
        total: Array | float = 0.0
        converged, last, first = jnp.array(True), self.filters[-1], self.filters[0]
        for key in keys:
            fields, white = [], simulated_white_sky(self.models[0], key)
            for wiener, data in zip(
                (last, first), _simulated_data(self.models, self.qe, white), strict=False
            ):
                found = unlensed_filter(wiener, data, None, stop)
                fields.append(filtered_fields(wiener.model, found.weighted))
                converged &= found.converged
            total += simulated_scores(self.models, self.qe, self.prior, white, fields) / len(keys)
        return total, converged


normalized = frugal_jit(static_argnums=4)(normalize)
isotropic_normalization = frugal_jit(static_argnums=2)(IsotropicQE.normalization)


@frugal_jit()
def _scores(model: SkyModel, qe: IsotropicQE, prior: Array, fields: Sequence[Array]) -> Array:
    stacked = jnp.concatenate(fields)
    return scores(
        model, qe.forms(len(fields)), [(stacked, stacked)], qe.potentials, prior.shape[-1] - 1
    )


@frugal_jit()
def _simulated_data(models: Sequence[SkyModel], qe: IsotropicQE, white: Array) -> list[Array]:
    skies = simulated_skies(models[0], qe, white, len(models))
    legs = zip((models[-1], models[0]), skies, strict=False)
    return [model.likelihood.observe(sky) for model, sky in legs]
