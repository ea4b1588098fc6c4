"""The posterior of maps with Fourier cuts, stripes, windows and transfers, against dense matrices.

One array is a box of CAR pixels with all of them. The other is HEALPix with its low orders cut. A
point `x` holds the changes in `NAMES`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxlens as jl
from tests import dense
from tests.oracles import relative_error, smooth_potential

pytestmark = pytest.mark.filterwarnings("ignore:The spectra end")

LMAX, POTENTIAL, SHAPE, STEP = 5, 2, (10, 13), np.pi / 14
BOX = jl.grids.fejer1(14, 28).patch(1.9 * STEP, 12.1 * STEP, 0.9 * STEP, 13.1 * STEP)
HEALPIX, ELL = jl.grids.healpix(2), np.arange(LMAX + 1)
NAMES = ["potential", "angle", "leakage", "stripes", "noise", "shared"]
HERE, FALL = np.zeros(len(NAMES)), (ELL > 0) / (1.0 + ELL) ** 2
SPECTRA = jl.Spectra(tt=40 * FALL, te=8 * FALL, ee=15 * FALL, bb=4 * FALL, pp=0.004 * FALL)
LAST = {BOX: 4, HEALPIX: 5}

rng = np.random.default_rng(5)
START, DIRECTION = (smooth_potential(rng, POTENTIAL, 0.1) for _ in range(2))
WEIGHTS = {x: rng.uniform(2, 6, (3, x.npix)) * (rng.random((3, x.npix)) > 0.1) for x in LAST}
MAPS = {grid: rng.normal(size=(3, grid.npix)) for grid in LAST}
BEAMS = {BOX: np.exp(-0.01 * ELL**2), HEALPIX: np.exp(-0.03 * ELL**2)}
STRIPES, FILTER = rng.uniform(0, 4, (3, *SHAPE)), rng.uniform(0.7, 1, SHAPE)
CUT = np.zeros(SHAPE, bool)
CUT[0] = CUT[:, 0] = CUT[:, 1] = CUT[2, 3] = True


def mixing(x):
    cos, sin = jnp.cos(0.2 + 2 * x[1]), jnp.sin(0.2 + 2 * x[1])
    return jnp.array([[1.1, 0, 0], [0.05 + x[2], cos, -sin], [0, sin, cos]])


def shared(x):
    return (1 + x[5]) * np.array([[1, 0.6], [0.6, 2]])[..., None, None] * np.outer([6, 1, 2], FALL)


def observation(x, grids, blank=False):
    def transfer(maps):
        return mixing(x) @ jl.fourier.filtered(maps, FILTER, BOX)

    box = {"fourier_cut": CUT, "fourier_noise": (1 + x[3]) * STRIPES, "transfer": transfer}
    own = {BOX: box | {"pixel_window": True}, HEALPIX: {"fourier_cut": (1, 0)}}
    arrays = [
        jl.MapObservation(
            MAPS[grid] * (1 - blank),
            grid,
            "TQU",
            beam=BEAMS[grid],
            inverse_variance=WEIGHTS[grid] / (1 + x[4]),
            correlated_noise=5 / (1 + ELL),
            lmax=LAST[grid],
            **own[grid],
        )
        for grid in grids
    ]
    return jl.JointObservation(arrays, shared(x)) if len(arrays) > 1 else arrays[0]


def posterior(x, grids, blank=False, key=None):
    limits = {"lmax_unlensed": LMAX, "lmax_potential": POTENTIAL, "epsilon": 1e-11}
    return jl.Posterior(observation(x, grids, blank), SPECTRA, **limits, key=key, check_data=False)


def by_mode(weights):
    units = np.eye(BOX.npix).reshape(-1, *SHAPE)
    return np.fft.ifft2(weights * np.fft.fft2(units)).real.reshape(BOX.npix, -1).T


@functools.cache
def harmonics(grid, is_averaged=False):
    theta, phi = grid.angles()
    if not is_averaged:
        return dense.harmonics(LMAX, theta, phi)
    nodes = list(zip(*np.polynomial.legendre.leggauss(4), strict=True))
    return sum(
        first * second / 4 * dense.harmonics(LMAX, theta + down * STEP / 2, phi + along * STEP / 2)
        for down, first in nodes
        for along, second in nodes
    )


@functools.cache
def lensing():
    return dense.Lensing(jl.grids.gauss_legendre(17), LMAX, LMAX, POTENTIAL)


class Array(NamedTuple):
    response: np.ndarray
    noise: np.ndarray
    blind: np.ndarray  # its rows span what is observed and not marginalized


def array(x, grid):
    ell, seen = dense.basis(LMAX)[1], WEIGHTS[grid].ravel() > 0
    roots = np.sqrt(np.tile(grid.pixel_weights(), 3))[:, None] * harmonics(grid)
    noise = np.eye(seen.size) + roots * np.tile(5 / (1 + ell), 3) @ roots.T
    response, modes = harmonics(grid), 1.0 * (grid.angles()[0][:, None] == grid.theta)
    if grid is BOX:
        noise += (1 + x[3]) * scipy.linalg.block_diag(*map(by_mode, STRIPES))
        response = np.kron(mixing(x), by_mode(FILTER)) @ harmonics(grid, True)
        modes = by_mode(CUT)
    sigma = np.sqrt((1 + x[4]) / np.where(seen, WEIGHTS[grid].ravel(), 1))
    ignored = np.c_[np.kron(np.eye(3), modes), harmonics(grid)[:, : ell.size][:, ell < 2]]
    blind = scipy.linalg.null_space(ignored[seen].T, 1e-9).T @ np.eye(seen.size)[seen]
    response = blind @ response * np.tile(BEAMS[grid][ell] * (ell > 1), 3)
    return Array(response, blind @ (sigma[:, None] * noise * sigma) @ blind.T, blind)


class Exact(NamedTuple):
    sky: np.ndarray
    data_energy: float
    log_determinant: float  # half of it, as is the next
    noise_log_determinant: float


def exact(x, grids, shift=0):
    ell, arrays = np.tile(dense.basis(LMAX)[1], 3), [array(x, grid) for grid in grids]
    used = [one.response * (ell <= LAST[grid]) for one, grid in zip(arrays, grids, strict=True)]
    unused = np.vstack([one.response for one in arrays]) - np.vstack(used)
    lensed = dense.prior(vars(jax.tree.map(np.asarray, jl.lensed_spectra(SPECTRA))), LMAX)
    noise = scipy.linalg.block_diag(*(one.noise for one in arrays)) + unused @ lensed @ unused.T
    if len(grids) > 1:
        spectra = shared(x)[..., dense.basis(LMAX)[1]].reshape(2, 2, -1)
        pairs = list(enumerate(one.response for one in arrays))
        is_used = np.array([ell <= LAST[grid] for grid in grids])
        spectra *= is_used == is_used[:, None]
        noise += np.block([[a * spectra[i, j] @ b.T for j, b in pairs] for i, a in pairs])
    forward = np.vstack(used) @ lensing()(START + x[0] * DIRECTION + shift)
    prior = dense.prior(vars(SPECTRA), LMAX)
    total = forward @ prior @ forward.T + noise
    data = np.concatenate([a.blind @ MAPS[g].ravel() for a, g in zip(arrays, grids, strict=True)])
    weighted = np.linalg.solve(total, data)
    determinants = (np.linalg.slogdet(matrix)[1] / 2 for matrix in (total, noise))
    return Exact(prior @ forward.T @ weighted, data @ weighted / 2, *determinants)


def exact_slopes(grids):
    steps = 1e-4 * np.eye(HERE.size)
    pairs = [zip(exact(step, grids), exact(-step, grids), strict=True) for step in steps]
    slopes = [[(above - below) / 2e-4 for above, below in pair] for pair in pairs]
    return Exact(*map(np.array, zip(*slopes, strict=True)))


BOTH = pytest.mark.parametrize(
    "grids", [pytest.param((BOX,), marks=pytest.mark.large), (BOX, HEALPIX)], ids=["one", "joint"]
)


@BOTH
def test_wiener_filter(grids):
    solution = posterior(HERE, grids).wiener_filter(START, tolerance=1e-8)
    assert relative_error(dense.to_vector(solution.unlensed, LMAX), exact(HERE, grids).sky) < 1e-5


@pytest.mark.large
@BOTH
def test_gradient_of_the_profile(grids):
    @jax.jit
    @jax.grad
    def gradient(x, blank, key):
        return posterior(x, grids, blank, key).profile(START + x[0] * DIRECTION, tolerance=1e-8)[0]

    keys, slopes = jax.random.split(jax.random.key(0), 12), exact_slopes(grids)
    found, blanks = gradient(HERE, 0.0, keys[0]), [gradient(HERE, 1.0, key) for key in keys]
    np.testing.assert_allclose(found - blanks[0], slopes.data_energy, rtol=1e-4, atol=1e-9)
    # The cut's share of the white noise's determinant comes from draws of its own, which are fixed.
    error = (
        np.std(blanks, axis=0, ddof=1) / np.sqrt(len(keys)) + 0.005 * slopes.noise_log_determinant
    )
    misses = np.mean(blanks, axis=0) - slopes.noise_log_determinant
    assert (np.abs(misses) <= 4 * np.abs(error))[3:].all(), dict(zip(NAMES, misses, strict=True))
    assert (error < 0.03 * slopes.noise_log_determinant)[3:5].all()


@pytest.mark.large
@BOTH
def test_the_mean_fields_expectation_is_the_slope_of_the_log_determinant(grids, monkeypatch):
    modes, key = dense.basis(LMAX)[0], jax.random.key(0)
    count = 3 * len(modes)
    simulations = np.sqrt(count) * np.einsum("rs,ma->rmsa", np.eye(3), modes).reshape(count, 3, -1)
    keys = jax.random.split(key, count)
    monkeypatch.setattr(
        "jaxlens._estimators.mean_field.simulated_white_sky",
        lambda _, key: jnp.asarray(simulations)[(keys == key).argmax()],
    )
    found = posterior(HERE, grids).mean_field(key, START, simulations=count, tolerance=1e-6)
    units = dense.basis(POTENTIAL)[0]
    ends = [[exact(HERE, grids, x * unit).log_determinant for unit in units] for x in (1e-5, -1e-5)]
    assert relative_error(dense.to_vector(found, POTENTIAL), np.subtract(*ends) / 2e-5) < 1e-4
