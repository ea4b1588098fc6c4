"""Quadratic estimates, spectra and simulations with distortions, and what is refused."""

import functools

import healpy as hp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests import dense
from tests import small_survey as survey
from tests.oracles import ducc_synthesis, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::jaxlens.PlausibilityWarning")

LMAX, TOP, GRID = 6, 3, jl.grids.gauss_legendre(12)
ELL, (MODES, MODE_ELL) = np.arange(LMAX + 1), dense.basis(LMAX)
FALL, NOISE = (ELL > 0) / (1.0 + ELL) ** 2, np.array([0.5, 0.2, 0.1])
CMB = {"tt": 40 * FALL, "te": 9 * FALL, "ee": 15 * FALL, "bb": FALL}
# So faint that the sky's spectra stay as they are.
FAINT = 1e-12 * FALL
SPECTRA = jl.Spectra(**CMB, pp=FAINT)
BOTH = {"rotation": jl.distortions.rotation(FAINT), "screening": jl.distortions.screening(FAINT)}
MATRICES = {"rotation": np.array([[0, 0, 0], [0, 0, -2], [0, 2, 0]]), "screening": -np.eye(3)}


@functools.cache
def lensing():
    return dense.Lensing(GRID, LMAX, LMAX, TOP)


def change(name, field):
    """Of the sky, to first order in this field."""
    if name in MATRICES:
        per_pixel = np.kron(MATRICES[name], np.diag(ducc_synthesis(field, GRID, TOP)))
        return lensing().analysis @ per_pixel @ dense.harmonics(LMAX, *GRID.angles())
    rows = 1e-5 * np.outer([name == "potential", name == "curl"], field)
    return (lensing()(rows) - lensing()(-rows)) / 2e-5


@pytest.mark.parametrize("harden", [False, True])
def test_each_estimate_and_its_noise_match_dense_matrices(harden, rng):
    names, used = ["potential", "curl", *MATRICES], np.tile(MODE_ELL > 1, 3)
    prior, data = dense.prior(CMB, LMAX), rng.normal(size=used.size)
    inverse = np.linalg.inv(prior + np.diag(np.repeat(NOISE, len(MODES)))) * np.outer(used, used)
    obs = jl.HarmonicObservation(
        data.reshape(3, -1) @ MODES, "TEB", beam=1.0, noise=np.outer(NOISE, ELL**0)
    )
    options = {"distortions": BOTH, "harden": harden, "curl": True, "check_data": False}
    found = jl.quadratic_estimate(obs, SPECTRA, lmax_potential=TOP, **options)
    fields = {"potential": found.potential, "curl": found.curl} | found.fields
    noises = {"potential": found.n0, "curl": found.n0_curl} | found.noises
    for big_l in (2, 3):
        halves = [change(name, dense.basis(TOP)[0][big_l]) @ prior for name in names]
        weighted = [inverse @ (half + half.T) for half in halves]
        fisher = np.array([[np.sum(a * b.T) / 2 for a in weighted] for b in weighted])
        scores = np.array([data @ matrix @ inverse @ data / 2 for matrix in weighted])
        covariance = np.linalg.inv(fisher if harden else np.diag(np.diag(fisher)))
        np.testing.assert_allclose([noises[n][big_l] for n in names], np.diag(covariance), 1e-5)
        estimates = [fields[name][big_l].real for name in names]
        np.testing.assert_allclose(estimates, covariance @ scores, rtol=1e-5)
    assert found.noises["screening"][0] == np.inf and found.fields["screening"][0] == 0


@pytest.mark.parametrize("name", MATRICES)
def test_the_distorted_spectra_are_the_sum_over_the_fields_modes(name):
    cl, (modes, big_l) = 1e-5 * FALL[: TOP + 1], dense.basis(TOP)
    prior, matrix = dense.prior(CMB, LMAX), MATRICES[name]
    changes = [
        np.sqrt(cl[ell]) * change(name, mode) for mode, ell in zip(modes, big_l, strict=True)
    ]
    damping = np.kron(matrix @ matrix, np.eye(len(MODES))) * cl[big_l].sum() / (8 * np.pi)
    expected = sum(a @ prior @ a.T for a in changes) + damping @ prior + prior @ damping
    blocks = expected.reshape(3, len(MODES), 3, -1)
    instrument = {"beam": ELL**0, "noise": 1e12, "lmax_potential": TOP, "iterations": 0}
    distortions = {name: getattr(jl.distortions, name)(cl)}
    found = jl.forecast(jl.Spectra(**CMB), "TEB", distortions=distortions, **instrument).delensed
    for pair, (i, j) in {"tt": (0, 0), "te": (0, 1), "ee": (1, 1), "bb": (2, 2)}.items():
        by_ell = np.diagonal(blocks[i, :, j])[2 : LMAX + 1]
        np.testing.assert_allclose((getattr(found, pair) - CMB[pair])[2:], by_ell, 1e-3, 1e-12)


def test_a_simulation_is_the_lensed_sky_times_its_fields():
    cl, limits = 1e-4 * FALL, {"lmax_unlensed": LMAX, "lmax_potential": TOP}
    distortions = {name: getattr(jl.distortions, name)(100 * cl) for name in MATRICES}
    run = functools.partial(jl.simulate, jax.random.key(0), jl.Spectra(**CMB, pp=cl), "TEB")
    sky, plain = (run(beam=ELL**0, noise=1.0, distortions=x, **limits) for x in (distortions, None))
    np.testing.assert_array_equal(sky.potential, plain.potential)
    noises = [x.observation.alm - jl.alm.scale(x.lensed, ELL > 1) for x in (sky, plain)]
    np.testing.assert_allclose(*noises, atol=1e-12)

    unlensed = dense.to_vector(sky.unlensed, LMAX)
    t, q, u = np.split(lensing().to_maps(np.asarray(sky.potential)) @ unlensed, 3)
    alpha, tau = (ducc_synthesis(np.array(sky.fields[name]), GRID, TOP) for name in MATRICES)
    p = (q + 1j * u) * np.exp(2j * alpha - tau)
    expected = lensing().analysis @ np.r_[t * np.exp(-tau), p.real, p.imag]
    assert relative_error(dense.to_vector(sky.lensed, LMAX), expected) < 1e-5
    assert relative_error(dense.to_vector(plain.lensed, LMAX), expected) > 0.01
    assert abs(np.corrcoef(alpha, tau)[0, 1]) < 0.9


def scale_invariant(level):
    ell = np.arange(survey.TOP + 1.0)
    return level * 2 * np.pi / np.maximum(ell * (ell + 1), 1)


def test_a_coupling_that_singles_out_a_direction_is_normalized_on_average():
    leak = {"q": jl.Distortion(lambda f, t, q, u: (t, q + f * t, u), scale_invariant(1e-4))}
    sky, band = survey.simulate("TEB", distortions=leak), slice(8, 40)
    found = jl.quadratic_estimate(
        sky.observation, survey.spectra(), lmax_potential=survey.TOP, distortions=leak
    )
    estimate, truth = np.asarray(found.fields["q"]), np.asarray(sky.fields["q"])
    response = hp.alm2cl(estimate, truth)[band] / hp.alm2cl(truth)[band]
    assert response.mean() == pytest.approx(1, abs=0.1)


def test_a_mask_with_many_holes_leaves_the_mean_response_at_1(rng):
    grid, screening = jl.grids.gauss_legendre(survey.TOP), scale_invariant(1e-4)
    is_observed = (grid.angles()[0] < 2) & (rng.uniform(size=grid.npix) > 0.1)
    weights = is_observed * grid.pixel_weights() / (100 * survey.NOISE)
    options = {"lmax_potential": survey.TOP, "mean_field": False}

    def estimate(cl, seed):
        given = {"tau": jl.distortions.screening(cl)}
        sky = survey.simulate("T", seed, grid=grid, inverse_variance=weights, distortions=given)
        options["distortions"] = {"tau": jl.distortions.screening(screening)}
        found = jl.quadratic_estimate(sky.observation, survey.spectra(), **options)
        low = np.arange(survey.TOP + 1) < 40
        maps = jl.synthesis(jl.alm.scale([found.fields["tau"], sky.fields["tau"]], low), grid)
        return np.sqrt(is_observed * grid.pixel_weights()) * maps

    changes = np.hstack([estimate(screening, n) - estimate(0 * screening, n) for n in range(4)])
    assert changes[0] @ changes[1] / (changes[1] @ changes[1]) == pytest.approx(1, abs=0.05)


def test_the_joint_maximum_finds_a_rotation_and_a_better_potential():
    rotation = {"rotation": jl.distortions.rotation(scale_invariant(1e-3))}
    sky = survey.simulate("EB", distortions=rotation)
    joint = survey.reconstruct(sky.observation, distortions=rotation)
    with pytest.warns(jl.ConvergenceWarning):
        alone = survey.reconstruct(sky.observation, check_data=False, max_steps=10)
    found, truth = np.asarray(joint.fields["rotation"]), np.asarray(sky.fields["rotation"])
    assert joint.converged and joint.curl is None
    instrument = {"beam": survey.BEAM, "noise": survey.NOISE, "lmax_potential": survey.TOP}
    n0 = jl.forecast(survey.spectra(), "EB", distortions=rotation, **instrument).noises["rotation"]
    expected = np.average((1 + n0 / scale_invariant(1e-3))[2:40] ** -0.5, weights=range(5, 81, 2))
    assert survey.correlation(found, truth) == pytest.approx(expected, abs=0.05)
    # A posterior's mean correlates with the truth as it does with itself.
    gain = hp.alm2cl(found, truth)[2:40] / hp.alm2cl(found)[2:40]
    assert gain.mean() == pytest.approx(1, abs=0.06)
    correlations = [survey.correlation(x.potential, sky.potential) for x in (joint, alone)]
    assert correlations[0] > correlations[1] + 0.02


BLANK = jl.HarmonicObservation(np.ones((2, len(MODES[0])), complex), "EB", beam=1.0, noise=1.0)


def posterior(distortions):
    limits = {"lmax_unlensed": LMAX, "lmax_potential": TOP}
    return jl.Posterior(BLANK, SPECTRA, **limits, distortions=distortions, check_data=False)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda f, sky: sky + f * sky**2, "is not linear in the sky"),
        (lambda f, sky: sky + f, "is not linear in the sky"),
        (lambda f, sky: sky * (1 + f - f.mean()), "mixes pixels"),
        (lambda f, sky: sky + f * jnp.roll(sky, 1, axis=1), "mixes pixels"),
        (lambda f, sky: f * sky, "changes the sky where its field is 0"),
        (lambda f, sky: sky * (1 + f**2), "has no finite derivative"),
        (lambda f, sky: sky * jnp.log(f), "is not finite"),
        (lambda f, t, q, u: (t, q + f * t, u), "mixes T with polarization"),
        (lambda f, t, q, u: (q, u), r"returns \(5,\), \(5,\) for a sky"),
        (lambda f, sky: sky * jnp.exp(1j * f), "returns .* expected real T, Q and U"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(ValueError, match=rf"distortions\['mine'\] {message}"):
        posterior({"mine": jl.Distortion(function, FALL)})


def test_a_bad_function_gives_nan_where_it_cannot_be_refused():
    @jax.jit
    def width(power):
        mine = jl.Distortion(lambda f, sky: sky + f * sky * jnp.abs(sky) ** power, FALL)
        return posterior({"mine": mine}).potential(np.ones((2, (TOP + 1) ** 2)))["mine"][1]

    assert np.isfinite(width(0.0)) and np.isnan(width(1.0))


def test_other_mistakes_are_named():
    rotation = BOTH["rotation"]
    for call, message in [
        (lambda: posterior([rotation]), "expected a dict"),
        (lambda: posterior({"potential": rotation}), "has a bad name"),
        (lambda: posterior({"a": jl.distortions.rotation}), "expected a Distortion"),
        (lambda: posterior({"a": jl.distortions.rotation(FALL[:3])}), "ends at L = 2"),
        (lambda: jl.distortions.rotation(-FALL), "cl is -0.25 at l = 1"),
        (lambda: jl.distortions.rotation(np.ones((2, 9))), "expected one axis"),
        (lambda: jl.Distortion(FALL, FALL), "function is"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    for options, message in [
        ({"harden": True}, "True hardens each"),
        ({"pairs": ["EB"], "distortions": BOTH}, "pairs are for lensing alone"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.quadratic_estimate(BLANK, SPECTRA, lmax_potential=TOP, **options)
