"""Misstated noise and band limits are named from the residuals, and a right model is let be."""

import functools

import numpy as np
import optax
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.small_survey import BEAM, LMAX, NOISE, TOP

pytestmark = pytest.mark.filterwarnings("error::jaxlens.PlausibilityWarning")

GRID, ELL = jl.grids.healpix(48), np.arange(LMAX + 1)
THETA, PHI = GRID.angles()
WEIGHTS = (np.cos(THETA) < 0.4) * 2 ** np.cos(3 * PHI) * GRID.weights[0] / (10 * NOISE)
STATED = {"beam": BEAM, "inverse_variance": WEIGHTS, "correlated_noise": 30 / (ELL + 1.0)}
MISTAKES = {
    "the noise is understated": {"inverse_variance": 3 * WEIGHTS},
    "the noise is overstated": {"inverse_variance": WEIGHTS / 3},
    "B has .* correlated_noise": {"correlated_noise": 1e-3 / (ELL + 1.0)},
    "the band limit is misstated": {"beam": BEAM * (ELL < 48)},
}


@functools.cache
def maps(seed):
    return survey.simulate("QU", seed, grid=GRID, **STATED).observation.maps


def observation(seed=1, **changes):
    return jl.MapObservation(maps(seed), GRID, "QU", **STATED | changes)


def quadratic(obs, **options):
    options |= {"lmax_potential": TOP, "mean_field": False, "check_data": False}
    return jl.quadratic_estimate(obs, survey.spectra(), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_right_model_gets_no_warning(seed):
    assert np.isfinite(quadratic(observation(seed)).potential).all()


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_about_masked_maps_is_named(cause):
    with pytest.warns(jl.PlausibilityWarning, match=cause):
        quadratic(observation(**MISTAKES[cause]))


def test_a_search_with_understated_noise_gives_up_and_says_why():
    alm = survey.simulate("EB").observation.alm
    obs = jl.HarmonicObservation(alm, "EB", beam=BEAM, noise=NOISE / 100)
    with (
        pytest.warns(jl.PlausibilityWarning, match="the noise is understated"),
        pytest.warns(jl.ConvergenceWarning, match="likely cause: .* the noise is understated"),
    ):
        result = survey.reconstruct(obs)
    assert not result.converged and len(result.history) <= 10


def test_maps_that_were_filtered_above_the_band_limit_get_no_warning():
    full = survey.simulate("EB", noise=10 * NOISE).observation.alm
    filtered = jl.synthesis(jl.alm.resize(full, 60), GRID, spin=2)
    weights = (WEIGHTS > 0) * GRID.weights[0] / (10 * NOISE)
    obs = jl.MapObservation(filtered, GRID, "QU", beam=BEAM[:61], inverse_variance=weights)
    assert np.isfinite(quadratic(obs).potential).all()


def test_an_unfinished_filter_blames_nothing_on_the_data():
    with pytest.warns(jl.ConvergenceWarning, match="did not converge in 2 iterations"):
        quadratic(observation(), max_iterations=2)


def test_a_slow_optimizer_is_not_given_up_on():
    alm = survey.simulate("EB").observation.alm
    obs = jl.HarmonicObservation(alm, "EB", beam=BEAM, noise=NOISE / 100)
    with pytest.warns(jl.PlausibilityWarning), pytest.warns(jl.ConvergenceWarning):
        assert len(survey.reconstruct(obs, optimizer=optax.sgd(1e-4), max_steps=8).history) == 8
