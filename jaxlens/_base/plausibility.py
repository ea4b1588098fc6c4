"""Warnings about input that is valid, but so unlike a real sky that it is likely a mistake."""

from typing import Any

import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.callers import warn_caller

_LARGEST_DEFLECTION = 0.05  # rad, rms: 70 times the real one
# The variance in uK^2 that a spectrum gives the sky: the least that is plausible, the real one, and
# the most. Spectra that end at l = 2 pass, and mK^2 does not. B modes may be as faint as they like.
_CMB_VARIANCES = {
    "tt": (0.1, 1.3e4, 2.5e5),
    "te": (1e-3, 1.6e2, 1.4e4),
    "ee": (1e-4, 41.0, 800.0),
    "bb": (0.0, 0.25, 800.0),
}
_SAMPLED_PIXELS = 4096
_LEAST_MARGIN = 500  # multipoles; half of what is advised


class PlausibilityWarning(UserWarning):
    """The input is used as given, but looks like a mistake of units, scaling or band limit."""


def warn(message: str) -> None:
    warn_caller(message, PlausibilityWarning)


def check_deflection(alpha: Array, expected: str) -> None:
    if not checks.is_concrete(alpha) or not (alpha.size and alpha.addressable_shards):
        return
    values = np.asarray(alpha.addressable_shards[0].data)
    sample = values[..., :: values.shape[-1] // _SAMPLED_PIXELS | 1].astype(float)
    if (size := np.sqrt(2 * np.mean(sample**2))) > _LARGEST_DEFLECTION:
        warn(f"The rms deflection is {size:.1g} rad, and the real one 0.0007; expected {expected}.")


def check_potential_spectrum(cl: np.ndarray, name: str) -> None:
    ell = np.arange(cl.size, dtype=float)
    variance = np.sum((2 * ell + 1) * ell * (ell + 1) * cl, where=np.isfinite(cl)) / (4 * np.pi)
    if variance > _LARGEST_DEFLECTION**2:
        warn(
            f"{name} gives an rms deflection of {np.sqrt(variance):.1g} rad, and the real one is "
            "0.0007; expected the potential's plain C_L, as from spectra_from_camb or read_spectra."
        )


def check_cmb_spectrum(cl: np.ndarray, name: str) -> None:
    least, real, most = _CMB_VARIANCES[name]
    terms = (2.0 * np.arange(cl.size) + 1) * np.abs(cl) / (4 * np.pi)
    variance = np.sum(terms[2:], where=np.isfinite(terms[2:]))
    if variance and not least <= variance <= most:
        cause = "D_l" if variance > most else "dimensionless, or in K^2 or mK^2"
        warn(
            f"spectra.{name} gives a variance of {variance:.1g} uK^2, and the real one is about "
            f"{real:.1g}, so it may be {cause}; expected plain C_l in uK^2, as from "
            "spectra_from_camb or read_spectra."
        )


def check_reach(last: int, used: int) -> None:
    if last < used + _LEAST_MARGIN:
        warn(
            f"The spectra end at l = {last}, so their lensed ones lack the power that lensing "
            f"brings from beyond; expected them to reach {used + 2 * _LEAST_MARGIN}."
        )


def has_lensed_b_modes(bb: Any) -> bool:
    # l (l + 1) C_l of primordial B modes peaks near l = 85, and that of lensed ones near 1000.
    scaled = bb[:1000] * np.arange(bb[:1000].size) ** 2
    return bool(bb.size > 200 and scaled[180:].mean() > scaled[60:110].mean() > 0)
