"""Temperature or polarization, with what the model expects of it, as NumPy arrays."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlens._base import checks
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._base.powers import power
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.noise import PixelNoise
from jaxlens._data.observation import MapObservation, Observation, last_modelled
from jaxlens._data.templates import Templates
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra.distorted import sky_covariance
from jaxlens._spectra.instrument import within
from jaxlens._spectra.lensed import lensed_for_weights
from jaxlens._spectra.spectra import Spectra, observed_spectra, spectra_in
from jaxlens.grids import RingGrid


class Field(NamedTuple):
    """Spectra are `(rows, l)`, after the beam. The sky's lie between `least_sky` and `most_sky`
    however strongly it is lensed, and if it lacks the primordial B modes of the model.
    """

    letters: str  # "T" or "EB"
    grid: RingGrid | None  # None for coefficients
    splits: np.ndarray  # (splits, rows, npix or nalm), less the templates and 0 where unobserved
    weights: np.ndarray  # for maps (npix,), the inverse variance; for coefficients 1 / N_l
    beam: np.ndarray
    used: np.ndarray  # whether each multipole informs the potential
    sky: np.ndarray  # lensed, with the foreground
    least_sky: np.ndarray
    most_sky: np.ndarray
    correlated_noise: np.ndarray

    @property
    def spin(self) -> int:
        return 0 if self.letters == "T" else 2

    @property
    def name(self) -> str:
        return "temperature" if self.letters == "T" else "polarization"


def last_in_spectra(spectra: Spectra, obs: Observation) -> int:
    names = vars(observed_spectra(spectra, obs.fields.replace("QU", "EB"), obs.lmax)).items()
    given = [name for name, cl in names if cl is not None and name not in ("pp", "oo")]
    return min(len(getattr(spectra, name)) for name in given) - 1


def _sky_spectra(spectra: Spectra, chain: Chain, letters: str, last: int) -> np.ndarray:
    """`(2, rows, last + 1)`: unlensed, and lensed and distorted."""
    unlensed = observed_spectra(spectra, letters, last)
    with warnings.catch_warnings(action="ignore", category=PlausibilityWarning):
        lensed = lensed_for_weights(unlensed, last)
        if chain:
            matrix = sky_covariance(spectra, chain, letters, last, chain.spectra[0].dtype)
            lensed = Spectra(**spectra_in(matrix, letters))
    rows = np.zeros((2, len(letters), last + 1))
    for part, given in zip(rows, (unlensed, lensed), strict=True):
        for row, letter in zip(part, letters.lower(), strict=True):
            if (cl := getattr(given, 2 * letter)) is not None:
                row[: len(cl)] = np.maximum(checks.on_host(cl)[: last + 1], 0)
    return rows


@jax.jit
def _cleaned(obs: MapObservation) -> tuple[Array, Array]:
    """The maps less their templates, and one over each pixel's variance."""
    noise = PixelNoise(obs)
    templates, weights = Templates(noise, obs.templates), obs.inverse_variance
    whitened = noise.whiten(noise.masked(obs.maps))
    if obs.inverse_covariance_qu is not None:
        weights = weights.at[-2:].add(-(obs.inverse_covariance_qu**2) * power(weights[:-3:-1], -1))
    return noise.colour(templates.remove_well(whitened)), weights


def fields_of(
    splits: Sequence[Observation], spectra: Spectra, chain: Chain = NO_DISTORTIONS
) -> list[Field]:
    """Splits share the first one's description. A field that is all masked is left out."""
    first, last = splits[0], last_modelled(splits[0])
    letters = first.fields.replace("QU", "EB")
    beam = np.asarray(first.beam, float) * (np.arange(last + 1) >= 2)
    skies = _sky_spectra(spectra, chain, letters, last)

    def by_multipole(name: str) -> np.ndarray:
        values = getattr(first, name, None)
        return np.zeros_like(beam) if values is None else np.asarray(values, float)

    parts: list[Any]
    if isinstance(first, MapObservation):
        parts, (weights, *_) = zip(*map(_cleaned, splits), strict=True)  # type: ignore[assignment]
        grid, used = first.grid, (beam != 0) & within(first.used_multipoles, last)
    else:
        parts = [HarmonicLikelihood(first).data_of(split) for split in splits]
        grid, used = None, beam != 0
        weights = np.divide(1, by_multipole("noise"), out=np.zeros_like(beam), where=used)
    foreground, fields = by_multipole("foreground"), []
    by_l = (
        beam,
        used,
        beam**2 * (skies[1] + foreground),
        beam**2 * skies.min(0) * [[letter != "B"] for letter in letters],
        beam**2 * (skies.max(0) + foreground),
        by_multipole("correlated_noise"),
    )
    for group in ("T", "EB"):
        if (start := letters.find(group)) >= 0:
            rows = slice(start, start + len(group))
            own = np.asarray(weights, float)[rows]
            if grid is not None:
                own = _harmonic_mean(own)
            if own.any() and used[rows].any():
                data = np.array([np.asarray(part)[rows] for part in parts])
                fields.append(Field(group, grid, data, own, *(values[rows] for values in by_l)))
    return fields


def _harmonic_mean(weights: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / np.mean(1 / np.maximum(weights, 0), axis=0)
