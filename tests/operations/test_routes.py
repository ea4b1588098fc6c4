"""The shortcuts that the kernels take only at high lmax, or with many threads."""

import ducc0
import jax
import numpy as np
import pytest

import jaxlens as jl
from tests.oracles import (
    alm_dot,
    deflected_angles,
    ducc_adjoint_synthesis,
    ducc_synthesis,
    multipoles,
    relative_error,
    white_alm,
    white_maps,
    with_spin_phase,
)

pytestmark = pytest.mark.kernels


def ducc_lensing(alm, d, lmax, spin, mmax):
    theta, phi, chi = deflected_angles(*d.grid.angles(), np.asarray(d.alpha))
    rows = np.atleast_2d(alm)
    rows = np.concatenate([rows, 0 * rows]) if spin and len(rows) == 1 else rows
    options = {"lmax": lmax, "mmax": mmax, "spin": spin, "epsilon": 3e-13}
    field = ducc0.sht.synthesis_general(alm=rows, loc=np.c_[theta, phi % (2 * np.pi)], **options)
    return with_spin_phase(field if spin else field[0], chi, spin)


def deflected(rng, theta, nphi=7, size=1e-4):
    grid = jl.grids.RingGrid(theta, rng.normal(size=len(theta)), nphi, 1)
    return jl.Deflection(size * rng.normal(size=(2, grid.npix)), grid)


def assert_adjoint(rng, alm, d, lmax, spin, mmax, epsilon):
    options = {"spin": spin, "mmax": mmax, "epsilon": epsilon}
    forward = np.asarray(jl.lens(alm, d, **options))
    maps = forward / forward.std() + white_maps(rng, d.grid.npix, spin)
    back = jl.lens_adjoint(maps, d, lmax=lmax, gradient_only=spin and len(alm) == 1, **options)
    assert np.sum(forward * maps) == pytest.approx(alm_dot(alm, back, lmax, mmax), rel=1e-12)


@pytest.mark.parametrize(("spin", "epsilon"), [(1, 1e-10), (2, 1e-8), (2, 1e-3)])
@pytest.mark.parametrize("mmax", [0, 41, 1000])
def test_a_gradient_field_is_summed_as_one_scalar(rng, spin, epsilon, mmax):
    """The lowest multipoles are the hardest: derivatives magnify their rounding the most."""
    lmax, ell = 1000, multipoles(1000, mmax)[0]
    d = deflected(rng, np.r_[0, 1e-3, 3e-3, np.linspace(0.01, 3.13, 60), np.pi])
    white = white_alm(rng, lmax, spin, mmax, rows=1)
    options = {"spin": spin, "mmax": mmax, "epsilon": epsilon}
    for alm in (white, white * (ell <= 3)):
        lensed = np.asarray(jl.lens(np.where(ell < spin, np.nan, alm), d, **options))
        expected = ducc_lensing(alm, d, lmax, spin, mmax)
        assert relative_error(lensed, expected) < epsilon
        by_pole = (lensed - expected)[:, :21]
        assert by_pole.std() < epsilon * max(expected.std(), expected[:, :21].std())
        by_spin_sums = jl.lens(np.concatenate([alm, 0 * alm]), d, **options)
        assert 0 < relative_error(lensed, by_spin_sums) < 1e-15 * lmax**spin * 10
    assert_adjoint(rng, white, d, lmax, spin, mmax, epsilon)


def test_gradient_fields_keep_their_slopes_and_batches(rng):
    lmax, mmax, d = 1000, 30, deflected(rng, np.linspace(0, np.pi, 50))
    alm = white_alm(rng, lmax, 2, mmax, rows=1, batch=(3,))
    maps = white_maps(rng, d.grid.npix, 2, batch=(3,))

    def gradients(alm):
        def loss(alm, d):
            return (jl.lens(alm, d, spin=2, mmax=mmax) * maps).sum()

        by_alm, by_deflection = jax.grad(loss, (0, 1))(alm, d)
        return by_alm[:, :1], by_deflection.alpha

    with_curl = gradients(np.concatenate([alm, 0 * alm], axis=1))
    for found, expected in zip(gradients(alm), with_curl, strict=True):
        assert relative_error(found, expected) < 1e-10


def test_deflections_on_dense_rings_are_exact(rng):
    lmax, mmax, grid = 1000, 25, jl.grids.clenshaw_curtis(3001, 3)
    alm = white_alm(rng, lmax, 1, mmax, rows=1)
    for field in (alm, alm / (1 + multipoles(lmax, mmax)[0]) ** 2):
        found = jl.synthesis(field, grid, spin=1, mmax=mmax)
        assert relative_error(found, ducc_synthesis(field, grid, lmax, 1, mmax)) < 2e-12
    maps = white_maps(rng, grid.npix, 1)
    back = jl.adjoint_synthesis(maps, grid, lmax=lmax, spin=1, mmax=mmax, gradient_only=True)
    assert relative_error(back, ducc_adjoint_synthesis(maps, grid, lmax, 1, mmax)[:1]) < 2e-12


BANDS = {"cap": (0, 0.2), "south": (2.3, 2.6), "equator": (1.5, 1.7), "one ring": (0.9, 0.9)}


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("name", BANDS)
def test_a_band_is_summed_on_the_rings_near_it(rng, spin, name):
    lmax, theta = 700, np.linspace(*BANDS[name], 30)
    mmax = lmax if name == "south" else 200
    alm, d = white_alm(rng, lmax, spin, mmax), deflected(rng, theta)
    wide = jl.grids.RingGrid(np.r_[theta, 0, np.pi / 2], np.r_[d.grid.phi0, 0, 0], 7, 1)
    everywhere = jl.Deflection(np.pad(d.alpha, ((0, 0), (0, 14))), wide)
    expected = ducc_lensing(alm, d, lmax, spin, mmax)
    for epsilon in (1e-3, 1e-5, 1e-7, 1e-9, 1e-11):
        options = {"spin": spin, "mmax": mmax, "epsilon": epsilon}
        lensed = jl.lens(alm, d, **options)
        assert relative_error(lensed, expected) < epsilon
        assert 0 < relative_error(lensed, jl.lens(alm, everywhere, **options)[..., :-14]) < 1e-11
    assert_adjoint(rng, alm, d, lmax, spin, mmax, 1e-7)


@pytest.mark.parametrize("spin", [0, 2])
def test_a_dense_band_of_rings_is_exact(rng, spin):
    lmax, mmax, grid = 700, 300, jl.grids.RingGrid(np.linspace(2.5, 2.9, 2500), 0.3, 3, 1)
    alm, maps = white_alm(rng, lmax, spin, mmax), white_maps(rng, grid.npix, spin)
    found = jl.synthesis(alm, grid, spin=spin, mmax=mmax)
    assert relative_error(found, ducc_synthesis(alm, grid, lmax, spin, mmax)) < 1e-12
    back = jl.adjoint_synthesis(maps, grid, lmax=lmax, spin=spin, mmax=mmax)
    assert relative_error(back, ducc_adjoint_synthesis(maps, grid, lmax, spin, mmax)) < 1e-12


@pytest.mark.parametrize("size", [1e-3, 0.1])
@pytest.mark.usefixtures("restore_threads")
def test_many_threads_share_few_bands(rng, size):
    lmax, grid = 320, jl.grids.healpix(128)
    alm, maps = white_alm(rng, lmax, 2), white_maps(rng, grid.npix, 2)
    d = jl.Deflection(size * rng.normal(size=(2, grid.npix)), grid)

    @jax.jit
    def everything(alm, d):
        lensed, pull = jax.vjp(lambda alm, d: jl.lens(alm, d, spin=2), alm, d)
        by_alm, by_deflection = pull(maps)
        moved = jax.jvp(lambda d: jl.lens_adjoint(maps, d, lmax=lmax, spin=2), (d,), (d,))[1]
        return lensed, by_alm, by_deflection.alpha, moved

    def run(threads):
        jl.set_num_threads(threads)
        return jax.block_until_ready(everything(alm, d))

    alone = run(1)
    for threads in (2, 7, 40):
        for found, again, expected in zip(run(threads), run(threads), alone, strict=True):
            assert relative_error(found, expected) < 1e-14
            np.testing.assert_array_equal(found, again)
