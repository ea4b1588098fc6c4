"""UNSEEN in traced maps, NaN in modes that have no effect, and integers given as floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlens as jl
from tests.operations.test_jax_features import with_derivatives
from tests.oracles import multipoles, relative_error, smooth_potential, white_alm, white_maps

LMAX, rng = 4, np.random.default_rng(0)
GRID = jl.grids.clenshaw_curtis(6, 10)  # its first pixel is on a pole, and analysis resamples it
POTENTIAL, CURL = (smooth_potential(rng, LMAX, 0.03) for _ in range(2))
ELL, M = multipoles(LMAX)


def sums(spin):
    to_alm, rings = {"lmax": LMAX, "spin": spin}, jl.grids.RingGrid(GRID.theta, 0, 10, 0.1)
    return {
        "adjoint_synthesis": lambda m: jl.adjoint_synthesis(m, GRID, **to_alm),
        "adjoint_synthesis_at": lambda m: jl.adjoint_synthesis_at(m, *GRID.angles(), **to_alm),
        "lens_adjoint": lambda m: jl.lens_adjoint(m, jl.deflection(POTENTIAL, GRID), **to_alm),
        "delens": lambda m: jl.delens(m, POTENTIAL, GRID, **to_alm),
        "analysis": lambda m: jl.analysis(m, GRID, **to_alm),
        "iterated": lambda m: jl.analysis(m[..., 10:], rings.band(0.1, 4), **to_alm, iterations=1),
    }


@pytest.mark.parametrize(("spin", "dtype"), [(0, "f4"), (2, "f8")])
@pytest.mark.parametrize("name", sums(0))
def test_unseen_in_a_traced_map_gives_nan_for_that_map_alone(name, spin, dtype):
    function, maps = sums(spin)[name], white_maps(rng, GRID.npix, spin, batch=(5,)).astype(dtype)
    flat = maps.reshape(5, -1)
    flat[0, 10 * (name == "iterated")] = jl.io.UNSEEN
    flat[1, -20:] = 1e-6 * jl.io.UNSEEN  # converted from uK to K
    flat[2, 25] = -1e28  # huge, but data
    reached = np.isnan(function(np.where(maps[:2] < -1e20, np.nan, maps[:2])))
    assert reached.reshape(2, -1).any(1).all()
    for traced in (jax.jit(function), jax.vmap(function)):
        alm = np.asarray(traced(maps))
        assert np.isnan(alm[:2][reached]).all() and not (abs(alm[:2]) > 1e3).any()
        for found, expected in zip(alm[2:], function(maps[2:]), strict=True):
            assert relative_error(found.astype(complex), np.asarray(expected, complex)) < 1e-5


def test_the_search_for_unseen_copies_neither_maps_nor_coefficients():
    grid = jl.grids.healpix(256)
    for spin, rows in ((0, ()), (2, (2,))):
        program = jax.jit(lambda m, spin=spin: jl.adjoint_synthesis(m, grid, lmax=512, spin=spin))
        compiled = program.lower(jax.ShapeDtypeStruct((*rows, grid.npix), float)).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 16 * jl.alm.size(512) / 4


def spoiled(alm, lowest):
    """With NaN below the lowest multipole, and in the imaginary part at m = 0."""
    result = np.where(lowest > ELL, complex(np.nan, np.inf), alm)
    result.imag[..., M == 0] = np.nan
    return result


def assert_same_to_second_order(function, clean, dirty):
    second_order = jax.jit(lambda *x: jax.jvp(with_derivatives(function), x, clean))
    actual, expected = (jax.tree.leaves(second_order(*x)) for x in (dirty, clean))
    for first, second in zip(actual, expected, strict=True):
        assert np.isfinite(first).all()
        np.testing.assert_array_equal(first, second)


def test_a_potentials_monopole_has_no_effect():
    maps = white_maps(rng, GRID.npix)

    def delensed(potential, curl):
        jacobian = jl.magnification(potential, GRID, curl=curl)
        return jl.delens(jacobian * maps, potential, GRID, curl=curl, lmax=LMAX)

    dirty = spoiled(POTENTIAL, 1), spoiled(CURL, 1)
    assert_same_to_second_order(delensed, (POTENTIAL, CURL), dirty)
    np.testing.assert_array_equal(delensed(*dirty), delensed(POTENTIAL, CURL))


@pytest.mark.parametrize("spin", [0, 1, 2])
def test_modes_below_the_spin_have_no_effect_on_derivatives(spin):
    def values(alm, alpha):
        at_points = jl.synthesis_at(alm, 1 + alpha[0], alpha[1], spin=spin)
        return at_points + jl.lens(alm, jl.Deflection(alpha, GRID), spin=spin)

    alm, alpha = white_alm(rng, LMAX, spin), 0.01 * white_maps(rng, GRID.npix, 1)
    assert_same_to_second_order(values, (alm, alpha), (spoiled(alm, spin), alpha))


def test_the_imaginary_part_at_m_0_has_no_effect_on_inner_products():
    alm = white_alm(rng, LMAX)
    assert_same_to_second_order(jl.alm.spectrum, (alm,), (spoiled(alm, 0),))


def test_modes_without_a_prior_have_no_effect_on_the_posterior():
    sky, ones = white_alm(rng, LMAX, 2, rows=1), np.ones(LMAX + 1)
    obs = jl.HarmonicObservation(sky, "T", beam=ones, noise=ones)
    spectra = jl.Spectra(tt=ones, pp=1e-5 * ones)
    posterior = jl.Posterior(obs, spectra, lmax_unlensed=LMAX, lmax_potential=LMAX)

    @jax.jit
    def results(potential, sky):
        density = jax.value_and_grad(posterior.negative_log_density, (0, 1))
        return density(potential, sky), posterior.parameters(potential)

    actual = results(spoiled(POTENTIAL, 1), spoiled(sky, 2))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(actual))
    jax.tree.map(np.testing.assert_array_equal, actual, results(POTENTIAL, sky))


@pytest.mark.parametrize("whole", [float, np.float32, np.array, lambda n: jnp.array(n, float)])
def test_a_whole_float_is_that_integer(whole):
    def results(number):
        grid, limits = jl.grids.healpix(number(2.0)), {"lmax": number(4.0), "mmax": number(3.0)}
        alm = jl.alm.random(jax.random.key(0), np.ones((2, 9)), **limits)
        maps = jl.synthesis(alm, grid, spin=number(2.0), mmax=number(3.0))
        return (
            jl.analysis(maps, grid, spin=number(2.0), iterations=number(1.0), **limits),
            jl.magnification(1e-3 * alm, grid, mmax=number(3.0)),
            jl.alm.size(**limits),
            jl.grids.gauss_legendre(number(16.0)).theta,
        )

    jax.tree.map(np.testing.assert_array_equal, results(whole), results(int))
