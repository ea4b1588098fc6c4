"""Damaged files, outputs that cannot be written, and input that carries a unit."""

import gzip
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDDataArray
from pixell import enmap

import jaxlens as jl
from tests.io.test_sizes import claiming
from tests.io.test_survey import observe
from tests.io.writers import NPIX, image, save, table

pytestmark = pytest.mark.usefixtures("in_folder")

GRID, FIXTURES = jl.grids.healpix(2), Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("hdu", "cards", "message"),
    [
        (table("T"), {"TTYPE1": 5}, "damaged"),
        (table("T", TZERO1=0), {"TZERO1": "x"}, "damaged"),
        (image(1.0), {"CTYPE1": 5}, "CTYPE1 is 5; expected text"),
        (image(1.0), {"CDELT1": "wide"}, "CDELT1 is 'wide'; expected a number"),
        (image(1.0), {"CTYPE2": "RA---CAR"}, ""),
        (image([1.0], CTYPE3="STOKES", CRVAL3="I"), {}, "Stokes axis"),
        (image(np.ones(0)), {}, "expected some pixels"),
        (table("T", INDXSCHM="EXPLICIT"), {}, "EXPLICIT.*expected pixel numbers"),
        (table("T Q U", INDXSCHM="EXPLICIT"), {}, "EXPLICIT.*expected pixel numbers"),
    ],
)
def test_a_damaged_header_is_blamed_on_its_file(hdu, cards, message):
    Path("a.fits").write_bytes(claiming(hdu, **cards))
    with pytest.raises(ValueError, match=f"^a.fits.*{message}"):
        jl.io.read_map("a.fits")


def test_the_advice_for_a_false_indxschm_gives_the_map():
    save("a.fits", table({"T": np.arange(48.0)}, INDXSCHM="EXPLICIT"))
    with pytest.raises(ValueError, match="set INDXSCHM to IMPLICIT"):
        jl.io.read_map("a.fits")
    fits.setval("a.fits", "INDXSCHM", value="IMPLICIT", ext=1)
    assert jl.io.read_map("a.fits")[0].tolist() == list(range(48))


def test_axes_that_the_image_lacks_are_ignored():
    Path("a.fits").write_bytes(claiming(image(2.0, WCSAXES=2), WCSAXES=10**6))
    assert jl.io.read_map("a.fits")[0].tolist() == 72 * [2]


def test_bandpowers_with_no_rows():
    hdus = fits.HDUList.fromstring(
        gzip.decompress((FIXTURES / "bandpowers-v1.fits.gz").read_bytes())
    )
    hdus[1] = fits.BinTableHDU(hdus[1].data[:0], name="BANDPOWERS")
    hdus.writeto("a.fits")
    with pytest.raises(ValueError, match=r"^a.fits: .* no rows"):
        jl.io.read_bandpowers("a.fits")


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".fz", ".ZIP", ".z", 235 * "p"])
def test_an_output_that_passes_the_check_is_written(suffix):
    jl.io.write_map(f"p.fits{suffix}", np.arange(48.0), GRID)
    assert jl.io.read_map(f"p.fits{suffix}")[0].tolist() == list(range(48))


@pytest.mark.parametrize("name", ["p.fits.zip", "p.Z"])
def test_a_form_that_is_only_read_is_refused(name):
    with pytest.raises(ValueError, match=rf"{name}; expected .* end it in \.gz"):
        jl.io.write_alm(name, np.ones(3, complex))
    assert not list(Path().iterdir())


def test_quantities_are_converted_to_the_unit_of_the_file():
    sky = np.r_[hp.UNSEEN, np.full(NPIX - 1, 1e-4)] * u.K
    for maps, unit, expected in (
        (sky, "uK", 100),
        ([sky, sky.to("mK")], "mK", 0.1),
        (np.ma.array(sky, mask=sky < 0), "uK", 100),
    ):
        jl.io.write_map("a.fits", maps, GRID, unit=unit, overwrite=True)
        np.testing.assert_allclose(hp.read_map("a.fits")[:2], [hp.UNSEEN, expected])
    jl.io.write_alm("b.fits", np.full(3, 1e-4 + 0j) * u.K)
    np.testing.assert_allclose(hp.read_alm("b.fits"), 100)


def test_a_noise_level_is_converted():
    expected = observe("QU", noise_level=1).inverse_variance
    for level in (1e-3 * u.mK * u.arcmin, [u.uK * u.arcmin * 1, u.uK * u.deg / 60]):
        obs = jl.io.read_observation("maps.fits", "QU", beam=np.ones(4), noise_level=level)
        np.testing.assert_allclose(obs.inverse_variance, expected)


def test_quantities_that_do_not_convert_are_refused():
    shape, wcs = enmap.fullsky_geometry(res=np.radians(30), variant="fejer1")
    maps, options = save("maps.fits", table("T", "uK")), {"beam": np.ones(4)}
    for name, call in (
        ("maps", lambda: jl.io.write_map("a.fits", np.ones(NPIX) * u.Jy, GRID)),
        ("maps", lambda: jl.io.write_map("a.fits", np.ones(NPIX) * u.K, GRID, unit=None)),
        ("alm", lambda: jl.io.write_alm("a.fits", np.ones(3, complex) * u.K, unit=None)),
        ("maps", lambda: jl.io.to_enmap(np.ones(72) * u.K, jl.io.car_grid(shape, wcs))),
        ("enmap", lambda: jl.io.from_enmap(NDDataArray(np.ones(shape), wcs=wcs, unit="K"))),
        ("noise_level", lambda: jl.io.read_observation(maps, "T", noise_level=u.mK * 1, **options)),
    ):
        with pytest.raises(TypeError, match=f"{name} has the unit"):
            call()
    with pytest.raises(TypeError, match="enmap is a Quantity"):
        jl.io.from_enmap(enmap.ones(shape, wcs) * u.K)
