"""The quadratic estimator: the likelihood's gradient at zero deflection, normalized."""

from __future__ import annotations  # keeps ArrayLike short in help()

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._consistency.vetting import vet
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.map_likelihood import likelihood_of
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import Observation, check_alike, checked_observation, modelled_to
from jaxlens._estimators.frugal_jit import frugal_jit
from jaxlens._estimators.mean_field import mean_field_keys, probe_tolerance
from jaxlens._estimators.misfit import Residuals, diagnose, residuals_of
from jaxlens._estimators.normalization import Normalized, normalize
from jaxlens._estimators.posterior import MAX_ITERATIONS, warn_unless_converged
from jaxlens._estimators.quadratic_mean_field import probe_scores, probe_skies
from jaxlens._estimators.scores import scores
from jaxlens._filters.conjugate_gradients import Stop
from jaxlens._filters.maps import filter_of
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._spectra.recipe import Recipe, recipe_of
from jaxlens._spectra.spectra import Spectra, potential_spectra

TOLERANCE = 0.01  # an unfinished filter moves the response by about 0.6 times this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticEstimate:
    """`curl` and `n0_curl` are None unless `curl=True` or `spectra.oo` is given, and
    `filtered_curl` needs the latter.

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
    second: Observation | None = None,
    pairs: Sequence[str] | None = None,
    harden: str | ArrayLike | None = None,
    curl: bool = False,
    mean_field: int | bool | None = None,
    key: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    check_data: bool = True,
) -> QuadraticEstimate:
    """The quadratic estimate of the potential: by default that of least variance from all fields.

    Args:
        obs: The data.
        spectra: Unlensed spectra. The filters use the lensed ones, and the weights and the
            response the gradient-lensed ones, so they should reach 1000 beyond the data's lmax.
        lmax_potential: The band limit of the estimate.
        second: Other data of the same sky, such as a split or a cleaned map, with the same fields,
            grid and lmax. Each product then has one leg from either, symmetrically. `n0` and the
            mean field take the noise and foregrounds of the two as independent.
        pairs: Some of "TT", "TE", "EE", "TB" and "EB". T and E are then filtered separately.
        harden: "sources", or the profile u_l of sources in T, from l = 0 and before the beam. The
            estimate then has no response to them, and more noise.
        curl: Whether to estimate the curl even without `spectra.oo`.
        mean_field: How many simulations estimate the mean field, or False for none. By default 2
            if a mask or the noise breaks isotropy, and otherwise none.
        key: Seeds those simulations; by default `jax.random.key(0)`.
        max_iterations: The limit on each Wiener filter.
        check_data: Whether to raise a `DataMismatchError` if the data contradict the model.
    """
    given = [checked_observation(obs)]
    if second is not None:
        check_alike(obs, second, "second")
        given.append(second)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    limit, dtype = checks.integer(max_iterations, "max_iterations", 1), obs.beam.dtype
    prior = potential_spectra(spectra, lmax_potential, dtype)
    if curl and len(prior) == 1:
        prior = jnp.pad(prior, [(0, 1), (0, 0)])
    recipe = recipe_of(spectra, obs.fields.replace("QU", "EB"), obs.lmax, dtype, pairs, harden)
    options = {"check": check_data, "allow_sources": harden is not None}
    given = [modelled_to(leg, vet([leg], spectra, **options)) for leg in given]
    given = list(map(Crop(given).observation, given))
    legs = [likelihood_of(leg, spectra) for leg in given]
    keys = max((mean_field_keys(seen, mean_field, key) for seen in legs), key=len)
    models = [lensed_model(seen, recipe, lmax_potential) for seen in legs]
    stop, filters, solutions = filter_stop(legs[0], keys, limit), [], []
    for model, leg in zip(models, given, strict=True):
        filters.append(wiener := filter_of(model))
        solutions.append(filter_and_diagnose(wiener, model.likelihood.data_of(leg), stop))
    (potentials, filtered, n0), converged = Estimator(filters, recipe, prior).estimate(
        solutions, keys, stop
    )
    warn_unless_converged(converged, limit)
    rows = potentials, filtered, jnp.where(n0 == 0, jnp.inf, n0)
    found = QuadraticEstimate(*(entry[row] for row in range(len(prior)) for entry in rows))
    return dataclasses.replace(found, filtered_curl=None) if spectra.oo is None else found


def filter_stop(seen: Likelihood, keys: Array, limit: int) -> Stop:
    """For the data as for the probes, since both carry the mean field."""
    goal = probe_tolerance(seen) if len(keys) else TOLERANCE
    return Stop(min(goal, TOLERANCE), limit, reduction=TOLERANCE)


def lensed_model(seen: Likelihood, recipe: Recipe, lmax_potential: int) -> SkyModel:
    """Its prior is the lensed spectra, as the recipe's filter has them."""
    letters, signal = seen.letters.lower(), recipe.filter_signal
    names = [name for name in ("tt", "te", "ee", "bb") if set(name) <= set(letters)]
    lensed = Spectra(**{n: signal[letters.index(n[0]), letters.index(n[1])] for n in names})
    return SkyModel(seen, lensed, seen.lmax, 2 * seen.lmax + lmax_potential, None)


@frugal_jit()
def unlensed_filter(wiener: Filter, data: Array, start: Array | None, stop: Stop) -> Filtered:
    return wiener.solve_differentiably(None, data, start, stop, True)


def filter_data(wiener: Filter, data: Array, stop: Stop) -> tuple[Filtered, Residuals]:
    found = unlensed_filter(wiener, data, None, stop)
    return found, jax.jit(residuals_of)(wiener.model, data, found.weighted)


def filter_and_diagnose(wiener: Filter, data: Array, stop: Stop) -> Filtered:
    found = unlensed_filter(wiener, data, None, stop)
    if checks.is_concrete(found.weighted) and found.converged:
        warn_of_misfit(wiener.model, data, found.weighted)
    return found


def warn_of_misfit(model: SkyModel, data: Array, weighted: Array) -> None:
    diagnose(model.likelihood, jax.jit(residuals_of)(model, data, weighted), True)


@jax.jit
def filtered_fields(model: SkyModel, weighted: Array) -> Array:
    return model.likelihood.back_project(weighted)


class Estimator(NamedTuple):
    """Its programs are separate, which bounds their memory."""

    filters: Sequence[Filter]  # one for each leg
    recipe: Recipe
    prior: Array  # (potentials, L)

    @property
    def models(self) -> list[SkyModel]:
        return [wiener.model for wiener in self.filters]

    def estimate(
        self, solutions: Sequence[Filtered], keys: Array, stop: Stop
    ) -> tuple[Normalized, Array]:
        """From each leg's filtered data. Also whether all filters converged."""
        mean_field, converged = self.mean_field(keys, stop)
        legs = zip(self.models, solutions, strict=True)
        fields = [filtered_fields(model, found.weighted) for model, found in legs]
        for found in solutions:
            converged &= found.converged
        return self.normalized(self.scores(fields) - mean_field), converged

    def scores(self, fields: Sequence[Array]) -> Array:
        return _scores(self.models[0], self.recipe, self.prior, fields)

    def normalized(self, scores: Array) -> Normalized:
        return jax.jit(normalize)(self.models, self.recipe, self.prior, scores)

    def mean_field(self, keys: Array, stop: Stop) -> tuple[Array | float, Array]:
        """That of the scores, and whether its filters converged."""
        total: Array | float = 0.0
        converged, last, first = jnp.array(True), self.filters[-1], self.filters[0]
        for key in keys:
            fields = []
            for wiener, data in zip(
                (last, first), _probe_data(self.models, self.recipe, key), strict=False
            ):
                found = unlensed_filter(wiener, data, None, stop)
                fields.append(filtered_fields(wiener.model, found.weighted))
                converged &= found.converged
            probe = probe_scores(self.models, self.recipe, self.prior, key, fields)
            total += probe / len(keys)
        return total, converged


@jax.jit
def _scores(model: SkyModel, recipe: Recipe, prior: Array, fields: Sequence[Array]) -> Array:
    stacked = jnp.concatenate(fields)
    return scores(model, recipe.forms(len(fields)), [(stacked, stacked)], prior)


@jax.jit
def _probe_data(models: Sequence[SkyModel], recipe: Recipe, key: Array) -> list[Array]:
    skies = probe_skies(models[0], recipe, key, len(models))
    legs = zip((models[-1], models[0]), skies, strict=False)
    return [model.likelihood.observe(sky) for model, sky in legs]
