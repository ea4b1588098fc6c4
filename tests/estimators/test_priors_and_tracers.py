import dataclasses

import healpy as hp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests import dense
from tests import small_survey as survey
from tests.oracles import relative_error, white_alm
from tests.small_survey import BEAM, LIMITS, NOISE, TOP

BIG_L, PP = np.arange(TOP + 1), survey.spectra().pp[: TOP + 1]
FACTOR = BIG_L * (BIG_L + 1) / 2
KAPPA, WHITEN = FACTOR**2 * PP, np.where(PP > 0, PP, np.inf) ** -0.5
PAIR = {
    "cross": np.outer([0.7, 1.2], KAPPA),
    "covariance": np.multiply.outer([[1, 0.9], [0.9, 4]], KAPPA),
}


def errors_apart(obs, first, second):
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS)
    return np.sqrt(np.mean(posterior.parameters(first - second) ** 2))


def test_a_prior_that_is_a_narrow_gaussian_is_the_same_as_its_spectrum():
    obs, share = survey.simulate("EB").observation, np.where(BIG_L < 20, 1, 0.01)

    def prior(potential):
        white = jl.alm.scale(potential, WHITEN / np.sqrt(share))
        return jl.alm.dot(white, white) / 2

    narrow = dataclasses.replace(survey.spectra(), pp=share * PP)
    expected = jl.reconstruct(obs, narrow, **LIMITS, progress=False, check_data=False)
    result = survey.reconstruct(obs, prior=prior)
    assert result.converged and len(result.history) <= len(expected.history) + 3
    assert errors_apart(obs, result.potential, expected.potential) < 0.05
    assert errors_apart(obs, result.potential, survey.reconstruct(obs).potential) > 0.3


def test_a_very_wide_prior_does_not_make_the_search_stop_short():
    obs = survey.simulate("T", noise=3000 * NOISE).observation

    def prior(potential):
        white = jl.alm.scale(potential, WHITEN)
        return jl.alm.dot(white, white) / 200

    usual, tight = (survey.reconstruct(obs, prior=prior, tolerance=x) for x in (0.1, 0.01))
    posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, prior=prior)
    assert posterior.parameters(usual.potential - tight.potential).std() < 0.2


def test_a_prior_with_a_wall_is_kept_to_and_its_parameter_has_a_derivative():
    obs, grid = survey.simulate("T").observation, jl.grids.gauss_legendre(TOP)

    depths = []

    def prior(potential):
        """The convergence cannot go below minus the depth."""
        kappa, white = (jl.alm.scale(potential, x) for x in (FACTOR / depths[-1], WHITEN))
        ratio = jl.synthesis(kappa, grid)
        wall = 500 * grid.pixel_weights() @ (ratio - jnp.log1p(ratio))
        return wall + jl.alm.dot(white, white) / 2

    def lowest(depth, tolerance=0.003):
        depths.append(depth)
        result = survey.reconstruct(obs, prior=prior, tolerance=tolerance)
        return jl.synthesis(result.convergence, grid).min()

    depth = -0.8 * float(jl.synthesis(survey.reconstruct(obs).convergence, grid).min())
    value, derivative = jax.jvp(lowest, (depth,), (depth,))
    ends = [lowest(factor * depth, 1e-4) for factor in (1.02, 0.98)]
    assert value > -depth
    np.testing.assert_allclose(derivative, np.subtract(*ends) / 0.04, rtol=0.02)


def test_a_number_that_a_prior_closes_over_may_change_between_calls():
    obs, weight = survey.simulate("T").observation, [1.0, np.ones(2)]

    def prior(potential):
        return weight[0] * weight[1] @ jnp.abs(potential[2:4]) ** 2

    def value():
        posterior = jl.Posterior(obs, survey.spectra(), **LIMITS, prior=prior)
        ones = np.ones(jl.alm.size(TOP), complex)
        return jax.jit(lambda x: x._prior.energy_and_gradient(ones[None])[0])(posterior)

    assert value() == 2
    weight[0] = 1 + 2**-40
    assert value() == 2 + 2**-39
    weight[:] = 1.0, np.full(2, 3.0)
    assert value() == 6


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda alm: jnp.abs(alm) ** 2, r"returns float64\[3321\]; expected one real scalar"),
        (lambda alm: jnp.vdot(alm, alm), r"returns complex128\[\]"),
        (lambda alm: None, "returns None"),
        (PP, "prior is a ndarray; expected a function"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises(TypeError, match=message):
        survey.reconstruct(survey.simulate("T").observation, prior=prior)


def test_with_tracers_both_estimators_reach_the_forecast():
    sky = survey.simulate("T", tracers=jl.Tracers(**PAIR))
    alm, truth = np.asarray(sky.tracers.alm), np.asarray(sky.potential)
    cross = [hp.alm2cl(row, hp.almxfl(truth, FACTOR))[2:] / KAPPA[2:] for row in alm]
    np.testing.assert_allclose(np.mean(cross, axis=1), [0.7, 1.2], rtol=0.08)

    options = {"lmax_potential": TOP, "tracers": sky.tracers}
    forecast = jl.forecast(survey.spectra(), "T", beam=BEAM, noise=NOISE, iterations=0, **options)
    estimate = jl.quadratic_estimate(sky.observation, survey.spectra(), **options)
    np.testing.assert_allclose(estimate.n0[2:], forecast.n0[2:], rtol=1e-6)
    wiener = PP / (PP + estimate.n0)
    assert relative_error(estimate.filtered, jl.alm.scale(estimate.potential, wiener)) < 1e-9
    expected = np.average(np.sqrt(wiener), weights=(2 * BIG_L + 1) * (BIG_L > 1))
    for found in (estimate, survey.reconstruct(sky.observation, tracers=sky.tracers)):
        correlation = survey.correlation(found.potential, truth, slice(2, None))
        assert correlation == pytest.approx(expected, abs=0.015)


def test_a_tracer_informs_the_potential_only_where_it_was_observed():
    grid, spectra = jl.grids.healpix(TOP // 2), {"cross": 0.9 * KAPPA, "covariance": KAPPA}
    sky, theta = survey.simulate("T", tracers=jl.Tracers(**spectra)), grid.angles()[0]
    north = theta < 1.4
    cut = jl.analysis(north * jl.synthesis(sky.tracers.alm, grid), grid, lmax=TOP)
    tracers = jl.Tracers(cut, **spectra, mask=north, grid=grid)

    def misses(potential):
        squares = jl.synthesis(jl.alm.scale(potential - sky.potential, WHITEN), grid) ** 2
        return np.array([squares[theta < 1.2].mean(), squares[theta > 1.5].mean()])

    def quadratic(given):
        options = {"lmax_potential": TOP, "tracers": given}
        return jl.quadratic_estimate(sky.observation, survey.spectra(), **options).filtered

    for find in (quadratic, lambda x: survey.reconstruct(sky.observation, tracers=x).potential):
        part, whole, none = (misses(find(x)) for x in (tracers, sky.tracers, None))
        np.testing.assert_allclose(part, [whole[0], none[1]], rtol=0.05)
        assert whole[0] < 0.3 * none[0]


def test_masked_tracers_have_the_gaussian_likelihood_of_their_pixels(rng):
    """Their noise, 5 to 6 here, goes on at 4 beyond the band limit: the power of 2 below it."""
    top, grid = 4, jl.grids.healpix(2)
    ell, big_l, (theta, phi) = np.arange(top + 1), dense.basis(top)[1], grid.angles()
    masks, alm = np.array([theta < 1.8, np.cos(phi) > -0.5]), white_alm(rng, top, batch=(2,))
    alm[:, 0] = 300
    factor, potential = ell * (ell + 1) / 2, white_alm(rng, top) * (np.arange(15) > 0)
    noise = np.multiply.outer([[1, 0.1], [0.1, 1]], 5 + ell / 4)
    obs = jl.HarmonicObservation(np.zeros((1, 15), complex), "T", beam=1.0, noise=1.0)

    def tracers_part(x, key):
        bias, options = np.array([[1], [-0.5]]), {"lmax_unlensed": top, "lmax_potential": top}
        kappa, spectra = 1e-6 * factor**2, jl.Spectra(tt=1.0 * ell, pp=1e-6 * ell**0)
        covariance = x * noise + bias * bias[:, None] * kappa
        tracers = jl.Tracers(alm, cross=bias * kappa, covariance=covariance, mask=masks, grid=grid)
        options |= {"epsilon": 1e-12, "check_data": False, "key": key}
        both = [jl.Posterior(obs, spectra, **options, tracers=x) for x in (tracers, None)]
        return lambda phi: jnp.subtract(*(p.negative_log_density(phi, obs.alm) for p in both))

    def exact(x, phi):
        modes = np.kron(np.eye(2), dense.harmonics(top, theta, grid.angles()[1])[:48, :25])
        modes, spectra = modes[masks.ravel()], x * noise - 4 * np.eye(2)[..., None]
        spectra[..., 0] = 1e9 * np.eye(2)  # the offsets are free
        blocks = np.block([[np.diag(cl[big_l]) for cl in row] for row in spectra])
        covariance = modes @ blocks @ modes.T + 4 * 48 / (4 * np.pi) * np.eye(len(modes))
        signal = np.outer([1, -0.5], hp.almxfl(phi, factor))
        residual = modes @ dense.to_vector(alm - signal, top)
        return (
            residual @ np.linalg.solve(covariance, residual) + np.linalg.slogdet(covariance)[1]
        ) / 2

    density = jax.jit(tracers_part(1.0, None))
    found = density(0.01 * potential) - density(0 * potential)
    np.testing.assert_allclose(found, exact(1, 0.01 * potential) - exact(1, 0 * potential), 1e-4)
    gradient = jax.grad(lambda x, key: tracers_part(x, key)(0 * potential))
    keys = jax.random.split(jax.random.key(0), 100)
    gradients = jax.lax.map(lambda key: gradient(1.0, key), keys)
    expected = (exact(1.001, 0 * potential) - exact(0.999, 0 * potential)) / 0.002
    assert abs(gradients.mean() - expected) < 4 * gradients.std() / 10 < 0.05 * abs(expected)


def test_bad_tracers_are_named():
    alm, grid = np.ones((2, jl.alm.size(TOP)), complex), jl.grids.healpix(2)
    obs, twins = survey.simulate("T").observation, np.ones((2, 2, 1)) * KAPPA
    for changes, message in [
        ({"covariance": twins * [[[1], [2]], [[2], [1]]]}, "not positive at L = [12]"),
        ({"covariance": -PAIR["covariance"]}, "not positive at L = [12]"),
        ({"covariance": twins * [[[1], [0]], [[0.5], [1]]]}, "not symmetric"),
        ({"covariance": 9 * twins, "cross": twins[0]}, "no tracer repeats another"),
        ({"cross": 2 * PAIR["cross"]}, "tracers and the convergence is not positive at L = [12]"),
        ({"cross": PAIR["cross"][:, :9]}, "spectra end at L = 8"),
        ({"cross": KAPPA}, r"expected \(n, L\) and \(n, n, L\)"),
        ({"cross": np.nan * PAIR["cross"]}, "cross is nan at l = 1"),
        ({"alm": alm[0]}, "expected 2 rows"),
        ({"alm": np.nan * alm}, "hold NaN"),
        ({"alm": None}, "have no alm"),
        ({"mask": np.ones(48)}, "Only one of mask and grid"),
        ({"mask": np.ones(47), "grid": grid}, "mask has shape"),
        ({"mask": np.full(48, 0.5), "grid": grid}, "other than 0 and 1"),
        ({"mask": np.zeros(48), "grid": grid}, "leaves nothing"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.Posterior(
                obs, survey.spectra(), **LIMITS, tracers=jl.Tracers(**{"alm": alm} | PAIR | changes)
            )
