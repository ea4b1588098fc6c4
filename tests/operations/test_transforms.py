import ducc0
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlens as jl
from tests.oracles import (
    alm_dot,
    direct_sum,
    ducc_adjoint_synthesis,
    ducc_synthesis,
    relative_error,
    white_alm,
    white_maps,
)

pytestmark = pytest.mark.kernels


def ragged_grid(rng, rings):
    """In no order, with mirrored and repeated rings, both poles, and rings that alias."""
    theta = rng.uniform(0, np.pi, rings)
    theta = rng.permutation(np.r_[theta, np.pi - theta[::2], theta[:1], 0, np.pi / 2, np.pi])
    phi0, nphi = rng.uniform(-20, 20, theta.size), rng.integers(1, 90, theta.size)
    return jl.grids.RingGrid(theta, phi0, nphi, 1.0)


def random_points(rng, count):
    theta = np.r_[0, np.pi, 1e-9, np.arccos(rng.uniform(-1, 1, count - 3))]
    return theta, rng.uniform(-7, 7, count)


@given(st.integers(0, 2**32), st.integers(0, 24), st.integers(0, 6), st.integers(1, 2), st.data())
def test_synthesis_and_its_adjoint_on_any_rings(seed, lmax, spin, rows, data):
    rng, spin = np.random.default_rng(seed), min(spin, lmax)
    mmax = data.draw(st.integers(0, lmax))
    grid = ragged_grid(rng, data.draw(st.integers(1, 40)))
    alm, maps = white_alm(rng, lmax, spin, mmax, rows), white_maps(rng, grid.npix, spin)
    forward = jl.synthesis(alm, grid, spin=spin, mmax=mmax)
    assert relative_error(forward, direct_sum(alm, *grid.angles(), spin, mmax)) < 1e-12
    back = jl.adjoint_synthesis(
        maps, grid, lmax=lmax, spin=spin, mmax=mmax, gradient_only=spin > 0 and rows == 1
    )
    mismatch = np.sum(forward * maps) - alm_dot(alm, back, lmax, mmax)
    assert abs(mismatch) < 1e-13 * np.linalg.norm(forward) * np.linalg.norm(maps)


@pytest.mark.parametrize("spin", [0, 1, 2, 3, 4, 9, 150])
@pytest.mark.parametrize("band", [(0, np.pi), (2.0, 2.9)])
def test_ring_transforms_match_ducc0_through_resampling(rng, spin, band):
    lmax, grid = 200, jl.grids.fejer1(4001, 7).band(*band)  # enough rings to take that route
    alm, maps = white_alm(rng, lmax, spin), white_maps(rng, grid.npix, spin)
    expected = ducc_synthesis(alm, grid, lmax, spin)
    assert relative_error(jl.synthesis(alm, grid, spin=spin), expected) < 1e-12
    back = jl.adjoint_synthesis(maps, grid, lmax=lmax, spin=spin)
    assert relative_error(back, ducc_adjoint_synthesis(maps, grid, lmax, spin)) < 1e-12


@pytest.mark.large
@pytest.mark.parametrize(
    ("spin", "make_grid"),
    [
        (0, lambda: jl.grids.healpix(1024)),
        (1, lambda: jl.grids.clenshaw_curtis(2050, 4098)),
        (2, lambda: jl.grids.healpix(1024)),
        (3, lambda: jl.grids.thinned_gauss_legendre(2048)),
    ],
)
def test_ring_transforms_match_ducc0_at_lmax_2048(rng, spin, make_grid):
    lmax, grid = 2048, make_grid()
    alm, maps = white_alm(rng, lmax, spin), white_maps(rng, grid.npix, spin)
    expected = ducc_synthesis(alm, grid, lmax, spin)
    assert relative_error(jl.synthesis(alm, grid, spin=spin), expected) < 1e-11
    back = jl.adjoint_synthesis(maps, grid, lmax=lmax, spin=spin)
    assert relative_error(back, ducc_adjoint_synthesis(maps, grid, lmax, spin)) < 1e-11


@pytest.mark.large
@pytest.mark.parametrize("spin", [0, 2])
def test_sample_orders_match_ducc0_at_lmax_12288(rng, spin):
    lmax, orders, nphi = 12288, np.array([0, 1, 2, 97, 1500, 4521, 9000, 12200, 12288]), 25600
    # Next to the pole and on the equator, ducc0's own error nears 1e-11. The next test has those.
    theta = np.r_[np.linspace(0.05, 1.55, 61), 2.0, 3.0]
    rows = 2 if spin else 1
    columns = rng.normal(size=(rows, orders.size, lmax + 1, 2)) @ [1, 1j]
    columns[:, 0] = columns[:, 0].real
    alm = np.zeros((rows, jl.alm.size(lmax)), complex)
    starts = orders * (2 * lmax + 1 - orders) // 2
    for start, m, column in zip(starts, orders, columns.swapaxes(0, 1), strict=True):
        alm[:, start + m : start + lmax + 1] = column[:, m:]
    expected = ducc0.sht.alm2leg(
        alm=alm,
        lmax=lmax,
        spin=spin,
        theta=theta,
        mval=orders.astype("u8"),
        mstart=starts.astype("u8"),
    )
    maps = jl.synthesis(alm if spin else alm[0], jl.grids.RingGrid(theta, 0, nphi, 1), spin=spin)
    modes = np.fft.rfft(np.reshape(maps, (rows, theta.size, nphi)))[..., orders] / nphi
    for index in range(orders.size):
        assert relative_error(modes[..., index], expected[..., index]) < 1e-11


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("m", [0, 1, 97, 4521])
def test_pole_and_equator_match_extended_precision_at_lmax_12288(rng, m):
    lmax, theta = 12288, np.r_[np.linspace(0.002, 0.05, 25), np.linspace(1.55, np.pi / 2, 25)]
    column, exact = rng.normal(size=lmax + 1 - m), theta.astype(np.longdouble)
    ell, k = np.arange(m, lmax + 2, dtype=np.longdouble), np.arange(1, m + 1, dtype=np.longdouble)
    coupling, cos = np.sqrt((ell**2 - m**2) / (4 * ell**2 - 1)), np.cos(exact)
    current = (-np.sin(exact)) ** m * np.sqrt(np.prod(1 + 0.5 / k) / (4 * np.pi))
    previous = expected = 0
    for j, coefficient in enumerate(column):
        expected += (2 if m else 1) * coefficient * current
        previous, current = current, (cos * current - coupling[j] * previous) / coupling[j + 1]
    alm = np.zeros(jl.alm.size(lmax, m), complex)
    alm[-column.size :] = column
    maps = jl.synthesis(alm, jl.grids.RingGrid(theta, 0, 1, 1), mmax=m)
    assert relative_error(maps, expected) < 1e-11


def test_every_ring_length_takes_a_correct_fft(rng):
    lengths = np.r_[1:400, 1001, 1331, 2 * 13**3, 4099, 8320, 10125]
    grid = jl.grids.RingGrid(np.linspace(1, 1.5, lengths.size), 0.3, lengths, 1)
    alm, maps = white_alm(rng, 150), white_maps(rng, grid.npix)
    assert relative_error(jl.synthesis(alm, grid), ducc_synthesis(alm, grid, 150)) < 1e-13
    expected = ducc_adjoint_synthesis(maps, grid, 150)
    assert relative_error(jl.adjoint_synthesis(maps, grid, lmax=150), expected) < 1e-13


@pytest.mark.parametrize("spin", [0, 1, 2, 3])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-7, 1e-10, 1e-13])
def test_synthesis_at_meets_epsilon_and_has_an_exact_adjoint(rng, spin, epsilon):
    lmax, (theta, phi) = 16, random_points(rng, 500)
    alm, values = white_alm(rng, lmax, spin), white_maps(rng, 500, spin)
    forward = jl.synthesis_at(alm, theta, phi, spin=spin, epsilon=epsilon)
    assert relative_error(forward, direct_sum(alm, theta, phi, spin)) <= epsilon
    back = jl.adjoint_synthesis_at(values, theta, phi, lmax=lmax, spin=spin, epsilon=epsilon)
    mismatch = np.sum(forward * values) - alm_dot(alm, back, lmax)
    assert abs(mismatch) < 1e-13 * np.linalg.norm(forward) * np.linalg.norm(values)


@given(st.floats(-11, -2), st.sampled_from([0, 100, 192]))
def test_epsilon_holds_for_single_modes_at_the_band_limit(exponent, m):
    lmax, rng, epsilon = 192, np.random.default_rng(0), 10.0**exponent
    alm = np.zeros(jl.alm.size(lmax), complex)
    alm[m * (2 * lmax + 1 - m) // 2 + lmax] = 1
    theta, phi = random_points(rng, 3000)
    expected = ducc_synthesis(alm, jl.grids.RingGrid(theta, phi, 1, 1), lmax)
    assert relative_error(jl.synthesis_at(alm, theta, phi, epsilon=epsilon), expected) <= epsilon


def test_many_points_in_one_small_patch(rng):
    lmax, count = 300, 300_000
    theta, phi = rng.uniform(1, 1.02, count), rng.uniform(-0.1, 0.1, count)
    alm, values = white_alm(rng, lmax, 2), white_maps(rng, count, 2)
    options = {"lmax": lmax, "spin": 2, "loc": np.c_[theta, phi % (2 * np.pi)], "epsilon": 1e-11}
    expected = ducc0.sht.synthesis_general(alm=alm, **options)
    assert relative_error(jl.synthesis_at(alm, theta, phi, spin=2), expected) < 1e-7
    back = jl.adjoint_synthesis_at(values, theta, phi, lmax=lmax, spin=2)
    assert relative_error(back, ducc0.sht.adjoint_synthesis_general(map=values, **options)) < 1e-7


def test_longitudes_may_be_any_finite_number(rng):
    phi = np.array([-1e-300, 2 * np.pi, -1e3, 1e10, -3e17, 1e300])
    alm, theta = white_alm(rng, 12), np.full(phi.size, 1.0)
    expected = direct_sum(alm, theta, np.angle(np.exp(1j * phi)))
    assert relative_error(jl.synthesis_at(alm, 1.0, phi, epsilon=1e-12), expected) < 1e-12
    grid = jl.grids.RingGrid(theta, phi, 1, 1)
    assert relative_error(jl.synthesis(alm, grid), expected) < 1e-13


def test_bad_points_give_nan_there_alone_under_jit(rng):
    alm = white_alm(rng, 10, 2)
    theta = np.array([1, np.nan, np.inf, -0.1, 90, 1, 1, 2])
    phi = np.array([1, 0, 0, 0, 0, np.nan, -np.inf, 2])
    values = jax.jit(lambda *points: jl.synthesis_at(alm, *points, spin=2))(theta, phi)
    assert np.isnan(values[:, 1:-1]).all()
    assert relative_error(values[:, ::7], direct_sum(alm, theta[::7], phi[::7], 2)) < 1e-7
    adjoint = jax.jit(lambda *points: jl.adjoint_synthesis_at(np.ones(8), *points, lmax=10))
    assert np.isnan(adjoint(theta, phi)).all()


def test_no_points(rng):
    none = np.zeros(0)
    assert jl.synthesis_at(white_alm(rng, 5), none, none).shape == (0,)
    np.testing.assert_array_equal(jl.adjoint_synthesis_at(none, none, none, lmax=5), np.zeros(21))


def test_single_precision(rng):
    lmax, grid = 100, jl.grids.healpix(32)
    alm = white_alm(rng, lmax, 2).astype(np.complex64)
    maps = jl.synthesis(alm, grid, spin=2)
    back = jl.adjoint_synthesis(maps, grid, lmax=lmax, spin=2)
    assert (maps.dtype, back.dtype) == (np.float32, np.complex64)
    expected = ducc_synthesis(alm.astype(complex), grid, lmax, 2)
    assert relative_error(maps, expected) < 2e-7
    assert relative_error(back, ducc_adjoint_synthesis(expected, grid, lmax, 2)) < 2e-7
    at_points = jl.synthesis_at(alm, *grid.angles(), spin=2, epsilon=1e-6)
    assert at_points.dtype == np.float32
    assert relative_error(at_points, expected) < 1e-6


def test_modes_without_meaning_have_no_effect(rng):
    grid, alm = jl.grids.healpix(4), white_alm(rng, 8, 2)
    ell, m = jl.alm.multipoles(8)
    spoiled = np.where(ell < 2, np.nan, alm + 5j * (m == 0))
    np.testing.assert_array_equal(
        jl.synthesis(spoiled, grid, spin=2), jl.synthesis(alm, grid, spin=2)
    )
