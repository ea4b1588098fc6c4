"""The search where the sky's gradient, and with it the curvature, is far above its mean."""

import ducc0
import healpy as hp
import jax
import numpy as np
import optax
import pytest

import jaxlens as jl
from jaxlens._estimators import local_curvature, moves
from tests import small_survey as survey
from tests.small_survey import BEAM, LIMITS, LMAX, NOISE, TOP

GRID = jl.grids.gauss_legendre(2 * TOP)


def with_bright_spot():
    """It stands for the steepest of a real survey's million resolution elements."""
    sky, (theta, phi) = survey.simulate("EB"), GRID.angles()
    gain = 1 + 1.5 * np.exp(-((np.hypot(theta - 1.5, phi - 3) / 0.15) ** 2) / 2)
    unlensed = jl.analysis(gain * jl.synthesis(sky.unlensed, GRID), GRID, lmax=TOP)
    d, extra = jl.deflection(sky.potential, GRID), unlensed - sky.unlensed
    extra = jl.lens_alm(extra, d, lmax=LMAX, spin=2)
    alm = sky.observation.alm + jl.alm.scale(extra, BEAM)
    return jl.HarmonicObservation(alm, "EB", beam=BEAM, noise=NOISE), sky


def test_a_bright_spot_does_not_make_the_search_diverge():
    obs, sky = with_bright_spot()
    result = survey.reconstruct(obs, max_steps=18, max_iterations=10)
    assert result.converged
    assert survey.correlation(result.potential, sky.potential) > 0.7


@pytest.mark.parametrize("fields", ["T", "EB"])
def test_the_squared_gradient_is_that_of_finite_differences(fields):
    sky, grid = survey.simulate(fields), jl.grids.healpix(8).band(1.4, 1.7)
    model = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)._model
    alm = np.asarray(jl.alm.scale(sky.unlensed, np.arange(TOP + 1) > 20))
    found = jax.jit(local_curvature.local_information, static_argnums=2)(model, alm, grid)

    def values(places):
        options = {"spin": 2 * (fields == "EB"), "lmax": TOP, "epsilon": 1e-12}
        return ducc0.sht.synthesis_general(alm=alm, loc=places % (2 * np.pi), **options)

    # By the equator the basis hardly turns.
    places, shifts = np.stack(grid.angles(), axis=-1), 1e-5 * np.eye(2)
    squared = sum(((values(places + s) - values(places - s)) / 2e-5) ** 2 for s in shifts).sum(0)
    ell = np.arange(TOP + 1)
    mean = np.sum((2 * ell + 1) * ell * (ell + 1) * hp.alm2cl(alm[0])) / (4 * np.pi)
    np.testing.assert_allclose(found, squared / mean, rtol=0.04, atol=0.01)


def test_only_the_prior_holds_the_potential_under_a_mask():
    theta = GRID.angles()[0]
    weights = (theta < 2) * GRID.pixel_weights() / NOISE
    sky = survey.simulate("QU", grid=GRID, inverse_variance=weights)
    model = jl.Posterior(sky.observation, survey.spectra(), **LIMITS)._model
    squares = ((theta - np.array([[0], [np.pi]])) / 0.15) ** 2
    blobs = (1 - squares) * np.exp(-squares)  # with no net mass, and so no shear far away
    slopes = jl.alm.to_real(jl.analysis(blobs, GRID, lmax=TOP))
    solve, share = jax.jit(local_curvature.over_local_curvature), np.full((1, TOP + 1), 0.8)
    seen, masked = (solve(x, model, sky.unlensed[:1], share) @ x / (x @ x) for x in slopes)
    assert masked == pytest.approx(1 / (1 - 0.8), rel=0.02) and 0.7 < seen < 1.7


def test_moves_are_those_of_optax_in_coordinates_that_undo_the_local_curvature(rng):
    curvature, local = rng.uniform(0.1, 3, (2, 20))
    peer = optax.lbfgs(1.0, 4, False, linesearch=None)
    stretch, x = np.sqrt(moves.STEP / local), rng.normal(size=20)
    our_state, peer_state = jax.tree.map(jax.numpy.copy, moves.empty_memory(x)), peer.init(x)
    for _ in range(8):
        slope = curvature * x
        our_state = moves.remembered(our_state, x, slope)
        move = moves.default_move(our_state, lambda v: v / local)
        expected, peer_state = peer.update(stretch * slope, peer_state, x / stretch)
        np.testing.assert_allclose(move, stretch * expected, rtol=1e-9)
        x = x + move


@pytest.mark.large
def test_a_full_sky_to_l_1024_converges():
    beam, limits = hp.gauss_beam(np.radians(10 / 60), 1024), dict.fromkeys(LIMITS, 1280)
    spectra, noise = jl.default_spectra(), np.radians(2 / 60) ** 2
    sky = jl.simulate(jax.random.key(1), spectra, "EB", beam=beam, noise=noise, **limits)
    options = {"max_steps": 12, "max_iterations": 20, "progress": False}
    assert jl.reconstruct(sky.observation, spectra, **limits, **options).converged
