import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from tests.oracles import ducc_adjoint_synthesis, ducc_synthesis, relative_error, white_alm


def turned(grid, phi0):
    return jl.grids.RingGrid(grid.theta, phi0, grid.nphi, grid.weights)


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize(
    "grid",
    [
        jl.grids.gauss_legendre(31),
        jl.grids.clenshaw_curtis(33, 63),
        jl.grids.clenshaw_curtis(63, 64),
        jl.grids.fejer1(32, 64),
        turned(jl.grids.fejer1(45, 65), 0.4),
    ],
    ids=repr,
)
def test_analysis_is_exact_from_the_fewest_rings(rng, spin, grid):
    alm = white_alm(rng, 31, spin)
    maps = ducc_synthesis(alm, grid, 31, spin)
    assert relative_error(jl.analysis(maps, grid, lmax=31, spin=spin), alm) < 1e-13


@pytest.mark.parametrize("iterations", [None, 0, 1])
def test_healpix_analysis_matches_healpy(rng, iterations):
    grid, maps = jl.grids.healpix(8), rng.normal(size=(3, 768))
    expected = hp.map2alm(maps, lmax=20, mmax=15, iter=3 if iterations is None else iterations)
    options = {"lmax": 20, "mmax": 15, "iterations": iterations}
    assert relative_error(jl.analysis(maps[0], grid, **options), expected[0]) < 1e-12
    assert relative_error(jl.analysis(maps[1:], grid, spin=2, **options), expected[1:]) < 1e-12


def test_a_band_is_integrated_with_its_weights(rng):
    band = jl.grids.fejer1(40, 80).band(1, 2)
    maps = rng.normal(size=band.npix)
    expected = ducc_adjoint_synthesis(maps * band.pixel_weights(), band, 30)
    assert relative_error(jl.analysis(maps, band, lmax=30), expected) < 1e-13


@pytest.mark.parametrize(
    "grid",
    [jl.grids.gauss_legendre(30), jl.grids.clenshaw_curtis(32, 64), jl.grids.fejer1(40, 62)],
    ids=repr,
)
def test_a_grid_too_coarse_for_lmax_is_refused(grid):
    with pytest.raises(ValueError, match="analysis to lmax 31 and mmax 31 needs"):
        jl.analysis(np.zeros(grid.npix), grid, lmax=31)


def reweighted(grid, factor):
    return jl.grids.RingGrid(grid.theta, grid.phi0, grid.nphi, factor * grid.weights)


HEALPIX, GAUSS = jl.grids.healpix(4), jl.grids.gauss_legendre(10)
ITERATED = {
    **{f"healpix to {lmax}": (HEALPIX, lmax) for lmax in (8, 11, 12, 16, 24)},
    "band": (HEALPIX.band(0.5, 2), 16),
    "patch": (HEALPIX.patch(0.5, 2.5, -2, 2), 20),
    "large weights": (reweighted(GAUSS, 50), 10),
    "uneven weights": (reweighted(GAUSS, np.linspace(0, 5, 11)), 10),
    "negative weights": (reweighted(GAUSS, np.linspace(-1, 2, 11)), 10),
    "no weights": (reweighted(GAUSS, 0), 10),
}


def errors_by_iteration(alm, grid, lmax, spin, counts):
    maps = np.asarray(jl.synthesis(alm, grid, spin=spin))
    with jax.disable_jit():  # spares a compilation for each count
        found = [jl.analysis(maps, grid, lmax=lmax, spin=spin, iterations=n) for n in counts]
    twice = np.where(hp.Alm.getlm(lmax)[1] > 0, 2, 1)
    return np.sqrt([np.sum(twice * np.abs(np.asarray(x) - alm) ** 2) for x in found])


@pytest.mark.filterwarnings("ignore:.*cannot resolve")
@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("name", ITERATED)
def test_no_iteration_raises_the_error(rng, name, spin):
    grid, lmax = ITERATED[name]
    alm = white_alm(rng, lmax, spin)
    errors = errors_by_iteration(alm, grid, lmax, spin, [*range(8), 30, 100])
    assert (np.diff(errors) <= 1e-14 * errors[0]).all()
    assert errors[-1] < errors[0] or name == "no weights"


@pytest.mark.parametrize("lmax", [47, 48, 56, 64])
def test_healpix_beyond_its_resolution_does_not_diverge(rng, lmax):
    alm = white_alm(rng, lmax, 0)
    errors = errors_by_iteration(alm, jl.grids.healpix(16), lmax, 0, [0, 1, 3, 10, 30, 300])
    assert (np.diff(errors) < 0).all()


def test_healpys_iterations_hold_to_its_default_lmax(rng):
    maps = rng.normal(size=(3, 192))
    expected = hp.map2alm(maps, iter=10)
    found = jl.analysis(maps[0], HEALPIX, lmax=11, iterations=10)
    assert relative_error(found, expected[0]) < 1e-12


def test_shortened_steps_are_linear_and_can_be_traced(rng):
    def analyse(maps):
        return jl.analysis(maps, HEALPIX, lmax=15, mmax=13, spin=1, iterations=2)

    a, b = rng.normal(size=(2, 2, 192))
    first, second = jax.jit(jax.vmap(analyse))(np.array([a, b]))  # finds the step while tracing
    assert relative_error(analyse(a - 3 * b), first - 3 * second) < 1e-13
    assert relative_error(jax.jvp(analyse, (a,), (b,))[1], second) < 1e-13
    (gradient,) = jax.linear_transpose(analyse, a)(second)
    assert np.vdot(gradient, a) == pytest.approx(float((first * second).real.sum()), 1e-12)
