"""Bandpowers of skies that lenspyx lensed are unbiased, and scatter as their covariance says."""

import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.bandpowers import peer
from tests.bandpowers.peer import GRID, masked
from tests.small_survey import BEAM, LMAX, NOISE, TOP

SPECTRA = survey.spectra()


def full_sky(seed, noise=1.0, **factors):
    rng = np.random.default_rng(seed)
    return peer.observed(rng, peer.lensed(rng, **factors), true_over_stated=noise)


def splits(seed, noise=1.0, **factors):
    rng = np.random.default_rng(seed)
    sky = peer.lensed(rng, **factors)
    return [peer.observed(rng, sky, 4 * NOISE, noise) for _ in range(4)]


def scaled(pp=1.0, cmb=1.0):
    return jl.Spectra(pp=pp * SPECTRA.pp[: TOP + 1], ee=cmb * SPECTRA.ee)


def mean_shift(measure, observe, plain, **changes):
    """Of the amplitude, from the `plain` results of the same seeds, and one sky's error."""
    pairs = [
        [bands.amplitude, measure(observe(seed, **changes)).amplitude]
        for seed, bands in enumerate(plain)
    ]
    before, after = np.mean(pairs, axis=0)
    return after[0] - before[0], before[1]


@pytest.mark.parametrize(
    ("observe", "estimator", "count"),
    [
        pytest.param(full_sky, "quadratic", 120, marks=pytest.mark.large),
        (masked, "quadratic", 120),
        (splits, "quadratic", 120),
        (full_sky, "map", 30),
        pytest.param(masked, "map", 20, marks=pytest.mark.large),
    ],
)
def test_they_follow_the_spectra_and_not_the_noise(observe, estimator, count):
    measure = peer.calibrated(observe(0), count, estimator)
    results = [measure(observe(seed)) for seed in range(count)]
    peer.assert_unbiased(results, scaled())

    shift, error = mean_shift(measure, observe, results[:8], noise=1.2)
    assert abs(shift) < error / 4
    bands, template = results[0], results[0].window @ peer.CONVERGENCE
    fit = np.linalg.solve(bands.covariance, template) * bands.amplitude[1] ** 2
    tilt = np.exp(-0.3 * np.tanh((peer.ELL - 16) / 8))
    for changes in ({"pp": 0.85}, {"pp": 1.2}, {"pp": tilt}, {"cmb": 1.1}):
        expected = float(fit @ (bands.expected(scaled(**changes)) - template))
        shift, _ = mean_shift(measure, observe, results[:8], **changes)
        assert shift == pytest.approx(expected, abs=0.04)


@pytest.mark.filterwarnings("ignore:T has .* times the expected power")
def test_hardening_removes_the_bias_of_bright_sources():
    def with_sources(seed, flux):
        rng = np.random.default_rng(seed)
        sky, counts = peer.lensed(rng, "T"), rng.poisson(150 * GRID.pixel_weights() / (4 * np.pi))
        sources = np.asarray(jl.adjoint_synthesis(flux * counts, GRID, lmax=LMAX))
        return peer.observed(rng, sky + hp.almxfl(sources, BEAM))

    shifts = []
    for harden in (None, "sources"):
        measure = peer.calibrated(with_sources(0, 0.0), 16, harden=harden)
        plain = [measure(with_sources(seed, 0.0)) for seed in range(20)]
        shift, error = mean_shift(measure, with_sources, plain, flux=0.48)
        shifts.append(shift / error)
    assert abs(shifts[0]) > 3 and abs(shifts[1]) < 1, shifts
