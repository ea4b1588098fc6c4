"""The covariance of the debiased power. A first axis of 2 is the gradient and the curl.

It is that of a Gaussian field, plus three things that move the bins together:

1. N1. The four fields of a power can be paired in three ways, so what one bin holds by chance,
   noise too, shows in the others as lensing there would. The pure noise's share is symmetric in the
   two bins, and so counts half from either.
2. The CMB's cosmic variance in the response.
3. The noise that lensing itself causes, M phi, with a random and symmetric M. Its product with the
   signal, phi M phi, counts each pair of modes twice, which adds 4 x / sum_L (2L + 1) C_L / N0_L to
   the amplitude's variance if it is the share x of N0.

The simulations correct that where they can. A few of them hold many narrow bins, which count the
Gaussian field's modes well. But the amplitude's variance takes a hundred.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlens._bandpowers.footprint import Footprint
from jaxlens._bandpowers.theory import Theory
from jaxlens._spectra.smoothing import shrunk_ratios

# By how much the theory may miss a variance: for the stated model, and for other simulations.
OF_THE_MODEL, OF_OTHERS = 0.06, 0.3
_MOST_PARTS = 200  # narrow bins, in all
_BEYOND_CHANCE = 2  # deviations


class CovarianceModel(NamedTuple):
    theory: Theory
    relative: np.ndarray  # (2, bins, bins): the Gaussian field's, over the product of the powers
    of_lensing: np.ndarray  # (2, bins): the power that follows the amplitude
    lensed_share: float  # x

    def analytic(self, power: np.ndarray, amplitude: float = 1.0) -> np.ndarray:
        """`power` is for an amplitude of 1."""
        theory, signal = self.theory, amplitude * self.of_lensing[0]
        power = power + (amplitude - 1) * self.of_lensing
        covariance = self.relative * power[:, :, None] * power[:, None]
        inside = np.pad(
            theory.binning > 0, [(0, 0), (0, theory.convergence.size - theory.binning.shape[-1])]
        )
        n1 = (
            (theory.n1_slope[0] * theory.convergence)
            @ inside.T
            / (theory.signal[0] @ theory.convergence)
        )
        noise_share = np.clip(1 - signal / power[0], 0, 1)
        mixing = np.eye(signal.size) + n1 * (1 - noise_share**2 / 2)
        coherent = (
            theory.response_covariance + np.clip(self.lensed_share, 0, 1) / theory.signal_to_noise
        )
        covariance[0] = mixing @ covariance[0] @ mixing.T + 4 * coherent * np.outer(signal, signal)
        return covariance


def counted_modes(
    footprint: Footprint, theory: Theory, power: np.ndarray, debiased: np.ndarray, trust: float
) -> np.ndarray:
    """`theory.relative_covariance`, scaled by how the simulations scatter in narrow bins.

    `power` is their mean, as `(2, L)`, and `debiased` each one's.
    """
    bins = [np.flatnonzero(row) for row in theory.binning]
    width = max(2 / math.sqrt(footprint.fraction), sum(map(len, bins)) / _MOST_PARTS)
    parts = [
        (i, x)
        for i, ell in enumerate(bins)
        for x in np.array_split(ell, max(int(ell.size / width), 1))
    ]
    owners, narrow = np.array([i for i, _ in parts]), np.zeros((len(parts), power.shape[-1]))
    for weights, (index, ell) in zip(narrow, parts, strict=True):
        weights[ell] = theory.binning[index, ell]
    scaled = []
    for row, relative in enumerate(theory.relative_covariance):
        expected = (
            np.diagonal(footprint.relative_covariance(narrow, power[row]))
            * (narrow @ power[row]) ** 2
        )
        ratios = np.var(debiased[:, row] @ narrow.T, axis=0, ddof=1) / expected
        information = (len(debiased) - 1) / 2 * np.bincount(owners)
        logs = np.log(np.bincount(owners, ratios) / np.bincount(owners)) + 1 / (2 * information)
        root = np.exp((shrunk_ratios((1 + logs) * information, information, trust)[0] - 1) / 2)
        scaled.append(relative * np.outer(root, root))
    return np.array(scaled)


def with_scatter(
    covariance: np.ndarray,
    theirs: np.ndarray,
    samples: np.ndarray,
    direction: np.ndarray,
    trust: float,
) -> np.ndarray:
    """Corrected as the `samples` differ from `theirs`: in all bins if that is beyond chance
    (Ledoit & Wolf 2004), and in the multiple of `direction` as far as their number allows.
    """
    (count, bins), root = samples.shape, np.linalg.cholesky(theirs)
    misfit = np.atleast_2d(np.cov(np.linalg.solve(root, samples.T))) - np.eye(bins)
    entries = bins * (bins + 1) / 2
    by_chance = 2 * (entries + _BEYOND_CHANCE * math.sqrt(2 * entries)) / (count - 1)
    share = max(1 - by_chance / np.sum(misfit**2), 0) * max(1 - bins / (count - 1), 0)
    white, unit = np.eye(bins) + share * misfit, np.linalg.solve(root, direction)
    unit /= np.linalg.norm(unit)
    weight = (count - 1) / (count - 1 + 2 / trust**2)
    factor = 1 + weight * ((1 + unit @ misfit @ unit) / (unit @ white @ unit) - 1)
    stretched = np.linalg.cholesky(covariance) @ (
        np.eye(bins) + (math.sqrt(factor) - 1) * np.outer(unit, unit)
    )
    return stretched @ white @ stretched.T


def error_of_the_mean(samples: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """As the multiple of `covariance` that their scatter shows."""
    residuals = samples - samples.mean(0)
    total = np.sum(residuals.T * np.linalg.solve(covariance, residuals.T))
    return covariance * total / (samples.size - len(covariance)) / len(samples)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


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
