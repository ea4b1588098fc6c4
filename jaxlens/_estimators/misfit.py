"""Whether the data's residuals fit the stated noise and band limit, and which of them is wrong.

With y = Sigma^-1 d, the mean of d y^T is the identity whatever the mask. So the cross spectrum of d
and y is a chi-squared per mode, by multipole. It comes from the quadratic estimator's filter, whose
lensed spectra describe the data before any potential is known.

A mask leaks the bright sky into d at every multipole, which can drown that statistic. The whitened
y is free of it, and its spectrum is at most 1, so it still shows too much power.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import arcs, checks, plausibility
from jaxlens._data.likelihood import Likelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.model import SkyModel
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.octaves import modes_by_octave

_HARMLESS = 1.3  # as a factor in power
_SIGNIFICANT = 8  # Gaussian deviations; a mask's edge makes the scatter larger than that
_NOISE_DOMINATES = 0.9  # as its share of the power
_FILTERED_AWAY = 0.01  # as a chi-squared: such multipoles hold no noise, rather than too little


class Residuals(NamedTuple):
    """Spectra, as `(rows, l)`, in units in which the cross spectrum should be 1."""

    cross: Array
    squares: Array  # the product of the two auto spectra
    left: Array  # that of y, over the white noise's
    modes: Array  # that are observed at each multipole
    noise_share: Array  # of the expected power
    modelled: Array  # whether the model has any sky there


def residuals_of(model: SkyModel, data: Array, weighted: Array) -> Residuals:
    likelihood = model.likelihood
    ratio = matrices.diagonal(model.covariance()) * likelihood.mean_weight()
    if isinstance(likelihood, MapLikelihood):
        top = min(likelihood.reach * 5 // 4 + 2, checks.MAX_LMAX)
        gain = likelihood.pixels.correlated_gain()
        fraction = jnp.stack([array.sky_fraction() for array in likelihood.arrays]).sum(0)[:, None]
        data, y = (likelihood.pixels.adjoint_synthesis(gain * x, top) for x in (data, weighted))
        modelled = matrices.fit(likelihood.beam, top) != 0
        noise_share = 1 / (1 + matrices.fit(ratio, top))
        for kept in (array.kept for array in likelihood.arrays if array.kept is not None):
            noise_share *= matrices.fit(kept, top)  # so that what was cut is not missed
        if likelihood.background is not None:
            modelled |= matrices.fit(matrices.diagonal(likelihood.background), top) != 0
        # Where the pixels are fewer than the modes, neighbouring multipoles are not independent.
        on_whole_rings = float(arcs.period(likelihood.pixels.grid.spacing).sum())
        independent = jnp.minimum(1, on_whole_rings / (top + 1) ** 2)
        scale, counted = jnp.where(fraction > 0, fraction, 1), independent * fraction
        # A loose filter leaves errors in the arrays' differences, which no estimate depends on.
        left = alms.spectrum(y) / scale * (len(likelihood.arrays) == 1)
    else:
        top, y, modelled = likelihood.lmax, weighted, likelihood.beam != 0
        noise_share, scale, counted = 1 / (1 + ratio), jnp.ones(1), modelled
        left = jnp.zeros_like(ratio)  # nothing leaks
    ell = jnp.arange(top + 1)
    return Residuals(
        cross=alms.spectrum(data, y) / scale,
        squares=(alms.spectrum(data) / scale) * (alms.spectrum(y) / scale),
        left=left,
        modes=counted * (2 * ell + 1) * (ell > 1),
        noise_share=noise_share,
        modelled=modelled,
    )


class _Band(NamedTuple):
    letter: str
    first: int
    last: int
    ratio: float  # the chi-squared per mode
    modes: float
    modelled: bool


def _wrong_bands(letters: str, residuals: Residuals) -> list[_Band]:
    cross, squares, left, modes, noise_share, modelled = jax.tree.map(np.asarray, residuals)
    octaves, wrong = modes_by_octave(cross.shape[-1] - 1) > 0, []
    for row, letter in enumerate(letters):
        parts = [(True, octave & modelled[row]) for octave in octaves]
        parts += [(False, octave & ~modelled[row]) for octave in octaves]
        for is_modelled, part in parts:
            weights = modes[row] * part
            if not weights.any():
                continue
            ratio, square, least, share = (
                np.average(x[row], weights=weights) for x in (cross, squares, left, noise_share)
            )
            margin = _SIGNIFICANT * np.sqrt((square + 1) / weights.sum())
            too_much = ratio > _HARMLESS + margin
            if not too_much and least > _HARMLESS + _SIGNIFICANT * np.sqrt(2 / weights.sum()):
                too_much, ratio = True, least
            # Past the band limit the maps may have been filtered, so a lack there says nothing.
            is_noise = is_modelled and share > _NOISE_DOMINATES
            too_little = is_noise and _FILTERED_AWAY < ratio < 1 / _HARMLESS - margin
            if too_much or too_little:
                first, last = np.flatnonzero(weights)[[0, -1]]
                wrong.append(_Band(letter, first, last, ratio, weights.sum(), is_modelled))
    return wrong


def _misstated(wrong: list[_Band]) -> str | None:
    if not wrong:
        return None
    worst = max(wrong, key=lambda band: abs(np.log(band.ratio)) * band.modes**0.25)
    found = (
        f"{worst.letter} has {worst.ratio:.2g} times the expected power at l = {worst.first} to "
        f"{worst.last}"
    )
    if worst.ratio < 1:
        return f"{found}, so the noise is overstated. Check inverse_variance, or noise."
    elsewhere = [b.ratio for b in wrong if b.modelled and b.letter == worst.letter]
    if not worst.modelled and worst.ratio > _HARMLESS * max(elsewhere, default=0):
        return (
            f"{found}, where the beam is 0 or has ended. So the band limit is misstated, or else "
            "the noise is understated. Give the beam and any correlated_noise as far as the maps "
            "hold them, and leave multipoles out with lmin and lmax; check inverse_variance too."
        )
    return (
        f"{found}, so the noise is understated, or the beam or the spectra are. Check noise, or "
        "for maps inverse_variance, correlated_noise and foreground."
    )


class Fit(NamedTuple):
    misstated: str | None  # what is, and how to mend it
    has_excess: bool  # of power. A lack of it is no reason to stall.
    modes: float

    def cause_of_stall(self, energies: list[float], lensed_energy: float) -> str | None:
        """With a potential, the data should fit as well as they do with the lensed spectra."""
        excess, gain = 2 * (energies[-1] - lensed_energy), 2 * (energies[-3] - energies[-1])
        expected = (_HARMLESS - 1) * self.modes + _SIGNIFICANT * np.sqrt(2 * self.modes)
        if self.has_excess:
            return self.misstated
        if excess < max(expected, 10 * abs(gain)):
            return None
        return (
            f"The chi-squared stays {excess / self.modes:.2g} per mode above that of the lensed "
            "spectra, so a band limit is too low to explain the lensing. Raise lmax_unlensed and "
            "lmax_potential."
        )


def diagnose(likelihood: Likelihood, residuals: Residuals, is_filtered: bool) -> Fit:
    """It warns of what is misstated. A filter that has not converged says nothing of that."""
    if not is_filtered:
        return Fit(None, False, float(likelihood.modes()))
    wrong = _wrong_bands(likelihood.letters, residuals)
    if reason := _misstated(wrong):
        plausibility.warn(reason)
    has_excess = any(band.ratio > 1 for band in wrong)
    return Fit(reason, has_excess, float(likelihood.modes()))
