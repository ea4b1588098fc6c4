"""The sparse inverse against dense covariances, whichever neighbours it chooses."""

import functools

import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._primitives.whitening import inverse_covariance, whitening_factor
from tests.oracles import frame, relative_error

pytestmark = pytest.mark.kernels


def shuffled(grid):
    order = np.random.default_rng(0).permutation(grid.theta.size)
    rings = grid.theta, grid.phi0, grid.nphi, grid.weights
    return jl.grids.RingGrid(*(values[order] for values in rings))


GRIDS = {
    "healpix": jl.grids.healpix(6),
    "fejer band": jl.grids.fejer1(20, 40).band(1.2, 2.6),
    "poles": jl.grids.clenshaw_curtis(13, 24),
    "out of order": shuffled(jl.grids.healpix(6)),
    "one ring": jl.grids.RingGrid([1.1], 0.3, 61, 0.01),
    "rings of one pixel": jl.grids.RingGrid(np.linspace(0.2, 3, 40), 0.3, 1, 0.01),
    "patch": jl.grids.fejer1(20, 40).patch(0.8, 2.6, -1.5, 1.5),
    "healpix patch": jl.grids.healpix(8).patch(0, 2, 2, 5),
    "arcs of any spacing": jl.grids.RingGrid(np.linspace(1, 2, 11), 3, 30, 0.01, spacing=0.11),
    "ragged": jl.grids.RingGrid(
        np.linspace(0.5, 1.6, 8), np.arange(8) - 2.0, [1, 2, 31, 3, 40, 37, 1, 50], 0.01
    ),
}


def survey(grid, lmax=20):
    """1/f noise, and a sky that is seen with uneven depth, under a mask with a cut and holes."""
    (theta, phi), ell = grid.angles(), np.arange(lmax + 1)
    observed = np.random.default_rng(1).random(grid.npix) > 0.1
    observed &= np.abs(np.sin(theta) * np.cos(phi) - 0.5) > 0.1
    depth = np.array([1 + 0 * theta, 2 ** (np.sin(3 * theta) * np.cos(phi))])
    spectra = np.array([(60 / np.maximum(ell, 2)) ** 3, 3000 / (1.0 + ell) ** 2])
    return np.sqrt(grid.pixel_weights() * depth) * observed, spectra


def dense_covariance(grid, gains, spectra):
    points = frame(*grid.angles())[0]
    series = spectra * (2 * np.arange(spectra.shape[-1]) + 1) / (4 * np.pi)
    correlations = np.polynomial.legendre.legval(points.T @ points, series.T)
    return np.eye(grid.npix) + np.einsum("fi,fij,fj->ij", gains, correlations, gains)


def dense_inverse(grid, gains, spectra, dtype=np.float64):
    factor = whitening_factor(grid, gains.astype(dtype), spectra.astype(dtype))
    apply = jax.vmap(functools.partial(inverse_covariance, grid, factor))
    inverse = apply(np.eye(grid.npix, dtype=dtype)[:, None])[:, 0]
    assert inverse.dtype == dtype
    return np.asarray(inverse, float)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", GRIDS)
def test_it_is_a_positive_matrix_that_nearly_inverts_the_covariance(name, dtype):
    gains, spectra = survey(grid := GRIDS[name])
    inverse, seen = dense_inverse(grid, gains, spectra, dtype), gains[0] != 0
    assert relative_error(inverse.T, inverse) < 4 * np.finfo(dtype).eps
    assert not seen.all() and not inverse[~seen].any() and not inverse[:, ~seen].any()

    covariance = dense_covariance(grid, gains, spectra)[np.ix_(seen, seen)]
    root = np.linalg.cholesky(covariance)
    ratios = np.linalg.eigvalsh(root.T @ inverse[np.ix_(seen, seen)] @ root)
    assert ratios.min() > 0
    assert ratios.max() / ratios.min() < np.linalg.cond(covariance) / 50
    # Each row of U leaves a variance of 1, whichever pixels it predicts from.
    assert ratios.mean() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "grid",
    [
        jl.grids.healpix(12),
        jl.grids.fejer1(40, 80).band(1.2, 2.6),
        jl.grids.healpix(24).patch(1, 2, 5, 8),
    ],
    ids=["healpix", "band", "patch"],
)
def test_no_mode_is_left_behind_by_a_seam_or_an_edge(grid):
    gains, spectra = survey(grid, 40)
    spectra *= 100 * np.exp(-7 * (np.arange(41) / 40) ** 2)  # a beam, down to the noise
    seen = np.ix_(*2 * [gains[0] != 0])
    root = np.linalg.cholesky(dense_covariance(grid, gains, spectra)[seen])
    ratios = np.linalg.eigvalsh(root.T @ dense_inverse(grid, gains, spectra)[seen] @ root)
    assert ratios.max() / ratios.min() < 100  # of two million


def test_white_noise_is_left_as_it_is():
    gains, spectra = survey(grid := GRIDS["ragged"])
    np.testing.assert_array_equal(dense_inverse(grid, gains, 0 * spectra), np.diag(gains[0] != 0))


@pytest.mark.parametrize(("theta", "nphi"), [([1.0], 1), ([1.0], 2), ([1.0, 1.1], 1)])
def test_it_is_exact_for_one_pixel_or_two(theta, nphi):
    grid = jl.grids.RingGrid(theta, 0.0, nphi, 0.01)
    gains, spectra = np.array([[0.1, 0.2], [0.3, 0.1]])[:, : grid.npix], survey(grid)[1]
    expected = np.linalg.inv(dense_covariance(grid, gains, spectra))
    assert relative_error(dense_inverse(grid, gains, spectra), expected) < 1e-5


def test_the_first_gain_alone_masks():
    gains, spectra = survey(grid := GRIDS["ragged"])
    unmasked = np.array([gains[0], np.where(gains[0] == 0, 5, gains[1])])
    expected = dense_inverse(grid, gains, spectra)
    np.testing.assert_array_equal(dense_inverse(grid, unmasked, spectra), expected)


@pytest.mark.parametrize("grid", [jl.grids.healpix(128), jl.grids.fejer1(60, 120).band(0, 2)])
def test_the_thread_count_changes_no_bit(grid, rng, restore_threads):
    (gains, spectra), values = survey(grid, 70), rng.normal(size=(1, grid.npix))
    results = []
    for threads in (1, 2, 5):
        jl.set_num_threads(threads)
        factor = whitening_factor(grid, gains, spectra)
        results.append(np.asarray(inverse_covariance(grid, factor, values)))
    assert np.isfinite(results).all() and results[0].any()
    np.testing.assert_array_equal(results[1:], 2 * results[:1])
