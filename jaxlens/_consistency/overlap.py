"""Whether two arrays see the same sky where their footprints overlap."""

import numpy as np

from jaxlens import alm as alms
from jaxlens._consistency.pseudo_spectra import PseudoSpectra

_LEAST_SHARE = 0.3  # of the expected cross power
_SIGNIFICANT = 6  # Gaussian deviations


def unshared_sky(first: PseudoSpectra, second: PseudoSpectra) -> float | None:
    """The share of the expected cross power of T or E that they have, if it is far too low."""
    top, pair = min(first.last, second.last), (first, second)
    (a, one), (b, other) = ((x.mean_coefficients(top), x.window_coefficients(top)) for x in pair)
    overlap = float(alms.dot(one, other)) / (4 * np.pi)
    skies = [(x.field.least_sky * x.field.used)[0, : top + 1] for x in pair]
    sign = np.sign(first.field.beam[0, : top + 1] * second.field.beam[0, : top + 1])
    expected = overlap * sign * np.sqrt(skies[0] * skies[1])
    modes = (2 * np.arange(top + 1) + 1) * min(x.fraction for x in pair)
    # Each multipole's own power would weight the modes by chance, so its neighbours' helps.
    powers = [np.convolve(np.asarray(alms.spectrum(x[0])), np.ones(3) / 3, "same") for x in (a, b)]
    variance = (powers[0] * powers[1] + expected**2) / modes
    weights = np.divide(expected, variance, out=np.zeros_like(expected), where=variance > 0)
    if (information := weights @ expected) * (1 - _LEAST_SHARE) ** 2 < _SIGNIFICANT**2:
        return None
    share = float(weights @ np.asarray(alms.spectrum(a[0], b[0])) / information)
    return share if share < _LEAST_SHARE else None
