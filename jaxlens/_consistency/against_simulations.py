"""Whether the data are like the survey's own simulations, which stand in for the stated model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
    ratio = np.asarray(matrices.diagonal(model.covariance()) * model.likelihood.mean_weight())
    fractions = np.asarray(model.likelihood.sky_fraction())
    for row, letter in enumerate(letters):
        is_sky = ratio[row] / (1 + ratio[row]) > SKY_DOMINATES
        for used, limit in _bands(spectra[:, row].mean(0) > 0, is_sky & (letter != "B")):
            _compare(letter, ours.spectra[row], spectra[:, row], used, fractions[row], limit)


def _bands(is_observed: np.ndarray, is_sky: np.ndarray) -> list[tuple[np.ndarray, float]]:
    band = np.floor(_BANDS_PER_OCTAVE * np.log2(np.maximum(np.arange(is_sky.size), 16)))
    bands = [(is_observed & is_sky, IN_GAIN)]
    bands += [(is_observed & (band == number), IN_A_BAND) for number in np.unique(band)]
    return [(used, limit) for used, limit in bands if used.any()]


def _compare(
    letter: str, ours: np.ndarray, theirs: np.ndarray, used: np.ndarray, sky: float, limit: float
) -> None:
    ell = np.flatnonzero(used)
    weights = (2 * ell + 1) / theirs[:, ell].mean(0) / np.sum(2 * ell + 1)
    ratio, others = ours[ell] @ weights, theirs[:, ell] @ weights
    variance = max(2 / (sky * np.sum(2 * ell + 1)), others.var()) * (1 + 1 / len(others))
    if abs(math.log(max(ratio, 1e-300))) > math.log(limit) + _UNLIKELY * math.sqrt(variance):
        raise DataMismatchError(
            f"{letter} has {ratio:.2g} times the power of the simulations at l = {ell[0]} to "
            f"{ell[-1]}. Check that both are in uK, and have the same calibration, beam, filters "
            "and noise."
        )
