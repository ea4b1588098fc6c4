"""From the powers of the data and the simulations to bandpowers.

With S the binned power less its realization-dependent N0, and J its derivative in the spectrum C,

    S(data) - mean[S(simulation) - J (C_drawn - C_fiducial)] + J C_fiducial

has the mean J C. That holds at the fiducial whatever the theory misses: the mask's edge, the mean
field's scatter, biases of higher order. Simulations also measure the scale of J and of N0.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlens._bandpowers.covariance import (
    OF_OTHERS,
    OF_THE_MODEL,
    CovarianceModel,
    amplitude_fit,
    counted_modes,
    effective_power,
    error_of_the_mean,
    symmetric,
    with_scatter,
)
from jaxlens._bandpowers.pipeline import Pipeline
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._bandpowers.scales import TRUST, Scales, Simulated
from jaxlens._bandpowers.statistic import Powers
from jaxlens._bandpowers.theory import Theory


class Calibration:
    def __init__(self, pipeline: Pipeline, simulated: Simulated, scales: Scales):
        self._pipeline, self._simulated, self.scales = pipeline, simulated, scales
        theory, (power, bias, *noises) = pipeline.theory, simulated.powers
        self._trust = OF_THE_MODEL if pipeline.options.trusts_model else OF_OTHERS
        mean = effective_power(power.mean(0), np.mean(noises, 1), pipeline.parts.splits)
        debiased = power - (scales.bias @ (theory.binning > 0)) * bias
        self._relative = counted_modes(
            pipeline.statistic.footprint, theory, mean, debiased, self._trust
        )

    def bandpowers(self, data: Powers) -> Bandpowers:
        pipeline, theory, simulated = self._pipeline, self._pipeline.theory, self._simulated
        bias_scale, bias_scale_variance, scale, scale_variance, lensed_n0 = self.scales
        measured, splits = Powers(*(np.array(data) @ theory.binning.T)), pipeline.parts.splits
        power, bias, *noises = np.array(simulated.powers) @ theory.binning.T
        debiased, fiducial, mean_power = (
            power - bias_scale * bias,
            theory.convergence,
            power.mean(0),
        )
        slopes = scale[:, None] * np.array([theory.slope, theory.n1_slope[1]])
        controlled = debiased - np.einsum("pbl,sl->spb", slopes, simulated.drawn - fiducial)
        excess = measured.power - bias_scale * measured.bias - controlled.mean(0)

        of_lensing, mean_bias = slopes @ fiducial, bias_scale * bias.mean(0)
        lensed_noise = lensed_n0 + scale * theory.n1[0]
        model = CovarianceModel(
            theory, self._relative, of_lensing, lensed_noise.sum() / mean_bias[0].sum()
        )
        sky = mean_power + bias_scale * measured.bias - mean_bias
        total = effective_power(sky, bias_scale * np.array(measured[2:]), splits)
        # The covariance follows the amplitude, as far as the data measure that.
        fit, variance = amplitude_fit(model.analytic(total)[0], of_lensing[0])
        likely = max(1 + float(fit @ excess[0]) / (1 + variance / TRUST**2), 0)
        covariance = model.analytic(total, likely)
        theirs = model.analytic(
            effective_power(mean_power, bias_scale * np.mean(noises, 1), splits)
        )
        # The curl has no signal. What moves it is its noise.
        for row, direction in enumerate([of_lensing[0], mean_power[1]]):
            covariance[row] = with_scatter(
                covariance[row], theirs[row], debiased[:, row], direction, self._trust
            )
            covariance[row] += error_of_the_mean(controlled[:, row], covariance[row])
        # The scales' own errors multiply what the data differ from the simulations by.
        from_scales = bias_scale_variance * (measured.bias - bias.mean(0)) ** 2
        from_scales[0] += scale_variance * ((likely - 1) * of_lensing[0] / scale) ** 2
        covariance += from_scales[:, None] * np.eye(scale.size)

        # A search's last Newton step changes the power by about as much as is still missing. Rows
        # from before version 4 of the checkpoint have 0 in place of that change.
        steps = noises[1][noises[1].any((1, 2))]
        if pipeline.statistic.tolerance is not None and len(steps) and measured.noise.any():
            unfinished = fit @ (measured.noise - steps.mean(0))[0]
            covariance[0] += unfinished**2 * np.outer(of_lensing[0], of_lensing[0])

        # From here on, a flat spectrum of the convergence gives its own value.
        norm = scale * theory.signal.sum(-1)
        excess, of_lensing, slope = excess / norm, of_lensing / norm, slopes[0] / norm[0][:, None]
        covariance /= norm[:, :, None] * norm[:, None]
        signal = scale * (theory.signal[0] @ fiducial) / norm[0]
        # N1 is subtracted at the fitted amplitude, which is linear in the data: one matrix does it.
        fit = amplitude_fit(covariance[0], of_lensing[0])[0]
        amplitude = 1 + fit @ excess[0]
        subtract = np.eye(signal.size) - np.outer(of_lensing[0] - signal, fit)
        values = subtract @ (excess[0] + of_lensing[0])

        n0, n1 = (bias_scale * measured.bias / norm)[0], amplitude * scale * theory.n1[0] / norm[0]
        by_cmb = subtract * of_lensing[0] / signal[:, None]
        return Bandpowers(
            **described(theory, pipeline.options.edges, subtract @ slope),
            values=values,
            covariance=symmetric(subtract @ covariance[0] @ subtract.T),
            n0=n0,
            n1=n1,
            correction=measured.power[0] / norm[0] - n0 - n1 - values,
            curl=excess[1] - (amplitude - 1) * of_lensing[1],
            curl_covariance=symmetric(covariance[1]),
            _slopes={n: by_cmb @ rows for n, rows in theory.response_slopes.items() if n != "pp"},
            estimator=pipeline.options.estimator,
            simulations=len(controlled),
        )


def described(theory: Theory, edges: np.ndarray, window: np.ndarray) -> dict[str, Any]:
    """What `Bandpowers` say of their bins."""
    last, spectra = (
        theory.binning.shape[-1] - 1,
        jax.tree.map(lambda cl: np.asarray(cl, float), theory.fiducial),
    )
    return {
        "edges": edges,
        "multipoles": _centres(theory),
        "window": _folded(window, theory.convergence, last),
        "fiducial": dataclasses.replace(spectra, pp=spectra.pp[: last + 1]),
    }


def _centres(theory: Theory) -> np.ndarray:
    inside = theory.binning > 0
    weights = inside * theory.signal[0][:, : inside.shape[-1]]
    return weights @ np.arange(inside.shape[-1]) / weights.sum(-1)


def _folded(window: np.ndarray, fiducial: np.ndarray, last: int) -> np.ndarray:
    """Up to `last`. The spectrum beyond is taken to scale as its last octave does."""
    ell = np.arange(last + 1)
    end = np.flatnonzero(fiducial[: last + 1])[-1]
    octave = (2 * ell + 1) * (ell > end // 2)
    beyond = window[:, last + 1 :] @ fiducial[last + 1 :]
    return window[:, : last + 1] + np.outer(beyond, octave / (octave @ fiducial[: last + 1]))
