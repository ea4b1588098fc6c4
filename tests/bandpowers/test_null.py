import numpy as np
import pytest
import scipy.stats

import jaxlens as jl
from jaxlens._bandpowers import null
from tests import small_survey as survey
from tests.bandpowers import peer, tiny
from tests.bandpowers.test_own_simulations import calibrated


def difference(seed, gain=0.0):
    """Of two halves, which each have twice the survey's noise."""
    sky = peer.masked_maps(seed, noise=0)[0] if gain else 0
    return gain / 2 * sky + peer.noise_maps(np.random.default_rng([seed, 1]))


def test_difference_maps_scatter_about_zero_as_stated():
    analysis = peer.masked_analysis()
    nulls = [analysis.null(peer.described(difference(x)), simulations=150) for x in range(100)]
    for name in ("pte", "curl_pte"):
        chi_squared = scipy.stats.chi2(4).isf([getattr(x, name) for x in nulls])
        assert chi_squared.mean() / 4 == pytest.approx(1, abs=0.25)
    in_errors = np.mean([x.values / np.sqrt(np.diag(x.covariance)) for x in nulls], axis=0)
    assert np.abs(in_errors).max() < 3 * np.sqrt(1 / 100 + 1 / 150)
    scaled = analysis.null(peer.described(3 * difference(0)), simulations=150)
    np.testing.assert_allclose(
        scaled.values, 81 * nulls[0].values, rtol=0.02, atol=0.02 * np.abs(scaled.values).max()
    )


def test_halves_with_different_gains_fail_and_noise_that_is_misstated_passes():
    analysis, tilt = peer.masked_analysis(), np.linspace(1.1, 0.95, survey.LMAX + 1)
    assert max(analysis.null(peer.described(difference(x, gain=0.2))).pte for x in range(5)) < 1e-4
    root, ptes = np.sqrt(peer.GRID.pixel_weights() / np.where(peer.DEPTH, peer.WEIGHTS, np.inf)), []
    for maps in map(np.nan_to_num, map(difference, range(8))):
        white = maps * np.sqrt(peer.WEIGHTS * peer.GRID.pixel_weights())
        alm = jl.adjoint_synthesis(white, peer.GRID, lmax=survey.LMAX, spin=2)
        maps += root * jl.synthesis(jl.alm.scale(alm, tilt - 1), peer.GRID, spin=2)
        ptes.append(analysis.null(peer.described(maps)).pte)
    assert min(ptes) > 1e-3


@pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")
def test_its_simulations_are_kept_and_it_has_a_file_but_no_likelihood(tmp_path, monkeypatch, rng):
    def run():
        options = tiny.SETTINGS | {"simulations": 4, "checkpoint": tmp_path / "run.npz"}
        return jl.Analysis(tiny.observation(), survey.spectra(), **options).null(noise)

    alm = [peer.gaussian(rng, tiny.INSTRUMENT["noise"], 16) for _ in range(2)]
    noise = jl.HarmonicObservation(alm, "EB", **tiny.INSTRUMENT)
    first = run()
    monkeypatch.delattr(null, "_noise")
    tiny.assert_same(run(), first)
    jl.io.write_bandpowers(tmp_path / "null.fits", first)
    assert jl.io.read_bandpowers(tmp_path / "null.fits").pte == first.pte
    with pytest.raises(ValueError, match="null test's bandpowers"):
        first.log_likelihood(survey.spectra())
    assert f"PTE {first.pte:.2g}" in jl.plot.bandpowers(first).get_legend().texts[0].get_text()


def test_noise_that_the_model_misses_needs_the_surveys_own_differences():
    def noise(seed):
        return peer.masked_maps(seed, filtered=True, cmb=0.0)[0]

    own = [noise(seed) for seed in range(100, 130)]
    as_array, as_tuples = (
        calibrated().null(peer.described(noise(0)), simulations=x).pte
        for x in (np.array(own), list(map(tuple, own)))
    )
    ptes = [
        calibrated().null(peer.described(noise(seed)), simulations=own).pte for seed in range(30)
    ]
    assert as_array == as_tuples == ptes[0]
    assert scipy.stats.chi2(4).isf(ptes).mean() / 4 == pytest.approx(1, abs=0.4)


def test_bad_input_is_named():
    analysis, maps = peer.masked_analysis(), difference(0)
    fewer = peer.WEIGHTS * (peer.PHI < 3)
    for obs, message in [
        ([peer.described(maps)] * 4, "obs is a list"),
        (peer.described(0 * maps), "all zeros"),
        (
            jl.MapObservation(maps, peer.GRID, "QU", beam=survey.BEAM, inverse_variance=fewer),
            "masks pixels",
        ),
        (tiny.observation(), "obs is a HarmonicObservation"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            analysis.null(obs)
