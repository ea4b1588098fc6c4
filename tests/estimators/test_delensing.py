"""Templates of the lensing B modes, on skies that lenspyx lensed."""

import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.bandpowers import peer, tiny
from tests.oracles import ducc_synthesis
from tests.small_survey import BEAM, LMAX, NOISE, TOP

SPECTRA, LAST = survey.spectra(), 40


def band(cl):
    return np.average(np.asarray(cl)[4 : LAST + 1], weights=np.arange(4, LAST + 1))


def sky(seed, **factors):
    lensed, potential = peer.lensed_and_potential(rng := np.random.default_rng(seed), **factors)
    return peer.observed(rng, lensed), hp.almxfl(lensed[1], 1 / BEAM), potential


def power_without(template, obs):
    return band(hp.alm2cl(hp.almxfl(np.asarray(obs.alm[1]), 1 / BEAM) - np.asarray(template)))


@pytest.mark.filterwarnings("ignore:B has .* times the expected power")
def test_with_no_lensing_no_template_lowers_b():
    obs = sky(0, pp=0.0)[0]
    result = survey.reconstruct(obs, check_data=False)
    estimate = jl.quadratic_estimate(obs, SPECTRA, lmax_potential=TOP, check_data=False)
    before = power_without(0 * result.b_template, obs)
    assert before <= power_without(result.b_template, obs) < 2 * before
    assert band(result.delensed_spectra.bb) == pytest.approx(power_without(result.b_template, obs))
    for potential in (result.potential, estimate.filtered):
        found = jl.delens_b(obs, SPECTRA, potential, check_data=False)
        assert power_without(found.template, obs) >= 0.99 * before
        assert band(found.residual) - band(found.lensed) == pytest.approx(
            power_without(found.template, obs) - before, abs=1e-3 * before
        )
        naive = jl.delens_b(obs, SPECTRA, potential, independent=True, check_data=False)
        assert power_without(naive.template, obs) < 0.8 * before


def test_the_residual_is_the_forecast_and_the_true_potential_leaves_little():
    left, stated = [], []
    for seed in range(3):
        obs, true, potential = sky(seed)
        found = jl.delens_b(obs, SPECTRA, progress=False, **survey.LIMITS)
        left.append(band(hp.alm2cl(true - np.asarray(found.template))))
        stated.append([band(found.lensed) / band(hp.alm2cl(true)), band(found.residual) / left[-1]])
    np.testing.assert_allclose(np.mean(stated, 0), 1, atol=0.1)
    # These skies end at the band limit, so the forecast gets their spectra.
    cut = jl.Spectra(
        **{x: getattr(SPECTRA, x) * (np.arange(SPECTRA.pp.size) <= TOP) for x in ("ee", "pp")}
    )
    assert np.mean(left) == pytest.approx(
        band(jl.forecast(cut, "EB", beam=BEAM, noise=NOISE, lmax_potential=TOP).delensed.bb),
        rel=0.15,
    )
    for share in (1.0, 0.5):
        exact, tested = (
            jl.delens_b(obs, SPECTRA, share * potential, independent=x) for x in (True, False)
        )
        np.testing.assert_array_equal(exact.template, tested.template)
        assert band(hp.alm2cl(true - np.asarray(exact.template))) < (
            0.45 if share < 1 else 0.25
        ) * band(hp.alm2cl(true))
    lines = jl.plot.delensed_b(found).get_lines()
    assert [line.get_label() for line in lines] == ["lensed", "delensed", "noise"]


@pytest.mark.large
def test_the_template_takes_the_e_modes_below_lmin_and_a_mask_leaks_none_into_b():
    lensed, potential = peer.lensed_and_potential(rng := np.random.default_rng(0))
    maps = ducc_synthesis(lensed, peer.GRID, LMAX, 2) + peer.noise_maps(rng)
    obs = jl.MapObservation(
        maps, peer.GRID, "QU", beam=BEAM, inverse_variance=peer.WEIGHTS, lmin=40
    )
    found = jl.delens_b(obs, SPECTRA, potential, lmax=LAST)
    true = band(hp.alm2cl(hp.almxfl(lensed[1], 1 / BEAM)))
    assert band(found.lensed) == pytest.approx(true, rel=0.15) and band(found.residual) < 0.3 * true


@pytest.mark.parametrize("gain", [0, 3])
def test_e_modes_below_lmin_that_contradict_the_model_stay_out(gain):
    lensed, potential = peer.lensed_and_potential(rng := np.random.default_rng(0))
    true, low = hp.almxfl(lensed[1], 1 / BEAM), np.where(np.arange(LMAX + 1) < 30, gain, 1)
    maps = ducc_synthesis(np.array([hp.almxfl(x, low) for x in lensed]), peer.GRID, LMAX, 2)
    survey = {"beam": BEAM, "inverse_variance": peer.GRID.pixel_weights() / NOISE, "lmin": 30}
    maps += rng.normal(size=maps.shape) / np.sqrt(survey["inverse_variance"])
    obs = jl.MapObservation(maps, peer.GRID, "QU", **survey)
    with pytest.warns(jl.PlausibilityWarning, match="leaves out E and B below lmin"):
        found = jl.delens_b(obs, SPECTRA, potential, independent=True)
    assert band(hp.alm2cl(true - np.asarray(found.template))) < 0.7 * band(hp.alm2cl(true))
    assert not found.lensed[:30].any() and found.lensed[30:].all()


@pytest.mark.large
def test_a_tracer_helps_and_is_found_in_a_potential_that_holds_it():
    left = []
    for seed in range(3):
        obs, _, potential = sky(seed)
        unrelated = peer.gaussian(np.random.default_rng([seed, 1]), 0.36 * peer.CONVERGENCE, TOP)
        alm = 0.8 * hp.almxfl(potential, peer.ELL * (peer.ELL + 1) / 2) + unrelated
        tracers = jl.Tracers(alm, cross=0.8 * peer.CONVERGENCE, covariance=peer.CONVERGENCE)
        options = {"progress": False, **survey.LIMITS}
        alone, joint = (jl.delens_b(obs, SPECTRA, tracers=x, **options) for x in (None, tracers))
        result = survey.reconstruct(obs, tracers=tracers)
        given = [jl.delens_b(obs, SPECTRA, x, **options) for x in (result, result.potential)]
        left.append([band(x.residual) for x in (alone, joint, *given)])
    alone, joint, of_result, of_coefficients = np.mean(left, 0)
    assert joint < 0.8 * alone and of_result == pytest.approx(joint, rel=0.1)
    assert 0.9 * joint < of_coefficients < 0.9 * alone  # the tracer's share is only estimated


@pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")
def test_the_template_has_the_derivative_of_its_finite_differences():
    alm, options = tiny.observation().alm, {"lmax_unlensed": 20, "lmax_potential": 16}
    options |= {"tolerance": 1e-3, "progress": False, "check_data": False}

    def power(noise):
        obs = jl.HarmonicObservation(alm, "EB", beam=BEAM[:17], noise=noise * NOISE)
        template = jl.reconstruct(obs, SPECTRA, **options).b_template
        return jl.alm.dot(template, template)

    expected = float(power(1.05) - power(0.95)) / 0.1
    assert float(jax.jit(jax.jacfwd(power))(1.0)) == pytest.approx(expected, rel=0.02)


def test_bad_input_is_named():
    obs, _, potential = sky(0)
    for given, options, message in [
        (potential.real, {}, "expected complex64 or complex128"),
        (np.nan * potential, {}, "holds NaN"),
        (1e3 * potential, {}, "and not the convergence"),
        ([potential, potential], {}, "spectra no oo"),
        (potential, {"lmax": LMAX + 1}, "lmax is 65"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jl.delens_b(obs, SPECTRA, given, **options)
    with pytest.raises(ValueError, match="no polarization"):
        jl.delens_b(jl.HarmonicObservation(obs.alm[:1], "T", beam=BEAM, noise=NOISE), SPECTRA)
