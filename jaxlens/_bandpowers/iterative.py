"""The power of the most probable potential (Legrand & Carron 2022).

Near its maximum the posterior is that of a quadratic estimator on delensed fields, so the MAP is
f g, with g that estimator's score and 1 / f = 1 / C + H. Its N0 comes from the spectra of the
delensed, filtered data. Unlike a quadratic estimator's normalization, the likelihood's curvature H
follows those spectra too, which changes the power P by -2 f P dH.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._bandpowers.statistic import Measurement, Powers, Statistic
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.precision import in_precision
from jaxlens._data.spins import by_spin
from jaxlens._estimators.posterior import Posterior
from jaxlens._estimators.search import TOLERANCE, Search
from jaxlens._operations.lensing import lens_alm_adjoint
from jaxlens._solvers.conjugate_gradients import Stop
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.fisher import response_matrix
from jaxlens._spectra.forecast import band_limited, forecast
from jaxlens._spectra.isotropic_qe import IsotropicQE
from jaxlens._spectra.lensed import lensed_spectra
from jaxlens._spectra.spectra import Spectra, checked_spectrum, covariance, observed_spectra

_FILTER_TOLERANCE = 0.005  # of the last gradient
# Where the noise is above this share of the power, a change of that power is taken for the noise's,
# and dH is undone. Elsewhere the MAP is right to follow the sky, which spares it cosmic variance.
_NOISE_MATTERS = 0.05
# A search that stops at the gradient d misses about d / 8 of the power, in all bins alike. That
# jumps with the number of steps: simulations remove its mean, and the rest is an error. The last
# Newton step is isotropic, so on masked or uneven data the power is off by as much as d / 4.
_POWER_PER_DISTANCE, _POWER_PER_DISTANCE_IF_UNEVEN = 1 / 8, 1 / 4


class MapStatistic(Statistic):
    def __init__(
        self,
        posterior: Posterior,
        binned: slice,
        key: Array,
        steps: int,
        limit: int,
        tolerance: float | None,
        diagnoses: bool,
    ):
        self._steps = steps
        model, spectra, self._limit = posterior._model, posterior._spectra, limit
        likelihood, prior = model.likelihood, posterior._prior.spectra
        lmax_unlensed, lmax_potential = posterior.lmax_unlensed, posterior.lmax_potential
        self._is_uneven = not likelihood.is_isotropic()

        unlensed, weight = (
            observed_spectra(spectra, likelihood.letters, lmax_unlensed),
            likelihood.mean_weight(),
        )
        pp = checked_spectrum(spectra, "pp")
        modelled = band_limited(
            dataclasses.replace(unlensed, pp=pp), likelihood.lmax, lmax_unlensed
        )
        survey: dict[str, Any] = {"beam": jnp.sqrt(weight), "noise": 1.0}
        delensed = forecast(
            modelled, likelihood.letters, lmax_potential=lmax_potential, **survey
        ).delensed
        signal = covariance(
            delensed, dict.fromkeys(likelihood.letters, likelihood.lmax), prior.dtype
        )
        qe = IsotropicQE(signal, model.covariance(), None, likelihood.letters, None)
        super().__init__([model], qe, prior[0], binned)
        remaining = jnp.concatenate([delensed.pp, pp[delensed.pp.size : lmax_potential + 1]])
        self._remaining = dataclasses.replace(modelled, pp=remaining)
        noise_share = 1 / (1 + matrices.diagonal(signal) * weight)
        root = noise_share / jnp.hypot(noise_share, _NOISE_MATTERS)
        self._due_to_noise = root * root[:, None]
        self.tolerance = tolerance = tolerance or self._tolerance_for(binned)
        search = Search(posterior, key=key, tolerance=tolerance, max_iterations=limit)
        # The power that a search misses follows its gradient, however flat the posterior is.
        flattest = jnp.ones_like(search._problem.flattest)
        self._search = search._on(search._problem._replace(flattest=flattest))
        self._posterior, self._start = posterior, self._search._start(diagnoses)
        self._start.share_mean_field()

    def _tolerance_for(self, binned: slice) -> float:
        """At which the power that is missed stays below the amplitude's error."""
        modes = self.footprint.fraction * (np.arange(self.gain.shape[-1]) + 0.5)
        significance = np.sqrt((modes * self.gain[0] ** 2)[binned].sum())
        share = _POWER_PER_DISTANCE_IF_UNEVEN if self._is_uneven else _POWER_PER_DISTANCE
        return float(1 / max(1 / TOLERANCE, share * significance))

    def measure(self, data: Sequence[Array]) -> Measurement | None:
        problem = self._search._problem
        rounded = in_precision(data[0], problem.scale.dtype)
        problem = problem._replace(posterior=problem.posterior._with_data(rounded))
        search = self._search._on(problem)
        states = [search._state_at(self._start.estimate(problem.data, True))]
        state = search._run(states, self._steps)
        if not state.converged:
            return None
        stop = Stop(_FILTER_TOLERANCE, self._limit)
        near = state.as_given((state.potentials, state.memory, state.mean_field))
        before = self._power(self._convergence(near[0]))
        arguments = self._posterior._with_data(data[0]), *near, self._real(self.factors), stop
        del state, near
        estimate, fields, converged = _at_the_maximum(*arguments)
        if not converged:
            return None
        estimate, spectra = self._convergence(estimate), self.spectra(fields)
        measured, bias = self._power(estimate), self.n0(spectra)
        curvature = self._curvature(self._due_to_noise * (spectra - self.filters))
        bias[0] -= 2 * self.factors[0] * np.asarray(curvature) * measured[0]
        return Measurement(
            Powers(measured, bias, 0 * bias, (measured - before) * [[1], [0]]), estimate
        )

    def _curvature(self, change: Array) -> Array:
        return _curvature(self.qe, self.filters, self.normalization.mix, self._remaining, change)

    def response_for(self, spectra: Spectra) -> Array:
        qe, filters = self.qe, self.filters
        sky = response_matrix(spectra, qe.letters, filters.shape[-1] - 1, filters.dtype)
        change = (1 - self._due_to_noise) * matrices.product(filters, sky - qe.response, filters)
        return qe.response_to(sky, filters, self.normalization.mix)[0] - self._curvature(change)

    def unremoved(self) -> np.ndarray:
        return 1 - self.gain[0]


@frugal_jit(outgrows_arguments=True)
def _at_the_maximum(
    posterior: Posterior, near: Array, memory: Array, mean_field: Array, factors: Array, stop: Stop
) -> tuple[Array, Array, Array]:
    """The MAP with the curl's filtered score, the delensed filtered fields, and their convergence.

    A search stops a few percent short in power, so one isotropic Newton step finishes it.
    """
    model, likelihood = posterior._model, posterior._model.likelihood
    lensing = model.remapping.lensing(near, with_areas=True)
    found = posterior._filter.solve(lensing, posterior._data, memory, stop, True)
    filtered, with_curl = likelihood.back_project(found.weighted), jnp.pad(near, [(0, 1), (0, 0)])
    gradient = posterior._energy_and_gradient(with_curl, found)[1].at[:1].add(mean_field)

    def delens(field: Array, spin: int) -> Array:
        d = lensing.deflection
        return lens_alm_adjoint(field, d, lmax=likelihood.lmax, spin=spin, epsilon=model.epsilon)

    fields = by_spin(delens, filtered, likelihood.letters)
    return with_curl - alms.scale(gradient, factors), fields, found.converged


@frugal_jit()
def _curvature(
    qe: IsotropicQE, filters: Array, mix: Array, remaining: Spectra, change: Array
) -> Array:
    """dH by L, for this change of the filtered fields' spectra.

    With primes for derivatives in one mode, H holds y Sigma' Sigma^-1 Sigma' y - y Sigma'' y / 2.
    The first changes as the score's variance does. In the second, the mean of Sigma'' / 2 is the
    derivative of the lensed spectra in that mode's variance.
    """
    lmax, lmax_potential = change.shape[-1] - 1, mix.shape[-1] - 1
    variance = jax.jvp(lambda spectra: qe.variance(spectra, mix)[0], (filters,), (change,))[1]

    def overlap(pp: Array) -> Array:
        lensed = lensed_spectra(dataclasses.replace(remaining, pp=pp), lmax=lmax)
        matrix = response_matrix(lensed, qe.letters, lmax, change.dtype)
        return jnp.sum((matrix * change).sum((0, 1)) * (2 * jnp.arange(lmax + 1) + 1))

    by_variance = jax.grad(overlap)(remaining.pp)[: lmax_potential + 1]
    return variance - by_variance / (2 * jnp.arange(lmax_potential + 1) + 1)
