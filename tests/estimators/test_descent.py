"""What keeps a masked search descending, and its filters short."""

import dataclasses

import healpy as hp
import jax
import numpy as np
import optax
import pytest

import jaxlens as jl
from jaxlens._estimators import reconstruct
from tests import small_survey as survey
from tests.small_survey import LIMITS, LMAX, NOISE

unconverged = pytest.mark.filterwarnings("ignore::jaxlens.ConvergenceWarning")
BAND = jl.grids.gauss_legendre(3 * LMAX // 2).band(1.2, 2.6)


def masked(fields, grid=BAND, spectra=None):
    theta, phi = grid.angles()
    seen = (np.cos(phi) < 0.8) & (np.hypot(theta - 2, phi - 3) > 0.15)
    weights = seen * 2 ** (np.sin(3 * phi) / 2) * grid.pixel_weights() / NOISE
    options = {"beam": survey.BEAM, "grid": grid, "inverse_variance": weights, **LIMITS}
    return jl.simulate(jax.random.key(1), spectra or survey.spectra(), fields, **options)


@pytest.mark.parametrize(
    "grid", [BAND, jl.grids.healpix(24)], ids=["a band", "an inexact quadrature"]
)
def test_neither_edges_nor_reionization_slow_the_filter_of_polarization(grid):
    ee = np.array(survey.spectra().ee)
    ee[2:12] += survey.SCALE**2 * np.asarray(jl.default_spectra().ee)[2:12]
    spectra = jl.Spectra(ee=ee, pp=survey.spectra().pp)
    sky = masked("QU", grid, spectra)
    posterior = jl.Posterior(sky.observation, spectra, **LIMITS)
    _, solution = posterior.profile(sky.potential, tolerance=0.05)
    assert solution.converged and solution.iterations <= 20


@pytest.mark.parametrize("depth", ["tapered", "two levels"])
def test_uneven_depth_hardly_slows_the_filter_of_polarization(depth):
    theta, phi = BAND.angles()
    taper = np.sin((theta - 1.19) * np.pi / 1.42) ** 4 * np.maximum(0.8 - np.cos(phi), 0) ** 2
    weights = taper if depth == "tapered" else np.where(np.cos(phi) > 0, 0.1, 2)
    sky = survey.simulate("QU", grid=BAND, inverse_variance=weights * BAND.pixel_weights() / NOISE)
    posterior = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)
    _, solution = posterior.profile(sky.potential, tolerance=0.05)
    assert solution.converged and solution.iterations <= 20


@unconverged
def test_a_filter_follows_even_a_tiny_move():
    obs = survey.simulate("T").observation
    result = survey.reconstruct(obs, optimizer=optax.sgd(1e-4), max_steps=8, tolerance=0.01)
    assert len(result.history) == 8 and all(step.iterations > 0 for step in result.history)


@unconverged
@pytest.mark.optimized
def test_the_mean_field_does_not_depend_on_the_path(tmp_path):
    obs, paths = masked("QU").observation, [tmp_path / "searched.npz", tmp_path / "direct.npz"]
    first = survey.reconstruct(obs, max_steps=1, checkpoint=paths[0]).potential
    assert len(survey.reconstruct(obs, checkpoint=paths[0]).history) <= 12
    searched = dict(np.load(paths[0]))
    assert not np.allclose(searched["mean_field_at"][0], first)
    survey.reconstruct(obs, start=searched["mean_field_at"][0], max_steps=1, checkpoint=paths[1])
    with np.load(paths[1]) as direct:
        error = np.linalg.norm(direct["mean_field"] - searched["mean_field"])
    assert error < 1e-4 * np.linalg.norm(searched["mean_field"])


@unconverged
@pytest.mark.large
def test_the_lowest_octave_of_the_mean_field_is_accurate_for_many_modes(tmp_path):
    """The simulations' filters err alike in all of them, and the footprint adds that up."""
    lmax, spectra, path = 768, jl.default_spectra(), tmp_path / "run.npz"
    grid = jl.grids.gauss_legendre(lmax).band(1.3, 1.9)
    limits = {"lmax_unlensed": lmax, "lmax_potential": 63}
    weights = (np.cos(grid.angles()[1]) > 0) * grid.pixel_weights() / np.radians(30 / 60) ** 2
    instrument = {"beam": hp.gauss_beam(np.radians(25 / 60), lmax), "inverse_variance": weights}
    sky = jl.simulate(jax.random.key(1), spectra, "T", grid=grid, **instrument, **limits)
    options = {"start": sky.potential, "mean_field": 1, "key": jax.random.key(2), "max_steps": 1}
    jl.reconstruct(sky.observation, spectra, **limits, **options, checkpoint=path, progress=False)

    posterior = jl.Posterior(sky.observation, spectra, **limits)
    exact = posterior.mean_field(options["key"], sky.potential, simulations=1, tolerance=1e-4)
    with np.load(path) as stored:
        error = jl.alm.scale(stored["mean_field"][0] - exact, stored["scale"][0])
    fraction = grid.pixel_weights() @ (weights > 0) / (4 * np.pi)
    assert np.sqrt(np.average(hp.alm2cl(np.asarray(error))[1:8]) / fraction) < 0.05


@unconverged
def test_two_simulations_give_the_search_a_mean_field_like_that_of_many(tmp_path):
    sky, path = masked("QU"), tmp_path / "run.npz"
    survey.reconstruct(sky.observation, start=sky.potential, max_steps=1, checkpoint=path)
    posterior = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)
    plain, *others = (
        posterior.mean_field(jax.random.key(seed), sky.potential, tolerance=0.01)
        for seed in range(17)
    )
    with np.load(path) as stored:
        searched, scale = stored["mean_field"][0], stored["scale"][0]

    def error(mean_field):
        return np.linalg.norm(jl.alm.scale(mean_field - np.mean(others, axis=0), scale))

    assert error(searched) < 0.6 * error(plain)


def test_the_correlation_of_t_with_e_does_not_slow_the_filter():
    tt, ee, pp = (getattr(survey.spectra(), name) for name in ("tt", "ee", "pp"))

    def iterations(correlation):
        spectra = jl.Spectra(tt=tt, ee=ee, te=correlation * np.sqrt(tt * ee), pp=pp)
        sky = masked("TQU", spectra=spectra)
        posterior = jl.Posterior(sky.observation, spectra, **LIMITS)
        _, solution = posterior.profile(0 * sky.potential, tolerance=0.01)
        assert solution.converged
        return solution.iterations

    assert iterations(0.9) <= 1.5 * iterations(0)


@pytest.mark.parametrize(
    ("fields", "tolerance", "iterations"),
    [pytest.param("T", 0.001, 100, marks=pytest.mark.optimized), ("TQU", 0.1, 100)],
)
def test_temperature_that_ends_far_above_the_noise_is_not_taken_for_a_misfit(
    monkeypatch, fields, tolerance, iterations
):
    """Its noise beyond the band limit enters a filter's chi-squared only slowly."""
    monkeypatch.setattr(reconstruct, "_has_stalled", lambda gradients: len(gradients) > 2)
    result = survey.reconstruct(masked(fields).observation, mean_field=False, tolerance=tolerance)
    assert result.converged and len(result.history) > 3
    assert sum(step.iterations for step in result.history) <= iterations


def test_a_mean_field_that_changes_quickly_is_followed():
    """Noisy data and a wide prior make screening's change faster than the data's own gradient."""
    screening = {"screening": jl.distortions.screening(np.full(survey.TOP + 1, 1e-4))}
    obs = survey.simulate("T", noise=300 * NOISE, distortions=screening).observation
    search = jl.Search(jl.Posterior(obs, survey.spectra(), **LIMITS, distortions=screening))
    state = search.init()
    while not state.converged and state.steps < 20:
        state = search.step(state)
    assert state.converged and state.progress.mean_field_rate > 0.3


def deep_and_masked():
    """Its B modes come from E modes beyond the data, so the determinant holds the potential."""
    grid, limits = jl.grids.healpix(16), {"lmax_unlensed": 28, "lmax_potential": 24}
    weights = (np.abs(grid.angles()[0] - 2) < 0.7) * grid.weights[0] / NOISE
    options = {"beam": survey.BEAM[:25], "inverse_variance": weights, "lmax": 20}
    like, spectra = (
        jl.MapObservation(np.zeros((2, grid.npix)), grid, "QU", **options),
        survey.spectra(),
    )
    obs = jl.simulate(jax.random.key(0), spectra, like=like, **limits).observation
    return obs, spectra, limits


@pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")
def test_a_mean_field_that_holds_the_potential_as_firmly_as_the_data_is_followed():
    obs, spectra, limits = deep_and_masked()
    found, tight = (
        jl.reconstruct(obs, spectra, **limits, tolerance=x, max_steps=50, check_data=False)
        for x in (0.1, 0.003)
    )
    posterior = jl.Posterior(obs, spectra, **limits, check_data=False)
    assert found.converged and tight.converged
    assert np.std(posterior.parameters(found.potential - tight.potential)) < 0.1


@pytest.mark.large
@pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")
def test_the_derivative_follows_such_a_mean_field_too():
    obs, spectra, limits = deep_and_masked()

    def power(amplitude):
        scaled = dataclasses.replace(spectra, pp=amplitude * spectra.pp)
        found = jl.reconstruct(obs, scaled, **limits, tolerance=0.003, check_data=False)
        return (jl.alm.spectrum(found.potential)[2:] / spectra.pp[2:25]).sum()

    np.testing.assert_allclose(jax.grad(power)(1.0), (power(1.05) - power(0.95)) / 0.1, rtol=0.02)
