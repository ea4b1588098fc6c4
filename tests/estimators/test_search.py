import gc
import warnings

import healpy as hp
import jax
import numpy as np
import optax
import pytest

import jaxlens as jl
from jaxlens._estimators import mean_field, search
from jaxlens._estimators.template import lensed_b
from tests import small_survey as survey
from tests.small_survey import BEAM, LIMITS, LMAX, NOISE, TOP, correlation


def quadratic(obs, **options):
    return jl.quadratic_estimate(obs, survey.spectra(), lmax_potential=TOP, **options)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("fields", "gain"), [("T", -0.01), pytest.param("TEB", 0.05, marks=pytest.mark.large)]
)
def test_it_finds_the_maximum_and_beats_the_quadratic_estimate(fields, gain):
    sky = survey.simulate(fields)
    result = survey.reconstruct(sky.observation)
    assert result.converged and result.history[-1].distance <= 0.1
    before = correlation(quadratic(sky.observation).filtered, sky.potential)
    assert correlation(result.potential, sky.potential) > before + gain

    posterior = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)
    unlensed = posterior.wiener_filter(result.potential, tolerance=1e-6).unlensed
    slope = jax.jit(
        jax.grad(lambda x: posterior.negative_log_density(posterior.potential(x), unlensed))
    )
    gradient = jl.alm.spectrum(jl.alm.from_real(slope(posterior.parameters(result.potential))))
    assert np.sqrt(gradient[2:].max()) < 0.25


def test_the_quadratic_estimate_is_the_truth_plus_noise_of_spectrum_n0():
    sky, band = survey.simulate("TEB"), slice(4, 30)
    estimate, truth = quadratic(sky.observation), np.asarray(sky.potential)
    potential, n0, pp = np.asarray(estimate.potential), estimate.n0[band], hp.alm2cl(truth)[band]
    assert np.mean(hp.alm2cl(potential, truth)[band] / pp) == pytest.approx(1, abs=0.12)
    assert np.mean(hp.alm2cl(potential - truth)[band] / n0) == pytest.approx(1.05, abs=0.2)
    assert estimate.curl is None


@pytest.mark.filterwarnings("ignore::jaxlens.ConvergenceWarning")
def test_it_starts_from_the_quadratic_estimate_when_most_multipoles_are_left_out():
    beam = BEAM * (np.arange(LMAX + 1) < 28)
    obs = jl.HarmonicObservation(survey.simulate("T").observation.alm, "T", beam=beam, noise=NOISE)
    expected = quadratic(obs).filtered
    start = survey.reconstruct(obs, max_steps=1).potential
    assert np.linalg.norm(start - expected) < 1e-6 * np.linalg.norm(expected)


def test_no_simulation_of_the_mean_field_is_the_sky_that_the_same_key_simulates():
    sky = survey.simulate("T", seed=0)
    model = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)._model
    for key in mean_field.mean_field_keys(model.likelihood, 4, None):
        simulation = mean_field.simulated_data(
            model, mean_field.simulated_white_sky(model, key), None
        )[0]
        assert abs(correlation(jl.alm.resize(simulation, TOP), sky.unlensed[0])) < 0.15


@pytest.mark.large
def test_the_template_delenses_b_modes_that_were_left_out():
    sky, cut = survey.simulate("EB"), 16
    beam = BEAM * np.array([np.ones(LMAX + 1), np.arange(LMAX + 1) >= cut])
    obs = jl.HarmonicObservation(sky.observation.alm, "EB", beam=beam, noise=NOISE)
    result = survey.reconstruct(obs)
    left = hp.alm2cl(np.asarray(sky.lensed[1] - result.b_template))[4:cut].mean()
    forecast = jl.forecast(survey.spectra(), "EB", beam=beam, noise=NOISE, lmax_potential=TOP)
    assert left < 0.7 * hp.alm2cl(np.asarray(sky.lensed[1]))[4:cut].mean()
    assert left == pytest.approx(float(forecast.delensed.bb[4:cut].mean()), rel=0.3)

    assert correlation(result.unlensed[0], sky.unlensed[0]) > 0.9
    np.testing.assert_allclose(result.convergence[5], 15 * result.potential[5])
    delensed = result.delensed_spectra
    assert not delensed.bb[:cut].any() and delensed.tt is None
    expected = forecast.delensed.bb[cut:] + NOISE / BEAM[cut:] ** 2
    assert delensed.bb[cut:].sum() == pytest.approx(float(expected.sum()), rel=0.3)


@pytest.mark.large
def test_a_masked_survey_on_a_band_of_rings():
    grid = jl.grids.healpix(LMAX // 2).band(0, 2.0)
    theta, phi = grid.angles()
    weights = (np.cos(phi) < 0.8) * 3 ** (np.cos(theta) ** 2 - 0.5) * grid.weights[0] / NOISE
    sky = survey.simulate("QU", grid=grid, inverse_variance=weights)
    estimate = quadratic(sky.observation).filtered
    result = survey.reconstruct(sky.observation, start=estimate)
    assert result.converged
    assert (
        correlation(result.potential, sky.potential) > correlation(estimate, sky.potential) + 0.02
    )


def test_the_template_of_a_narrow_band_holds_no_leaked_e_modes():
    grid, lmax = jl.grids.healpix(128).band(1.5, 1.7), 256
    spectra, limits = jl.default_spectra(), {"lmax_unlensed": lmax, "lmax_potential": 2}
    obs = jl.MapObservation(
        np.zeros((2, grid.npix)), grid, "QU", beam=np.ones(lmax + 1), inverse_variance=1.0
    )
    model = jl.Posterior(obs, spectra, **limits, check_data=False)._model
    e_modes = jl.alm.random(jax.random.key(0), spectra.ee, lmax)[None]
    assert np.linalg.norm(
        lensed_b(model, e_modes, np.zeros((1, 6), complex))
    ) < 1e-6 * np.linalg.norm(e_modes)


@pytest.mark.large
def test_a_masked_search_with_a_large_dipole_finds_the_marginal_maximum():
    grid, pp = jl.grids.healpix(LMAX // 2), survey.spectra().pp
    spectra = jl.Spectra(ee=survey.spectra().ee, pp=np.r_[0, 100 * pp[2], pp[2:]])
    weights = (np.abs(np.cos(grid.angles()[0]) - 0.2) > 0.25) * grid.weights[0] / NOISE
    options = {"beam": BEAM, "grid": grid, "inverse_variance": weights, **LIMITS}
    sky = jl.simulate(jax.random.key(1), spectra, "QU", **options)
    obs = sky.observation
    result = jl.reconstruct(obs, spectra, **LIMITS, progress=False)
    assert result.converged and len(result.history) <= 20
    error, truth = (
        jl.alm.spectrum(a)[1] for a in (result.potential - sky.potential, sky.potential)
    )
    posterior = jl.Posterior(obs, spectra, **LIMITS)
    deviations = jl.alm.from_real(posterior.parameters(result.potential - sky.potential))
    assert error < truth / 2 and jl.alm.spectrum(deviations)[1] < 2**2

    tilt = posterior.mean_field(jax.random.key(0), result.potential, tolerance=0.01)

    def marginal(parameters):
        potential = posterior.potential(parameters)
        return posterior.profile(potential, tolerance=0.01)[0] + jl.alm.dot(tilt, potential)

    gradient = jax.jit(jax.grad(marginal))(posterior.parameters(result.potential))
    assert np.sqrt(jl.alm.spectrum(jl.alm.from_real(gradient))[1:].max()) < 0.3


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.4, 0.5), optax.lbfgs(1.0, 3)], ids=["momentum", "line search"]
)
def test_other_optimizers_reach_the_same_maximum(optimizer):
    obs = survey.simulate("T").observation
    expected = survey.reconstruct(obs, tolerance=0.02).potential
    result = survey.reconstruct(obs, optimizer=optimizer, tolerance=0.02, start=0 * expected)
    assert result.converged and correlation(result.potential, expected) > 0.995


def test_deep_polarization_stops_near_its_maximum_though_the_gradient_is_small_long_before():
    zoom, full = 32, jl.default_spectra()
    spectra = jl.Spectra(ee=full.ee[::zoom] * zoom**2, pp=full.pp[::zoom] * zoom**6)
    limits, noise = {"lmax_unlensed": 40, "lmax_potential": 40}, np.radians(zoom * 0.7 / 60) ** 2
    with warnings.catch_warnings(action="ignore", category=jl.PlausibilityWarning):
        sky = jl.simulate(jax.random.key(0), spectra, "EB", beam=np.ones(33), noise=noise, **limits)
        posterior = jl.Posterior(sky.observation, spectra, **limits, check_data=False)
    search, states = jl.Search(posterior, tolerance=0.01), []
    while not (states and states[-1].converged) and len(states) < 400:
        states.append(search.step(states[-1] if states else search.init()))

    def error(is_done):
        difference = next(filter(is_done, states)).potential - states[-1].potential
        cl = jl.alm.spectrum(jl.alm.from_real(posterior.parameters(difference)))
        return max(np.sqrt(octave.mean()) for octave in np.split(cl[1:], [7, 15, 31]))

    assert states[-1].converged and error(lambda state: state.distance <= 0.1) < 0.2
    assert error(lambda state: state.progress.gradient <= 0.1) > 0.4


def test_it_warns_when_it_runs_out_of_steps_and_shows_progress(capsys):
    with pytest.warns(jl.ConvergenceWarning, match="did not converge in 1 steps.*Raise max_steps"):
        result = survey.reconstruct(survey.simulate("T").observation, max_steps=1, progress=True)
    assert not result.converged and "Reconstructing" in capsys.readouterr().err
    with pytest.raises(ValueError, match="no polarization"):
        _ = result.b_template


@pytest.mark.filterwarnings("ignore::jaxlens.ConvergenceWarning")
@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.large)])
def test_steps_leave_no_arrays_for_the_garbage_collector(masked, monkeypatch):
    grid = jl.grids.healpix(LMAX // 2)
    weights = (grid.angles()[0] < 2) * grid.weights[0] / NOISE
    options = {"grid": grid, "inverse_variance": weights} if masked else {}
    obs, step, counts = survey.simulate("T", **options).observation, search.step, []

    def counted(*arguments):
        counts.append(sum(array.size >= jl.alm.size(TOP) for array in jax.live_arrays()))
        return step(*arguments)

    monkeypatch.setattr(search, "step", counted)
    gc.disable()
    try:
        survey.reconstruct(obs, tolerance=1e-9, max_steps=5, max_iterations=5)
    finally:
        gc.enable()
    assert len(counts) == 5 and max(counts[3:]) <= counts[2]


def test_an_unconverged_mean_field_is_solved_further_and_not_kept():
    grid, limits = jl.grids.healpix(4), {"lmax_unlensed": 8, "lmax_potential": 4}
    weights = (grid.angles()[0] < 2) * 1e-3
    obs = jl.MapObservation(
        np.zeros(grid.npix), grid, "T", beam=np.ones(9), inverse_variance=weights
    )
    # Data of 0 are filtered at once, and leave only the mean field's filters to run out.
    options = {"optimizer": optax.sgd(0), "start": np.zeros(15, complex), "mean_field": 1}
    with pytest.warns(jl.ConvergenceWarning, match="Raise max_iterations"):
        result = jl.reconstruct(
            obs,
            survey.spectra(),
            **limits,
            **options,
            tolerance=1e-9,
            max_steps=2,
            max_iterations=2,
            check_data=False,
        )
    assert [(step.iterations, step.filter_converged) for step in result.history] == [(2, False)] * 2
