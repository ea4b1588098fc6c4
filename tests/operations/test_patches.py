"""Transforms and lensing on arcs, against direct sums and the whole rings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens.grids import RingGrid
from tests import oracles
from tests.oracles import alm_dot, relative_error, white_alm, white_maps

pytestmark = pytest.mark.kernels

LMAX = 20
THETA = np.array([0, 0.3, 0.7, 0.9, 1.2, np.pi / 2, np.pi - 0.9, np.pi - 0.7, 2.9, np.pi])
GRIDS = {
    "healpix over longitude 0": jl.grids.healpix(8).patch(0, 2.2, -1, 0.7),
    "southern": jl.grids.fejer1(40, 96).patch(1.8, 2.7, 2, 4),
    "a prime number to a turn": jl.grids.fejer1(9, 67).patch(0, 4, 5, 2),
    "aliased": jl.grids.fejer1(9, 16).patch(0, 4, 1, 4),
    "not dividing the circle": RingGrid(THETA, 5.9, 23, 0.01, spacing=0.0731),
    "just over a turn": RingGrid(THETA, -40.0, 52, 0.01, spacing=2 * np.pi / 51.6),
    "fine": RingGrid(THETA, 1.0, 150, 0.01, spacing=2 * np.pi / 2**26),
    "ragged": RingGrid(
        THETA,
        np.arange(10) - 4.0,
        [1, 2, 31, 31, 64, 200, 31, 31, 1, 9],
        0.01,
        spacing=[6, 3, 0.1, 0.1, np.pi / 32, 0.03, 0.1, 0.2, 1e-9, np.pi / 32],
    ),
}


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("name", GRIDS)
def test_synthesis_is_the_direct_sum_and_has_its_adjoint(rng, name, spin):
    grid = GRIDS[name]
    alm, maps = white_alm(rng, LMAX, spin), white_maps(rng, grid.npix, spin)
    expected = oracles.direct_sum(alm, *grid.angles(), spin)
    assert relative_error(jl.synthesis(alm, grid, spin=spin), expected) < 1e-12
    back = jl.adjoint_synthesis(maps, grid, lmax=LMAX, spin=spin)
    assert alm_dot(alm, back, LMAX) == pytest.approx(np.sum(maps * expected), rel=1e-11)


@pytest.mark.parametrize("name", GRIDS)
def test_lensing_is_the_direct_sum_and_has_its_adjoint(rng, name):
    grid = GRIDS[name]
    alm, maps = white_alm(rng, LMAX, 2), white_maps(rng, grid.npix, 2)
    d = jl.Deflection(0.05 * rng.normal(size=(2, grid.npix)), grid)
    expected = oracles.direct_lensing(alm, grid, d.alpha, 2)
    assert relative_error(jl.lens(alm, d, spin=2, epsilon=1e-11), expected) < 1e-11
    back = jl.lens_adjoint(maps, d, lmax=LMAX, spin=2, epsilon=1e-11)
    assert alm_dot(alm, back, LMAX) == pytest.approx(np.sum(maps * expected), rel=1e-9)


@pytest.mark.parametrize("mmax", [0, 3])
def test_few_orders_in_single_precision_and_in_a_batch(rng, mmax):
    grid, alm = GRIDS["ragged"], white_alm(rng, LMAX, mmax=mmax, batch=(3,))
    maps = jl.synthesis(alm.astype("c8"), grid, mmax=mmax)
    expected = [oracles.direct_sum(one, *grid.angles(), mmax=mmax) for one in alm]
    assert maps.dtype == np.float32 and relative_error(maps, expected) < 1e-6


def test_a_long_arc_keeps_its_phase(rng):
    """The chirp then makes 1e5 turns."""
    grid, alm = RingGrid([1.3], 0.2, 10**6, 1e-6, spacing=6.1e-6), white_alm(rng, LMAX)
    theta, phi = (angle[::9973] for angle in grid.angles())
    maps = np.asarray(jl.synthesis(alm, grid))
    assert relative_error(maps[::9973], oracles.direct_sum(alm, theta, phi)) < 1e-13


@pytest.mark.parametrize("west", [3.0, -0.05])  # by the whole ring's FFT, and by a chirp
def test_dense_arcs_are_the_whole_rings_on_any_threads(rng, restore_threads, west):
    lmax, whole = 300, jl.grids.fejer1(2200, 1920 if west < 0 else 640)
    patch = whole.patch(0.1, 2.9, west, 0.1)
    alm, maps = white_alm(rng, lmax, 2), white_maps(rng, patch.npix, 2)
    inside, padded = whole.indices_of(patch), np.zeros((2, whole.npix))
    padded[:, inside] = maps
    results = []
    for threads in (1, 3):
        jl.set_num_threads(threads)
        there = np.asarray(jl.synthesis(alm, patch, spin=2))
        results.append((there, np.asarray(jl.adjoint_synthesis(maps, patch, lmax=lmax, spin=2))))
    np.testing.assert_equal(*results)
    there, back = results[0]
    assert relative_error(there, oracles.ducc_synthesis(alm, whole, lmax, 2)[:, inside]) < 1e-12
    assert relative_error(back, oracles.ducc_adjoint_synthesis(padded, whole, lmax, 2)) < 1e-12


def test_analysis_of_a_lune_takes_the_rest_as_zero(rng):
    whole = jl.grids.fejer1(24, 48)
    lune = whole.patch(0, np.pi, 1, 3)
    padded = np.zeros(whole.npix)
    padded[whole.indices_of(lune)] = maps = white_maps(rng, lune.npix)
    assert (
        relative_error(jl.analysis(maps, lune, lmax=8), jl.analysis(padded, whole, lmax=8)) < 1e-13
    )


def test_deflected_angles_follow_the_spacing(rng):
    grid = GRIDS["not dividing the circle"].band(0.1, 3)
    alpha = 0.05 * rng.normal(size=(2, grid.npix))
    theta, phi, _ = jl.Deflection(alpha, grid).angles()
    expected = oracles.deflected_angles(*grid.angles(), alpha)
    np.testing.assert_allclose([theta, phi], [expected[0], expected[1] % (2 * np.pi)], atol=1e-12)


def test_gradients_are_the_finite_differences(rng):
    grid = GRIDS["not dividing the circle"]
    weights = white_maps(rng, grid.npix, 2)

    @jax.jit
    def loss(sky, potential):
        d = jl.deflection(jl.alm.from_real(potential), grid)
        return jnp.sum(weights * jl.lens(jl.alm.from_real(sky), d, spin=2, epsilon=1e-12) ** 2)

    point, direction = (
        [jl.alm.to_real(x) for x in (white_alm(rng, 8, 2), oracles.smooth_potential(rng, 8, 0.02))]
        for _ in range(2)
    )
    for i, gradient in enumerate(jax.grad(loss, (0, 1))(*point)):
        up, down = (
            loss(*(x + step * (i == j) * direction[j] for j, x in enumerate(point)))
            for step in (1e-4, -1e-4)
        )
        assert np.sum(gradient * direction[i]) == pytest.approx(float(up - down) / 2e-4, rel=1e-6)


def test_the_bands_of_devices_keep_the_arcs():
    grid = GRIDS["ragged"]
    assert jl.Bands(grid, jax.devices("cpu")[:1]).grids == (grid,)
