"""Whether a potential that is given as coefficients was fitted to the data's B modes, and to which.

Each estimator would move that potential by some D. If it has not seen a mode of B, D holds that
mode's pull in full, as much as a random mode that is added to the data shows. If it is that
estimator's result, D holds none. If it also knows a tracer, D holds the tracer's share of all that
is known, and a refit has to know as much.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._estimators import posterior_programs, quadratic
from jaxlens._estimators.posterior import Posterior, warn_unless_converged
from jaxlens._estimators.start import estimator_of
from jaxlens._estimators.template import (
    BTemplates,
    Fit,
    filtered_at,
    gradient_at,
    lensed_b,
    observed_b,
)
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.forecast import band_limited, forecast

# Independent potentials show a share of 0, to within the scatter and the unevenness of the depth.
_LEAST_SHARE, _SIGNIFICANT = 0.25, 4
_EXACT = 1e-8  # as a share of the template's power: a potential may be the very estimate

Move = Callable[[Array], Array]  # D, for given data


class Dependence(NamedTuple):
    significance: float
    share: float
    is_fitted: np.ndarray  # by l


def template_of_any(templates: BTemplates, keys: Array) -> Array:
    """`keys` are those of the mean field."""
    quadratic_move, data = _quadratic_move(templates, keys), templates.posterior._data
    as_maximum, as_quadratic = (
        _dependence(templates, x) for x in (_newton_move(templates, keys), quadratic_move)
    )
    found = max(as_maximum, as_quadratic, key=lambda dependence: dependence.significance)
    if found.significance < _SIGNIFICANT:
        return templates.template(None, jnp.zeros_like(templates.is_used))
    if found is as_maximum:
        refit = templates.moved_maximum(_knowing_more(templates.posterior, found.share))
    else:
        before = quadratic_move(data)

        def refit(change: Array) -> Array:
            return found.share * (quadratic_move(data + change) - before)

    return templates.template(refit, jnp.asarray(found.is_fitted))


def _knowing_more(posterior: Posterior, share: float) -> Posterior:
    """With a narrower prior in place of an unknown tracer, which leaves this share of the lensing
    B modes that the data alone would. Without that, the potential need not be near any maximum.
    """
    likelihood, prior = posterior._model.likelihood, copy.copy(posterior._prior)
    survey: dict[str, Any] = {"beam": jnp.sqrt(likelihood.mean_weight()), "noise": 1.0}
    modelled = band_limited(posterior._spectra, likelihood.lmax, posterior.lmax_unlensed)
    modelled = dataclasses.replace(modelled, pp=prior.spectra[0])
    n0 = forecast(modelled, likelihood.letters, lmax_potential=prior.lmax, **survey).n0
    pp, ee = (
        np.asarray(prior.spectra[0]),
        np.asarray(matrices.fit(posterior._spectra.ee, prior.lmax)),
    )
    widths = np.linspace(0.01, 1, 100)[:, None]
    left = (widths * pp / (1 + widths * pp / np.asarray(n0))) @ (np.arange(pp.size) ** 5.0 * ee)
    prior.spectra = prior.own_variance = prior.spectra.at[0].multiply(
        np.interp(share, left / left[-1], widths[:, 0])
    )
    return posterior._with_curvature_of(prior)


def _newton_move(templates: BTemplates, keys: Array) -> Move:
    posterior, potentials, stop = templates.posterior, templates.potentials, templates.stop
    mean_field: Array | float = 0.0
    if len(keys):
        mean_field, converged = posterior_programs.mean_field(
            posterior._filter, keys, potentials, stop.tolerance, stop.limit, None
        )
        warn_unless_converged(converged, stop.limit)

    def move(data: Array) -> Array:
        found = filtered_at(posterior._filter, data, potentials, stop)
        gradient = gradient_at(posterior, potentials, found) + mean_field
        return -alms.scale(gradient, posterior._error**2)

    return move


def _quadratic_move(templates: BTemplates, keys: Array) -> Move:
    estimator, limit = estimator_of(templates.posterior), templates.stop.limit
    stop = quadratic.filter_stop(estimator.models[0].likelihood, len(keys) > 0, limit)
    mean_field, is_solved = estimator.mean_field(keys, stop)

    def move(data: Array) -> Array:
        fields, converged = estimator.filtered([data], stop)
        warn_unless_converged(is_solved & converged, limit)
        found = estimator.normalized(estimator.scores(fields) - mean_field)
        return found.filtered - templates.potentials

    return move


def _dependence(templates: BTemplates, move: Move) -> Dependence:
    fit, potentials, data = templates.fit, templates.potentials, templates.whole._data

    def in_b(change: Array, fit: Fit) -> Array:
        return lensed_b(templates.whole._model, fit.sky, potentials + change) - fit.template

    changed, own = data + observed_b(templates.likelihood, templates.drawn(0)[0]), move(data)
    moved, refit, shift = move(changed), templates.fitted(changed, potentials), in_b(own, fit)
    added = refit.residual - fit.residual
    residual, found, shifted = (
        np.asarray(alms.spectrum(*pair), float)
        for pair in [(fit.residual, fit.residual), (shift, fit.residual), (shift, shift)]
    )
    shifted = shifted + _EXACT * np.asarray(alms.spectrum(fit.template))
    # The filtered E modes follow B too, whatever the potential has seen.
    through_d, in_all = (
        residual * np.asarray(templates.smoothed(pull, alms.spectrum(added), templates.is_used))
        for pull in (alms.spectrum(in_b(moved, x) - shift, added) for x in (fit, refit))
    )
    modes = (2 * np.arange(residual.size) + 1) * float(templates.likelihood.sky_fraction()[-1])
    weights = modes * np.divide(
        through_d, shifted * residual, 0 * modes, where=shifted * residual > 0
    )
    return _best_range(weights * (in_all - found), weights * through_d)


def _best_range(evidence: np.ndarray, information: np.ndarray) -> Dependence:
    """The multipoles in which one share is the most significantly above the least."""
    evidence = evidence - _LEAST_SHARE * information

    def significances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.cumsum(first) / np.sqrt(np.maximum(np.cumsum(second), np.finfo(float).tiny))

    start = evidence.size - 1 - significances(evidence[::-1], information[::-1]).argmax()
    upwards = significances(evidence[start:], information[start:])
    ell = np.arange(evidence.size)
    inside = (start <= ell) & (ell <= start + upwards.argmax())
    share = evidence[inside].sum() / max(information[inside].sum(), np.finfo(float).tiny)
    return Dependence(upwards.max(), min(float(share) + _LEAST_SHARE, 1), inside)
