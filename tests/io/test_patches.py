"""CAR and CEA maps on their own pixels, against pixell."""

import itertools

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap, lensing

import jaxlens as jl
from tests.oracles import direct_sum, relative_error, smooth_potential, white_alm

LMAX, BOX = 16, np.radians([[-62, 31], [-20, -44]])
GEOMETRIES = {
    "dividing the circle": enmap.geometry(BOX, res=np.radians(5)),
    "not dividing it": enmap.geometry(BOX, res=np.radians(3.7)),
    "a given shape": enmap.geometry(BOX + np.array([1, 3.1]), shape=(9, 14)),
    "nearly a turn": enmap.geometry(np.radians([[-20, 180], [20, -180]]), res=np.radians(7)),
    "CEA": enmap.geometry(BOX, res=np.radians(4), proj="cea"),
    "CEA of a given shape": enmap.geometry(BOX, shape=(7, 11), proj="cea"),
}


def pixell_sums(teb, shape, wcs):
    """At pixell's own positions, since its transforms interpolate on some of these geometries."""
    positions = enmap.posmap(shape, wcs)
    return enmap.ndmap(curvedsky.alm2map_pos(teb, positions, epsilon=1e-12), wcs)


def synthesis(teb, grid):
    return np.vstack([jl.synthesis(teb[0], grid), jl.synthesis(teb[1:], grid, spin=2)])


@pytest.mark.parametrize("name", GEOMETRIES)
def test_either_direction_of_each_axis_passes_both_ways(rng, tmp_path, name):
    teb, path = white_alm(rng, LMAX, 2, rows=3), str(tmp_path / "a.fits")
    transformed = curvedsky.alm2map(
        teb, enmap.zeros((3, *GEOMETRIES[name][0]), GEOMETRIES[name][1])
    )
    for rows, columns in itertools.product((1, -1), repeat=2):
        image = pixell_sums(teb, *GEOMETRIES[name])[:, ::rows, ::columns]
        maps, grid = jl.io.from_enmap(image, whole_rings=False)
        assert maps.size == image.size and relative_error(synthesis(teb, grid), maps) < 1e-10
        assert grid == jl.io.car_grid(image.shape, image.wcs, whole_rings=False)
        np.testing.assert_array_equal(jl.io.to_enmap(maps, grid, like=image), image)
        assert relative_error(jl.io.to_enmap(maps, grid, like=transformed), transformed) < 1e-6
        np.testing.assert_array_equal(
            jl.io.to_enmap(maps, grid, like=image[:, 1:4, 2:5]), image[:, 1:4, 2:5]
        )

        enmap.write_map(path, image)
        read, read_grid = jl.io.read_map(path, whole_rings=False)
        np.testing.assert_array_equal(read, maps)
        np.testing.assert_array_equal(grid.indices_of(read_grid), np.arange(grid.npix))
        for like, frame in ((image, None), (None, None), (image, "galactic")):
            jl.io.write_map(path, maps, grid, like=like, frame=frame, overwrite=True)
            opened = enmap.read_map(path)
            assert opened.shape == image.shape
            assert relative_error(opened, pixell_sums(teb, opened.shape[1:], opened.wcs)) < 1e-10


@pytest.mark.parametrize("name", list(GEOMETRIES)[1:])
def test_weights_are_pixells_areas(name):
    grid = jl.io.car_grid(*GEOMETRIES[name], whole_rings=False)
    areas = jl.io.to_enmap(grid.pixel_weights(), grid, like=GEOMETRIES[name])
    np.testing.assert_allclose(areas, enmap.pixsizemap(*GEOMETRIES[name]), rtol=1e-10)


@pytest.mark.parametrize("name", ["not dividing it", "a given shape", "CEA"])
def test_a_lensed_patch_is_pixells(rng, name):
    shape, wcs = GEOMETRIES[name]
    teb, potential = white_alm(rng, LMAX, 2, rows=3), smooth_potential(rng, LMAX, 0.01)
    (expected,) = lensing.lens_map_curved((3, *shape), wcs, potential, teb)
    grid = jl.io.car_grid(shape, wcs, whole_rings=False)
    maps = jl.lens_teb(teb, jl.deflection(potential, grid), epsilon=1e-10)
    assert relative_error(jl.io.to_enmap(maps, grid, like=(shape, wcs)), expected) < 1e-6


def test_a_patch_is_part_of_its_whole_rings(rng):
    shape, wcs = GEOMETRIES["dividing the circle"]
    image = enmap.ndmap(rng.normal(size=shape), wcs)
    (padded, rings), (maps, patch) = (jl.io.from_enmap(image, whole_rings=x) for x in (True, False))
    np.testing.assert_array_equal(padded[rings.indices_of(patch)], maps)
    np.testing.assert_array_equal(patch.weights, rings.weights)
    sky = enmap.fullsky_geometry(res=np.radians(5))
    assert jl.io.car_grid(*sky, whole_rings=False) == jl.io.car_grid(*sky)


def test_a_step_that_nearly_divides_the_circle_by_chance_is_kept(rng):
    shape, wcs = enmap.geometry(np.radians([[0, 60], [0.02, -60]]), shape=(2, 14400))
    wcs.wcs.cdelt = [-360 / 43200.03, 0.01]
    grid, alm = jl.io.car_grid(shape, wcs, whole_rings=False), white_alm(rng, LMAX)
    dec, ra = np.asarray(enmap.posmap(shape, wcs))[:, 0, ::1000]
    ours = jl.io.to_enmap(jl.synthesis(alm, grid), grid, like=(shape, wcs))
    assert relative_error(ours[0, ::1000], direct_sum(alm, np.pi / 2 - dec, ra)) < 1e-11
    wcs.wcs.cdelt = [-0.00833333, 0.01]
    assert jl.io.car_grid(shape, wcs, whole_rings=False).spacing[0] == 2 * np.pi / 43200


def test_a_patch_of_healpix_is_written_as_a_partial_sky(rng, tmp_path):
    whole = jl.grids.healpix(4)
    patch, expected = whole.patch(0, 2, -1, 1), np.full((2, whole.npix), hp.UNSEEN)
    expected[:, whole.indices_of(patch)] = maps = rng.normal(size=(2, patch.npix))
    jl.io.write_map(path := tmp_path / "a.fits", maps, patch)
    np.testing.assert_array_equal(hp.read_map(path, None), expected)


def test_a_survey_is_on_whole_rings_if_it_can_be(tmp_path):
    def grid_of(geometry, mask=None, **options):
        for name, one in (("maps", geometry), ("mask", mask or geometry)):
            enmap.write_map(str(tmp_path / name), enmap.ones(*one), fmt="fits")
        options |= {"noise_level": 1, "mask": tmp_path / "mask", "default_unit": "uK"}
        return jl.io.read_observation(tmp_path / "maps", "T", beam=np.ones(9), **options).grid

    plain, (shape, wcs) = GEOMETRIES["dividing the circle"], GEOMETRIES["CEA"]
    assert grid_of(plain) == jl.io.car_grid(*plain)
    assert grid_of(plain, whole_rings=False) == jl.io.car_grid(*plain, whole_rings=False)
    assert grid_of((shape, wcs)).npix == np.prod(shape)
    wider = wcs.deepcopy()
    wider.wcs.cdelt, wider.wcs.crpix = wcs.wcs.cdelt * [1.1, 1], [shape[1], wcs.wcs.crpix[1]]
    narrow = wcs.deepcopy()
    narrow.wcs.crpix = wider.wcs.crpix  # so that only the spacing differs
    with pytest.raises(ValueError, match="expected the pixels of the maps"):
        grid_of((shape, narrow), (shape, wider))


def test_what_does_not_fit_is_refused():
    for name in list(GEOMETRIES)[1:]:
        with pytest.raises(ValueError, match="Pass whole_rings=False"):
            jl.io.car_grid(*GEOMETRIES[name])
    shape, wcs = GEOMETRIES["CEA"]
    grid, ragged = (
        jl.io.car_grid(shape, wcs, False),
        jl.grids.RingGrid([1, 1.1], 0, [3, 4], 1, spacing=0.1),
    )
    for cause, call in {
        "at most one turn": lambda: jl.io.car_grid((3, 91), wcs, False),
        "beyond a pole": lambda: jl.io.car_grid((70, 3), wcs, False),
        "expected CAR or CEA": lambda: jl.io.car_grid(
            *enmap.geometry(BOX, res=0.1, proj="tan"), False
        ),
        "lack some": lambda: jl.io.to_enmap(np.ones(grid.npix), grid, like=((3, 30), wcs)),
        "not those of a CAR": lambda: jl.io.to_enmap(np.ones(7), ragged),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
