"""The estimators on small skies with a Fourier cut, stripes, a transfer and several arrays."""

import copy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests import small_survey as survey
from tests.oracles import relative_error
from tests.small_survey import LIMITS, LMAX, TOP

GRID = jl.grids.fejer1(84, 168).band(0.7, 2.4)
(THETA, PHI), (LY, LX) = GRID.angles(), np.abs(jl.fourier.multipoles(GRID))
MASK = np.abs(np.cos(THETA) + 0.8 * np.cos(PHI) - 0.7) > 0.1
CUT = (LX < 5) | (LY < 4)
EFFECTS = {
    "pixel_window": True,
    "fourier_cut": (5, 4),
    "fourier_noise": 10 * np.exp(-(((np.arctan2(LY, LX) - 0.7) / 0.15) ** 2)),
}


def array(fields="QU", grid=GRID, mask=MASK, noise=4, **stated):
    weights = mask * grid.pixel_weights() / (noise * survey.NOISE)
    stated = {"beam": survey.BEAM, "inverse_variance": weights} | stated
    return jl.MapObservation(np.zeros((len(fields), grid.npix)), grid, fields, **stated)


def simulate(like, seed=1, spectra=None):
    return jl.simulate(jax.random.key(seed), spectra or survey.spectra(), like=like, **LIMITS)


def apart(obs, first, second):
    """In deviations."""
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, check_data=False)
    return float(jnp.sqrt(jnp.mean(posterior.parameters(first - second) ** 2)))


def test_the_map_ignores_pickup_and_its_checkpoint_knows_the_modes(tmp_path, rng):
    sky, path = simulate(array(**EFFECTS)), tmp_path / "run.npz"
    result = survey.reconstruct(obs := sky.observation, checkpoint=path)
    assert result.converged and survey.correlation(result.potential, sky.potential) > 0.25
    spoilt = copy.copy(obs)
    spoilt.maps += (
        300 * obs.maps.std() * jl.fourier.filtered(rng.normal(size=obs.maps.shape), CUT, GRID)
    )
    assert apart(obs, survey.reconstruct(spoilt).potential, result.potential) < 0.01
    assert len(survey.reconstruct(obs, checkpoint=path).history) == len(result.history)
    other = copy.copy(obs)
    other.fourier_noise = 1.1 * obs.fourier_noise
    with pytest.raises(ValueError, match="written with different fourier_noise"):
        survey.reconstruct(other, checkpoint=path)


def test_the_quadratic_response_is_that_without_a_cut():
    """Each sky is lensed by a potential and by its opposite, and has no noise."""
    spectra, seen = survey.spectra(), jl.grids.gauss_legendre(2 * TOP)
    root = np.sqrt(np.arange(TOP + 1.0) ** 4)

    def response(obs, seed):
        sky = survey.simulate("EB", seed)
        estimates = []
        for sign in (1, -1):
            d = jl.deflection(sign * sky.potential, seen)
            lensed = jl.lens_alm(sky.unlensed, d, lmax=LMAX, spin=2)
            obs.maps = jl.synthesis(jl.alm.scale(lensed, survey.BEAM), GRID, spin=2)
            options = {"lmax_potential": TOP, "mean_field": False, "check_data": False}
            estimates.append(jl.quadratic_estimate(obs, spectra, **options).potential)
        pair = estimates[0] - estimates[1], 2 * sky.potential
        found, true = (
            MASK * jl.synthesis(jl.alm.scale(x, root * (root < 1600)), GRID) for x in pair
        )
        return float(found @ true / (true @ true))

    plain, cut = (response(array(noise=1, **stated), 0) for stated in ({}, {"fourier_cut": (8, 0)}))
    assert cut / plain == pytest.approx(1, abs=0.05)


@pytest.mark.large
def test_equal_arrays_are_their_coadd():
    joint = simulate(jl.JointObservation([array(), array(noise=12)])).observation
    coadd = array(noise=3)
    coadd.maps = 0.75 * joint.arrays[0].maps + 0.25 * joint.arrays[1].maps
    found, expected = map(survey.reconstruct, (joint, coadd))
    assert (
        apart(coadd, found.potential, expected.potential) < 0.1 < apart(coadd, 0, found.potential)
    )
    np.testing.assert_allclose(
        found.delensed_spectra.ee[8:], expected.delensed_spectra.ee[8:], 0.05
    )
    estimates = [
        jl.quadratic_estimate(x, survey.spectra(), lmax_potential=TOP) for x in (joint, coadd)
    ]
    np.testing.assert_allclose(estimates[0].n0[2:], estimates[1].n0[2:], 0.01)


@pytest.mark.large
def test_healpix_with_car_beats_each_alone(tmp_path):
    healpix = jl.grids.healpix(32)
    wide = array(
        "TQU", healpix, np.cos(healpix.angles()[0]) < 0.3, noise=16, beam=survey.BEAM[:51] ** 8
    )
    shared = np.array([[1, 0.5], [0.5, 1]])[..., None, None] * np.outer([1e-3, 0, 0], survey.BEAM)
    sky = simulate(
        jl.JointObservation([array("TQU", noise=1, beam=survey.BEAM**5, **EFFECTS), wide], shared)
    )
    joint, path = sky.observation, tmp_path / "run.npz"
    results = [survey.reconstruct(joint._alone(index)) for index in (0, 1)]
    results.append(survey.reconstruct(joint, checkpoint=path))
    *alone, both = (survey.correlation(x.potential, sky.potential) for x in results)
    assert all(result.converged for result in results) and both > max(alone)
    assert (survey.reconstruct(joint, checkpoint=path).potential == results[-1].potential).all()


@pytest.mark.large
@pytest.mark.parametrize("estimator", ["quadratic", "map"])
def test_bandpowers_of_several_arrays_with_a_cut(estimator):
    noise = 2 if estimator == "map" else 1  # the splits add as much again
    arrays = array(noise=noise, **EFFECTS), array(noise=noise, beam=survey.BEAM**2)
    like = jl.JointObservation(arrays)
    obs = simulate(like).observation
    if estimator == "quadratic":
        unlensed = jl.Spectra(ee=0 * survey.spectra().ee, pp=survey.spectra().pp)
        noises = [simulate(like, seed, unlensed).observation.arrays for seed in range(2, 6)]
        splits = [copy.deepcopy(obs) for _ in noises]
        for split, own in zip(splits, noises, strict=True):
            for one, more in zip(split.arrays, own, strict=True):
                one.maps, one.inverse_variance = one.maps + 2 * more.maps, one.inverse_variance / 5
        obs = splits
    options = {"edges": [4, 16, 40], "estimator": estimator, "simulations": 4, "progress": False}
    amplitude, error = jl.lensing_spectrum(obs, survey.spectra(), **LIMITS, **options).amplitude
    assert abs(amplitude - 1) < 3 * error < 0.75


def test_an_angle_inside_a_transfer_is_recovered():
    def turned(angle):
        cos, sin = jnp.cos(2 * angle), jnp.sin(2 * angle)
        return array(transfer=lambda maps: jnp.array([[cos, -sin], [sin, cos]]) @ maps)

    sky = simulate(turned(true := 0.05))

    @jax.jit
    @jax.grad
    def slope(angle):
        obs = turned(angle)
        obs.maps = sky.observation.maps
        return jl.Posterior(obs, survey.spectra(), **LIMITS).profile(sky.potential)[0]

    below, above = slope(0.04), slope(0.06)
    curvature = (above - below) / 0.02
    assert abs(0.04 - below / curvature - true) < 3 / np.sqrt(curvature) < 0.005


def test_each_arrays_own_region_is_normalized_as_for_it_alone():
    halves = [array(mask=np.cos(PHI) > 0), array(mask=np.cos(PHI) < 0, beam=survey.BEAM**4)]
    joint = simulate(jl.JointObservation(halves)).observation

    def convergence(obs):
        options = {"lmax_potential": TOP, "mean_field": False, "check_data": False}
        potential = jl.quadratic_estimate(obs, survey.spectra(), **options).potential
        ell = np.arange(TOP + 1.0)
        return jl.synthesis(jl.alm.scale(potential, ell**2 * (ell > 8) * (ell < 40)), GRID)

    both = convergence(joint)
    for alone, side in zip(map(convergence, joint.arrays), (1, -1), strict=True):
        inside = side * np.cos(PHI) > 0.5
        assert (inside * both) @ alone / (inside @ alone**2) == pytest.approx(1, abs=0.03)


def filter_of(obs, potential, spectra=None):
    posterior = jl.Posterior(obs, spectra or survey.spectra(), **LIMITS, check_data=False)
    return posterior.profile(potential)[1]


@pytest.mark.large
def test_a_cut_hardly_slows_the_filter_of_polarization_under_a_slanted_edge():
    mask, counts = np.cos(THETA) + 0.5 * np.cos(PHI) > -0.2, []
    for cut in (None, CUT, CUT | (np.hypot(LX, LY) < 9)):
        sky = simulate(array(mask=mask, fourier_cut=cut))
        counts.append(int(filter_of(sky.observation, sky.potential).iterations))
    assert max(counts[1:]) <= 1.5 * counts[0], counts


@pytest.mark.large
def test_the_filter_takes_units_whose_square_is_beyond_single_precision():
    sky, unit = simulate(array("TQU")), 1e-22
    other, names = array("TQU", noise=4 * unit**2), ("tt", "te", "ee")
    other.maps, spectra = unit * sky.observation.maps, survey.spectra()
    scaled = jl.Spectra(**{n: unit**2 * getattr(spectra, n) for n in names}, pp=spectra.pp)
    with warnings.catch_warnings(action="ignore", category=jl.PlausibilityWarning):
        found = filter_of(other, sky.potential, scaled)
    expected = filter_of(sky.observation, sky.potential)
    assert found.converged and found.iterations <= expected.iterations + 2
    assert relative_error(found.unlensed / unit, expected.unlensed) < 0.01
