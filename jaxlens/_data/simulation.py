"""Random skies, lensed and observed."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlens import alm as alms
from jaxlens import grids
from jaxlens._base import checks
from jaxlens._data import observation
from jaxlens._data.likelihood import HarmonicLikelihood
from jaxlens._data.noise import PixelNoise
from jaxlens._data.observation import HarmonicObservation, MapObservation, Observation
from jaxlens._data.spins import by_spin
from jaxlens._operations import fields as _fields
from jaxlens._operations.deflection import deflection
from jaxlens._operations.lensing import lens_alm
from jaxlens._spectra import instrument
from jaxlens._spectra import per_multipole as matrices
from jaxlens._spectra.spectra import Spectra, covariance, potential_letters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """An observation, and the truth behind it. Skies have a row for each of T, E and B observed.

    Attributes:
        observation: A `MapObservation` if a grid was given, and otherwise a `HarmonicObservation`.
        unlensed: `(rows, nalm)`, up to `lmax_unlensed`.
        lensed: `(rows, nalm)`, up to the data's lmax, before the beam and the noise.
        potential: `(nalm,)`, up to `lmax_potential`.
        curl: The same, or None unless `spectra.oo` is given.
    """

    observation: Any
    unlensed: Array
    lensed: Array
    potential: Array
    curl: Array | None = None


def simulate(
    key: Array,
    spectra: Spectra,
    fields: str,
    *,
    lmax_unlensed: int,
    lmax_potential: int,
    beam: ArrayLike,
    noise: ArrayLike | None = None,
    grid: grids.RingGrid | None = None,
    inverse_variance: ArrayLike | None = None,
    correlated_noise: ArrayLike | None = None,
    foreground: ArrayLike | None = None,
    inverse_covariance_qu: ArrayLike | None = None,
    pixel_window: bool = False,
    epsilon: float | None = None,
) -> Simulation:
    """Draws a Gaussian sky and potential, lenses the one by the other, and observes the result.

    It is differentiable in the spectra, beam and noise, and can be mapped over keys with `vmap`.

    Args:
        key: A JAX random key.
        spectra: Unlensed spectra. `te`, `tp` and `ep` correlate the fields.
        fields: "T", "EB" or "TEB" for coefficients, or with a grid "T", "QU" or "TQU".
        lmax_unlensed: The band limit of the unlensed sky.
        lmax_potential: That of the potential.
        beam: As for the observations. Its length sets the data's lmax.
        noise: For coefficients, as for `HarmonicObservation`.
        grid: For maps, their grid.
        inverse_variance: For maps, as for `MapObservation`. Masked pixels come out as 0.
        correlated_noise: For maps, as for `MapObservation`.
        foreground: Likewise.
        inverse_covariance_qu: Likewise.
        pixel_window: Likewise.
        epsilon: The accuracy of the lensing, as for `lens`.
    """
    extras = {
        "correlated_noise": correlated_noise,
        "foreground": foreground,
        "inverse_covariance_qu": inverse_covariance_qu,
        "pixel_window": pixel_window or None,
    }
    blank = _blank(fields, beam, noise, grid, inverse_variance, extras)
    lmax_unlensed = checks.integer(lmax_unlensed, "lmax_unlensed", 2, checks.MAX_LMAX)
    lmax_potential = checks.integer(lmax_potential, "lmax_potential", 1, checks.MAX_LMAX)
    limits = dict.fromkeys(fields.replace("QU", "EB"), lmax_unlensed)
    limits |= dict.fromkeys(potential_letters(spectra), lmax_potential)
    prior = covariance(spectra, limits, blank.beam.dtype)
    epsilon = checks.accuracy(epsilon, blank.beam.dtype)
    return _simulate(checks.random_key(key), prior, blank, lmax_unlensed, lmax_potential, epsilon)


def _blank(
    fields: Any, beam: Any, noise: Any, grid: Any, inverse_variance: Any, extras: dict[str, Any]
) -> Observation:
    """The observation with no data yet, which checks the other arguments."""
    for_maps = grid is not None
    if (noise is None) != for_maps or (inverse_variance is None) == for_maps:
        raise ValueError(
            "Expected either noise, to simulate coefficients, or both grid and inverse_variance, "
            "to simulate maps."
        )
    choices = observation.MAP_FIELDS if for_maps else instrument.HARMONIC_FIELDS
    rows = len(instrument.checked_fields(fields, choices))
    if for_maps:
        maps = jnp.zeros((rows, _fields.checked_grid(grid).npix))
        return MapObservation(
            maps, grid, fields, beam=beam, inverse_variance=inverse_variance, **extras
        )
    for name, value in extras.items():
        if value is not None:
            raise ValueError(
                f"{name} is for maps; expected a grid and inverse_variance with it. For "
                "coefficients, put it in beam or noise."
            )
    alm = jnp.zeros((rows, alms.size(instrument.lmax_of_beam(beam))), complex)
    return HarmonicObservation(alm, fields, beam=beam, noise=noise)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _simulate(
    key: Array, prior: Array, blank: Any, lmax_unlensed: int, lmax_potential: int, epsilon: float
) -> Simulation:
    sky_key, noise_key = jax.random.split(key)
    lmax, rows = blank.lmax, len(blank.fields)
    drawn = matrices.apply(matrices.cholesky(prior), alms.random(sky_key, jnp.ones_like(prior[0])))
    unlensed = alms.resize(drawn[:rows], lmax_unlensed)
    potential, *curl = alms.resize(drawn[rows:], lmax_potential)
    reach = max((lmax + lmax_unlensed + lmax_potential) // 2, lmax) + 32
    grid = grids.thinned_gauss_legendre(min(reach, checks.MAX_LMAX))
    d = deflection(potential, grid, curl=curl[0] if curl else None)

    def lens_field(alm: Array, spin: int) -> Array:
        return lens_alm(alm, d, lmax=lmax, spin=spin, epsilon=epsilon)

    lensed = by_spin(lens_field, unlensed, blank.fields)
    observed = copy.copy(blank)
    if isinstance(blank, MapObservation):
        observed.maps = _maps(noise_key, lensed, blank)
    else:
        seen = HarmonicLikelihood(blank)
        observed.alm = seen.observe(lensed) + seen.noise(noise_key)
    return Simulation(observed, unlensed, lensed, potential, *curl)


def _maps(key: Array, lensed: Array, blank: MapObservation) -> Array:
    pixels, sky = PixelNoise(blank), lensed
    if blank.foreground is not None:
        sky += alms.random(jax.random.fold_in(key, 2), blank.foreground)
    signal = pixels.synthesis(alms.scale(sky, blank.beam.at[:, :2].set(0)))
    return jnp.where(pixels.observed, signal, 0) + pixels.colour(pixels.draw(key, blank.lmax))
