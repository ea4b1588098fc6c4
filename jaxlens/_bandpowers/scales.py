"""By how much the theory's N0 and its slope in the spectrum are off, in each bin."""

from typing import NamedTuple

import numpy as np

from jaxlens._bandpowers import skies
from jaxlens._bandpowers.statistic import Powers
from jaxlens._bandpowers.theory import Theory
from jaxlens._data.simulator import Sky
from jaxlens._spectra.smoothing import shrunk_ratios

TRUST = 0.2  # how far the theory's scale may be off, which counts where simulations say little
_OF_THE_SQUARE = 0.1  # how far the power's scale may be from the square of the response's
_ROUGHNESS = np.geomspace(0.004, TRUST, 12)  # by which a bin's response may leave a smooth one
_LEAST_RESPONSE = 0.3


class Simulated(NamedTuple):
    """By simulation and L."""

    powers: Powers
    drawn: np.ndarray  # the spectrum of the convergence


class Scales(NamedTuple):
    bias: np.ndarray  # (2, bins)
    bias_variance: np.ndarray
    signal: np.ndarray  # (bins,)
    signal_variance: np.ndarray
    lensed_n0: np.ndarray  # (bins,): the part of N0 that follows the amplitude


def _modes(theory: Theory) -> np.ndarray:
    return 2 / np.diagonal(theory.relative_covariance, axis1=1, axis2=2)


def scales_of_pairs(theory: Theory, simulated: Simulated) -> Scales:
    """Of the model's simulations, in the order of `skies`."""
    power, bias = (rows @ theory.binning.T for rows in simulated.powers[:2])
    order, modes = skies.skies(len(power) - len(skies.PAIRED)), _modes(theory)

    def change(values: np.ndarray, sky: Sky) -> np.ndarray:
        return (values[order.index(sky)] - values[order.index(Sky(sky.seed))]) / skies.STEP

    def by_amplitude(values: np.ndarray) -> np.ndarray:
        return (change(values, skies.MORE_LENSING) - change(values, skies.LESS_LENSING)) / 2

    mean = power[len(skies.PAIRED) :].mean(0)
    of_bias = _ratio(change(power, skies.MORE_NOISE), change(bias, skies.MORE_NOISE), mean, modes)
    measured = by_amplitude(power - of_bias[0] * bias)[0]
    of_signal = _ratio(
        measured, theory.slope @ by_amplitude(simulated.drawn), mean[0], 2 * modes[0]
    )
    return Scales(*of_bias, *of_signal, (of_bias[0] * by_amplitude(bias))[0])


def _ratio(
    measured: np.ndarray, predicted: np.ndarray, power: np.ndarray, modes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a pair's change of the power to the theory's, and the variance of that.

    The change is that of a part of the field, times the whole. So it has the variance
    part (power + part) / modes.
    """
    weights = modes / (np.abs(power) + np.abs(predicted))
    return shrunk_ratios(
        weights * measured * np.sign(predicted), weights * np.abs(predicted), TRUST
    )


def response_of(
    theory: Theory, measured: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of binned spectra, `(simulations, bins)`, and its covariance.

    Edges take a share that falls as 1 / L, so the bins lean on a + b / L, as far as they fit it.
    """
    ratio, inside = measured.sum(0) / predicted.sum(0), theory.binning > 0
    scatter = np.var(measured - ratio * predicted, axis=0, ddof=1)
    noise = np.diag(scatter * len(measured) / predicted.sum(0) ** 2)
    falling = inside.sum(-1) / (inside @ np.arange(inside.shape[-1]))
    smooth = TRUST**2 * (1 + np.outer(falling, falling) / falling[0] ** 2)

    def misfit(prior: np.ndarray) -> float:
        return (ratio - 1) @ np.linalg.solve(prior + noise, ratio - 1) + np.linalg.slogdet(
            prior + noise
        )[1]

    prior = min((smooth + x**2 * np.eye(ratio.size) for x in _ROUGHNESS), key=misfit)
    gain = np.linalg.solve(prior + noise, prior).T
    return 1 + gain @ (ratio - 1), gain @ noise


def scales_of_inputs(
    theory: Theory,
    gain: np.ndarray,
    simulated: Simulated,
    with_input: np.ndarray,
    predicted: np.ndarray,
    paired: np.ndarray,
) -> Scales:
    """Of the survey's own, from their spectra with the true convergence, and their N0 in pairs.

    The first give the mean response. The power follows its mean square, which is larger where it
    varies with the place or the direction. Their power less that N0 measures by how much.
    """
    spectra = (with_input * gain) @ theory.binning.T, (predicted * gain**2) @ theory.binning.T
    response, covariance = response_of(theory, *spectra)
    response_variance = np.diagonal(covariance)
    weights = 1 / response_variance
    if (mean := np.average(response, weights=weights)) < _LEAST_RESPONSE:
        raise ValueError(
            f"The simulations' maps respond to their potentials by only {mean:.2f}; expected each "
            "with the phi_LM that lensed it, in the same frame."
        )
    power, bias = (rows @ theory.binning.T for rows in simulated.powers[:2])
    pairs, modes = paired[paired.any((1, 2, 3))] @ theory.binning.T, _modes(theory)
    ratio, information = np.ones_like(modes), len(pairs) * modes / 2
    ratios, of_power = np.ones_like(response), np.zeros_like(response)
    if len(pairs):
        ratio = np.divide(*pairs.sum(0))
        n0, expected = (
            ratio[0] * bias[:, 0].mean(0),
            response**2 * ((theory.signal[0] + theory.n1_slope[0]) @ simulated.drawn.mean(0)),
        )
        ratios = (power[:, 0].mean(0) - n0) / expected
        of_power = expected**2 / (
            np.var(power[:, 0], axis=0, ddof=1) / len(power) + n0**2 / information[0]
        )
    of_bias = shrunk_ratios(ratio * information, information, TRUST)
    excess, excess_variance = shrunk_ratios(ratios * of_power, of_power, _OF_THE_SQUARE)
    signal = response**2 * excess
    variance = signal**2 * (
        excess_variance + 4 * response_variance * excess_variance / _OF_THE_SQUARE**2
    )
    return Scales(*of_bias, signal, variance, of_bias[0][0] * theory.lensed_n0)
