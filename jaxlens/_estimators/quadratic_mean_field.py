"""The mean field of any quadratic estimator, from the probes of `mean_field.py`.

A leg filters a sky s to K s, with K = G^T Sigma^-1 G. If the filter's prior S is the sky's, one leg
has the covariance K, noise included, and the probe gives that as the mean of (K s) (S^-1 s)^T. What
remains is K_1 D K_2: for two legs with independent noise D is the sky's covariance, and for one it
is the part of that which the filter leaves out.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlens import alm as alms
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._estimators.frugal_jit import frugal_jit
from jaxlens._estimators.mean_field import control_within_footprint, exchanged_share, white_probe
from jaxlens._estimators.scores import scores
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.recipe import Recipe


def probe_skies(model: SkyModel, recipe: Recipe, key: Array, legs: int) -> list[Array]:
    """s, for the last leg to filter, and if there is a remainder D S^-1 s, for the first."""
    sky = model.with_every_row(matrices.apply(model.root, white_probe(model, key)))
    if legs == 1 and not {"TE", "TB"} & set(recipe.pairs or ()):
        return [sky]
    remainder = recipe.signal - recipe.filter_signal if legs == 1 else recipe.signal
    return [sky, matrices.apply(remainder, _inverse_probe(model, key))]


def _inverse_probe(model: SkyModel, key: Array) -> Array:
    whiten = matrices.transpose(matrices.invert_lower(model.root))
    return model.with_every_row(matrices.apply(whiten, white_probe(model, key)))


def probe_scores(
    models: Sequence[SkyModel], recipe: Recipe, prior: Array, key: Array, filtered: Sequence[Array]
) -> Array:
    """One probe's estimate, from its filtered `probe_skies`.

    It and its control share one program, so that their memory does not add up.
    """
    model, has_sources = models[0], recipe.profile is not None
    arguments = model, recipe, prior, key
    control = _scores(*arguments, _isotropic(models, recipe, key), len(models), has_sources)
    control = _within_footprint(model.likelihood, control)
    return _scores(*arguments, filtered, len(models), False) - control


@frugal_jit(static_argnums=(5, 6))
def _scores(
    model: SkyModel,
    recipe: Recipe,
    prior: Array,
    key: Array,
    fields: Sequence[Array],
    legs: int,
    without_monopole: bool,
) -> Array:
    parts = []
    if legs == 1:
        inverse, half = _inverse_probe(model, key), model.with_every_row(exchanged_share(model))
        plain = alms.scale(fields[0], 1 - half), alms.scale(inverse, half)
        pairs = list(zip(plain, (inverse, fields[0]), strict=True))
        parts.append(scores(model, recipe.forms(), pairs, prior, without_monopole))
    if len(fields) == 2:
        both = jnp.concatenate([fields[1], fields[0]])
        parts.append(scores(model, recipe.forms(2), [(both, both)], prior, without_monopole))
    return jnp.stack(parts).sum(0)


@jax.jit
def _isotropic(models: Sequence[SkyModel], recipe: Recipe, key: Array) -> list[Array]:
    skies = probe_skies(models[0], recipe, key, len(models))
    return [
        matrices.apply(recipe.filters([leg.likelihood.mean_weight()]), sky)
        for leg, sky in zip((models[-1], models[0]), skies, strict=False)
    ]


@jax.jit
def _within_footprint(seen: Likelihood, control: Array) -> Array:
    lensing, *sources = control
    return jnp.stack(
        [control_within_footprint(seen, lensing), *map(seen.within_footprint, sources)]
    )
