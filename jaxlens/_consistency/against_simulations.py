"""Whether the data are like the survey's own simulations, and those like each other."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._consistency.errors import DataMismatchError
from jaxlens._consistency.power import IN_A_BAND, IN_GAIN, SKY_DOMINATES
from jaxlens._data.model import SkyModel
from jaxlens._data.spins import by_spin
from jaxlens._operations.transforms import synthesis
from jaxlens._spectra import per_multipole as matrices

ENOUGH_TO_CHECK = 4  # simulations
_UNLIKELY = 6  # deviations
_BRIGHTER = 2  # than the brightest peak of any simulation, which is about 5 deviations
_BANDS_PER_OCTAVE = 2
_LISTED = 5
_USUAL_RESPONSE = 0.6  # or more, over the model's, even under filters that it lacks
_BY_CHANCE = 3  # deviations


class Appearance(NamedTuple):
    """Of filtered fields. Their maps are also the matched filter for a point source."""

    spectra: np.ndarray  # (rows, l)
    peaks: np.ndarray  # (rows,): the largest value of each map of T, Q and U, over its rms


def _maps(model: SkyModel, fields: Array) -> Array:
    letters = model.likelihood.letters
    return by_spin(lambda alm, spin: synthesis(alm, model.grid, spin=spin), fields, letters)


@frugal_jit()
def _appearance(model: SkyModel, fields: Array) -> tuple[Array, Array]:
    maps = jnp.abs(_maps(model, fields))
    maps /= jnp.maximum(maps.max(-1, keepdims=True), jnp.finfo(maps.dtype).tiny)
    area = 4 * np.pi * model.likelihood.sky_fraction()
    return alms.spectrum(fields), jnp.sqrt(area / (maps**2 @ model.pixel_weights()))


def appearance_of(model: SkyModel, fields: Array) -> Appearance:
    spectra, peaks = _appearance(model, fields)
    return Appearance(np.asarray(spectra, float), np.nan_to_num(np.asarray(peaks, float), posinf=0))


def check_against(
    model: SkyModel, fields: Array, simulations: Sequence[Appearance], allow_sources: bool
) -> None:
    """`fields` are the data's, from the filter of this `model`.

    Raises:
        DataMismatchError: If they have other power than the simulations, or a bright source.
    """
    ours, letters = appearance_of(model, fields), model.likelihood.letters
    spectra, peaks = (np.array(part) for part in zip(*simulations, strict=True))
    is_bright = ours.peaks > _BRIGHTER * peaks.max(0)
    is_bright[0] &= not (allow_sources and "T" in letters)
    if is_bright.any():
        pixel = np.abs(np.asarray(_maps(model, fields)[is_bright.argmax()])).argmax()
        theta, phi = (math.degrees(angles[pixel]) for angles in model.grid.angles())
        raise DataMismatchError(
            f"A bright source at longitude {phi:.2f} and latitude {90 - theta:.2f} degrees is not "
            "masked, and the simulations have none like it. It would pass for lensing, so mask it."
        )
    for band in _bands(model, spectra):
        ratio, others = band.ratios(ours.spectra), band.ratios(spectra)
        if band.is_unlikely(ratio, others.var(), len(others)):
            raise DataMismatchError(
                f"{band.describe(ratio, 'simulations')}. Check that both are in uK, and have the "
                "same calibration, beam, filters and noise."
            )


class OddSimulationsError(DataMismatchError):
    indices: Sequence[int] = ()


def check_among(model: SkyModel, spectra: np.ndarray, labels: Sequence[str]) -> None:
    """`spectra` are those of each simulation's `Appearance`.

    Raises:
        OddSimulationsError: If some have other power than the rest.
    """
    odd: dict[int, str] = {}
    for band in _bands(model, spectra):
        ratios = band.ratios(spectra)
        deviation = 1.48 * np.median(np.abs(ratios - 1))  # which the odd ones do not inflate
        for index, ratio in enumerate(ratios):
            if band.is_unlikely(ratio, deviation**2, len(ratios)):
                odd.setdefault(index, band.describe(ratio, "other simulations"))
    if odd:
        first, *others = indices = sorted(odd)
        listed = ", ".join(labels[index] for index in others[:_LISTED])
        more = f" So are {listed}{' and more' * (len(others) > _LISTED)}." * bool(others)
        error = OddSimulationsError(
            f"{labels[first]} is unlike the rest: {odd[first]}.{more} Check the unit and the file."
        )
        error.indices = indices
        raise error


def check_response(label: str, estimate: Array, true: Array, gain: np.ndarray, sky: float) -> None:
    """A simulation's `estimate` should be `gain` by L times `true`, plus noise."""
    pairs = (estimate, true), (estimate, estimate), (true, true)
    cross, power, own = (np.asarray(alms.spectrum(*pair), float) for pair in pairs)
    modes = 2 * np.arange(gain.size) + 1
    weights = np.divide(gain, power, np.zeros(gain.size), where=power > 0)
    if (expected := modes @ (weights * gain * own)) > 0:
        response, deviation = modes @ (weights * cross) / expected, (sky * expected) ** -0.5
        if response < min(_BY_CHANCE * deviation, _USUAL_RESPONSE - _UNLIKELY * deviation):
            raise ValueError(
                f"{label}: its maps respond to its potential by only {response:.2f}; expected the "
                "phi_LM that lensed them, in the same frame. Check that the files are paired."
            )


class _Band(NamedTuple):
    letter: str
    row: int
    ell: np.ndarray
    weights: np.ndarray  # they give the median simulation 1
    modes: float
    limit: float

    def ratios(self, spectra: np.ndarray) -> np.ndarray:
        return spectra[..., self.row, self.ell] @ self.weights

    def is_unlikely(self, ratio: Any, variance: float, count: int) -> bool:
        deviation = math.sqrt(max(2 / self.modes, variance) * (1 + 1 / count))
        return abs(math.log(max(ratio, 1e-300))) > math.log(self.limit) + _UNLIKELY * deviation

    def describe(self, ratio: Any, others: str) -> str:
        return (
            f"{self.letter} has {ratio:.2g} times the power of the {others} at l = {self.ell[0]} "
            f"to {self.ell[-1]}"
        )


def _bands(model: SkyModel, spectra: np.ndarray) -> Iterator[_Band]:
    """For each field: all multipoles where the sky dominates, and then each half octave."""
    likelihood, typical = model.likelihood, np.median(spectra, axis=0)
    over_noise = np.asarray(matrices.diagonal(model.covariance()) * likelihood.mean_weight())
    places = np.floor(_BANDS_PER_OCTAVE * np.log2(np.maximum(np.arange(typical.shape[-1]), 16)))
    fractions = np.asarray(likelihood.sky_fraction())
    for row, letter in enumerate(likelihood.letters):
        is_sky = (over_noise[row] / (1 + over_noise[row]) > SKY_DOMINATES) & (letter != "B")
        bands = [(is_sky, IN_GAIN), *((places == x, IN_A_BAND) for x in np.unique(places))]
        for inside, limit in bands:
            if (ell := np.flatnonzero(inside & (typical[row] > 0))).size:
                weights = (2 * ell + 1) / typical[row, ell]
                weights /= np.median(spectra[:, row, ell] @ weights)
                yield _Band(letter, row, ell, weights, fractions[row] * np.sum(2 * ell + 1), limit)
