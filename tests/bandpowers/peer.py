"""Skies of the small survey that healpy and lenspyx make, and one calibration for many of them."""

import functools

import healpy as hp
import numpy as np
from lenspyx.remapping.deflection_029 import deflection
from lenspyx.remapping.utils_geom import Geom

import jaxlens as jl
from tests import small_survey as survey
from tests.oracles import ducc_synthesis
from tests.small_survey import BEAM, LMAX, NOISE, TOP

EDGES = np.array([4, 12, 22, 34, 50])
ELL = np.arange(TOP + 1.0)
CONVERGENCE = (ELL * (ELL + 1) / 2) ** 2 * survey.spectra().pp[: TOP + 1]
GRID = jl.grids.gauss_legendre(LMAX)
THETA, PHI = GRID.angles()
DEPTH = (np.cos(THETA) + 0.3 * np.sin(PHI) < 0.4) * 2 ** (np.sin(3 * THETA) * np.cos(2 * PHI))
WEIGHTS = DEPTH * GRID.pixel_weights() / NOISE


def gaussian(rng, cl, lmax):
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.normal(size=(2, ell.size)) * np.sqrt(np.broadcast_to(cl, lmax + 1)[ell])
    return np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)


def lensed(rng, *fields, **factors):
    return lensed_and_potential(rng, *fields, **factors)[0]


def lensed_and_potential(rng, fields="EB", pp=1.0, cmb=1.0):
    """After the beam. `pp` and `cmb` multiply the spectra."""
    spectra, spin = survey.spectra(), 2 * (fields == "EB")
    unlensed = gaussian(rng, cmb * (ELL > 1) * (spectra.ee if spin else spectra.tt)[: TOP + 1], TOP)
    dlm = gaussian(rng, pp * ELL * (ELL + 1) * spectra.pp[: TOP + 1], TOP)
    grid = Geom.get_thingauss_geometry(TOP + 48, 2)
    lens = deflection(grid, dlm, TOP, 1, epsilon=1e-7, single_prec=False)
    rows = lens.lensgclm(unlensed[None] if spin else unlensed, TOP, spin, LMAX, LMAX)
    sky = np.array([hp.almxfl(row, BEAM * (ELL[: LMAX + 1] > 1)) for row in np.atleast_2d(rows)])
    return sky, hp.almxfl(dlm, np.maximum(ELL * (ELL + 1), 1) ** -0.5)


def noise_maps(rng):
    return rng.normal(size=(2, GRID.npix)) / np.sqrt(np.where(DEPTH, WEIGHTS, np.nan))


def masked_maps(seed, noise=1.0, filtered=False, **factors):
    """And their potential. `filtered` maps have lost their orders below 6, and 5% of their gain."""
    rng = np.random.default_rng(seed)
    sky, potential = lensed_and_potential(rng, **factors)
    maps = ducc_synthesis(sky, GRID, LMAX, 2) + np.sqrt(noise) * noise_maps(rng)
    if filtered:
        rings = np.fft.rfft(np.nan_to_num(maps).reshape(2, GRID.nphi.size, -1))
        rings[..., :6] = 0
        maps = 0.95 * np.fft.irfft(rings, GRID.nphi[0]).reshape(2, -1)
    return maps, potential


def described(maps):
    return jl.MapObservation(maps, GRID, "QU", beam=BEAM, inverse_variance=WEIGHTS)


def masked(seed, *arguments, **changes):
    return described(masked_maps(seed, *arguments, **changes)[0])


def analysis_of(obs, **options):
    options = {"edges": EDGES, "progress": False, **survey.LIMITS} | options
    return jl.Analysis(obs, survey.spectra(), **options)


@functools.cache
def masked_analysis():
    return analysis_of(masked(0))


def observed(rng, sky, noise=NOISE, true_over_stated=1.0):
    alm = [row + gaussian(rng, true_over_stated * noise, LMAX) for row in sky]
    return jl.HarmonicObservation(alm, "T" if len(sky) == 1 else "EB", beam=BEAM, noise=noise)


def calibrated(obs, simulations, estimator="quadratic", **options):
    """`lensing_spectrum` for any data that were observed as `obs` was."""
    return analysis_of(
        obs, estimator=estimator, simulations=simulations, check_data=False, **options
    ).measure


def assert_unbiased(results, spectra):
    """The amplitude within 3 errors of the mean, the scatter as stated, and no curl."""
    template = results[0].window @ CONVERGENCE
    count, expected = len(results), np.asarray(results[0].expected(spectra))
    residuals = np.array([bands.values for bands in results]) - expected
    covariance = np.mean([bands.covariance for bands in results], axis=0)
    # The simulations are the same for every sky, so their error does not average down.
    share = 1 / count + 1 / results[0].simulations
    weights = np.linalg.solve(covariance, template)
    assert abs(weights @ residuals.mean(0)) < 3 * np.sqrt(share * weights @ template)
    curls = np.array([bands.curl for bands in results])
    curl_covariance = np.mean([bands.curl_covariance for bands in results], axis=0)
    for rows, matrix in [(residuals, covariance), (curls, curl_covariance)]:
        white = np.linalg.solve(np.linalg.cholesky(matrix), rows.T)
        assert np.abs(white.mean(1)).max() < 3.5 * np.sqrt(share)
        assert abs(np.mean(white**2) - 1) < 0.1 + 2 * np.sqrt(2 / white.size)
