"""Maps and coefficients as HEALPix, WMAP, Planck, ACT, spt3g and pixell lay them out."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

import jaxlens as jl
from tests.io.writers import CAR, NPIX, cut_sky, image, plain_table, save, spt3g, table

pytestmark = pytest.mark.usefixtures("in_folder")


def first_pixel(*hdus, **options):
    return np.atleast_2d(jl.io.read_map(save("a.fits", *hdus), **options)[0])[:, 0].tolist()


@pytest.mark.parametrize("names", [{}, {"names": 3 * ["SKY_OBSERVATION"]}])
@pytest.mark.parametrize(("convention", "u"), [("COSMO", 3), ("IAU", -3)])
def test_a_cut_sky_has_t_q_and_u_in_three_extensions(names, convention, u):
    hdus = cut_sky([100.0, 2.0, 3.0], POLCCONV=convention, **names)
    maps, _ = jl.io.read_map(save("a.fits", *hdus), fill=0)
    np.testing.assert_array_equal(maps, np.outer([100, 2, u], np.arange(NPIX) < 30))
    assert first_pixel(*hdus, fields="QU") == [2, u]
    assert first_pixel(*hdus, hdu=3) == [u, 7, 0.5]
    assert first_pixel(*hdus, columns="N_OBS") == [7]


def test_extensions_go_by_their_names_and_not_their_order():
    hdus = cut_sky([3.0, 100.0, 2.0], ["U_POLARISATION", "TEMPERATURE", "Q_POLARISATION"])
    assert first_pixel(*hdus) == [100, 2, 3]
    assert first_pixel(table("U_STOKES"), table("Q_STOKES"), fields="QU") == [1, 1]
    assert first_pixel(table("T", EXTNAME="U", POLCCONV="IAU")) == [-1]  # healpy's lone name


SMICA = "I_STOKES Q_STOKES U_STOKES TMASK PMASK I_STOKES_INP Q_STOKES_INP U_STOKES_INP TMASKINP"


@pytest.mark.parametrize(
    ("names", "fields", "expected"),
    [
        ("TEMPERATURE Q-POLARISATION U-POLARISATION", "QU", [2, 3]),
        ("N_OBS U_Polarization Q_Polarization Temperature", "TQU", [4, 3, 2]),
        ("I_STOKES Q_STOKES U_STOKES HITS II_COV QQ_COV QU_COV UU_COV", "TQU", [1, 2, 3]),
        (SMICA, "TQU", [1, 2, 3]),
        ("Q_RMS U_RMS StokesQ StokesU", "QU", [3, 4]),
        ("SERROR SIGNAL N_OBS", "T", [2]),
        ("UNKNOWN1 UNKNOWN2 UNKNOWN3", "QU", [2, 3]),
        ("CMB", "T", [1]),
    ],
)
def test_fields_are_found_by_name(names, fields, expected):
    assert first_pixel(table(names), fields=fields) == expected


@pytest.mark.parametrize(
    ("hdus", "fields"),
    [
        ([table("I_ML I_MEAN I_RMS")], "QU"),
        ([table("I_ML I_MEAN I_RMS")], "T"),
        ([table("SIGNAL N_OBS SERROR")], "QU"),
        ([table("F100 F143 F217")], "TQU"),
        ([table("CMB DUST")], "QU"),
        ([table("E B")], "QU"),
        ([table("Q_STOKES HITS")], "T"),
        ([table("C1 C2 C3", POLAR=False)], "QU"),
        ([table("Q U", EXTNAME="HALF1"), table("Q U", EXTNAME="HALF2")], "QU"),
        ([image([1.0, 2.0, 3.0], CTYPE3="STOKES", CRVAL3=2, POLCCONV="COSMO")], "T"),
    ],
)
def test_no_column_is_guessed_and_the_advice_works(hdus, fields):
    with pytest.raises(ValueError, match=rf"columns \[.*; expected {fields}. .* with columns="):
        first_pixel(*hdus, fields=fields)
    count = len(fields)
    assert first_pixel(*hdus, fields=fields, columns=range(count))[0] == 1


def test_columns_of_one_name_are_told_apart_by_their_extensions():
    hdus = table({"Q": 1.0}, EXTNAME="HALF1"), table({"Q": 2.0}, EXTNAME="HALF2")
    assert first_pixel(*hdus, columns=["half2.q", "Q", 1]) == [2, 1, 2]
    with pytest.raises(ValueError, match=r"2 columns named 'Q'.*'HALF2.Q'"):
        first_pixel(*hdus, table("U"), fields="QU", columns=["Q", "U"])
    with pytest.raises(ValueError, match="different pixels"):
        first_pixel(table("Q"), table({"U": np.ones(12)}, NSIDE=1), fields="QU")


@pytest.mark.parametrize("compressed", [False, True])
def test_spt3g_has_an_image_for_each_stokes_parameter(compressed):
    hdus = spt3g()
    if compressed:
        options = {"compression_type": "GZIP_2", "quantize_level": 0}
        hdus = [fits.CompImageHDU(hdu.data, hdu.header, **options) for hdu in hdus]
    assert first_pixel(*hdus) == [1]
    assert first_pixel(*hdus, hdu=2 + compressed) == [-3]
    assert first_pixel(*hdus, fields="TQU") == [1, 2, -3]
    assert first_pixel(*hdus, columns=["TU", "QQ", "QU", "UU"]) == [-13, 14, -15, 16]


@pytest.mark.parametrize(("cards", "u"), [({}, 3), ({"POLCCONV": "IAU"}, -3)])
def test_three_bare_images_are_t_q_and_u(cards, u):
    hdus = [image(value, **cards) for value in (1.0, 2.0, 3.0)]
    assert first_pixel(*hdus, fields="TQU") == [1, 2, u]
    assert first_pixel(*hdus, fields="QU") == [2, u]
    for last in (image(3.0, EXTNAME="DUST"), image(3.0, BUNIT="K"), image([3.0, 4.0])):
        with pytest.raises(ValueError, match="with columns="):
            first_pixel(*hdus[:2], last, fields="TQU")


def test_spt3gs_other_keywords():
    assert first_pixel(*spt3g(BUNIT="mK_CMB"), fields="QU") == [2e3, -3e3]
    with pytest.warns(UserWarning, match="taken as IAU"):
        assert first_pixel(*spt3g(POLCCONV="none"), fields="QU") == [2, -3]
    with pytest.raises(ValueError, match="'Trj' is not a CMB temperature"):
        first_pixel(*spt3g(UNITS="Trj"))
    with pytest.raises(ValueError, match="multiplied by their weights"):
        first_pixel(*spt3g(WEIGHTED=True), fields="T")
    with pytest.warns(UserWarning, match="times their weights"):
        first_pixel(*spt3g(WEIGHTED=True))


@pytest.mark.parametrize(
    "hdu",
    [
        table({"PIX": np.arange(NPIX)[::-1], "T": np.arange(48.0)}, OBJECT="PARTIAL"),
        table({"IPIX": np.array([5, 9]), "T": 4.0}, OBJECT="PARTIAL", ORDERING="NESTED"),
        table({"COL0": np.array([5.0, 9.0]), "T": 4.0}, INDXSCHM="EXPLICIT"),
        table({"T": np.arange(48.0)}, NSIDE=None),
        table({"T": np.arange(48.0)}, NSIDE="2", PIXTYPE=None),
        table({"T": np.arange(48.0)}, NSIDE=2.0, ORDERING="NESTED"),
    ],
)
def test_what_healpy_reads_is_read_alike(hdu):
    maps, _ = jl.io.read_map(save("a.fits", hdu))
    np.testing.assert_array_equal(maps, hp.read_map("a.fits"))


def test_keywords_in_the_primary_header_and_a_range_of_pixels():
    values = np.arange(48.0)
    save("a.fits", plain_table({"TEMPERATURE": values}), ORDERING="NESTED", SKYCOORD="Galactic")
    np.testing.assert_array_equal(jl.io.read_map("a.fits")[0], hp.reorder(values, n2r=True))
    assert jl.io.read_frame("a.fits") == "galactic"
    cards = {"OBJECT": "PARTIAL", "INDXSCHM": "IMPLICIT", "FIRSTPIX": 4, "LASTPIX": 11}
    maps, _ = jl.io.read_map(save("a.fits", table({"T": values[4:12]}, **cards)), fill=0)
    np.testing.assert_array_equal(maps, values * (values >= 4) * (values < 12))
    with pytest.raises(ValueError, match=r"NSIDE is None.* Add it"):
        first_pixel(table({"PIXEL": np.arange(12), "T": 1.0}, NSIDE=None))


UNITS = {
    1e6: ["K", "K_CMB", "Kcmb", "kelvin", "K (CMB)", "[K]"],
    1e3: ["mK", "mK,thermodynamic", "mK CMB", "MK", "milliKelvin", "10^-3 K"],
    1: ["uK", "uk", "muK", r"$\mu$K", "micro K", "1/uK^2", "1 / uK2", "uK^{-2}", "Tcmb", "unknown"],
    1e12: ["(K_CMB)^2", "Kcmb^2", "K2", "K**2"],
    1e-6: ["mK^-2", "1/(mK^2)", "1/(mK)^2", "mK**(-2)", "mK-2", "mK_CMB^-2"],
}


def test_units_as_they_are_spelled():
    for factor, spellings in UNITS.items():
        for unit in spellings:
            assert first_pixel(table("T", unit)) == [pytest.approx(factor, 1e-14)], unit
    for unit in ("K km/s", "uK_RJ", "uK arcmin", "Jy/beam", "km", "K^0.5", "K^999", "((x"):
        with pytest.raises(ValueError, match=r"not a CMB temperature\. Pass unit=None"):
            first_pixel(table("T", unit))
        assert first_pixel(table("T", unit), unit=None) == [1]


@pytest.mark.parametrize("step", [0.0083333333, 0.00833333, float(np.float32(1 / 120))])
def test_a_rounded_step_gives_the_exact_grid(step):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(1 / 120), variant="fejer1")
    exact = jl.io.car_grid(shape, wcs)
    wcs.wcs.cdelt, wcs.wcs.crval = [-step, step], np.round(wcs.wcs.crval, 6)
    assert jl.io.car_grid(shape, wcs) == exact and set(exact.nphi) == {43200}
    wcs.wcs.cdelt = [-0.00833, 0.00833]
    with pytest.raises(ValueError, match="expected a whole number"):
        jl.io.car_grid(shape, wcs)


@pytest.mark.parametrize("band", [(0.5, 1.4), (0, 0.3), (1.5, 1.6)])
def test_a_band_of_healpix_is_written_as_a_partial_sky(rng, band):
    whole = jl.grids.healpix(4)
    inside = (band[0] <= whole.angles()[0]) & (whole.angles()[0] <= band[1])
    maps = np.where(inside, rng.normal(size=(3, whole.npix)), hp.UNSEEN)
    jl.io.write_map("a.fits", maps[:, inside], whole.band(*band))
    assert fits.getval("a.fits", "NAXIS2", 1) == inside.sum()
    np.testing.assert_array_equal(hp.read_map("a.fits", None), maps)
    np.testing.assert_array_equal(jl.io.read_map("a.fits")[0], maps)


@pytest.mark.parametrize(
    "names", ["Index Re[alm] Im[alm]", "l^2+l+m+1 a b", "INDEX IMAG REAL", "idx re im err1 err2"]
)
def test_coefficients_whatever_their_columns_are_called(names):
    parts = [np.array([1, 3, 4]), np.array([1.0, 2, 3]), np.array([0, 0, 4.0]), 9.0, 9.0]
    save("a.fits", plain_table(dict(zip(names.split(), parts, strict=False))))
    expected = hp.read_alm("a.fits")
    expected = 1j * expected.conj() if "IMAG REAL" in names else expected
    np.testing.assert_array_equal(jl.io.read_alm("a.fits"), expected)


def test_other_tables_are_not_taken_for_coefficients():
    first = np.array([1, 3, 4])
    for hdu in (
        table({"N": first, "Q": 1.0, "U": 1.0}),
        plain_table({"ELL": first, "A": 1, "B": 1}),
    ):
        with pytest.raises(ValueError, match="no table of coefficients"):
            jl.io.read_alm(save("a.fits", hdu))


def test_frames_as_they_are_spelled_and_written():
    spellings = {"G": "galactic", "GALACTIC": "galactic", "E": "ecliptic", "unknown": None}
    spellings |= dict.fromkeys(["C", "Q", "Equatorial", "CELESTIAL"], "equatorial")
    for text, frame in spellings.items():
        assert jl.io.read_frame(save("a.fits", table("T", COORDSYS=text))) == frame
    assert jl.io.read_frame(save("a.fits", image(1.0))) == "equatorial"
    assert jl.io.read_frame(save("a.fits", image(1.0, COORDSYS="G"))) == "galactic"
    jl.io.write_map("healpix.fits", np.ones(12), jl.grids.healpix(1), frame="galactic")
    assert dict(hp.read_map("healpix.fits", h=True)[1])["COORDSYS"] == "G"
    grid = jl.io.read_map("a.fits")[1]
    jl.io.write_map("car.fits", np.arange(grid.npix), grid, frame="galactic")
    opened = enmap.read_map("car.fits")
    assert opened.wcs.wcs.ctype[0] == "GLON-CAR" != CAR["CTYPE1"]
    assert jl.io.from_enmap(opened)[0].tolist() == list(range(grid.npix))
    with pytest.raises(ValueError, match="frame is 'G'; expected 'equatorial'"):
        jl.io.write_alm("b.fits", np.ones(3, complex), frame="G")


def test_maps_of_many_blocks(rng):
    sky = rng.normal(size=hp.nside2npix(128))
    for nest in (False, True):
        hp.write_map("a.fits", sky, nest=nest, overwrite=True)
        np.testing.assert_array_equal(jl.io.read_map("a.fits")[0], hp.read_map("a.fits"))
    shape, wcs = enmap.fullsky_geometry(res=np.radians(0.5))
    enmap.write_map("b.fits", sky := enmap.ndmap(rng.normal(size=shape), wcs))
    np.testing.assert_array_equal(jl.io.to_enmap(*jl.io.read_map("b.fits"), like=sky), sky)
