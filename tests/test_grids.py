import pickle

import ducc0
import healpy as hp
import jax
import numpy as np
import pytest
from lenspyx.remapping.utils_geom import Geom

import jaxlens as jl


@pytest.mark.parametrize("nside", [1, 2, 3, 16])
def test_healpix_matches_healpy(nside):
    grid = jl.grids.healpix(nside)
    np.testing.assert_allclose(grid.angles(), hp.pix2ang(nside, np.arange(grid.npix)), atol=1e-14)
    np.testing.assert_allclose(grid.pixel_weights(), hp.nside2pixarea(nside))
    assert grid.npix == hp.nside2npix(nside)


@pytest.mark.parametrize("lmax", [0, 1, 2, 33, 2048])
def test_gauss_legendre_matches_ducc0(lmax):
    grid = jl.grids.gauss_legendre(lmax)
    np.testing.assert_allclose(grid.theta, ducc0.misc.GL_thetas(lmax + 1), rtol=2e-14)
    np.testing.assert_allclose(grid.weights * grid.nphi, ducc0.misc.GL_weights(lmax + 1, 1), 1e-12)


@pytest.mark.parametrize(("lmax", "spin"), [(20, 2), (700, 0), (1279, 2)])
def test_thinned_gauss_legendre_matches_lenspyx(lmax, spin):
    grid, peer = (
        jl.grids.thinned_gauss_legendre(lmax, spin),
        Geom.get_thingauss_geometry(lmax, spin),
    )
    np.testing.assert_array_equal(grid.nphi, peer.nph)
    np.testing.assert_allclose(grid.weights, peer.weight, rtol=1e-12)


@pytest.mark.parametrize("rings", [2, 3, 8, 101])
@pytest.mark.parametrize(
    ("make", "name"), [(jl.grids.clenshaw_curtis, "CC"), (jl.grids.fejer1, "F1")]
)
def test_equiangular_weights_match_ducc0(rings, make, name):
    np.testing.assert_allclose(5 * make(rings, 5).weights, ducc0.sht.get_gridweights(name, rings))


def test_equal_grids_share_one_compilation():
    traced = []
    function = jax.jit(lambda grid: traced.append(grid) or grid.npix, static_argnums=0)
    copy = pickle.loads(pickle.dumps(jl.grids.healpix(2)))
    assert [function(g) for g in (jl.grids.healpix(2), copy, jl.grids.healpix(1))] == [48, 48, 12]
    assert len(traced) == 2


def test_grids_cannot_be_changed():
    theta = np.array([0.5, 1.0])
    grid = jl.grids.RingGrid(theta, 0, 4, 1)
    theta[0] = 0
    assert grid.theta[0] == 0.5
    with pytest.raises(ValueError, match="read-only"):
        grid.theta[0] = 0
