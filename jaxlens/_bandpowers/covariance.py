"""The covariance of the debiased power. A first axis of 2 is the gradient and the curl.

It is that of a Gaussian field, plus what moves all bins together. One part of that is the CMB's
cosmic variance in the response. Another is the noise that lensing itself causes, M phi, with a
random and symmetric M. Its product with the signal, phi M phi, counts each pair of modes twice,
which adds 4 x / sum_L (2L + 1) C_L / N0_L to the amplitude's variance if it is the share x of N0.
Higher orders matter for deep polarization, and are left to the simulations.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlens._bandpowers.theory import Theory

_SCALE, _AMPLITUDE = 0.15, 0.3  # by how much the theory may miss each variance


class CovarianceModel(NamedTuple):
    theory: Theory
    of_lensing: np.ndarray  # (2, bins): the power that follows the amplitude
    lensed_share: float  # x

    def analytic(self, power: np.ndarray, amplitude: float = 1.0) -> np.ndarray:
        """`power` is for an amplitude of 1."""
        theory, signal = self.theory, amplitude * self.of_lensing[0]
        power = power + (amplitude - 1) * self.of_lensing
        covariance = theory.relative_covariance * power[:, :, None] * power[:, None]
        coherent = (
            theory.response_covariance + np.clip(self.lensed_share, 0, 1) / theory.signal_to_noise
        )
        covariance[0] += 4 * coherent * np.outer(signal, signal)
        return covariance

    def with_simulations(
        self,
        power: np.ndarray,
        amplitude: float,
        their_power: np.ndarray,
        plain: np.ndarray,
        controlled: np.ndarray,
    ) -> np.ndarray:
        """The scatter of their `plain` results corrects the scale, then the amplitude's variance.
        That of their `controlled` ones gives the error of their mean.
        """
        covariances, (count, _, bins) = self.analytic(power, amplitude), plain.shape
        for row, theirs in enumerate(self.analytic(their_power)):
            # The curl has no signal. What moves it is its noise.
            covariance, direction = covariances[row], (self.of_lensing[0], their_power[1])[row]
            fit, expected = amplitude_fit(theirs, direction)
            found = np.var(plain[:, row] @ fit, ddof=1)
            across = bins * _scatter(plain[:, row], theirs) - found / expected
            scale = 1 + (across / max(bins - 1, 1) - 1) * _weight((count - 1) * (bins - 1), _SCALE)
            covariance *= scale
            share = min(amplitude_fit(covariance, direction)[1] / (scale * expected), 1)
            missing = share * (found - scale * expected)  # which leaves it positive
            covariance += _weight(count - 1, _AMPLITUDE) * missing * np.outer(direction, direction)
            covariance *= 1 + _scatter(controlled[:, row], covariance) / count
        return covariances


def _weight(samples: int, error_of_theory: float) -> float:
    """That of a variance from so many samples, against the theory's."""
    return samples / (samples + 2 / error_of_theory**2)


def amplitude_fit(covariance: np.ndarray, template: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights that give the template's best multiple, and its variance."""
    weights = np.linalg.solve(covariance, template)
    variance = 1 / float(weights @ template)
    return weights * variance, variance


def effective_power(sky: np.ndarray, noises: np.ndarray, splits: int) -> np.ndarray:
    """That of a Gaussian field whose spectrum has the same variance as the one across splits.

    The estimate from splits i and j is a + b_i + b_j + c_ij, with parts that do not correlate.
    """
    if splits == 1:
        return sky
    b, c = np.maximum(noises[0], 0) * splits / 2, noises[1] * splits**2 / 2
    pairs = math.comb(splits, 2)
    return np.sqrt(
        sky**2
        + 8 * sky * b / splits
        + (2 * sky * c + 8 * b**2) / pairs
        + 8 * b * c / (splits * math.comb(splits - 1, 2))
        + c**2 / (pairs * math.comb(splits - 2, 2))
    )


def _scatter(rows: np.ndarray, covariance: np.ndarray) -> float:
    """Their chi-squared per bin."""
    residuals = rows - rows.mean(0)
    total = np.sum(residuals.T * np.linalg.solve(covariance, residuals.T))
    return float(total / (rows.size - len(covariance)))
