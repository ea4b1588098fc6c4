"""Skies of the small survey that healpy and lenspyx make, and one calibration for many of them."""

import healpy as hp
import jax
import numpy as np
from lenspyx.remapping.deflection_029 import deflection
from lenspyx.remapping.utils_geom import Geom

import jaxlens as jl
from jaxlens._bandpowers.analysis import Analysis
from jaxlens._bandpowers.skies import skies
from tests import small_survey as survey
from tests.small_survey import BEAM, LMAX, NOISE, TOP

EDGES = np.array([4, 12, 22, 34, 50])
ELL = np.arange(TOP + 1.0)
CONVERGENCE = (ELL * (ELL + 1) / 2) ** 2 * survey.spectra().pp[: TOP + 1]


def gaussian(rng, cl, lmax):
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.normal(size=(2, ell.size)) * np.sqrt(np.broadcast_to(cl, lmax + 1)[ell])
    return np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)


def lensed(rng, fields="EB", pp=1.0, cmb=1.0):
    """After the beam. `pp` and `cmb` multiply the spectra."""
    spectra, spin = survey.spectra(), 2 * (fields == "EB")
    unlensed = gaussian(rng, cmb * (ELL > 1) * (spectra.ee if spin else spectra.tt)[: TOP + 1], TOP)
    dlm = gaussian(rng, pp * ELL * (ELL + 1) * spectra.pp[: TOP + 1], TOP)
    grid = Geom.get_thingauss_geometry(TOP + 48, 2)
    lens = deflection(grid, dlm, TOP, 1, epsilon=1e-7, single_prec=False)
    rows = lens.lensgclm(unlensed[None] if spin else unlensed, TOP, spin, LMAX, LMAX)
    return np.array([hp.almxfl(row, BEAM * (ELL[: LMAX + 1] > 1)) for row in np.atleast_2d(rows)])


def observed(rng, sky, noise=NOISE, true_over_stated=1.0):
    alm = [row + gaussian(rng, true_over_stated * noise, LMAX) for row in sky]
    return jl.HarmonicObservation(alm, "T" if len(sky) == 1 else "EB", beam=BEAM, noise=noise)


def calibrated(obs, simulations, estimator="quadratic", **options):
    """`lensing_spectrum` for any data that were observed as `obs` was."""
    settings = {"edges": EDGES, "estimator": estimator, "key": jax.random.key(0), **survey.LIMITS}
    analysis = Analysis(obs, survey.spectra(), **settings, **options)
    analysis.prepare()
    rows = [analysis.simulate(sky) for sky in skies(simulations)]
    return lambda data: analysis.bandpowers(analysis.measure(data), rows)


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
