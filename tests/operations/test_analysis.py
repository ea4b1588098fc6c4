import healpy as hp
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
