import pickle

import ducc0
import healpy as hp
import jax
import numpy as np
import pytest
from lenspyx.remapping.utils_geom import Geom

import jaxlens as jl
from jaxlens.compat import lenspyx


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


@pytest.mark.parametrize(
    ("west", "east"), [(1, 2.5), (-0.7, 0.4), (5.5, 0.4), (5.5, 7), (0.3, 0.2), (20, 20.3)]
)
@pytest.mark.parametrize("whole", [jl.grids.healpix(4), jl.grids.gauss_legendre(12)])
def test_a_patch_has_the_pixels_in_its_ranges(whole, west, east):
    patch, (theta, phi) = whole.patch(0.1, 2, west, east), whole.angles()
    width = (east - west) % (2 * np.pi)
    inside = (theta >= 0.1) & (theta <= 2) & ((phi - west) % (2 * np.pi) <= width)
    indices, (own_theta, own_phi) = whole.indices_of(patch), patch.angles()
    np.testing.assert_array_equal(np.sort(indices), np.flatnonzero(inside))
    np.testing.assert_array_equal(own_theta, theta[indices])
    np.testing.assert_allclose(own_phi - west, (phi[indices] - west) % (2 * np.pi), atol=1e-13)
    np.testing.assert_array_equal(patch.pixel_weights(), whole.pixel_weights()[indices])
    assert patch.patch(0, 4, west, east) == patch.band(0, 4) == patch
    assert pickle.loads(pickle.dumps(patch)) == patch


def test_a_patch_includes_its_edges_and_can_be_cut_again():
    whole = jl.grids.fejer1(18, 36)
    patch = whole.patch(1, 2, np.radians(-30), np.radians(70))
    assert set(patch.nphi) == {11} and not patch.whole_rings
    inner = patch.patch(1.2, 2, np.radians(340), np.radians(200))
    np.testing.assert_array_equal(
        whole.indices_of(patch)[patch.indices_of(inner)],
        whole.indices_of(whole.patch(1.2, 2, np.radians(-20), np.radians(70))),
    )


def test_the_spacing_of_whole_rings_changes_nothing():
    grid = jl.grids.healpix(3)
    rings = grid.theta, grid.phi0, grid.nphi, grid.weights
    same = jl.grids.RingGrid(*rings, spacing=np.radians(360 / grid.nphi))
    assert same == grid and hash(same) == hash(grid) and same.whole_rings
    assert grid.patch(1, 2, -np.pi, np.pi) == grid.band(1, 2)
    assert len({grid, *(jl.grids.RingGrid(*rings, spacing=step) for step in (0.1, 0.2))}) == 3


def test_bad_patches_are_refused():
    whole = jl.grids.fejer1(18, 36)
    patch = whole.patch(1, 2, 1, 5)
    for cause, call in {
        "west to east": lambda: jl.grids.RingGrid([1], 0, 4, 1, spacing=-0.1),
        "at most one turn": lambda: jl.grids.RingGrid([1], 0, 40, 1, spacing=0.5),
        "NaN": lambda: jl.grids.RingGrid([1], 0, 4, 1, spacing=np.nan),
        "finite radians": lambda: whole.patch(1, 2, 0, np.inf),
        "No ring": lambda: whole.patch(20, 40, 0, 1),
        "No pixel": lambda: patch.patch(1, 2, 5.5, 0.5),
        "both ends": lambda: patch.patch(1, 2, 4, 2),
        "not among those": lambda: patch.indices_of(whole.patch(1, 2, 4, 5.5)),
        "patch or a band": lambda: whole.indices_of(jl.grids.fejer1(18, 72).patch(1, 2, 0, 1)),
        "expected whole rings": lambda: lenspyx.get_geom(patch),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
