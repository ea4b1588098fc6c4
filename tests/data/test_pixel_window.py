import healpy as hp
import jax
import numpy as np
import pytest

import jaxlens as jl
from jaxlens._cli import inputs, main
from jaxlens._cli.settings_file import options_of
from tests.oracles import relative_error, white_alm


def window(grid, lmax):
    stated = {"beam": np.ones(lmax + 1), "inverse_variance": 1.0, "pixel_window": True}
    return np.asarray(jl.MapObservation(np.zeros((3, grid.npix)), grid, "TQU", **stated).beam)


def test_it_is_that_of_healpixs_tables():
    """At l = 64, 128 and 192 of pixel_window_n0064.fits (Gorski et al. 2005)."""
    t, p = [0.95359399, 0.82612643, 0.64483513], [0.95363774, 0.82616533, 0.64486703]
    found = window(jl.grids.healpix(64), 300)
    np.testing.assert_allclose(found[:, [64, 128, 192]], [t, p, p], rtol=1e-4)
    np.testing.assert_allclose(found[1, 64] - found[0, 64], p[0] - t[0], rtol=0.01)
    assert not found[:, 257:].any()
    np.testing.assert_array_equal(window(jl.grids.healpix(64).patch(1, 2, 0, 1), 300), found)


def test_it_is_the_variance_that_averaging_over_pixels_leaves():
    """That of a multipole is the mean of P_l over pairs of points in a pixel."""
    points = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2), nest=True)).reshape(192, 256, 3)
    cosines = np.einsum("pik,pjk->pij", points[::3], points[::3]).ravel()
    expected = [np.polynomial.Legendre.basis(ell)(cosines).mean() for ell in (4, 8)]
    np.testing.assert_allclose(window(jl.grids.healpix(4), 8)[0, [4, 8]] ** 2, expected, rtol=5e-3)


def test_simulated_maps_hold_it():
    grid, limits = jl.grids.healpix(4), {"lmax_unlensed": 10, "lmax_potential": 10}
    options = {"beam": np.ones(9), "grid": grid, "inverse_variance": 1e30, "pixel_window": True}
    sky = jl.simulate(jax.random.key(0), jl.default_spectra(), "TQU", **options, **limits)
    factors = window(grid, 8) * (np.arange(9) > 1)
    alm = [hp.almxfl(*pair) for pair in zip(np.array(sky.lensed), factors, strict=True)]
    assert relative_error(sky.observation.maps, hp.alm2map(alm, 4)) < 1e-10


def test_bad_input(rng):
    with pytest.raises(ValueError, match="not HEALPix"):
        window(jl.grids.gauss_legendre(8), 8)
    with pytest.raises(TypeError, match="Multiply beam by your own window"):
        stated = {"beam": np.ones(4), "inverse_variance": 1.0, "pixel_window": np.ones(4)}
        jl.MapObservation(np.zeros(12), jl.grids.healpix(1), "T", **stated)
    alm = white_alm(rng, 8)
    for stated in ({"beam": np.ones(45), "noise": 1.0}, {"beam": 1.0, "noise": np.ones(45)}):
        with pytest.raises(ValueError, match="an entry for each of the 45 coefficients"):
            jl.HarmonicObservation(alm, "T", **stated)


def test_the_command_asks_unless_the_file_says_or_it_hardly_matters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = "--fields T --fwhm 0 --noise 2"

    def beam(flags):
        line = f"reconstruct {flags} {survey} --output phi.fits"
        return inputs.observations(options_of(line.split()))[0].beam[0, 8]

    hp.write_map("theirs.fits", np.ones(192), column_units="uK")
    hp.write_map("fine.fits", np.ones(12 * 32**2), column_units="uK")
    for name, flag in (("with", "--pixel-window"), ("without", "")):
        assert (
            main(f"simulate {survey} --lmax 8 --nside 4 {flag} --output {name}.fits".split()) == 0
        )
    with pytest.raises(ValueError, match=r"takes 3\d% .* --pixel-window .* --no-pixel-window"):
        beam("theirs.fits --lmax 8")
    expected = window(jl.grids.healpix(4), 8)[0, 8]
    assert beam("theirs.fits --lmax 8 --pixel-window") == beam("with.fits --lmax 8") == expected
    for flags in ("theirs.fits --no-pixel-window", "without.fits", "fine.fits"):
        assert beam(f"{flags} --lmax 8") == 1
