"""A template of the lensing B modes, in which no mode follows the data's B in that same mode.

A potential that was fitted to B also fits its noise, and any primordial B. Its template t then
holds the share h of each observed mode, and subtracting it would lower B even with no lensing. As
for any linear smoother, the template that would be found without that one mode is

    t - a_l y,    a_l = (dt / dB) / (dy / dB),

where y is the inverse-variance filtered residual of B. Both derivatives come from adding a random
field to the data's B, and estimating everything again.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import control, plausibility
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.powers import power
from jaxlens._consistency.vetting import mismatch_below_lmin
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.model import SkyModel
from jaxlens._data.observation import arrays_of, with_every_multipole
from jaxlens._data.simulator import sky_reach
from jaxlens._estimators.maximum import maximum
from jaxlens._estimators.posterior import Posterior, warn_unless_converged
from jaxlens._estimators.setup import Setup
from jaxlens._filters.wiener import Filter, Filtered
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.distorted import sky_covariance
from jaxlens._spectra.smoothing import smooth_ratio

_STREAM = 2**31 - 5
_MODES, _MOST_DRAWS = 1e5, 3  # on the data's rings, in all draws: h is then good to about 0.005
_STRENGTH = 0.5  # of those, over the noise. More would make the posterior rougher than it is
_WIDTH = 0.2  # of lmax, within which a_l follows the lensed B modes' spectrum

# From a change of the data to that of the potentials.
Refit = Callable[[Array], Array]


def filtered_at(wiener: Filter, data: Array, potentials: Array, stop: Stop) -> Filtered:
    found = _filtered_at(wiener, data, potentials, stop, control.is_eager(wiener, data, potentials))
    warn_unless_converged(found.converged, stop.limit)
    return found


@frugal_jit(outgrows_arguments=True, static_argnums=4)
def _filtered_at(
    wiener: Filter, data: Array, potentials: Array, stop: Stop, is_constant: bool
) -> Filtered:
    solve = wiener.solve if is_constant else wiener.solve_differentiably
    return solve(
        wiener.model.remapping.lensing(potentials, with_areas=True), data, None, stop, True
    )


@frugal_jit()
def lensed_b(model: SkyModel, sky: Array, potentials: Array) -> Array:
    """Of the sky's E modes."""
    model = model.on_every_ring()
    e_modes = sky * jnp.array([[letter == "E"] for letter in model.letters])
    return model.lens(e_modes, model.remapping.lensing(potentials))[-1]


@frugal_jit()
def filtered_b(likelihood: Likelihood, weighted: Array) -> Array:
    return likelihood.back_project(weighted)[-1]


@frugal_jit()
def observed_b(likelihood: Likelihood, alm: Array) -> Array:
    rows = jnp.zeros((len(likelihood.letters), alms.size(likelihood.lmax)), alm.dtype)
    return likelihood.observe(rows.at[-1].set(alms.resize(alm, likelihood.lmax)))


def random_signs(key: Array, draw: Any, like: Array) -> Array:
    """Coefficients of exactly unit power, as far as the spectrum `like` goes."""
    key = jax.random.fold_in(jax.random.fold_in(key, _STREAM), draw)
    return alms.from_real(jax.random.rademacher(key, (like.size**2,)).astype(like.dtype))


@frugal_jit()
def gradient_at(posterior: Posterior, potentials: Array, found: Filtered) -> Array:
    return posterior._energy_and_gradient(potentials, found)[1]


class Fit(NamedTuple):
    template: Array
    residual: Array  # y
    sky: Array


class BTemplates:
    """For given potentials. `posterior` is theirs, and `whole` has all multipoles of E and B."""

    def __init__(self, setup: Setup, potentials: Array, posterior: Posterior | None = None):
        self._setup, self.potentials = setup, potentials
        self.posterior = posterior or setup.posterior()
        if cause := mismatch_below_lmin(setup.obs, setup.spectra, setup.chain):
            plausibility.warn(
                f"{cause}, so delensing leaves out E and B below lmin. To use them, state any "
                "filter in the beam, and any contamination as correlated_noise."
            )
        obs, self.whole = with_every_multipole(setup.obs, "EB", bool(cause)), self.posterior
        bands = ([array.used_multipoles for array in arrays_of(x)] for x in (obs, setup.obs))
        if next(bands) != next(bands):
            reach = sky_reach(setup.obs, setup.spectra, setup.lmax_unlensed)
            self.whole = dataclasses.replace(setup, obs=obs, lmax_unlensed=reach).posterior()
        self.likelihood = likelihood = self.whole._model.likelihood
        self.stop = Stop(min(setup.limits.tolerance, 0.1) / 10, setup.limits.iterations)
        self.fit = self.fitted(self.whole._data, potentials)
        # Whether the posterior uses each l of B.
        self.is_used = matrices.fit(self.posterior._model.likelihood.beam[-1], likelihood.lmax) != 0
        lensing_alone = dataclasses.replace(setup.spectra, bb=None)
        sky = likelihood.letters, likelihood.lmax, likelihood.beam.dtype
        self._shape = sky_covariance(lensing_alone, setup.chain, *sky)[-1, -1]

    def fitted(self, data: Array, potentials: Array) -> Fit:
        found = filtered_at(self.whole._filter, data, potentials, self.stop)
        template = lensed_b(self.whole._model, found.sky, potentials)
        return Fit(template, filtered_b(self.likelihood, found.weighted), found.sky)

    def drawn(self, draw: Any) -> tuple[Array, Array]:
        """Random B modes, and what they are under the inverse of their spectrum."""
        weight = self.likelihood.mean_weight()[-1]
        signs = random_signs(self._setup.key, draw, weight)
        return alms.scale(signs, _STRENGTH * power(weight, -0.5)), alms.scale(
            signs, power(weight, 0.5)
        )

    def smoothed(self, numerator: Array, denominator: Array, where: Array) -> Array:
        """Their ratio, as a smooth multiple of the lensed B modes' spectrum. It is 0 elsewhere."""
        ell = jnp.arange(where.size, dtype=numerator.dtype)
        weights, places = (
            (2 * ell + 1) * where,
            ell / (_WIDTH * self.posterior._model.likelihood.lmax),
        )
        ratio = smooth_ratio(weights * numerator, weights * denominator * self._shape, places)
        return where * self._shape * ratio

    def moved_maximum(self, posterior: Posterior) -> Refit:
        """What else decided the potentials, such as their mean field, stays as it is."""
        potentials = self.potentials
        found = filtered_at(posterior._filter, posterior._data, potentials, self.stop)
        held = posterior._tilted(-gradient_at(posterior, potentials, found))
        limits = self._setup.limits._replace(tolerance=_STRENGTH * self._setup.limits.tolerance)
        near = potentials, found.weighted
        return lambda change: (
            maximum(held._with_data(held._data + change), limits, near=near) - potentials
        )

    def of_the_maximum(self) -> Array:
        return self.template(self.moved_maximum(self.posterior), self.is_used)

    def template(self, refit: Refit | None, is_fitted: Array) -> Array:
        """`is_fitted` says by l which B modes the potentials follow. The E modes follow all."""
        modes = self._setup.obs.lmax**2 * self.likelihood.share_of_rings()
        count = min(math.ceil(_MODES / modes), _MOST_DRAWS)

        def add(sums: Array, draw: Array) -> Array:
            field, dual = self.drawn(draw)
            moved = self.potentials
            if refit is not None:
                moved += refit(
                    observed_b(self.likelihood, alms.scale(field, is_fitted.astype(sums.dtype)))
                )
            fit = self.fitted(self.whole._data + observed_b(self.likelihood, field), moved)
            changes = jnp.stack(
                [fit.template - self.fit.template, fit.residual - self.fit.residual]
            )
            return sums + alms.spectrum(changes, dual)

        sums = control.fold(
            add, jnp.zeros((2, is_fitted.size), self._shape.dtype), np.arange(count)
        )
        fitted, others = (self.smoothed(sums[0], sums[1], x) for x in (is_fitted, ~is_fitted))
        return self.fit.template - alms.scale(self.fit.residual, fitted + others)
