"""CAR maps, against pixell."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from pixell import curvedsky, enmap, lensing

import jaxlens as jl
from tests.oracles import relative_error, smooth_potential, white_alm

LMAX, STEP = 16, np.radians(5)
GEOMETRIES = {
    "Clenshaw-Curtis": enmap.fullsky_geometry(res=STEP, variant="cc"),
    "Fejer": enmap.fullsky_geometry(res=STEP, variant="fejer1"),
    "band": enmap.band_geometry(np.radians([-60, 20]), res=STEP),
    "patch over longitude 0": enmap.geometry(np.radians([[-40, 50], [10, -30]]), res=STEP),
    "patch": enmap.geometry(np.radians([[11, 203], [52, 141]]), shape=(9, 14), proj="car"),
}
GEOMETRIES["patch"][1].wcs.cdelt = [-4, 3.7]  # rings that belong to no quadrature rule


def unlensed(geometry, teb):
    return curvedsky.alm2map(teb, enmap.zeros((3, *geometry[0]), geometry[1]))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_either_direction_of_each_axis_passes_both_ways(rng, tmp_path, name):
    teb = white_alm(rng, LMAX, 2, rows=3)
    for index, (rows, columns) in enumerate(itertools.product((1, -1), repeat=2)):
        image = unlensed(GEOMETRIES[name], teb)[:, ::rows, ::columns]
        maps, grid = jl.io.from_enmap(image)
        seen = maps != jl.io.UNSEEN
        ours = np.vstack([jl.synthesis(teb[0], grid), jl.synthesis(teb[1:], grid, spin=2)])
        assert seen.sum() == image.size and relative_error(maps[seen], ours[seen]) < 1e-9
        assert grid == jl.io.car_grid(image.shape, image.wcs)
        np.testing.assert_array_equal(jl.io.to_enmap(maps, grid, like=image), image)

        enmap.write_map(str(theirs := tmp_path / f"{index}.fits"), image)
        np.testing.assert_array_equal(jl.io.read_map(theirs)[0], maps)
        for like in (image, None):
            jl.io.write_map(path := tmp_path / "ours.fits", ours, grid, like=like, overwrite=True)
            opened = enmap.read_map(str(path))
            assert relative_error(opened, unlensed((opened.shape[1:], opened.wcs), teb)) < 1e-9


@pytest.mark.parametrize("name", ["Clenshaw-Curtis", "Fejer"])
def test_analysis_of_a_full_sky_is_exact(rng, name):
    teb = white_alm(rng, 34, 2, rows=3)
    maps, grid = jl.io.from_enmap(unlensed(GEOMETRIES[name], teb))
    assert relative_error(jl.analysis(maps[1:], grid, lmax=34, spin=2), teb[1:]) < 1e-12


@pytest.mark.parametrize("name", ["Fejer", "patch over longitude 0"])
def test_a_lensed_map_is_pixells(rng, name):
    shape, wcs = GEOMETRIES[name]
    teb, potential = white_alm(rng, LMAX, 2, rows=3), smooth_potential(rng, LMAX, 0.01)
    whole, whole_wcs = GEOMETRIES["Fejer"]
    (expected,) = lensing.lens_map_curved(
        (3, *whole), whole_wcs, potential, teb, method="lenspyx", epsilon=1e-10
    )
    expected = expected[:, 10:20, 30:45] if name != "Fejer" else expected
    shape, wcs = expected.shape, expected.wcs
    grid = jl.io.car_grid(shape, wcs)
    maps = jl.lens_teb(teb, jl.deflection(potential, grid), epsilon=1e-10)
    assert relative_error(jl.io.to_enmap(maps, grid, like=(shape, wcs)), expected) < 1e-9


def test_units_and_the_sign_of_u_follow_the_header(tmp_path):
    path = tmp_path / "a.fits"
    enmap.write_map(str(path), enmap.ones((3, *GEOMETRIES["Fejer"][0]), GEOMETRIES["Fejer"][1]))
    fits.setval(path, "POLCCONV", value="IAU")
    fits.setval(path, "BUNIT", value="mK")
    assert jl.io.read_map(path)[0][:, 0].tolist() == [1e3, 1e3, -1e3]
    for key, value in {"CTYPE3": "STOKES", "CRVAL3": 2, "CRPIX3": 1, "CDELT3": 1}.items():
        fits.setval(path, key, value=value)
    assert jl.io.read_map(path)[0][:, 0].tolist() == [1e3, -1e3, 1e3]


@pytest.mark.parametrize("planes", [(3,), (3, 3)], ids=["maps", "covariance"])
def test_stokes_axes_with_no_convention_are_read_as_pixell_does(tmp_path, planes):
    path, (shape, wcs) = str(tmp_path / "a.fits"), GEOMETRIES["Fejer"]
    header = wcs.to_header()
    header.update({f"CTYPE{3 + axis}": "STOKES" for axis in range(len(planes))})
    fits.writeto(path, np.ones((*planes, *shape)), header)
    with pytest.warns(UserWarning, match="taken as IAU"):
        ours, theirs = jl.io.read_map(path)[0], enmap.read_map(path)
    assert ours.min() == -1 and ours[:, 0].tolist() == theirs[..., 0, 0].ravel().tolist()
    fits.setval(path, "POLCCONV", value="IAU")
    fits.setval(path, "BUNIT", value="uK^-2")
    assert jl.io.read_map(path)[0][2, 0] == (1 if planes == (3,) else -1)


def test_other_geometries_are_refused():
    box = np.radians([[-10, 10], [10, -10]])
    with pytest.raises(ValueError, match="expected CAR"):
        jl.io.car_grid(*enmap.geometry(box, res=STEP, proj="cea"))
    with pytest.raises(ValueError, match="expected a whole number"):
        jl.io.car_grid(*enmap.geometry(box, res=np.radians(7), force=True))
    with pytest.raises(TypeError, match="expected a real pixell enmap"):
        jl.io.from_enmap(np.ones((3, 4)))
    grid = jl.io.car_grid(*GEOMETRIES["band"])
    with pytest.raises(ValueError, match="not those of a CAR"):
        jl.io.to_enmap(np.ones(grid.npix), grid, like=GEOMETRIES["Fejer"])
