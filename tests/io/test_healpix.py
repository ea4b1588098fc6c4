"""HEALPix maps and coefficients, against healpy and astropy."""

import gzip
import os
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import jaxlens as jl
from tests.oracles import relative_error, white_alm

FIXTURES = Path(__file__).parents[1] / "fixtures"
WMAP = "wmap_band_iqumap_r9_7yr_V_v4_udgraded32"
IAU = [("POLCCONV", "IAU")]


def scaled(maps, factor):
    return np.where(hp.mask_bad(maps), hp.UNSEEN, maps * factor)


def nested(maps):
    return hp.reorder(maps, r2n=True)


FORMS = {
    "ring": lambda path, m: hp.write_map(path, m, dtype=np.float64),
    "nested": lambda path, m: hp.write_map(path, nested(m), nest=True, dtype=np.float64),
    "single precision": lambda path, m: hp.write_map(path, m, dtype=np.float32, fits_IDL=False),
    "partial": lambda path, m: hp.write_map(path, m, partial=True, dtype=np.float64),
    "nested and partial": lambda path, m: hp.write_map(
        path, nested(m), True, np.float64, partial=True
    ),
    "NaN": lambda path, m: hp.write_map(
        path, np.where(hp.mask_bad(m), np.nan, m), dtype=np.float64
    ),
    "IAU": lambda path, m: hp.write_map(
        path, scaled(m, [[1], [1], [-1]]), dtype=np.float64, extra_header=IAU
    ),
    "IAU without names": lambda path, m: hp.write_map(
        path, scaled(m, [[1], [1], [-1]]), column_names=["C1", "C2", "C3"], extra_header=IAU
    ),
    "units": lambda path, m: hp.write_map(
        path,
        scaled(m, [[1e-6], [1e-3], [1]]),
        dtype=np.float64,
        column_units=["K_CMB", "mK, thermodynamic", "muK"],
    ),
}


@pytest.fixture(params=["drawn", f"{WMAP}.fits", f"{WMAP}_masked.fits"])
def sky(request, rng, tmp_path):
    if request.param == "drawn":
        maps = np.where(rng.random(768) < 0.2, hp.UNSEEN, rng.normal(size=(3, 768)))
        hp.write_map(tmp_path / "drawn.fits", maps, dtype=np.float32)
        return tmp_path / "drawn.fits"
    path = Path(os.environ.get("JAXLENS_REFERENCE", "reference")) / "data" / request.param
    if not path.exists():
        pytest.skip("JAXLENS_REFERENCE names no folder with the WMAP maps")
    return path


def coefficients(path):
    maps, grid = jl.io.read_map(path, fill=0)
    options = {"lmax": 16}
    return np.vstack(
        [jl.analysis(maps[0], grid, **options), jl.analysis(maps[1:], grid, spin=2, **options)]
    )


def test_every_form_of_a_file_gives_healpys_coefficients(sky, tmp_path):
    maps = hp.read_map(sky, None, dtype=np.float64)
    expected = hp.map2alm(maps, 16)
    assert relative_error(coefficients(sky), expected) < 1e-12
    for form, write in FORMS.items():
        path, zipped = tmp_path / f"{form}.fits", tmp_path / f"{form}.fits.gz"
        write(path, maps)
        zipped.write_bytes(gzip.compress(path.read_bytes(), 1))
        assert relative_error(coefficients(zipped), expected) < 1e-12, form
        np.testing.assert_array_equal(jl.io.read_map(path)[0] == jl.io.UNSEEN, hp.mask_bad(maps))
    hp.write_map(tmp_path / "one.fits", maps[1], dtype=np.float64)
    np.testing.assert_array_equal(
        jl.io.read_map(tmp_path / "one.fits")[0], jl.io.read_map(sky, columns=1)[0]
    )


def test_columns_of_a_planck_map_keep_their_meaning(tmp_path):
    names = "I_STOKES Q_STOKES U_STOKES HITS II_COV IQ_COV IU_COV QQ_COV QU_COV UU_COV".split()  # noqa: SIM905
    path, units = tmp_path / "a.fits", ["K_CMB"] * 3 + [""] + ["(K_CMB)^2"] * 6
    hp.write_map(path, np.ones((10, 12)), column_names=names, column_units=units, extra_header=IAU)
    expected = [1e6, 1e6, -1e6, 1, 1e12, 1e12, -1e12, 1e12, -1e12, 1e12]
    np.testing.assert_allclose(jl.io.read_map(path)[0][:, 0], expected)
    chosen, _ = jl.io.read_map(path, columns=["u_stokes", 4], hdu=1, unit="mK")
    np.testing.assert_allclose(chosen[:, 0], [-1e3, 1e6])
    assert jl.io.read_map(path, columns=2, unit=None)[0].tolist() == [-1] * 12


@pytest.mark.parametrize(
    ("names", "unit", "signs"),
    [
        ("II IQ IU QQ QU UU", None, [1, 1, -1, 1, -1, 1]),
        ("U_MAP U_COV U_STD QU_MASK", None, [-1, 1, 1, 1]),
        ("TEMPERATURE Q_POLARISATION U_POLARISATION", "uK^-2", [1, 1, 1]),
    ],
)
def test_variances_keep_their_sign(tmp_path, names, unit, signs):
    path, labels = tmp_path / "a.fits", {"column_names": names.split(), "column_units": unit}
    hp.write_map(path, np.ones((len(signs), 12)), **labels, extra_header=IAU)
    assert jl.io.read_map(path)[0][:, 0].tolist() == signs


def test_masked_arrays_keep_their_masks(tmp_path, rng):
    maps, grid = hp.ma(rng.normal(size=48)), jl.grids.healpix(2)
    maps.mask = np.arange(48) < 9
    assert relative_error(jl.analysis(maps, grid, lmax=3), hp.map2alm(maps, 3)) < 1e-12
    jl.io.write_map(tmp_path / "a.fits", [maps, maps], grid)
    np.testing.assert_array_equal(hp.mask_bad(hp.read_map(tmp_path / "a.fits", 1)), maps.mask)
    with pytest.raises(ValueError, match="not NaN or UNSEEN"):
        jl.MapObservation(maps, grid, "T", beam=np.ones(4), inverse_variance=1.0)
    obs = jl.MapObservation(maps, grid, "T", beam=np.ones(4), inverse_variance=maps**2)
    np.testing.assert_array_equal(obs.inverse_variance[0] == 0, maps.mask)
    for factor in (1e-6, 1e3):
        with pytest.raises(ValueError, match="holds UNSEEN"):
            jl.analysis(factor * maps.filled(), grid, lmax=3)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize(("rows", "dtype"), [((), "f4"), ((2,), ">f8"), ((3,), "f8"), ((5,), "f8")])
def test_healpy_opens_our_maps(tmp_path, rng, name, rows, dtype):
    maps, grid = rng.normal(size=(*rows, 48)).astype(dtype), jl.grids.healpix(2)
    maps[..., 3] = jl.io.UNSEEN
    jl.io.write_map(tmp_path / name, maps, grid, unit="mK")
    np.testing.assert_array_equal(hp.read_map(tmp_path / name, None), maps)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith("gz")
    again, same = jl.io.read_map(tmp_path / name)
    np.testing.assert_allclose(again, scaled(maps.astype("f8"), 1e3))
    assert same == grid


@pytest.mark.parametrize("mmax", [6, 2])
def test_coefficients_pass_both_ways(tmp_path, rng, mmax):
    alm = white_alm(rng, 6, mmax=mmax, batch=(3,))
    hp.write_alm(tmp_path / "theirs.fits", alm, lmax=6, mmax=mmax, mmax_in=mmax)
    padded = jl.alm.resize(alm, 6, mmax=mmax)
    np.testing.assert_array_equal(jl.io.read_alm(tmp_path / "theirs.fits"), padded)
    jl.io.write_alm(tmp_path / "ours.fits.gz", alm, mmax=mmax, unit="K")
    read, found_mmax = hp.read_alm(tmp_path / "ours.fits.gz", (1, 2, 3), True)
    np.testing.assert_array_equal(read, alm)
    np.testing.assert_allclose(jl.io.read_alm(tmp_path / "ours.fits.gz"), 1e6 * padded)
    assert found_mmax == mmax


def test_version_1_files_open_whole():
    maps, grid = jl.io.read_map(FIXTURES / "healpix-v1.fits.gz")
    assert grid == jl.grids.healpix(1) and maps.ravel().tolist() == list(range(36))
    maps, grid = jl.io.read_map(FIXTURES / "car-v1.fits.gz")
    assert maps.ravel().tolist() == list(range(54))
    np.testing.assert_allclose(grid.angles(), jl.grids.fejer1(3, 6).angles())
    alm = jl.io.read_alm(FIXTURES / "alm-v1.fits.gz")
    np.testing.assert_array_equal(alm, np.arange(12).reshape(2, 6) * (1 + 2j))


def test_a_write_is_atomic_and_replaces_nothing_unasked(tmp_path, monkeypatch):
    path, grid = tmp_path / "a.fits", jl.grids.healpix(1)
    jl.io.write_map(path, np.ones(12), grid)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jl.io.write_alm(path, np.ones(3, complex))

    def fill_the_disk(_, partial):
        partial.write_bytes(b"SIMPLE")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(fits.HDUList, "writeto", fill_the_disk)
        jl.io.write_map(path, np.zeros(12), grid, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and hp.read_map(path).all()
    jl.io.write_map(path, np.zeros(12), grid, overwrite=True)
    assert not hp.read_map(path).any()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("ORDERING", None, "ORDERING is MISSING"),
        ("NSIDE", 4, "48 pixels; expected 192"),
        ("NSIDE", "two", "NSIDE is TWO"),
        ("POLCCONV", "OTHER", "POLCCONV is 'OTHER'"),
        ("TUNIT1", "MJy/sr", "unit 'MJy/sr' is not a CMB temperature"),
        ("TUNIT1", "K_RJ", "unit 'K_RJ'"),
        ("JLFORMAT", 2, "format version 2"),
    ],
)
def test_a_doubtful_header_is_refused(tmp_path, key, value, message):
    path, hdu = tmp_path / "a.fits", int(key != "JLFORMAT")
    hp.write_map(path, np.ones((3, 48)))
    fits.delval(path, key, ext=hdu) if value is None else fits.setval(
        path, key, value=value, ext=hdu
    )
    with pytest.raises(ValueError, match=f"a.fits: .*{message}"):
        jl.io.read_map(path)


def test_wrong_files_and_arguments_are_named(tmp_path):
    path, grid = tmp_path / "a.fits", jl.grids.healpix(16)
    jl.io.write_map(path, np.arange(grid.npix), grid)
    whole = path.read_bytes()
    for message, call in {
        "no table of coefficients": lambda: jl.io.read_alm(path),
        "For coefficients use read_alm": lambda: jl.io.read_map(FIXTURES / "alm-v1.fits.gz"),
        r"columns is 'Q'; expected some of \['TEMP": lambda: jl.io.read_map(path, columns="Q"),
        "hdu is 7": lambda: jl.io.read_map(path, hdu=7),
        "unit is 'Jy'": lambda: jl.io.read_map(path, unit="Jy"),
        r"shape \(5,\)": lambda: jl.io.write_map(path, np.ones(5), grid),
        "expected complex": lambda: jl.io.write_alm(path, np.ones(3)),
        "a folder that exists": lambda: jl.io.write_alm(path / "b", np.ones(3, complex)),
        "not those of a CAR": lambda: jl.io.write_map(
            path, np.ones(32), jl.grids.gauss_legendre(3)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    for content in (b"", b"notes", whole[:4000], whole[:-5000], gzip.compress(whole)[:-500]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, cut short, or not a FITS file"):
            jl.io.read_map(path)
