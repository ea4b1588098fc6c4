"""The posterior at a tiny lmax, against dense matrices and the exact marginal likelihood."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests import dense
from tests.oracles import relative_error, smooth_potential, white_alm

LMAX, UNLENSED, POTENTIAL = 6, 7, 3
GRID, FALL = jl.grids.healpix(4), 1 / (1 + np.arange(UNLENSED + 1.0)) ** 2
BEAM = np.exp(-0.01 * np.arange(LMAX + 1) ** 2) * (np.arange(LMAX + 1) > 1)
TIGHT = {"tolerance": 1e-9}


@functools.cache
def lensing():
    return dense.Lensing(jl.grids.gauss_legendre(17), LMAX, UNLENSED, POTENTIAL)


class Case:
    """Masked maps with no unlensed B, or coefficients with unlensed B and a curl.

    `factors` scale the CMB's spectra, the beam and the noise.
    """

    def __init__(self, masked):
        rng, self.masked = np.random.default_rng(1), masked
        self.spectra = {"tt": 20 * FALL, "te": 3 * FALL, "ee": 5 * FALL, "bb": (not masked) * FALL}
        self.priors = dict.fromkeys(["pp"] if masked else ["pp", "oo"], 0.001 * FALL)
        pairs = [[smooth_potential(rng, POTENTIAL, 0.06) for _ in self.priors] for _ in range(2)]
        self.potential, self.direction = (np.squeeze(pair) for pair in pairs)
        theta, phi = GRID.angles()
        self.weights = (np.cos(theta) + 0.3 * np.sin(phi) < 0.4) * rng.uniform(1, 3, (3, GRID.npix))
        self.noise = rng.uniform(0.02, 0.06, (3, LMAX + 1))
        self.data = (
            rng.normal(size=(3, GRID.npix)) if masked else 0.4 * white_alm(rng, LMAX, batch=(3,))
        )

    def posterior(self, factors=(1.0, 1.0, 1.0)):
        signal, beam, noise = factors
        if self.masked:
            maps = np.where(self.weights > 0, self.data, [[np.nan], [-1.6375e30], [np.inf]])
            obs = jl.MapObservation(
                maps, GRID, "TQU", beam=beam * BEAM, inverse_variance=self.weights / noise
            )
        else:
            obs = jl.HarmonicObservation(
                self.data, "TEB", beam=beam * BEAM, noise=noise * self.noise
            )
        scaled = {name: signal * cl for name, cl in self.spectra.items() if cl.any()}
        limits = {"lmax_unlensed": UNLENSED, "lmax_potential": POTENTIAL, "epsilon": 1e-11}
        return jl.Posterior(obs, jl.Spectra(**scaled, **self.priors), **limits)

    @functools.cached_property
    def _response(self):
        """From lensed coefficients to the data that are used; their noise; and those data."""
        ell = dense.basis(LMAX)[1]
        if not self.masked:
            used = np.tile(ell > 1, 3)
            noise = np.diag(self.noise[:, ell].ravel()[used])
            return (
                np.diag(np.tile(BEAM[ell], 3))[used],
                noise,
                dense.to_vector(self.data, LMAX)[used],
            )
        used, harmonics = self.weights.ravel() > 0, dense.harmonics(LMAX, *GRID.angles())
        # Only combinations of pixels that are blind to the monopole and dipole of T.
        blind = np.linalg.svd(harmonics[used][:, : ell.size][:, ell < 2])[0][:, 4:].T
        noise = blind / self.weights.ravel()[used] @ blind.T
        return (
            blind @ harmonics[used] * np.tile(BEAM[ell], 3),
            noise,
            blind @ self.data.ravel()[used],
        )

    def exact(self, potential, factors=(1.0, 1.0, 1.0)):
        """The filtered sky, its covariance, and half of chi-squared and the log-determinant."""
        response, noise, data = self._response
        forward = factors[1] * response @ lensing()(potential)
        prior = factors[0] * dense.prior(self.spectra, UNLENSED)
        covariance = forward @ prior @ forward.T + factors[2] * noise
        gain = np.linalg.solve(covariance, forward @ prior).T
        ell, vector = dense.basis(POTENTIAL)[1], dense.to_vector(potential, POTENTIAL)
        variances = np.concatenate(
            [np.where(ell > 0, cl[ell], np.inf) for cl in self.priors.values()]
        )
        chi_squared = data @ np.linalg.solve(covariance, data) + np.sum(vector**2 / variances)
        halves = chi_squared / 2, np.linalg.slogdet(covariance)[1] / 2
        return gain @ data, prior - gain @ forward @ prior, *halves

    def slope(self, index, direction=None, step=1e-4):
        move = step * (self.direction if direction is None else direction)
        above, below = (self.exact(self.potential + sign * move)[index] for sign in (1, -1))
        return (above - below) / (2 * step)


@pytest.fixture(scope="module", params=[True, False], ids=["masked", "harmonic"])
def case(request):
    return Case(request.param)


def test_wiener_filter_and_its_warm_start(case):
    posterior = case.posterior()
    nearby = posterior.wiener_filter(0.999 * case.potential, **TIGHT)
    solution = posterior.wiener_filter(case.potential, nearby, **TIGHT)
    assert solution.converged and solution.residual < 2e-9
    assert solution.iterations < nearby.iterations
    sky = dense.to_vector(solution.unlensed, UNLENSED)
    assert relative_error(sky, case.exact(case.potential)[0]) < 1e-7


def test_derivatives_through_the_filter_and_of_the_profile(case):
    posterior = case.posterior()

    def profile(t):
        value, solution = posterior.profile(case.potential + t * case.direction, **TIGHT)
        return value, solution.unlensed

    slope = jax.value_and_grad(profile, has_aux=True)
    ((_, _), first), ((_, sky_slope), second) = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert float(first) == pytest.approx(case.slope(2), rel=1e-6)
    assert relative_error(dense.to_vector(sky_slope, UNLENSED), case.slope(0)) < 1e-6
    along = [case.exact(case.potential + t * case.direction)[2] for t in (-1e-2, 0, 1e-2)]
    assert float(second) == pytest.approx(np.diff(along, 2)[0] / 1e-4, rel=1e-4)


def test_marginal_likelihood_in_potential_spectra_beam_and_noise(case):
    posterior, count = case.posterior(), 160
    draw = jax.jit(
        lambda keys: jax.lax.map(
            lambda k: posterior.fluctuation(k, case.potential, tolerance=1e-4).unlensed, keys
        )
    )
    draws = draw(jax.random.split(jax.random.key(0), count))
    sky, covariance, *_ = case.exact(case.potential)
    vectors = dense.to_vector(draws, UNLENSED).reshape(count, -1)
    modes = np.linalg.matrix_rank(covariance)
    chi_squared = np.sum(vectors @ np.linalg.pinv(covariance, 1e-9) * vectors) / (count * modes)
    assert chi_squared == pytest.approx(1, abs=4 * np.sqrt(2 / (count * modes)))

    sky = sky.reshape(3, -1) @ dense.basis(UNLENSED)[0]

    def density(x, draws):
        return case.posterior(1 + x[1:]).negative_log_density(
            case.potential + x[0] * case.direction, sky, draws
        )

    def exact(x):
        return sum(case.exact(case.potential + x[0] * case.direction, 1 + x[1:])[2:])

    gradient = jax.jit(jax.grad(density))
    estimates = np.array([gradient(np.zeros(4), part) for part in np.split(draws, 20)])
    expected = np.array([(exact(step) - exact(-step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    error = estimates.std(axis=0, ddof=1) / np.sqrt(20)
    assert (np.abs(estimates.mean(axis=0) - expected) < 4 * error).all()
    assert (error[1:] < 0.05 * modes).all()  # the log-determinant's slopes are of that order


def test_mean_field_is_the_slope_of_the_log_determinant():
    case = Case(masked=True)
    case.potential = 3 * case.potential
    posterior, keys = case.posterior(), jax.random.split(jax.random.key(1), 16)
    parts = [
        posterior.mean_field(key, case.potential, simulations=16, tolerance=0.01) for key in keys
    ]
    estimates = dense.to_vector(parts, POTENTIAL).reshape(len(keys), -1)[:, 1:]
    expected = np.array([case.slope(3, unit) for unit in dense.basis(POTENTIAL)[0][1:]])
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(keys))
    assert np.mean(((estimates.mean(axis=0) - expected) / error) ** 2) < 3
    assert np.mean((expected / error) ** 2) > 10  # so that no mean field at all would fail


def test_constrained_realization_is_the_mean_plus_a_fluctuation(case):
    posterior, key = case.posterior(), jax.random.key(3)
    drawn = posterior.constrained_realization(key, case.potential, **TIGHT).unlensed
    fluctuation = posterior.fluctuation(key, case.potential, **TIGHT).unlensed
    mean = dense.to_vector(drawn - fluctuation, UNLENSED)
    assert relative_error(mean, case.exact(case.potential)[0]) < 1e-7


def test_a_filter_that_stops_early_warns():
    case = Case(masked=False)
    with pytest.warns(jl.ConvergenceWarning, match="did not converge in 2 iterations"):
        solution = case.posterior().wiener_filter(case.potential, max_iterations=2, **TIGHT)
    assert not solution.converged and solution.iterations == 2 and solution.residual > 1e-9


def test_parameters_and_wrong_shapes():
    case = Case(masked=False)
    posterior = case.posterior()
    again = posterior.potential(posterior.parameters(case.potential))
    assert relative_error(again[:, 3:], case.potential[:, 3:]) < 1e-12
    with pytest.raises(ValueError, match=r"potential has shape \(10,\); expected \(2, 10\)"):
        posterior.wiener_filter(case.potential[0])
    with pytest.raises(TypeError, match="expected a WienerSolution"):
        posterior.wiener_filter(case.potential, jnp.zeros(3))
    solution = posterior.wiener_filter(case.potential)
    with pytest.raises(ValueError, match="start has shape"):
        posterior.wiener_filter(
            case.potential, dataclasses.replace(solution, unlensed=solution.unlensed[:1])
        )
