"""From the powers of the data and the simulations to bandpowers.

With S the binned power less its realization-dependent N0, and J its derivative in the spectrum C,

    S(data) - mean[S(simulation) - J (C_drawn - C_fiducial)] + J C_fiducial

has the mean J C. That holds at the fiducial whatever the theory misses: the mask's edge, the mean
field's scatter, biases of higher order. Paired simulations measure the scale of J and of N0.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxlens._bandpowers import skies
from jaxlens._bandpowers.covariance import CovarianceModel, amplitude_fit, effective_power
from jaxlens._bandpowers.footprint import convergence_factor
from jaxlens._bandpowers.result import Bandpowers
from jaxlens._bandpowers.statistic import Powers
from jaxlens._bandpowers.theory import Theory

_TRUST = 0.2  # how far the theory's scale may be off, which counts where a pair says little


def bandpowers(
    theory: Theory,
    data: Powers,
    simulations: Sequence[tuple[Powers, np.ndarray]],
    *,
    edges: np.ndarray,
    splits: int,
    estimator: str,
) -> Bandpowers:
    """`simulations` are in the order of `skies`, each with the convergence's spectrum as drawn."""
    measured = Powers(*(np.array(data) @ theory.binning.T))
    power, bias, *_ = (
        np.array([powers for powers, _ in simulations]).swapaxes(0, 1) @ theory.binning.T
    )
    drawn, fiducial = np.array([cl for _, cl in simulations]), theory.convergence
    order = skies.skies(len(simulations) - len(skies.PAIRED))
    plain = slice(len(skies.PAIRED), None)

    def change(values: np.ndarray, sky: skies.Sky) -> np.ndarray:
        return (values[order.index(sky)] - values[order.index(skies.Sky(sky.seed))]) / skies.STEP

    def by_amplitude(values: np.ndarray) -> np.ndarray:
        return (change(values, skies.MORE_LENSING) - change(values, skies.LESS_LENSING)) / 2

    modes = 2 / np.diagonal(theory.relative_covariance, axis1=1, axis2=2)
    mean_power = power[plain].mean(0)
    by_noise, bias_by_noise = change(power, skies.MORE_NOISE), change(bias, skies.MORE_NOISE)
    bias_scale, bias_scale_variance = _ratio(by_noise, bias_by_noise, mean_power, modes)
    debiased = power - bias_scale * bias

    # The potential's spectrum also changes the response, through the gradient-lensed spectra.
    response_slope = theory.response_slopes["pp"] / np.maximum(
        convergence_factor(fiducial.size - 1), 1
    )
    slope = theory.signal[0] + theory.n1_slope[0]
    slope += 2 * (slope @ fiducial)[:, None] * response_slope
    predicted = slope @ by_amplitude(drawn)
    scale, scale_variance = _ratio(
        by_amplitude(debiased)[0], predicted, mean_power[0], 2 * modes[0]
    )
    slopes = scale[:, None] * np.array([slope, theory.n1_slope[1]])
    controlled = debiased[plain] - np.einsum("pbl,sl->spb", slopes, drawn[plain] - fiducial)
    excess = measured.power - bias_scale * measured.bias - controlled.mean(0)

    of_lensing, mean_bias = slopes @ fiducial, bias_scale * bias[plain].mean(0)
    lensed_noise = (bias_scale * by_amplitude(bias))[0] + scale * theory.n1[0]
    model = CovarianceModel(theory, of_lensing, lensed_noise.sum() / mean_bias[0].sum())
    sky = mean_power + bias_scale * measured.bias - mean_bias
    total = effective_power(sky, bias_scale * np.array(measured[2:]), splits)
    # The covariance follows the amplitude, as far as the data measure that.
    fit, variance = amplitude_fit(model.analytic(total)[0], of_lensing[0])
    likely = max(1 + float(fit @ excess[0]) / (1 + variance / _TRUST**2), 0)
    covariance = model.with_simulations(total, likely, mean_power, debiased[plain], controlled)
    # The scales' own errors multiply what the data differ from the simulations by.
    from_scales = bias_scale_variance * (measured.bias - bias[plain].mean(0)) ** 2
    from_scales[0] += scale_variance * ((likely - 1) * of_lensing[0] / scale) ** 2
    covariance += from_scales[:, None] * np.eye(scale.size)

    # From here on, a flat spectrum of the convergence gives its own value.
    norm = scale * theory.signal.sum(-1)
    excess, of_lensing, slope = excess / norm, of_lensing / norm, slopes[0] / norm[0][:, None]
    covariance /= norm[:, :, None] * norm[:, None]
    signal = scale * (theory.signal[0] @ fiducial) / norm[0]
    # N1 is subtracted at the fitted amplitude, which is linear in the data, so one matrix does it.
    fit = amplitude_fit(covariance[0], of_lensing[0])[0]
    amplitude = 1 + fit @ excess[0]
    subtract = np.eye(signal.size) - np.outer(of_lensing[0] - signal, fit)
    values = subtract @ (excess[0] + of_lensing[0])

    n0, n1 = (bias_scale * measured.bias / norm)[0], amplitude * scale * theory.n1[0] / norm[0]
    last = theory.binning.shape[-1] - 1
    spectra = jax.tree.map(lambda cl: np.asarray(cl, float), theory.fiducial)
    by_cmb = subtract * of_lensing[0] / signal[:, None]
    return Bandpowers(
        edges=edges,
        multipoles=_centres(theory),
        values=values,
        covariance=_symmetric(subtract @ covariance[0] @ subtract.T),
        window=_folded(subtract @ slope, fiducial, last),
        n0=n0,
        n1=n1,
        correction=measured.power[0] / norm[0] - n0 - n1 - values,
        curl=excess[1] - (amplitude - 1) * of_lensing[1],
        curl_covariance=_symmetric(covariance[1]),
        fiducial=dataclasses.replace(spectra, pp=spectra.pp[: last + 1]),
        _slopes={n: by_cmb @ rows for n, rows in theory.response_slopes.items() if n != "pp"},
        estimator=estimator,
        simulations=len(controlled),
    )


def _ratio(
    measured: np.ndarray, predicted: np.ndarray, power: np.ndarray, modes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a pair's change of the power to the theory's, by bin, and the variance of that.

    The change is that of a part of the field, times the whole. So it has the variance
    part (power + part) / modes, and a noisy bin leans on the others, as all of them do on 1.
    """
    part = np.abs(predicted)
    weights, prior = modes / (power + part), _TRUST**-2
    evidence, information = weights * measured * np.sign(predicted), weights * part
    overall = (evidence.sum(-1) + prior) / (information.sum(-1) + prior)
    variance = 1 / (information + prior)
    return (evidence + prior * np.expand_dims(overall, -1)) * variance, variance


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


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
