"""Unlensed maps by healpy, of a survey whose every angle is enlarged."""

import functools

import healpy as hp
import numpy as np

import jaxlens as jl
from tests import small_survey as survey

NSIDE, LAST, LMAX = 32, 80, 56
GRID, ELL = jl.grids.healpix(NSIDE), np.arange(401)
THETA, PHI = GRID.angles()
BEAM = hp.gauss_beam(np.radians(survey.SCALE * 5 / 60), ELL[-1])
MASK = (np.abs(np.cos(THETA) - 0.1) > 0.2) & (np.arange(GRID.npix) % 499 > 0)
WEIGHTS = MASK * 2 ** np.cos(3 * PHI) * GRID.weights[0] / (10 * survey.NOISE)
ROWS = {"T": slice(1), "QU": slice(1, 3), "TQU": slice(3)}


@functools.cache
def _lensed():
    lensed = jl.lensed_spectra(survey.spectra())
    return np.array([lensed.tt, lensed.ee, lensed.bb])


def sky(seed=0, last=LAST, beam=BEAM):
    """Gaussian, with the lensed spectra."""
    white = np.random.default_rng(seed).normal(size=(3, hp.Alm.getsize(last), 2)) @ [1, 1j] / 2**0.5
    white[:, : last + 1] = 2**0.5 * white[:, : last + 1].real
    factors = np.sqrt(_lensed()[:, : last + 1]) * beam[..., : last + 1]
    return hp.alm2map([hp.almxfl(*pair) for pair in zip(white, factors, strict=True)], NSIDE)


def noise(seed=0):
    white = np.random.default_rng([1, seed]).normal(size=(3, GRID.npix))
    return white / np.sqrt(np.where(MASK, WEIGHTS, np.inf))


def source(pixel, peak):
    point = np.where(np.arange(GRID.npix) == pixel, 1.0, 0)
    profile = hp.alm2map(hp.almxfl(hp.map2alm(point, LAST, iter=0), BEAM), NSIDE)
    return peak * profile / profile.max()


def observation(maps, fields="QU", **changes):
    stated = {"beam": BEAM, "inverse_variance": WEIGHTS, "lmax": LMAX} | changes
    return jl.MapObservation(maps[ROWS[fields]], GRID, fields, **stated)
