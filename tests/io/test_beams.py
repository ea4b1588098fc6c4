"""Beams as HEALPix, Planck, ACT, SPT and people save them."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import jaxlens as jl
from tests.io.writers import plain_table, save, table

pytestmark = pytest.mark.usefixtures("in_folder")

ELL = np.arange(41)
GAUSSIAN = hp.gauss_beam(0.1, 40, pol=True)
T, P, SMALL = GAUSSIAN[:, 0], hp.gauss_beam(0.12, 40), np.full(41, 1e-4)


def text(columns, header="", **options):
    np.savetxt("beam.txt", np.transpose(columns), header=header, **options)
    return "beam.txt"


@pytest.mark.parametrize(
    ("columns", "header", "expected"),
    [
        ([T], "", T),
        ([ELL, T], "My best beam", T),
        ([ELL, T, ELL / 50], "l b_l error_percent", T),
        ([ELL, T / 2, T], "ell sigma B", T),
        ([ELL, T, *5 * [SMALL]], "", T),
        ([ELL, T, SMALL], "", T),
        ([ELL, T, SMALL, -SMALL, SMALL], "ell B_ell dB1_ell ...", T),
        ([ELL, T, P], "", [T, P, P]),
        ([ELL, T, P], "Beam from Saturn", [T, P, P]),
        ([ELL, P, T], "l b_P b_T", [T, P, P]),
        ([ELL, T, P], "l bT bP", [T, P, P]),
        ([ELL, P, T], '"ell","b_P","b_T"', [T, P, P]),
        ([ELL, P, T], "ell,B P,B T", [T, P, P]),
        ([ELL, P, T], "l b_P b_T at 150 GHz", [T, P, P]),
        ([ELL, T, SMALL, P, SMALL], "l B_T err_T B_P err_P", [T, P, P]),
        ([ELL, T, P, P**2], "l T E B", [T, P, P**2]),
        ([P, T], "pol temperature", [T, P, P]),
        (GAUSSIAN.T, "", GAUSSIAN.T[:3]),
        (GAUSSIAN, "", GAUSSIAN.T[:3]),
        (np.transpose([ELL, T]), "", T),
    ],
)
def test_the_beams_among_a_tables_columns(columns, header, expected):
    np.testing.assert_array_equal(jl.io.read_beam(text(columns, header)), expected)
    rows = np.broadcast_to(expected, (3, 41))
    np.testing.assert_array_equal(jl.io.read_beam("beam.txt", "QU", lmax=9), rows[1:, :10])


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ([ELL, P, T], "l 90GHz 150GHz"),
        ([ELL, P, T, T**0.5], ""),
        ([ELL, P, ELL / 50], ""),
        ([ELL, P], "l W_l"),
        ([ELL, P, T], "l TT_2_TT EE_2_EE"),
    ],
)
def test_an_open_choice_is_listed_and_can_be_made(columns, header):
    with pytest.raises(ValueError, match=r"beam.txt has the column.* with columns="):
        jl.io.read_beam(text(columns, header), "QU")
    np.testing.assert_array_equal(jl.io.read_beam("beam.txt", "QU", columns=0), [P, P])


def test_fits_images_and_tables():
    for stored in (GAUSSIAN.T, GAUSSIAN):
        fits.writeto("image.fits.gz", stored, overwrite=True)
        np.testing.assert_array_equal(jl.io.read_beam("image.fits.gz"), GAUSSIAN.T[:3])
    hp.write_cl("four.fits", GAUSSIAN.T)
    np.testing.assert_array_equal(jl.io.read_beam("four.fits"), hp.read_cl("four.fits")[:3])
    hp.write_cl("one.fits", T)
    np.testing.assert_array_equal(jl.io.read_beam("one.fits", "EB"), [T, T])
    save("ascii.fits", fits.TableHDU.from_columns([fits.Column("TEMPERATURE", "D25.17", array=T)]))
    np.testing.assert_allclose(jl.io.read_beam("ascii.fits"), T, rtol=1e-15)

    beside_maps = plain_table({"INT_BEAM": T, "POL_BEAM": P}, NSIDE=2)
    save("planck.fits", table("I_STOKES Q_STOKES U_STOKES", "K_CMB"), beside_maps)
    np.testing.assert_array_equal(jl.io.read_beam("planck.fits"), [T, P, P])
    assert jl.io.read_map("planck.fits", fields="QU")[0][:, 0].tolist() == [2e6, 3e6]
    with pytest.raises(ValueError, match="no table or image of b_l"):
        jl.io.read_beam(save("map.fits", table("T")))

    beams = {"BEAMWF_100": P, "BEAMWF_143": T}
    hdus = [
        plain_table({"NOMINAL": x[2:], "EIGEN_1": 0.5}, EXTNAME=n, LMIN=2) for n, x in beams.items()
    ]
    with pytest.raises(ValueError, match=r"\['BEAMWF_100', 'BEAMWF_143'\].* with hdu="):
        jl.io.read_beam(save("many.fits", *hdus))
    np.testing.assert_array_equal(jl.io.read_beam("many.fits", hdu="BEAMWF_143"), T * (ELL > 1))


def test_a_late_start_and_a_solid_angle_are_warned_of():
    with pytest.warns(UserWarning, match="starts at l = 10"):
        np.testing.assert_array_equal(jl.io.read_beam(text([ELL[10:], T[10:]])), T * (ELL >= 10))
    with pytest.warns(UserWarning, match="divided by its value at l = 0"):
        np.testing.assert_allclose(jl.io.read_beam(text([ELL, 3e-8 * T, 3e-8 * SMALL])), T)
    with pytest.raises(ValueError, match="peaks at 100"):
        jl.io.read_beam(text([ELL, 100 * T]))


@pytest.mark.parametrize("row", ["0 nan", "0 NaN", "0 inf", "0 -", "0 1.0x", "nan", "1.0x", "#N/A"])
def test_a_damaged_first_row_is_named(row):
    rest = [f"{ell} {T[ell]}" if " " in row else f"{T[ell]}" for ell in ELL[1:]]
    Path("beam.txt").write_text("\n".join(["A beam", row, *rest]))
    with pytest.raises(ValueError, match=r"beam.txt, line 2, holds"):
        jl.io.read_beam("beam.txt")


def test_only_what_is_used_is_checked():
    text([ELL, np.where(ELL > 20, np.nan, T), np.nan * P], "l T P")
    np.testing.assert_array_equal(jl.io.read_beam("beam.txt", "T", lmax=20), [T[:21]])
    with pytest.raises(ValueError, match="line 23, holds 'NaN'"):
        jl.io.read_beam("beam.txt", "T", lmax=21)
