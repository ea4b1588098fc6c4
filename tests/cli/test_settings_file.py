from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

import jaxlens as jl
from jaxlens._cli import inputs
from jaxlens._cli.settings_file import options_of

BOX = jl.grids.fejer1(24, 48).patch(0.6, 2.4, 0.2, 4.2)
SHAPE, HEALPIX = (BOX.theta.size, int(BOX.nphi[0])), jl.grids.healpix(4)
TOP = """
fields = "T"
lmax = 8
FWHM = 60
noise = 10
foreground = "sources.txt"
edges = [2, 4, 8]  # for another command
check_data = false
fourier-cut = [2, 1]
"""
ARRAYS = {
    "ground": 'maps = "box.fits"\npixel_window = true\nforeground-scale = 2\n',
    "space": 'maps = "healpix.fits"\nbeam = "beam.txt"\nlmax = [6, 6, 6]\n'
    'name = "Planck"\nfourier_cut = false\n',
}


@pytest.fixture
def folder(tmp_path, rng):
    (folder := tmp_path / "survey").mkdir()
    jl.io.write_map(folder / "box.fits", rng.normal(size=BOX.npix), BOX, frame="equatorial")
    jl.io.write_map(folder / "healpix.fits", rng.normal(size=HEALPIX.npix), HEALPIX)
    np.savetxt(folder / "beam.txt", np.c_[np.arange(11), 0.99 ** np.arange(11)])
    np.savetxt(folder / "sources.txt", np.c_[np.arange(13), np.full(13, 1e-6)])
    return folder


def written(folder, text, header="[{}]", arrays=ARRAYS):
    tables = "".join(f"{header.format(name)}\n{keys}" for name, keys in arrays.items())
    (folder / "survey.toml").write_text(text + tables, "utf-8-sig")
    return f"--config {folder / 'survey.toml'} --output phi.fits"


@pytest.mark.parametrize("header", ["[{}]", "[arrays.{}]", "[[array]]"])
def test_each_table_is_an_array(folder, header):
    options = options_of(f"reconstruct {written(folder, TOP, header)} --noise 20".split())
    (obs,) = inputs.observations(options)
    ground, space = obs.arrays
    assert ground.grid == BOX and ground.pixel_window and ground.fourier_cut.along_rings == (0, 1)
    assert space.grid == HEALPIX and space.fourier_cut is None and not options.check_data
    assert (ground.lmax, space.lmax, space.beam[0, 10]) == (8, 6, pytest.approx(0.99**10))
    np.testing.assert_allclose(obs.foreground[..., 0, 5], 1e-6 * np.array([[4, 2], [2, 1]]))
    np.testing.assert_allclose(space.inverse_variance, HEALPIX.weights[0] / np.radians(1 / 3) ** 2)


MISTAKES = {
    "it has the key noize; expected the name of a flag, or maps. Is it noise?": "noize = 1",
    "it gives fwhm twice": "fwhm = 1",
    "patch is 'yes'; expected true or false": 'patch = "yes"',
    "(at line 10": "mask = mask.fits",
    "a table has seed, which holds for all arrays": "[third]\nseed = 1",
    "in table 1: one of the arguments --fwhm --beam is required": "[third]\nfwhm = false",
    "required: maps": "[third]\nfwhm = 1",
    "1 and 2 files of maps; expected one for each": '[third]\nmaps = ["box.fits", "box.fits"]',
    "box.fits is equatorial; expected one frame": '[third]\nmaps = "galactic.fits"',
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message, folder, jaxlens):
    jl.io.write_map(folder / "galactic.fits", np.ones(HEALPIX.npix), HEALPIX, frame="galactic")
    code, _, said = jaxlens(f"quadratic {written(folder, TOP + MISTAKES[message] + chr(10))}")
    assert code in (1, 2) and message in said and said.count("\n") == 1


def test_arrays_from_files_in_different_frames_are_refused(folder):
    jl.io.write_map(folder / "galactic.fits", np.ones(HEALPIX.npix), HEALPIX, frame="galactic")
    files = folder / "box.fits", folder / "galactic.fits"
    arrays = [jl.io.read_observation(x, "T", beam=np.ones(9), noise_level=1) for x in files]
    with pytest.raises(ValueError, match=r"equatorial frame and arrays\[1\] in the galactic"):
        jl.JointObservation(arrays)


@pytest.mark.parametrize("flips", [(1, 1), (1, -1), (-1, -1)])
def test_modes_are_those_of_the_files_image(flips, tmp_path, rng):
    image = jl.io.to_enmap(rng.normal(size=BOX.npix), BOX)[:: flips[0], :: flips[1]]
    enmap.write_map(str(tmp_path / "maps.fits"), image)
    ly, lx = image.lmap()
    fits.writeto(tmp_path / "modes.fits", weights := np.asarray(2 + np.tanh(lx * ly / 30)))
    stated = dict.fromkeys(("fourier_noise", "transfer"), tmp_path / "modes.fits")
    obs = jl.io.read_observation(
        tmp_path / "maps.fits", "T", beam=np.ones(9), noise_level=1, default_unit="uK", **stated
    )
    filtered = enmap.enmap(np.fft.ifft2(weights * np.fft.fft2(image)).real, image.wcs)
    expected = jl.io.from_enmap(filtered, whole_rings=False)[0]
    np.testing.assert_allclose(obs.transfer(obs.maps)[0], expected, atol=1e-12)
    by_noise = jl.fourier.filtered(obs.maps, obs.fourier_noise, obs.grid)
    np.testing.assert_allclose(by_noise[0], expected, atol=1e-12)


def test_an_apodized_mask_multiplies_the_weights(folder):
    taper = np.clip(2 * np.cos(HEALPIX.angles()[0]), 0, 1)
    jl.io.write_map(folder / "mask.fits", taper, HEALPIX, unit=None)
    stated = {"beam": np.ones(9), "noise_level": 60, "mask": folder / "mask.fits"}
    obs = jl.io.read_observation(folder / "healpix.fits", "T", **stated)
    expected = taper * HEALPIX.weights[0] / np.radians(1) ** 2
    np.testing.assert_allclose(obs.inverse_variance[0], expected, atol=1e-9)
    jl.io.write_map(folder / "mask.fits", 2 * taper, HEALPIX, unit=None, overwrite=True)
    with pytest.raises(ValueError, match="holds 2; expected a mask, from 0 to 1"):
        jl.io.read_observation(folder / "healpix.fits", "T", **stated)


@pytest.mark.filterwarnings("ignore:The spectra end")
def test_quadratic_writes_the_librarys_estimate(jaxlens):
    Path("survey.toml").write_text(
        'fields = "QU"\nlmax = 12\nlmax-maps = 12\nfwhm = 60\nnoise = 1\n'
    )
    assert jaxlens("simulate --config survey.toml --nside 8 --output maps.fits")[0] == 0
    line = "quadratic maps.fits --config survey.toml --output phi.fits --output-n0 n0.txt"
    assert jaxlens(line)[:2] == (0, "Wrote phi.fits.\n")
    (obs,) = inputs.observations(options_of(line.split()))
    expected = jl.quadratic_estimate(obs, jl.default_spectra(), lmax_potential=15)
    np.testing.assert_allclose(jl.io.read_alm("phi.fits", unit=None), expected.potential, 1e-9)
    np.testing.assert_allclose(np.loadtxt("n0.txt")[:, 1], expected.n0, 1e-7)
