"""The default filter of masked maps against a dense solution, octave by octave."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxlens as jl
from tests import dense
from tests.oracles import ducc_synthesis, relative_error, smooth_potential

SPECTRA, POTENTIAL = jl.default_spectra(), 4


def survey(fields, nside, lmax, uk_arcmin, correlated):
    """A Galactic cut, holes, and a depth that varies by a factor of 3."""
    grid, rng = jl.grids.healpix(nside), np.random.default_rng(1)
    theta, phi = grid.angles()
    points = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    holes = points[:, rng.choice(grid.npix, nside)].T @ points > np.cos(2 / nside)
    seen = (np.abs(points[2] + 0.1 * points[0]) > 0.25) & ~holes.any(axis=0)
    weights = seen * (1 + points[1] / 2) * grid.pixel_weights() / np.radians(uk_arcmin / 60) ** 2
    ell = np.arange(lmax + 1)
    options = {"beam": np.exp(-((ell / lmax) ** 2)), "grid": grid, "inverse_variance": weights}
    if correlated:
        options["correlated_noise"] = (lmax / 2 / np.maximum(ell, 2)) ** 3
    limits = {"lmax_unlensed": lmax, "lmax_potential": POTENTIAL}
    return jl.simulate(jax.random.key(1), SPECTRA, fields, **options, **limits).observation, limits


def synthesis_matrix(grid, lmax, fields):
    modes, ell = dense.basis(lmax)
    blocks = [np.array([ducc_synthesis(a, grid, lmax) for a in modes]).T] if "T" in fields else []
    if "Q" in fields:
        maps = [ducc_synthesis(a, grid, lmax, spin=2) for a in modes * (ell[:, None] > 1)]
        q, u = np.transpose(maps, (1, 2, 0))
        blocks.append(np.block([[q, -u], [u, q]]))
    return scipy.linalg.block_diag(*blocks)


def dense_filter(obs, potential):
    """The posterior's mean and deviation, and the l, of the modes that have power."""
    lmax, rows, weights = obs.lmax, len(obs.fields), np.ravel(obs.inverse_variance)
    ell, seen = np.tile(dense.basis(lmax)[1], rows), weights > 0
    size, root = ell.size // rows, np.sqrt(weights[seen])
    harmonics = synthesis_matrix(obs.grid, lmax, obs.fields)[seen]
    response = root[:, None] * harmonics
    dipoles = np.linalg.qr(response[:, :size][:, (ell[:size] < 2) & ("T" in obs.fields)])[0]
    response *= np.asarray(obs.beam)[:, ell[:size]].ravel() * (ell > 1)
    if potential.any():
        response = response @ dense.Lensing(
            jl.grids.gauss_legendre(lmax + 12), lmax, lmax, POTENTIAL
        )(potential)

    kept = np.flatnonzero((ell > 1) & (np.arange(ell.size) < ell.size - size * ("Q" in obs.fields)))
    if obs.fields == "TQU":
        given = {name: np.asarray(getattr(SPECTRA, name)) for name in ("tt", "te", "ee")}
        prior = dense.prior(given | {"bb": 0 * given["ee"]}, lmax)
        inverse_prior = np.linalg.inv(prior[np.ix_(kept, kept)])
    else:
        cl = np.asarray(SPECTRA.tt if obs.fields == "T" else SPECTRA.ee)
        inverse_prior = np.diag(1 / cl[ell[kept]])

    # The data are the last column, so that the noise acts on them as it does on the sky.
    columns = np.c_[response[:, kept], root * np.ravel(obs.maps)[seen]]
    columns -= dipoles @ (dipoles.T @ columns)
    gram = columns.T @ columns
    if obs.correlated_noise is not None:
        excess = np.asarray(obs.correlated_noise)[:, ell[:size]].ravel()
        harmonics *= np.sqrt(4 * np.pi / obs.grid.npix * excess)
        harmonics -= dipoles @ (dipoles.T @ harmonics)
        factor = np.linalg.cholesky(np.eye(ell.size) + harmonics.T @ harmonics)
        shared = scipy.linalg.solve_triangular(factor, harmonics.T @ columns, lower=True)
        gram -= shared.T @ shared
    half = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram[:-1, :-1] + inverse_prior), 1)[0]
    return half.T @ (half @ gram[:-1, -1]), np.linalg.norm(half, axis=0), kept, ell[kept]


@functools.cache
def problem(fields, nside, lmax, uk_arcmin, correlated, rms_deflection=0):
    obs, limits = survey(fields, nside, lmax, uk_arcmin, correlated)
    potential = smooth_potential(np.random.default_rng(2), POTENTIAL, rms_deflection)
    return obs, limits, potential, dense_filter(obs, potential)


def iterations_to_the_dense_solution(*arguments):
    obs, limits, potential, (mean, deviation, kept, ell) = problem(*arguments)
    solution = jl.Posterior(obs, SPECTRA, **limits).wiener_filter(potential)
    errors = (dense.to_vector(solution.unlensed, obs.lmax)[kept] - mean) / deviation
    groups = 100 * (kept // (obs.lmax + 1) ** 2) + np.log2(ell).astype(int)
    worst = max(np.sqrt(np.mean(errors[groups == group] ** 2)) for group in set(groups))
    assert solution.converged and worst < 1e-3  # the default tolerance
    return solution.iterations


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("method", ["direct_inverse", "neighbour_regression"])
def test_temperature(request, method, correlated):
    request.getfixturevalue(method)
    assert iterations_to_the_dense_solution("T", 8, 16, 3000, correlated) <= 30


@pytest.mark.parametrize("correlated", [False, True])
def test_the_regression_copes_with_a_sharp_band_limit(neighbour_regression, correlated):
    assert iterations_to_the_dense_solution("T", 16, 32, 30, correlated) <= 150


@pytest.mark.large
@pytest.mark.parametrize("uk_arcmin", [30, 300])
@pytest.mark.parametrize("correlated", [False, True])
def test_temperature_that_ends_far_above_the_noise(uk_arcmin, correlated):
    assert iterations_to_the_dense_solution("T", 32, 64, uk_arcmin, correlated) <= 150


@pytest.mark.parametrize(
    "arguments",
    [("QU", 8, 24, 30, False), ("QU", 8, 24, 3, True), ("TQU", 8, 16, 30, True, 0.03)],
    ids=["white", "deep and correlated", "with T, and lensed"],
)
def test_polarization(arguments):
    assert iterations_to_the_dense_solution(*arguments) < 200


@pytest.mark.parametrize("nside", [8, 16], ids=["a larger footprint", "another grid"])
def test_a_start_may_come_from_other_pixels(nside):
    obs, limits, potential, _ = problem("QU", 8, 24, 30, False)
    options = {"beam": obs.beam, "inverse_variance": obs.inverse_variance.max() * (8 / nside) ** 2}
    whole = jl.simulate(
        jax.random.key(2), SPECTRA, "QU", grid=jl.grids.healpix(nside), **options, **limits
    )
    start = jl.Posterior(whole.observation, SPECTRA, **limits).wiener_filter(potential)
    posterior = jl.Posterior(obs, SPECTRA, **limits)
    found, expected = (posterior.wiener_filter(potential, s) for s in (start, None))
    assert found.converged and relative_error(found.unlensed, expected.unlensed) < 1e-3
