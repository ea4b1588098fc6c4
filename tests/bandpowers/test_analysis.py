"""One set of simulations for many maps."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import jaxlens as jl
from jaxlens._bandpowers.modelled import ModelSimulations
from jaxlens._data.simulator import Sky, simulator_of, sky_reach
from tests import small_survey as survey
from tests.bandpowers import peer, tiny
from tests.small_survey import BEAM, LMAX, NOISE, TOP

TINY = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")


def tiny_analysis(obs, **options):
    return jl.Analysis(obs, survey.spectra(), **tiny.SETTINGS | {"simulations": 4} | options)


@TINY
def test_a_checkpoint_serves_any_maps_of_the_survey(tmp_path, monkeypatch):
    path, maps = tmp_path / "run.npz", [tiny.observation(seed) for seed in range(3)]
    expected = [tiny.measure(obs) for obs in maps]
    blank = jl.HarmonicObservation(0 * maps[0].alm, "EB", **tiny.INSTRUMENT)
    first = tiny_analysis(blank, checkpoint=path)
    monkeypatch.setattr(ModelSimulations, "simulate", lambda *_: pytest.fail("simulated again"))
    for analysis in (first, tiny_analysis(maps[1], checkpoint=path)):
        for obs, bands in zip(maps, expected, strict=True):
            tiny.assert_same(analysis.measure(obs), bands)
    tiny.assert_same(tiny.measure(maps[2], checkpoint=path), expected[2])
    # The file now holds the row of other data, which must not be taken for these.
    tiny.assert_same(tiny_analysis(maps[0], checkpoint=path).measure(maps[0]), expected[0])
    with pytest.raises(jl.DataMismatchError, match="all zeros"):
        first.measure(blank)


@TINY
def test_maps_of_another_survey_are_named():
    obs = tiny.observation()
    analysis = tiny_analysis(obs)
    noisier = jl.HarmonicObservation(obs.alm, "EB", beam=obs.beam, noise=1.01 * obs.noise)
    for arguments, message in [
        ([noisier], "described with different noise"),
        ([[tiny.observation(seed) for seed in range(4)]], "This is 4 splits; expected one obs"),
        ([obs, tiny.observation(1)], "This is obs and second"),
        ([peer.masked(0)], "obs is a MapObservation"),
        ([obs.alm], "expected a HarmonicObservation"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            analysis.measure(*arguments)
    for options, message in [
        ({"tolerance": 0.1}, "for the searches of estimator='map'"),
        ({"estimator": "map", "second": obs}, "for estimator='quadratic'"),
        ({"simulations": iter([])}, "anything with a length and items"),
        ({"simulations": [None] * 3}, "holds 3 simulations; expected 4 or more"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tiny_analysis(obs, **options)


@TINY
def test_the_searches_take_the_limits_that_are_given():
    with pytest.raises(RuntimeError, match=r"did not converge for the data.*max_steps"):
        tiny.measure(estimator="map", tolerance=1e-4, max_steps=1)


def test_the_probabilities_to_exceed_are_those_of_chi_squared():
    bands = peer.masked_analysis().measure(peer.masked(1))
    for pte, residuals, covariance in [
        (bands.pte, bands.values - bands.window @ peer.CONVERGENCE, bands.covariance),
        (bands.curl_pte, bands.curl, bands.curl_covariance),
    ]:
        chi_squared = residuals @ np.linalg.inv(covariance) @ residuals
        assert pte == pytest.approx(scipy.stats.chi2(4).sf(chi_squared))


@TINY
def test_n1_does_not_end_with_the_band_limits():
    short, long = (tiny.prepared(tiny.observation(), [2, 9, 17], limits=(x, 16)) for x in (16, 32))
    np.testing.assert_allclose(short.theory.n1, long.theory.n1, rtol=1e-9)
    beyond = short.theory.n1_slope[0, :, 17:] @ short.theory.convergence[17:]
    assert np.abs(beyond / short.theory.n1[0]).max() > 0.02


def test_the_simulations_lens_the_multipoles_that_count_as_noise():
    """A mask leaks those into the others."""
    weights = 1e6 * peer.GRID.pixel_weights() / NOISE
    options = {"beam": BEAM, "inverse_variance": weights, "lmin": 10, "lmax": 40}
    obs = jl.MapObservation(np.zeros((2, weights.size)), peer.GRID, "QU", **options)
    data = simulator_of([obs], survey.spectra(), TOP, TOP).draw(jax.random.key(0), Sky(0, 0.0))[0]
    e, b = jl.alm.spectrum(jl.analysis(data[0] / np.sqrt(weights), peer.GRID, lmax=LMAX, spin=2))
    assert np.mean(e[41:] / (BEAM**2 * survey.spectra().ee[: LMAX + 1])[41:]) == pytest.approx(
        1, 0.1
    )
    assert b[2:].max() < 0.01 * NOISE


def test_the_simulated_sky_reaches_as_far_as_the_cmbs_own_spectra():
    obs = jl.MapObservation(
        np.zeros((2, 12)),
        jl.grids.healpix(1),
        "QU",
        beam=np.ones(5001),
        inverse_variance=1.0,
        lmax=2000,
    )
    ee = np.array(jl.default_spectra().ee)
    assert sky_reach(obs, jl.Spectra(ee=ee, pp=np.ones(10)), 2300) == 5300
    ee[5200] = -1e-20
    assert sky_reach(obs, jl.Spectra(ee=ee), 2300) == 5199


@pytest.mark.large
def test_two_legs_with_their_own_noise_give_unbiased_bandpowers():
    def legs(seed):
        sky = peer.lensed(rng := np.random.default_rng(seed))
        return peer.observed(rng, sky), peer.observed(rng, sky, 3 * NOISE)

    first, second = legs(0)
    analysis = peer.analysis_of(first, second=second, simulations=120, check_data=False)
    results = [analysis.measure(*legs(seed)) for seed in range(120)]
    peer.assert_unbiased(results, survey.spectra())


@TINY
def test_two_legs_of_the_same_maps_have_the_power_of_one():
    obs = tiny.observation()
    one, two = (tiny.measure(obs, second=x) for x in (None, obs))
    raw = [x.values + x.n0 + x.n1 + x.correction for x in (one, two)]
    np.testing.assert_allclose(raw[1] / two.n0, raw[0] / one.n0, rtol=0.3)
    assert not np.allclose(two.correction, one.correction, rtol=0.01, atol=0)


def test_the_likelihood_refuses_lensed_and_scaled_spectra():
    bands, spectra = peer.masked_analysis().measure(peer.masked(1)), survey.spectra()
    ell, lensed = np.arange(spectra.ee.size), jl.lensed_spectra(spectra)
    for changes, message in [
        ({"ee": lensed.ee}, "spectra.ee has the smoothed peaks of a lensed spectrum"),
        ({"ee": spectra.ee * ell * (ell + 1) / (2 * np.pi)}, "spectra.ee is .* times the fiducial"),
        ({"ee": spectra.ee / 2.7255e6**2}, "expected plain C_l"),
        ({"pp": spectra.pp * (ell * (ell + 1) / 2) ** 2}, "spectra.pp is .* times the fiducial"),
    ]:
        wrong = dataclasses.replace(spectra, **changes)
        with pytest.raises(ValueError, match=message):
            bands.log_likelihood(wrong)
        with pytest.raises(ValueError, match=message):
            jax.jit(lambda: bands.log_likelihood(wrong))()  # noqa: B023
        assert np.isnan(jax.jit(bands.log_likelihood)(wrong))
    # Other cosmologies pass: a tilt, peaks elsewhere, and any amount of lensing.
    for stretch in (0.95, 0.99, 1.0, 1.003, 1.02):
        ee = 1.3 * (1 + ell) ** -0.1 * np.interp(stretch * ell, ell, spectra.ee)
        for amplitude in (0, 5):
            assert np.isfinite(bands.log_likelihood(jl.Spectra(ee=ee, pp=amplitude * spectra.pp)))


def test_marginalizing_the_cmb_adds_the_scatter_that_its_spectra_cause(rng):
    bands, spectra = peer.masked_analysis().measure(peer.masked(1)), survey.spectra()
    alone, modes = bands.marginalized(0.5, 0.01), 0.5 * (2 * np.arange(TOP + 1) + 1)
    factors = 1 + np.sqrt(2 / modes) * rng.normal(size=(4000, TOP + 1)) * 0.1
    factors *= (1 + 0.001 * rng.normal(size=(4000, 1))) ** 2
    means = jax.vmap(
        lambda x: bands.expected(jl.Spectra(ee=x * spectra.ee[: TOP + 1], pp=spectra.pp))
    )(factors)
    np.testing.assert_allclose(
        alone.covariance - bands.covariance, 100 * np.cov(means.T), rtol=0.08
    )
    doubled = dataclasses.replace(spectra, ee=2 * spectra.ee)
    assert alone.log_likelihood(doubled) == alone.log_likelihood(spectra)
    with pytest.raises(ValueError, match="sky_fraction is 0"):
        bands.marginalized(0)


@pytest.mark.large
def test_maps_are_cropped_to_their_footprint():
    grid = jl.grids.healpix(LMAX // 2)
    weights = (np.abs(grid.angles()[0] - 2) < 0.4) * grid.weights[0] / NOISE
    obs = survey.simulate("QU", grid=grid, inverse_variance=weights).observation
    analysis = peer.analysis_of(obs, simulations=4)
    assert analysis._pipeline.likelihoods[0].pixels.grid.npix < grid.npix / 2
    amplitude, error = analysis.measure(obs).amplitude
    assert abs(amplitude - 1) < 3 * error
