import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lenspyx.remapping.deflection_029 import deflection as lenspyx_deflection
from lenspyx.remapping.utils_geom import Geom

import jaxlens as jl
from tests.oracles import (
    alm_dot,
    deflected_angles,
    direct_lensing,
    direct_sum,
    frame,
    multipoles,
    relative_error,
    smooth_potential,
    white_alm,
    white_maps,
)

pytestmark = pytest.mark.kernels

GRIDS = {
    "healpix": jl.grids.healpix(8),
    "gauss": jl.grids.gauss_legendre(20),
    "clenshaw_curtis": jl.grids.clenshaw_curtis(21, 36),
    "fejer": jl.grids.fejer1(20, 41),
}
EPSILONS = [10.0**-power for power in range(3, 13)]


def direct_alpha(potential, curl, theta, phi):
    ell = multipoles(jl.alm.lmax_of(potential))[0]
    return direct_sum(np.array([potential, curl]) * np.sqrt(ell * (ell + 1)), theta, phi, 1)


def polar_pixels(grid):
    return np.r_[: grid.nphi[0], grid.npix - grid.nphi[-1] : grid.npix]


@pytest.mark.parametrize("spin", [0, 1, 2, 3])
@pytest.mark.parametrize("name", GRIDS)
def test_lens_meets_epsilon_against_a_direct_sum(rng, spin, name):
    grid, alm = GRIDS[name], white_alm(rng, 16, spin)
    polar = polar_pixels(grid)
    for size in (0.003, 0.05, 1.0):
        potential, curl = (smooth_potential(rng, 8, size * share) for share in (0.8, 0.6))
        d = jl.deflection(potential, grid, curl=curl)
        expected = direct_lensing(alm, grid, direct_alpha(potential, curl, *grid.angles()), spin)
        for epsilon in EPSILONS:
            lensed = np.asarray(jl.lens(alm, d, spin=spin, epsilon=epsilon))
            assert relative_error(lensed, expected) <= epsilon
            assert relative_error(lensed[..., polar], expected[..., polar]) <= epsilon


@pytest.mark.large
@pytest.mark.parametrize(
    ("spin", "make_grid", "size"),
    [
        (0, lambda: jl.grids.healpix(512), 1e-3),
        (1, lambda: jl.grids.fejer1(2049, 600), 0.03),
        (2, lambda: jl.grids.healpix(512), 1e-3),
        (3, lambda: jl.grids.gauss_legendre(800), 1.0),
    ],
)
def test_lens_meets_epsilon_against_lenspyx_at_lmax_2048(rng, spin, make_grid, size):
    lmax, grid = 2048, make_grid()
    alm = white_alm(rng, lmax, spin)
    potential, curl = (smooth_potential(rng, 64, size * share) for share in (0.8, 0.6))
    ell = multipoles(64)[0]
    gradient, rotation = np.array([potential, curl]) * np.sqrt(ell * (ell + 1))
    starts = np.cumsum(grid.nphi) - grid.nphi
    geometry = Geom(grid.theta.copy(), grid.phi0.copy(), grid.nphi.copy(), starts, grid.weights)
    peer = lenspyx_deflection(
        geometry, gradient, 64, numthreads=2, dclm=rotation, epsilon=1e-12, single_prec=False
    )
    expected = np.squeeze(peer.gclm2lenmap(alm, lmax, spin, False))
    d, polar = jl.deflection(potential, grid, curl=curl), polar_pixels(grid)
    for epsilon in (1e-3, 1e-7, 1e-10):
        lensed = np.asarray(jl.lens(alm, d, spin=spin, epsilon=epsilon))
        assert relative_error(lensed, expected) <= epsilon
        assert relative_error(lensed[..., polar], expected[..., polar]) <= epsilon


@pytest.mark.parametrize("spin", [0, 1, 2, 3])
def test_dot_product_at_every_epsilon(rng, spin):
    lmax, grid = 150, jl.grids.healpix(32)
    d = jl.deflection(smooth_potential(rng, 30, 0.05), grid)
    alm = white_alm(rng, lmax, spin)
    for epsilon in [1e-2, *EPSILONS, 1e-13]:
        forward = np.asarray(jl.lens(alm, d, spin=spin, epsilon=epsilon))
        maps = forward / forward.std() + white_maps(rng, grid.npix, spin)  # a sum that is not small
        back = jl.lens_adjoint(maps, d, lmax=lmax, spin=spin, epsilon=epsilon)
        assert np.sum(forward * maps) == pytest.approx(alm_dot(alm, back, lmax), rel=1e-13)


@given(st.integers(0, 2**32), st.integers(0, 5), st.integers(1, 2), st.floats(-6, 1), st.data())
def test_rough_deflections_of_any_size(seed, spin, rows, exponent, data):
    rng, lmax = np.random.default_rng(seed), data.draw(st.integers(spin, 40))
    mmax = data.draw(st.integers(0, lmax))
    theta = rng.uniform(0, np.pi, 5)
    grid = jl.grids.RingGrid(theta, rng.normal(size=5), rng.integers(1, 200, 5), 1)
    alm, maps = white_alm(rng, lmax, spin, mmax, rows), white_maps(rng, grid.npix, spin)
    d = jl.Deflection(10**exponent * rng.normal(size=(2, grid.npix)), grid)
    options = {"spin": spin, "mmax": mmax, "epsilon": 1e-11}
    forward = jl.lens(alm, d, **options)
    assert relative_error(forward, direct_lensing(alm, grid, d.alpha, spin, mmax)) < 1e-11
    back = jl.lens_adjoint(maps, d, lmax=lmax, gradient_only=spin > 0 and rows == 1, **options)
    mismatch = np.sum(forward * maps) - alm_dot(alm, back, lmax, mmax)
    assert abs(mismatch) < 1e-13 * np.linalg.norm(forward) * np.linalg.norm(maps)


def test_pixels_that_land_on_both_sides_of_a_change_of_kernel(rng):
    """Pairs of neighbours at every colatitude, with a third pixel so far off that runs split."""
    grid, alm = jl.grids.RingGrid([0.0], 0, 3, 1), white_alm(rng, 80)
    first = np.linspace(0.05, 3.0, 400)
    theta = np.stack([first, first + rng.uniform(0, 0.14, 400), (first + 1.5) % np.pi], axis=-1)
    d = jl.Deflection(np.stack([theta, 0 * theta], axis=1), grid)
    expected = direct_sum(alm, theta.ravel(), np.tile(grid.angles()[1], 400))
    assert relative_error(jl.lens(alm, d).ravel(), expected) < 1e-7


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("overshoot", [0, 1e-12, 1e-3])
def test_pixels_deflected_onto_and_across_the_poles(rng, spin, overshoot):
    grid, alm = GRIDS["clenshaw_curtis"], white_alm(rng, 16, spin)
    theta = grid.angles()[0]
    southwards = np.where(theta < 1.5, -theta - overshoot, np.pi - theta + overshoot)
    alpha = np.array([southwards, 0 * theta])
    lensed = jl.lens(alm, jl.Deflection(alpha, grid), spin=spin, epsilon=1e-12)
    assert relative_error(lensed, direct_lensing(alm, grid, alpha, spin)) < 1e-12


@pytest.mark.parametrize("epsilon", [None, 1e-6, 1e-2])
def test_single_precision(rng, epsilon):
    grid, alm = jl.grids.healpix(16), white_alm(rng, 48, 2).astype(np.complex64)
    d = jl.deflection(smooth_potential(rng, 20, 0.01).astype(np.complex64), grid)
    lensed = jl.lens(alm, d, spin=2, epsilon=epsilon)
    back = jl.lens_adjoint(lensed, d, lmax=48, spin=2, epsilon=epsilon)
    assert (d.alpha.dtype, lensed.dtype, back.dtype) == (np.float32, np.float32, np.complex64)
    assert relative_error(lensed, direct_lensing(alm, grid, d.alpha, 2)) <= (epsilon or 1e-5)
    exact = jl.lens_adjoint(np.asarray(lensed, float), d, lmax=48, spin=2, epsilon=1e-10)
    assert relative_error(back, exact) <= (epsilon or 1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e200])
def test_a_bad_deflection_gives_nan_in_its_pixel_alone(rng, bad):
    grid, alm = jl.grids.healpix(16), white_alm(rng, 100, 2)
    alpha = 1e-3 * rng.normal(size=(2, grid.npix))
    lens = jax.jit(lambda alpha: jl.lens(alm, jl.Deflection(alpha, grid), spin=2))
    clean, spoiled = np.asarray(lens(alpha)), np.arange(grid.npix) % 501 == 0
    alpha[0, spoiled] = bad
    lensed = np.asarray(lens(alpha))
    assert np.isnan(lensed[:, spoiled]).all()
    assert relative_error(lensed[:, ~spoiled], clean[:, ~spoiled]) < 1e-7
    back = jl.lens_adjoint(clean, jl.Deflection(alpha, grid), lmax=100, spin=2)
    assert np.isnan(back[:, 2]).all()


def test_nan_stays_in_its_own_sky_of_a_batch(rng):
    grid = jl.grids.healpix(8)
    d, alm = jl.deflection(smooth_potential(rng, 8, 0.01), grid), white_alm(rng, 20, batch=(4,))
    alm[1, 30] = np.nan
    lensed = jl.lens(alm, d)
    for result in (lensed, jl.lens_adjoint(lensed, d, lmax=20)):
        assert np.isnan(result).any(axis=-1).tolist() == [False, True, False, False]


def test_a_band_of_rings_equals_that_part_of_the_sky(rng):
    grid, alm = jl.grids.healpix(64), white_alm(rng, 200, 2)
    potential, inside = smooth_potential(rng, 50, 0.01), np.abs(grid.angles()[0] - 2.4) <= 0.2
    whole, band = (jl.deflection(potential, g) for g in (grid, grid.band(2.2, 2.6)))
    lensed = np.asarray(jl.lens(alm, whole, spin=2))
    assert relative_error(jl.lens(alm, band, spin=2), lensed[:, inside]) < 1e-11
    expected = jl.lens_adjoint(lensed * inside, whole, lmax=200, spin=2)
    assert (
        relative_error(jl.lens_adjoint(lensed[:, inside], band, lmax=200, spin=2), expected) < 1e-11
    )


def test_angles_match_three_dimensional_geometry(rng):
    grid = GRIDS["healpix"]
    alpha = rng.normal(size=(2, grid.npix)) * np.geomspace(1e-4, 2, grid.npix)
    expected = deflected_angles(*grid.angles(), alpha)
    for angle, reference in zip(jl.Deflection(alpha, grid).angles(), expected, strict=True):
        np.testing.assert_allclose(np.exp(1j * angle), np.exp(1j * reference), atol=1e-12)


@pytest.mark.parametrize("rows", [2, 3])
def test_lens_teb(rng, rows):
    grid, teb = GRIDS["healpix"], white_alm(rng, 16, batch=(rows,))
    d = jl.deflection(smooth_potential(rng, 8, 0.1), grid)
    expected = [direct_lensing(teb[0], grid, d.alpha), *direct_lensing(teb[1:], grid, d.alpha, 2)]
    assert relative_error(jl.lens_teb(teb, d), expected) < 1e-7


@pytest.mark.parametrize("rows", [2, 3])
def test_lens_teb_and_its_transpose_treat_a_batch_as_separate_fields(rng, rows):
    grid, teb = GRIDS["healpix"], white_alm(rng, 16, mmax=9, batch=(2, 1, rows))
    d = jl.deflection(np.array([smooth_potential(rng, 8, 0.1) for _ in range(3)]), grid)

    def apart(teb):
        temperature = jl.lens(teb[..., 0, :], d, mmax=9)[..., None, :]
        return jnp.concatenate([temperature, jl.lens(teb[..., 1:, :], d, spin=2, mmax=9)], axis=-2)

    maps, transpose = jax.vjp(lambda teb: jl.lens_teb(teb, d, mmax=9), teb)
    expected, expected_transpose = jax.vjp(apart, teb)
    assert relative_error(maps, expected) < 1e-13
    assert relative_error(transpose(maps)[0], expected_transpose(maps)[0]) < 1e-13


def test_lens_teb_holds_no_copy_of_its_maps(rng):
    d = jl.deflection(smooth_potential(rng, 8, 0.1), jl.grids.healpix(32))
    compiled = jax.jit(jl.lens_teb).lower(white_alm(rng, 16, batch=(3,)), d).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * d.grid.npix


@pytest.mark.parametrize("spin", [0, 2])
def test_lens_alm_matches_lenspyx_and_has_an_exact_adjoint(rng, spin):
    alm, lensed_like = white_alm(rng, 150, spin), white_alm(rng, 120, spin, mmax=100)
    potential, ell = smooth_potential(rng, 60, 0.01), multipoles(60)[0]
    d = jl.deflection(potential, jl.grids.thinned_gauss_legendre(250))
    geometry = Geom.get_thingauss_geometry(250, 2)
    peer = lenspyx_deflection(
        geometry, potential * np.sqrt(ell * (ell + 1)), 60, 2, epsilon=1e-11, single_prec=False
    )
    lensed = jl.lens_alm(alm, d, lmax=120, lensed_mmax=100, spin=spin)
    assert relative_error(lensed, peer.lensgclm(alm, 150, spin, 120, 100)) < 1e-7
    back = jl.lens_alm_adjoint(lensed_like, d, lmax=150, lensed_mmax=100, spin=spin)
    assert alm_dot(alm, back, 150) == pytest.approx(alm_dot(lensed, lensed_like, 120, 100), 1e-12)


@pytest.mark.parametrize("size", [0.0, 0.01, 0.8])
def test_magnification_is_the_numerical_jacobian(rng, size):
    grid, step = jl.grids.healpix(4), 1e-5
    potential, curl = smooth_potential(rng, 6, size), smooth_potential(rng, 6, size / 2)

    def remap(theta, phi):
        alpha = direct_alpha(potential, curl, theta, phi)
        return frame(*deflected_angles(theta, phi, alpha)[:2])[0]

    theta, phi = grid.angles()
    south = (remap(theta + step, phi) - remap(theta - step, phi)) / (2 * step)
    east = (remap(theta, phi + step) - remap(theta, phi - step)) / (2 * step * np.sin(theta))
    jacobian = np.sum(np.cross(south, east, axis=0) * remap(theta, phi), axis=0)
    np.testing.assert_allclose(jl.magnification(potential, grid, curl=curl), jacobian, atol=1e-7)


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("with_curl", [False, True])
def test_delens_undoes_lens(rng, spin, with_curl):
    grid, alm = jl.grids.gauss_legendre(90), white_alm(rng, 24, spin)
    potential = smooth_potential(rng, 6, 0.05)
    curl = smooth_potential(rng, 6, 0.03) if with_curl else None
    lensed = jl.lens(alm, jl.deflection(potential, grid, curl=curl), spin=spin, epsilon=1e-12)
    recovered = jl.delens(lensed, potential, grid, lmax=24, spin=spin, curl=curl, epsilon=1e-12)
    assert relative_error(recovered, alm) < 1e-10
