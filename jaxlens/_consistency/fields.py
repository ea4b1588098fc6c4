"""Temperature or polarization, with what the model expects of it, as NumPy arrays."""

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlens import alm as alms
from jaxlens._base import checks
from jaxlens._base.frugal_jit import frugal_jit
from jaxlens._base.plausibility import PlausibilityWarning
from jaxlens._consistency.cleaning import cleaning_of, marginal_weights
from jaxlens._data import fourier_modes
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.map_likelihood import MapLikelihood
from jaxlens._data.map_observation import MapObservation
from jaxlens._data.observation import Observation, last_modelled, modelled_to
from jaxlens._data.simulated_maps import observed_maps
from jaxlens._fields.chain import NO_DISTORTIONS, Chain
from jaxlens._spectra.distorted import sky_covariance
from jaxlens._spectra.instrument import within
from jaxlens._spectra.lensed import lensed_for_weights
from jaxlens._spectra.spectra import Spectra, observed_spectra, spectra_in
from jaxlens.grids import RingGrid

_SEED = 2**31 - 5
_KEPT = 0.7  # where a cut leaves less of a multipole, its power has no lower limit


class Field(NamedTuple):
    """Spectra are `(rows, l)`, after the beam. The sky's lie between `least_sky` and `most_sky`
    however strongly it is lensed, and if it lacks the primordial B modes of the model.
    """

    letters: str  # "T" or "EB"
    grid: RingGrid | None  # None for coefficients
    simulated: Callable[[int, int], np.ndarray] | None  # such maps, by the sky's last l and a draw
    splits: np.ndarray  # (splits, rows, npix or nalm), less the templates and 0 where unobserved
    weights: np.ndarray  # for maps (npix,), the inverse variance; for coefficients 1 / N_l
    beam: np.ndarray
    used: np.ndarray  # whether each multipole informs the potential
    kept: np.ndarray  # whether any cut leaves most of it
    sky: np.ndarray  # lensed, with the foreground
    least_sky: np.ndarray
    most_sky: np.ndarray
    correlated_noise: np.ndarray
    fourier_noise: np.ndarray  # its mean over directions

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


@frugal_jit()
def _simulated(like: MapObservation, lensed: Array, draw: int) -> Array:
    sky_key, noise_key = jax.random.split(jax.random.key(_SEED - draw))
    return observed_maps(noise_key, alms.random(sky_key, lensed), like).maps


def _rows_of(simulate: Callable[..., np.ndarray], rows: slice, end: int, draw: int) -> np.ndarray:
    return simulate(end, draw)[rows]


def _mean_by_mode(likelihood: MapLikelihood | None, rows: int, last: int) -> np.ndarray:
    """No band limit ends it, so it reaches as far as any power is measured."""
    total, pixels = np.zeros((rows, last * 5 // 4 + 9)), likelihood and likelihood.pixels
    if pixels and pixels.box and pixels.by_mode is not None:
        total += fourier_modes.mean_by_multipole(pixels.box, pixels.by_mode, total.shape[-1] - 1)
    return np.asarray(total)


def fields_of(
    splits: Sequence[Any], spectra: Spectra, chain: Chain = NO_DISTORTIONS
) -> list[Field]:
    """Splits share the first one's description. A field that is all masked is left out."""
    first, last = splits[0], last_modelled(splits[0])
    letters = first.fields.replace("QU", "EB")
    beam = np.asarray(first.beam, float) * (np.arange(last + 1) >= 2)
    skies = _sky_spectra(spectra, chain, letters, last)

    def by_multipole(owner: Any, name: str, default: float = 0) -> np.ndarray:
        values = getattr(owner, name, None)
        return np.full_like(beam, default) if values is None else np.asarray(values, float)

    likelihood, simulate = None, None
    if isinstance(first, MapObservation):
        cleaning = cleaning_of(first, jnp.asarray(skies[1]))
        parts, likelihood = list(map(cleaning.maps_of, splits)), cleaning.likelihood
        weights = marginal_weights(first)
        beam *= by_multipole(likelihood, "gain", 1)
        grid, used = first.grid, (beam != 0) & within(first.used_multipoles, last)

        @functools.lru_cache(1)
        def simulate(end: int, draw: int) -> np.ndarray:
            lensed = jnp.asarray(skies[1, :, : end + 1], first.beam.dtype)
            like = copy.copy(first)
            like.maps = _simulated(modelled_to(first, end), lensed, draw)
            return np.asarray(cleaning.maps_of(like))
    else:
        parts = [HarmonicLikelihood(first).data_of(split) for split in splits]
        grid, used = None, beam != 0
        weights = np.divide(1, by_multipole(first, "noise"), out=np.zeros_like(beam), where=used)
    kept = by_multipole(likelihood, "kept", 1)
    foreground, fields = by_multipole(first, "foreground"), []
    by_l = (
        beam,
        used,
        np.broadcast_to(kept > _KEPT, beam.shape),
        beam**2 * (skies[1] + foreground),
        beam**2 * skies.min(0) * [[letter != "B"] for letter in letters] * kept**2 * (kept > _KEPT),
        beam**2 * (skies.max(0) + foreground),
        by_multipole(first, "correlated_noise"),
        _mean_by_mode(likelihood, len(letters), last),
    )
    for group in ("T", "EB"):
        if (start := letters.find(group)) >= 0:
            rows = slice(start, start + len(group))
            own = np.asarray(weights, float)[rows]
            if grid is not None:
                own = _harmonic_mean(own)
            if own.any() and used[rows].any():
                data = np.array([np.asarray(part)[rows] for part in parts])
                again = simulate and functools.partial(_rows_of, simulate, rows)
                fields.append(Field(group, grid, again, data, own, *(x[rows] for x in by_l)))
    return fields


def _harmonic_mean(weights: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / np.mean(1 / np.maximum(weights, 0), axis=0)
