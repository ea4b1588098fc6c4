"""The mean field of a survey's own simulations, for both estimators."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import control
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._base.progress import tqdm
from jaxlens._consistency.against_simulations import (
    ENOUGH_TO_CHECK,
    appearance_of,
    check_against,
    check_among,
    check_response,
)
from jaxlens._data.cropping import Crop
from jaxlens._data.observation import Observation
from jaxlens._data.own_simulations import OwnSimulations, are_simulations
from jaxlens._estimators import quadratic
from jaxlens._estimators.mean_field import control_within_footprint, mean_field_keys
from jaxlens._estimators.posterior import Posterior, warn_unless_converged
from jaxlens._estimators.shrinkage import Average, empty_average, including, nearby_sum
from jaxlens._estimators.start import estimator_of
from jaxlens._solvers.conjugate_gradients import Stop


class Source(NamedTuple):
    simulations: OwnSimulations
    like: Sequence[Observation]
    data_of: Callable[[Sequence[Observation]], list[Array]]
    pp: Array
    progress: bool = False

    def load(self, index: int) -> tuple[list[Observation], Array | None]:
        return self.simulations.load(index, self.like, self.pp)


def own_of(mean_field: Any) -> OwnSimulations | None:
    return OwnSimulations(mean_field, "mean_field", 2) if are_simulations(mean_field) else None


def source_for(
    simulations: OwnSimulations, obs: Observation, posterior: Posterior, progress: bool = False
) -> Source:
    crop, likelihood = Crop([obs]), posterior._model.likelihood
    return Source(
        simulations,
        [obs],
        lambda legs: [likelihood.data_of(crop.observation(legs[0]))],
        posterior._prior.spectra[0],
        progress,
    )


def mean_scores(
    estimator: quadratic.Estimator,
    source: Source,
    stop: Stop,
    checked: Sequence[Array] | None,
    error: Array | None = None,
) -> tuple[Average, Array]:
    """And whether all filters converged. The data's filtered fields may be `checked` against them.

    With an `error`, they are in its units, and less the lensing that their potentials predict.
    """
    count, average, converged = len(source.simulations), None, jnp.array(True)
    appearances, labels = [], list(map(source.simulations.label, range(count)))
    is_checked = checked is not None and control.is_eager(checked)
    for index in tqdm(range(count), "Mean field", unit="sky", disable=not source.progress):
        legs, potential = source.load(index)
        fields, also = estimator.filtered(source.data_of(legs), stop)
        del legs
        scores, converged = estimator.scores(fields), converged & also
        if potential is not None and (is_checked or error is not None):
            lensing = _lensing_of(estimator, potential)
            if is_checked:
                sky = float(estimator.models[0].likelihood.sky_fraction().max())
                gain = np.ones(estimator.prior.shape[-1])
                check_response(labels[index], scores[0], lensing[0], gain, sky)
            if error is not None:
                scores = scores.at[:1].add(-lensing)
        units = (
            jnp.ones((len(scores), estimator.prior.shape[-1]), estimator.prior.dtype)
            if error is None
            else error
        )
        average = including(average or empty_average(scores, units), scores, units)
        if checked is not None and is_checked:
            appearances.append(list(map(appearance_of, estimator.models, fields)))
            if len(appearances) in (ENOUGH_TO_CHECK, count):
                by_leg = zip(estimator.models, checked, zip(*appearances, strict=True), strict=True)
                for model, data, theirs in by_leg:
                    check_among(model, np.array([x.spectra for x in theirs]), labels)
                    check_against(model, data, theirs, estimator.qe.profile is not None)
    assert average is not None
    return average, converged


def _lensing_of(estimator: quadratic.Estimator, potential: Array) -> Array:
    likelihood, lmax = estimator.models[0].likelihood, estimator.prior.shape[-1] - 1
    found = quadratic.isotropic_normalization(estimator.qe, [likelihood.mean_weight()], lmax)
    scores = alms.scale(alms.resize(potential, lmax), found.response[:1])
    return frugal_jit(static_argnums=2)(control_within_footprint)(likelihood, scores, 1)


def beyond_the_model(
    posterior: Posterior, source: Source, key: Array | None, limit: int, check_data: bool
) -> Array:
    """What the MAP's mean field lacks, as the quadratic estimator sees it.

    It is Wiener-filtered, so simulations that agree with the model add little of their scatter.
    """
    estimator, likelihood, error = (
        estimator_of(posterior),
        posterior._model.likelihood,
        posterior._error,
    )
    stop = quadratic.filter_stop(likelihood, True, limit)
    fields = estimator.filtered([posterior._data], stop)[0] if check_data else None
    average, converged = mean_scores(estimator, source, stop, fields, error)
    keys = mean_field_keys(likelihood, None, key, bool(posterior._model.remapping.chain))
    modelled, also = estimator.mean_field(keys, stop)
    warn_unless_converged(converged & also, limit)
    return _beyond(average, modelled + jnp.zeros_like(average.mean), error)


@frugal_jit()
def _beyond(average: Average, modelled: Array, error: Array) -> Array:
    rest = average.mean - alms.scale(modelled, error)
    noise = nearby_sum(average.squares / (average.number * (average.number - 1)))
    share = jnp.maximum(1 - noise * power(nearby_sum(alms.spectrum(rest)), -1), 0)
    return alms.scale(rest, share * power(error, -1))
