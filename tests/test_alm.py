import healpy as hp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlens as jl
from tests.oracles import alm_dot, multipoles, white_alm

LIMITS = st.integers(0, 30).flatmap(lambda lmax: st.tuples(st.just(lmax), st.integers(0, lmax)))


@given(LIMITS)
def test_layout_matches_healpy(limits):
    lmax, mmax = limits
    size = hp.Alm.getsize(lmax, mmax)
    assert jl.alm.size(lmax, mmax) == size
    assert jl.alm.lmax_of(size, mmax) == jl.alm.lmax_of(np.zeros((2, size)), mmax) == lmax
    np.testing.assert_array_equal(jl.alm.multipoles(lmax, mmax), multipoles(lmax, mmax))


@pytest.mark.parametrize("lmax", [12288, 32768])
def test_multipoles_survive_single_precision_roots(lmax):
    expected = multipoles(lmax, 60)
    np.testing.assert_array_equal(jl.alm.multipoles(lmax, 60), expected)
    scaled = jl.alm.scale(np.ones(expected[0].size, complex), np.arange(lmax + 1.0), mmax=60)
    np.testing.assert_array_equal(scaled, expected[0])


@pytest.mark.parametrize(("lmax", "mmax"), [(0, 0), (9, 0), (12, 5), (17, 17)])
def test_operations_match_healpy(rng, lmax, mmax):
    first, second = white_alm(rng, lmax, mmax=mmax, batch=(2,))
    factors = rng.normal(size=lmax + 3)
    close = np.testing.assert_allclose
    close(jl.alm.scale(first, factors, mmax=mmax), hp.almxfl(first, factors, mmax))
    close(jl.alm.spectrum(first, second, mmax=mmax), hp.alm2cl(first, second, lmax, mmax))
    close(jl.alm.dot(first, second, mmax=mmax), alm_dot(first, second, lmax, mmax))
    for new in ((8, 3), (20, 20)):
        resized = jl.alm.resize(first, new[0], mmax=mmax, new_mmax=new[1])
        close(resized, hp.resize_alm(first, lmax, mmax, *new))
    real = jl.alm.to_real(first, mmax=mmax)
    close(real @ real, alm_dot(first, first, lmax, mmax))
    close(jl.alm.from_real(real, mmax=mmax), first)


def test_random_has_its_spectrum_and_a_finite_gradient():
    cl = np.r_[0, 1 / np.arange(1.0, 9)]
    alm = jl.alm.random(jax.random.key(0), np.tile(cl, (4000, 1)))
    np.testing.assert_allclose(np.mean([hp.alm2cl(a) for a in np.array(alm)], 0), cl, rtol=0.04)
    assert not alm[:, :9].imag.any()

    def power(cl):
        return jl.alm.spectrum(jl.alm.random(jax.random.key(1), cl)).sum()

    assert jax.grad(power)(cl) @ cl == pytest.approx(float(power(cl)))
