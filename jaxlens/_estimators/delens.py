"""The one call from an observation and a potential to delensed B modes."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks, control
from jaxlens._base.powers import power
from jaxlens._consistency.vetting import vet
from jaxlens._data.cropping import Crop
from jaxlens._data.likelihoods import sharing_cut_fits
from jaxlens._data.observation import Observation, checked_observation, modelled_to
from jaxlens._estimators import own_mean_field
from jaxlens._estimators.band_limits import usual_band_limit
from jaxlens._estimators.maximum import Limits
from jaxlens._estimators.mean_field import mean_field_keys
from jaxlens._estimators.posterior import (
    MAX_ITERATIONS,
    Posterior,
    warn_unless_converged,
)
from jaxlens._estimators.prior import Prior
from jaxlens._estimators.provenance import template_of_any
from jaxlens._estimators.quadratic_estimate import QuadraticEstimate
from jaxlens._estimators.reconstruct import reconstruct, with_given_mean_field
from jaxlens._estimators.result import Reconstruction
from jaxlens._estimators.search import MAX_STEPS, TOLERANCE, checked_tolerance
from jaxlens._estimators.setup import setup_of
from jaxlens._estimators.start import estimator_of
from jaxlens._estimators.template import BTemplates, observed_b, random_signs
from jaxlens._fields.tracers import Tracers
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra.smoothing import log_places, smooth_ratio
from jaxlens._spectra.spectra import Spectra, checked_spectra, checked_spectrum

_MODES, _MOST_DRAWS = 2e4, 16  # up to lmax, in all draws, which scale the spectra to about 1%
_FILTER_TOLERANCE = 3e-3
_LARGEST = 30  # as a factor in the deflection's power


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DelensedB:
    """Made by `delens_b`. Spectra are C_l of the sky from l = 0, with the mask, the beam and the
    stated noise taken out. Bin them, since they scatter. They are 0 where B is not observed.

    Attributes:
        template: `(nalm,)`, the lensing B modes, with no beam. Subtract it from your B modes.
        lensed: The spectrum of B before that.
        residual: The spectrum of B after it.
        noise: What was subtracted from both: the noise, and the E modes that the mask lets in.
        potential: The one that was used.
    """

    template: Array
    lensed: Array
    residual: Array
    noise: Array
    potential: Array


def delens_b(
    obs: Observation,
    spectra: Spectra,
    potential: Any = None,
    *,
    lmax: int | None = None,
    tracers: Tracers | None = None,
    independent: bool = False,
    lmax_unlensed: int | None = None,
    lmax_potential: int | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    mean_field: Any = None,
    key: Array | None = None,
    progress: bool = True,
    epsilon: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    check_data: bool = True,
) -> DelensedB:
    """A template of the lensing B modes from all E modes, and the spectrum of B without it.

    A potential that was reconstructed from these B modes fits their noise too. That is found and
    taken out, so the template removes lensing alone.

    Args:
        obs: Data with polarization. Its `lmin` and `lmax` hold for the potential, and not for the
            template's E modes or for the B modes that are delensed.
        spectra: Unlensed spectra.
        potential: A `Reconstruction`, a `QuadraticEstimate`, or the coefficients of any
            Wiener-filtered potential. By default it is reconstructed here.
        lmax: That of the template and the spectra; by default the data's.
        tracers: Maps of the matter. The potential is then the MAP of the data and the tracers
            together, and a given one only starts the search.
        independent: Whether you know that the potential is independent of these B modes, as one
            from a tracer alone is. That spares the test.
        lmax_unlensed: By default the data's lmax plus a quarter, but at most plus 512.
        lmax_potential: By default that of the given potential, or else `lmax_unlensed`.
        tolerance, max_steps, mean_field, key, progress, epsilon, max_iterations, check_data: As
            for `reconstruct`.
    """
    if checked_observation(obs).fields == "T":
        raise ValueError("obs has no polarization; expected the fields QU or TQU, or EB or TEB.")
    rows = _rows_of(potential)
    if not control.is_eager(obs, spectra, rows, tracers):
        raise TypeError("delens_b cannot be traced. A reconstruction's b_template can.")
    lmax = checks.integer(obs.lmax if lmax is None else lmax, "lmax", 2, obs.lmax)
    lmax_unlensed = usual_band_limit(obs, spectra) if lmax_unlensed is None else lmax_unlensed
    if lmax_potential is None:
        lmax_potential = lmax_unlensed if rows is None else alms.lmax_of(rows)
    if rows is not None:
        rows = _checked_rows(alms.resize(rows, lmax_potential), spectra)
        spectra = spectra if len(rows) > 1 else dataclasses.replace(spectra, oo=None)
    options: dict[str, Any] = {
        "lmax_unlensed": lmax_unlensed,
        "lmax_potential": lmax_potential,
        "epsilon": epsilon,
    }
    steps, limit = (
        checks.integer(max_steps, "max_steps", 1),
        checks.integer(max_iterations, "max_iterations", 1),
    )
    limits = Limits(checked_tolerance(tolerance), steps, limit)
    with sharing_cut_fits():
        if rows is None or tracers is not None:
            start = rows if rows is None or len(rows) > 1 else rows[0]
            options |= {"tolerance": tolerance, "max_steps": steps, "max_iterations": limit}
            options |= {
                "mean_field": mean_field,
                "key": key,
                "progress": progress,
                "check_data": check_data,
            }
            result = reconstruct(obs, spectra, tracers=tracers, start=start, **options)
            setup, rows = result._setup, result._potentials
            templates = BTemplates(setup, rows)
            template = templates.of_the_maximum()
        else:
            own = own_mean_field.own_of(mean_field)
            obs = modelled_to(obs, vet([obs], spectra, check=check_data and not own))
            posterior = Posterior(
                Crop([obs]).observation(obs), spectra, **options, check_data=False
            )
            if isinstance(potential, Reconstruction):
                posterior = _with_tracers_of(potential._setup.prior, posterior)
            checked = key, limit, check_data, progress
            posterior, count = with_given_mean_field(posterior, obs, own or mean_field, *checked)
            keys = mean_field_keys(posterior._model.likelihood, count, key)
            setup = setup_of(obs, posterior, epsilon, limits, len(keys), key)
            rows = posterior._rows(rows if len(rows) > 1 else rows[0])
            templates = BTemplates(setup, rows, posterior)
            if independent:
                template = templates.template(None, jnp.zeros_like(templates.is_used))
            else:
                template = template_of_any(templates, keys)
    lensed, residual, noise = _spectra_of_b(templates.whole, template, lmax, setup.key, limit)
    return DelensedB(
        alms.resize(template, lmax), lensed, residual, noise, setup.chain.names.potential(rows)
    )


def _with_tracers_of(other: Prior, posterior: Posterior) -> Posterior:
    prior = copy.copy(posterior._prior)
    prior.tracers = other.tracers
    return posterior._with_curvature_of(prior)


def _rows_of(potential: Any) -> Array | None:
    if isinstance(potential, Reconstruction):
        potential = [row for row in (potential.potential, potential.curl) if row is not None]
    elif isinstance(potential, QuadraticEstimate):
        potential = [
            row for row in (potential.filtered, potential.filtered_curl) if row is not None
        ]
    if potential is None:
        return None
    rows = jnp.atleast_2d(checks.complex_array(potential, "potential"))
    if rows.shape[:-1] not in ((1,), (2,)):
        raise ValueError(
            f"potential has shape {rows.shape}; expected (nalm,), or (2, nalm) with a curl."
        )
    return rows


def _checked_rows(rows: Array, spectra: Spectra) -> Array:
    if not np.isfinite(rows).all():
        raise ValueError("potential holds NaN or infinity; expected finite coefficients.")
    if len(rows) > 1 and checked_spectra(spectra).oo is None:
        raise ValueError(
            "potential has a curl, and spectra no oo. Give that, or the first row alone."
        )
    ell = np.arange(alms.lmax_of(rows) + 1.0)
    pp, weights = (
        np.asarray(checked_spectrum(spectra, "pp", ell.size - 1)),
        (2 * ell + 1) * ell * (ell + 1),
    )
    if (own := weights @ np.asarray(alms.spectrum(rows[0]))) > _LARGEST * (weights @ pp):
        raise ValueError(
            "potential deflects far more than spectra.pp allows, by "
            f"{math.sqrt(own / (4 * np.pi)):.1g} rad; expected phi_LM after a Wiener filter, such "
            "as a quadratic estimate's .filtered, and not the convergence."
        )
    return rows


def _spectra_of_b(
    whole: Posterior, template: Array, lmax: int, key: Array, limit: int
) -> list[Array]:
    """Before and after, and their noise, from the filter K that takes the lensed sky as Gaussian.

    It keeps E out of B as far as the mask allows. The filtered B has the spectrum K, of which
    K C K is the sky's, and draws of B alone give both.
    """
    estimator, likelihood = estimator_of(whole), whole._model.likelihood
    stop, cl = Stop(_FILTER_TOLERANCE, limit), estimator.qe.signal[-1, -1]
    isotropic = estimator.qe.filters([likelihood.mean_weight()])[-1, -1]

    def filtered(data: Array) -> Array:
        fields, converged = estimator.filtered([data], stop)
        warn_unless_converged(converged, limit)
        return fields[0][-1]

    fraction, sums = float(likelihood.sky_fraction()[-1]), jnp.zeros((2, cl.size), cl.dtype)
    count = int(np.clip(math.ceil(_MODES / (fraction * lmax**2)), 2, _MOST_DRAWS))
    for draw in range(count):
        signs = random_signs(key, _MOST_DRAWS + draw, cl)
        white = alms.scale(
            filtered(observed_b(likelihood, alms.scale(signs, power(cl, 0.5)))), power(cl, 0.5)
        )
        sums += alms.spectrum(jnp.stack([signs, white]), white) / count
    modes, places = (
        2 * np.arange(cl.size) + 1,
        log_places(cl.size, fraction * count).astype(cl.dtype),
    )
    total, of_sky = (
        shape
        * smooth_ratio(
            modes * found * power(shape, -1), modes * (shape != 0).astype(cl.dtype), places
        )
        for found, shape in zip(sums, (isotropic * cl, (isotropic * cl) ** 2), strict=True)
    )
    scale, data = cl * power(of_sky, -1), whole._data
    noise = scale * (total - of_sky)
    both = (filtered(x) for x in (data, data - observed_b(likelihood, template)))
    spectra = [scale * cl * alms.spectrum(field) - noise for field in both]
    return [values[: lmax + 1] for values in (*spectra, noise)]
