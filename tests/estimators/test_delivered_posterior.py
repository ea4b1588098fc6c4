"""The posterior of maps with every kind of input at once, against dense matrices.

The potential has a curl and the unlensed sky has B modes. A point `x` holds the changes in `NAMES`.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxlens as jl
from tests import dense
from tests.oracles import relative_error, smooth_potential

pytestmark = pytest.mark.filterwarnings("ignore:The spectra end")

LMAX, UNLENSED, POTENTIAL = 6, 6, 3
GRID, ELL = jl.grids.healpix(3), np.arange(LMAX + 1)
BANDS = {"lmin": (3, 2, 3), "lmax": (4, 5, 5)}
NAMES = [
    "potential",
    "cmb",
    "pp",
    "beam",
    "noise",
    "correlated",
    "foreground",
    "coupling",
    "templates",
]
HERE, FALL = np.zeros(len(NAMES)), (ELL > 0) / (1.0 + ELL) ** 2

rng = np.random.default_rng(2)
POTENTIALS, DIRECTION = np.reshape(
    [smooth_potential(rng, POTENTIAL, 0.1) for _ in range(4)], (2, 2, -1)
)
THETA, PHI = GRID.angles()
WEIGHTS = (np.cos(THETA) + 0.3 * np.sin(PHI) < 0.5) * rng.uniform(2, 6, (3, GRID.npix))
WEIGHTS[0, 70:74] = WEIGHTS[1, 90] = 0
COUPLING = rng.uniform(-0.3, 0.8, GRID.npix) * np.sqrt(WEIGHTS[1] * WEIGHTS[2])
MAPS, TEMPLATES = rng.normal(size=(3, GRID.npix)), rng.normal(size=(2, 2, 3, GRID.npix))
TEMPLATES[0, 0, 0] += 3 * np.cos(THETA) ** 2  # overlaps the monopole and the sky


def spectra(x):
    cmb = {"tt": 40, "te": 8, "ee": 15, "bb": 4}
    scaled = {name: (1 + x[1]) * size * FALL for name, size in cmb.items()}
    return jl.Spectra(**scaled, pp=(1 + x[2]) * 0.004 * FALL, oo=0.002 * FALL)


def instrument(x):
    return {
        "beam": (1 + x[3]) * np.exp(-np.outer([0.01, 0.02, 0.015], ELL**2)),
        "inverse_variance": WEIGHTS / (1 + x[4]),
        "correlated_noise": (1 + x[5]) * np.outer([20, 6, 12], 1 / (1 + ELL)),
        "foreground": (1 + x[6]) * np.outer([6, 1, 2], FALL),
        "inverse_covariance_qu": (1 + x[7]) * COUPLING,
        "templates": TEMPLATES[0] + x[8] * TEMPLATES[1],
    }


def posterior(x, maps=MAPS, key=None):
    obs = jl.MapObservation(maps, GRID, "TQU", **instrument(x), **BANDS)
    limits = {"lmax_unlensed": UNLENSED, "lmax_potential": POTENTIAL, "epsilon": 1e-11}
    return jl.Posterior(obs, spectra(x), **limits, key=key, check_data=False)


def potentials(x):
    return POTENTIALS + x[0] * DIRECTION


@functools.cache
def operators():
    lensing = dense.Lensing(jl.grids.gauss_legendre(17), LMAX, UNLENSED, POTENTIAL)
    return lensing, dense.harmonics(LMAX, THETA, PHI)[WEIGHTS.ravel() > 0]


class Exact(NamedTuple):
    sky: np.ndarray
    covariance: np.ndarray
    data_energy: float
    log_determinant: float  # half of it
    potential_energy: float  # with its normalization
    noise_log_determinant: float  # half of it


def exact(x, shift=0):
    (lensing, harmonics), given, ell = operators(), instrument(x), dense.basis(LMAX)[1]
    seen, area = WEIGHTS.ravel() > 0, 4 * np.pi / GRID.npix
    coupling = np.diag(np.r_[0 * COUPLING, given["inverse_covariance_qu"]], GRID.npix)
    weights = np.diag(given["inverse_variance"].ravel()) + coupling + coupling.T
    values, vectors = np.linalg.eigh(weights[np.ix_(seen, seen)])
    sigma = vectors / np.sqrt(values) @ vectors.T
    excess = area * harmonics * given["correlated_noise"][:, ell].ravel() @ harmonics.T
    noise = sigma @ (np.eye(len(sigma)) + excess) @ sigma

    used = np.ravel(
        [(low <= ell) & (ell <= high) for low, high in zip(*BANDS.values(), strict=True)]
    )
    response = harmonics * (given["beam"][:, ell] * (ell > 1)).ravel()
    lensed = dense.prior(vars(jax.tree.map(np.asarray, jl.lensed_spectra(spectra(x)))), LMAX)
    rest = lensed * np.outer(~used, ~used) + np.diag(given["foreground"][:, ell].ravel())
    forward = response * used @ lensing(potentials(x) + shift)
    prior = dense.prior(vars(spectra(x)), UNLENSED)
    total = forward @ prior @ forward.T + response @ rest @ response.T + noise

    dipoles = harmonics[:, : ell.size][:, ell < 2]
    templates = np.c_[dipoles, given["templates"].reshape(2, -1)[:, seen].T]
    blind = scipy.linalg.null_space(templates.T).T
    total, forward, data = blind @ total @ blind.T, blind @ forward, blind @ MAPS.ravel()[seen]
    gain = np.linalg.solve(total, forward @ prior).T
    determinants = [np.linalg.slogdet(matrix)[1] for matrix in (total, templates.T @ templates)]

    big_l = np.tile(dense.basis(POTENTIAL)[1], (2, 1))
    variances = np.r_[spectra(x).pp[big_l[0, 1:]], spectra(x).oo[big_l[0, 1:]]]
    vector = dense.to_vector(potentials(x) + shift, POTENTIAL)[big_l.ravel() > 0]
    return Exact(
        gain @ data,
        prior - gain @ forward @ prior,
        data @ np.linalg.solve(total, data) / 2,
        sum(determinants) / 2,
        np.sum(vector**2 / variances + np.log(variances)) / 2,
        (np.linalg.slogdet(total - forward @ prior @ forward.T)[1] + determinants[1]) / 2,
    )


@functools.cache
def exact_slopes():
    pairs = [zip(exact(step), exact(-step), strict=True) for step in 1e-4 * np.eye(HERE.size)]
    slopes = [[(above - below) / 2e-4 for above, below in pair] for pair in pairs]
    return Exact(*map(np.array, zip(*slopes, strict=True)))


def test_wiener_filter():
    solution = posterior(HERE).wiener_filter(POTENTIALS, tolerance=1e-9)
    assert relative_error(dense.to_vector(solution.unlensed, UNLENSED), exact(HERE).sky) < 1e-7


def test_gradient_of_the_profile():
    @jax.jit
    @jax.grad
    def gradient(x, maps, key):
        return posterior(x, maps, key).profile(potentials(x), tolerance=1e-9)[0]

    # Without data, only the potential's prior and the normalization are left.
    keys = jax.random.split(jax.random.key(0), 40)
    found, blanks = gradient(HERE, MAPS, keys[0]), [gradient(HERE, 0 * MAPS, key) for key in keys]
    blank = blanks[0]
    np.testing.assert_allclose(found - blank, exact_slopes().data_energy, rtol=1e-5)
    assert blank[0] == pytest.approx(exact_slopes().potential_energy[0], rel=1e-6)
    # For the noise's own parameters, that normalization is half its log-determinant.
    of_noise, error = slice(3, None), np.std(blanks, axis=0, ddof=1) / np.sqrt(len(keys))
    misses = (np.mean(blanks, axis=0) - exact_slopes().noise_log_determinant)[of_noise]
    assert (np.abs(misses) < 4 * error[of_noise]).all(), dict(zip(NAMES[3:], misses, strict=True))
    assert (error < 0.05 * np.abs(exact_slopes().noise_log_determinant))[3:7].all()


@pytest.mark.large
def test_fluctuations_give_the_gradient_of_the_marginal_likelihood():
    known, here, batches, count = exact(HERE), posterior(HERE), 20, 200

    def draw(key):
        return here.fluctuation(key, POTENTIALS, tolerance=1e-3).unlensed

    draws = jax.lax.map(draw, jax.random.split(jax.random.key(0), count))
    values, vectors = np.linalg.eigh(known.covariance)
    kept = values > 1e-9
    white = dense.to_vector(draws, UNLENSED).reshape(count, -1) @ vectors[:, kept]
    white /= np.sqrt(values[kept])
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))
    assert np.abs(np.mean(white**2, axis=0) - 1).max() < 4.5 * np.sqrt(2 / count)

    sky = known.sky.reshape(3, -1) @ dense.basis(UNLENSED)[0]

    @jax.jit
    @jax.grad
    def gradient(x, draws):
        return posterior(x).negative_log_density(potentials(x), sky, draws)

    estimates = np.array([gradient(HERE, part) for part in np.split(np.asarray(draws), batches)])
    slopes, error = exact_slopes(), estimates.std(axis=0, ddof=1) / np.sqrt(batches)
    expected = slopes.data_energy + slopes.log_determinant + slopes.potential_energy
    scores = (estimates.mean(axis=0) - expected) / error
    assert np.abs(scores).max() < 4, dict(zip(NAMES, scores, strict=True))


@pytest.mark.large
def test_the_mean_fields_expectation_is_the_slope_of_the_log_determinant(monkeypatch):
    """It is quadratic in a simulated sky, so orthogonal skies give its mean without any scatter."""
    modes, key = dense.basis(UNLENSED)[0], jax.random.key(0)
    count = 3 * len(modes)
    simulations = np.sqrt(count) * np.einsum("rs,ma->rmsa", np.eye(3), modes).reshape(count, 3, -1)
    keys = jax.random.split(key, count)
    monkeypatch.setattr(
        "jaxlens._estimators.mean_field.simulated_white_sky",
        lambda _, key: jax.numpy.asarray(simulations)[(keys == key).argmax()],
    )
    found = posterior(HERE).mean_field(key, POTENTIALS, simulations=count, tolerance=1e-8)

    units = np.einsum("rs,ma->rmsa", np.eye(2), dense.basis(POTENTIAL)[0]).reshape(-1, *found.shape)
    ends = [[exact(HERE, step * unit).log_determinant for unit in units] for step in (1e-5, -1e-5)]
    expected = np.subtract(*ends) / 2e-5
    assert relative_error(dense.to_vector(found, POTENTIAL), expected) < 1e-6
