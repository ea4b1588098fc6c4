"""The quadratic estimate's normalization follows the local depth."""

import functools

import healpy as hp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.small_survey import BEAM, LMAX, NOISE, TOP

GRID = jl.grids.gauss_legendre(LMAX)
HEIGHT, AREAS = np.cos(GRID.angles()[0]), GRID.pixel_weights()
NORTH, SOUTH = HEIGHT > 0.25, HEIGHT < -0.25
RISING = 3 ** ((1 + np.tanh(HEIGHT / 0.1)) / 2)  # from 1 in the south to 3 in the north
ELL = np.arange(TOP + 1)
BAND = (ELL >= 6) & (ELL <= 40)
# Each field's noise level. That of T is high enough for its depth to matter.
LEVELS = {"QU": RISING, "TQU": np.array([40 / RISING * 3, RISING * 2, RISING * 2])}
FIELDS = ["QU", pytest.param("TQU", marks=pytest.mark.large)]
PAIRS = 96  # the response then has an error of 0.7%


def quadratic(obs):
    return jl.quadratic_estimate(obs, survey.spectra(), lmax_potential=TOP, mean_field=False)


def observed(unlensed, potential):
    d = jl.deflection(potential, jl.grids.gauss_legendre(2 * LMAX))
    parts = [(unlensed[:1], 0)] * (len(unlensed) == 3) + [(unlensed[-2:], 2)]
    lensed = [(jl.lens_alm(alm, d, lmax=LMAX, spin=spin), spin) for alm, spin in parts]
    beam = BEAM * (np.arange(LMAX + 1) > 1)
    return jnp.concatenate([jl.synthesis(jl.alm.scale(a, beam), GRID, spin=s) for a, s in lensed])


@functools.cache
def paired_estimates(fields):
    """Of the same sky and noise, lensed by phi and by -phi. N0 cancels in their difference."""
    weights = AREAS / (NOISE * LEVELS[fields] ** 2)
    maps, truths, observe = [], [], jax.jit(observed)
    for seed in range(PAIRS):
        sky = survey.simulate(fields, seed, grid=GRID, inverse_variance=weights)
        change = observe(sky.unlensed, -sky.potential) - observe(sky.unlensed, sky.potential)
        maps += [sky.observation.maps, sky.observation.maps + change]
        truths.append(sky.potential)

    def estimate(data):
        return quadratic(jl.MapObservation(data, GRID, fields, beam=BEAM, inverse_variance=weights))

    found = jax.jit(lambda maps: jax.lax.map(estimate, maps))(np.array(maps))
    plus, minus = np.asarray(found.potential[::2]), np.asarray(found.potential[1::2])
    return np.array(truths), plus, minus, np.asarray(found.n0[0])


@pytest.mark.parametrize("fields", FIELDS)
def test_the_response_is_1_where_it_is_deep_and_where_it_is_shallow(fields):
    truths, plus, minus, _ = paired_estimates(fields)
    kappa = BAND * ELL * (ELL + 1.0)
    truth, found = (
        np.asarray(jl.synthesis(jl.alm.scale(alm, kappa), GRID))
        for alm in (truths, (plus - minus) / 2)
    )
    for part in (NORTH, SOUTH):
        response = np.sum(AREAS * part * truth * found) / np.sum(AREAS * part * truth**2)
        assert response == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("fields", FIELDS)
def test_n0_is_the_spectrum_of_the_noise_over_the_footprint(fields):
    truths, plus, _, n0 = paired_estimates(fields)
    errors = plus - truths
    errors -= errors.mean(0)  # the mean field
    spectrum = np.sum([hp.alm2cl(error) for error in errors], axis=0) / (PAIRS - 1)
    # N1 adds a little.
    assert np.mean(spectrum[BAND] / n0[BAND]) == pytest.approx(1.05, abs=0.08)


def test_temperature_may_be_shallow_where_polarization_is_deep():
    weights = AREAS / (NOISE * LEVELS["TQU"] ** 2)
    sky = survey.simulate("TQU", 0, grid=GRID, inverse_variance=weights)
    found, truth = np.asarray(quadratic(sky.observation).potential), np.asarray(sky.potential)
    response = hp.alm2cl(found, truth)[BAND] / hp.alm2cl(truth)[BAND]
    assert np.mean(response) == pytest.approx(1, abs=0.12)


def test_at_an_even_depth_maps_give_the_estimate_of_their_coefficients():
    obs = survey.simulate("QU", grid=GRID, inverse_variance=AREAS / NOISE).observation
    alm = jl.adjoint_synthesis(AREAS * obs.maps, GRID, lmax=LMAX, spin=2)
    found = quadratic(obs)
    expected = quadratic(jl.HarmonicObservation(alm, "EB", beam=BEAM, noise=NOISE))
    np.testing.assert_allclose(found.n0[2:], expected.n0[2:], rtol=1e-6)
    for ours, theirs in [
        (found.potential, expected.potential),
        (found.filtered, expected.filtered),
    ]:
        assert (jl.alm.spectrum(ours - theirs) <= 1e-10 * jl.alm.spectrum(theirs))[2:].all()
