"""Searches in single precision, against the same in double."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._estimators import step, working_precision
from tests import small_survey as survey
from tests.bandpowers import tiny
from tests.small_survey import BEAM, LIMITS, LMAX, NOISE

LARGE = pytest.mark.large


@pytest.fixture(autouse=True)
def also_for_small_skies(monkeypatch):
    monkeypatch.setattr(working_precision, "_LEAST_LMAX", 0)


def masked(fields, seed=1):
    grid = jl.grids.healpix(LMAX // 2)
    theta, phi = grid.angles()
    weights = (np.abs(np.cos(theta) - 0.2) > 0.25) * 2 ** np.cos(phi) * grid.weights[0] / NOISE
    return survey.simulate(fields, seed, grid=grid, inverse_variance=weights).observation


def two_arrays():
    first = masked("QU")
    like = jl.JointObservation([first, masked("QU", seed=2)])
    return jl.simulate(jax.random.key(1), survey.spectra(), like=like, **LIMITS).observation


def errors_apart(posterior, first, second):
    cl = jl.alm.spectrum(jl.alm.from_real(posterior.parameters(first - second)))
    return max(np.sqrt(octave.mean()) for octave in np.split(cl[1:], [7, 15, 31]))


def is_rough(obs, optimizer=None, tolerance=0.1, **options):
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, **options, check_data=False)
    return jl.Search(posterior, optimizer, tolerance=tolerance)._is_rough


@pytest.mark.parametrize(
    "observe",
    [
        pytest.param(lambda: masked("QU"), id="QU"),
        pytest.param(lambda: masked("TQU"), id="TQU", marks=LARGE),
        pytest.param(lambda: survey.simulate("TEB").observation, id="TEB", marks=LARGE),
    ],
)
def test_the_maximum_does_not_notice(observe, monkeypatch):
    """Both go far past the default tolerance, within which one more iteration would part them."""
    obs = observe()
    assert is_rough(obs)
    monkeypatch.setattr(working_precision, "_UNNOTICED", 2)
    assert is_rough(obs, tolerance=0.005)
    rough, exact = (survey.reconstruct(obs, tolerance=0.005, epsilon=x) for x in (None, 1e-7))
    assert rough.converged and rough.potential.dtype == rough.unlensed.dtype == "c16"
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, check_data=False)
    assert 0 < errors_apart(posterior, rough.potential, exact.potential) < 0.01
    np.testing.assert_allclose(*(jl.alm.spectrum(x.unlensed[0]) for x in (rough, exact)), rtol=1e-2)


@LARGE
def test_nor_does_that_of_two_arrays():
    obs = two_arrays()
    rough, exact = survey.reconstruct(obs), survey.reconstruct(obs, epsilon=1e-7)
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, check_data=False)
    assert is_rough(obs) and rough.converged
    assert 0 < errors_apart(posterior, rough.potential, exact.potential) < 0.02


def test_it_keeps_double_precision_where_the_result_would_notice():
    obs = survey.simulate("EB").observation
    assert is_rough(obs) and not is_rough(obs, tolerance=1e-4) and not is_rough(obs, epsilon=1e-7)
    assert not is_rough(jl.HarmonicObservation(obs.alm, "EB", beam=BEAM, noise=1e-6 * NOISE))
    assert not is_rough(obs, prior=lambda potential: jl.alm.dot(potential, potential))


@pytest.mark.filterwarnings("ignore::jaxlens.ConvergenceWarning")
def test_a_run_resumes_to_the_same_bits_and_in_either_precision(tmp_path):
    obs, path = survey.simulate("T").observation, tmp_path / "run.npz"
    whole = survey.reconstruct(obs)
    survey.reconstruct(obs, checkpoint=path, max_steps=1)
    assert len(whole.history) > 1 and is_rough(obs) and not is_rough(obs, tolerance=1e-4)
    np.testing.assert_array_equal(
        survey.reconstruct(obs, checkpoint=path).potential, whole.potential
    )
    tight = survey.reconstruct(obs, checkpoint=path, tolerance=1e-4)
    assert tight.converged and not np.array_equal(tight.potential, tight.potential.astype("c8"))
    np.testing.assert_array_equal(
        survey.reconstruct(obs, checkpoint=path).potential, tight.potential
    )


def test_a_search_shows_the_precision_of_the_data_and_runs_under_jit():
    curl = dataclasses.replace(survey.spectra(), oo=survey.spectra().pp / 100)
    search = jl.Search(jl.Posterior(survey.simulate("T").observation, curl, **LIMITS))
    first = search.init()
    state = jax.jit(lambda x: jax.lax.scan(lambda s, _: (search.step(s), None), x, length=2)[0])(
        first
    )
    eager = search.step(search.step(first))
    assert search._is_rough and (state.potential.dtype, state.distance.dtype) == ("c16", "f8")
    assert np.linalg.norm(state.potential - eager.potential) < 1e-3 * np.linalg.norm(
        eager.potential
    )


def test_no_search_ends_on_a_draft_or_a_stale_mean_field(monkeypatch):
    obs, renewed, tolerances = masked("QU"), step._renewed, []
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, check_data=False)

    def watched(problem, lensing, last_point, stop, old):
        tolerances.append(float(stop.tolerance))
        return renewed(problem, lensing, last_point, stop, old)

    monkeypatch.setattr(step, "_renewed", watched)
    found = survey.reconstruct(obs)
    assert len(tolerances) == 2 and tolerances[1] < tolerances[0]
    again = survey.reconstruct(obs, start=found.potential)
    assert tolerances[2:] == tolerances[1:2]
    assert errors_apart(posterior, found.potential, again.potential) < 0.1


def test_the_power_of_the_quadratic_estimate_does_not_notice():
    obs = masked("QU")

    def power(epsilon):
        pipeline = tiny.prepared(obs, [4, 20, 40], limits=LIMITS.values(), epsilon=epsilon)
        statistic = pipeline.statistic
        assert statistic._is_rough == (epsilon is None)
        return np.array(statistic.measure(pipeline.data_of([obs])).powers)[:2, :, 4:40]

    np.testing.assert_allclose(power(None), power(1e-7), rtol=2e-3)


@pytest.mark.parametrize("arrays", [1, 2])
def test_the_rounding_of_a_bright_map_does_not_get_past_the_preconditioner(arrays):
    """The covariance would magnify it by the 1/f noise, and the filter would stall."""
    grid, ell = jl.grids.healpix(LMAX // 2), np.arange(LMAX + 1)
    excess, weights = 1e12 / (ell + 1.0) ** 6, np.full(grid.npix, grid.weights[0] / NOISE)
    options = {"beam": BEAM, "inverse_variance": weights, "correlated_noise": excess}
    maps = jl.synthesis(jl.alm.random(jax.random.key(0), np.stack([excess * NOISE] * arrays)), grid)
    parts = [jl.MapObservation(row.astype("f4"), grid, "T", **options) for row in maps]
    obs = parts[0] if arrays == 1 else jl.JointObservation(parts)
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, check_data=False)
    system, data = posterior._filter.system(None, True), posterior._data
    descent = jax.jit(system.preconditioner)(data)
    assert data.dtype == "f4"
    assert np.vdot(descent, jax.jit(system.operator)(descent)[0]) < 2 * np.vdot(descent, data)
