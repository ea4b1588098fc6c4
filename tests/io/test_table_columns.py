"""Columns go by their names, in tables of spectra, beams, noise and foregrounds alike."""

import zipfile
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import jaxlens as jl
from jaxlens.io._power_files import read_foreground, read_power
from tests.io.writers import write_cl

pytestmark = pytest.mark.usefixtures("in_folder")

PATH, ELL = Path("a.csv"), np.arange(2, 200)
FACTOR = ELL * (ELL + 1) / (2 * np.pi)
TT, EE = (np.asarray(getattr(jl.default_spectra(), name))[ELL] for name in ("tt", "ee"))
T, P = (hp.gauss_beam(fwhm, 199)[2:] for fwhm in (0.01, 0.02))
# The names of two columns, what they store, and the result from l = 2.
READERS = {
    "spectra": ("TT EE", [TT * FACTOR, EE * FACTOR], [TT, EE]),
    "beam": ("b_T b_P", [T, P], [T, P, P]),
    "noise": ("X_T X_P", [5 * T, P], [5 * T, P, P]),
    "foreground": ("TT P", [T / 10, P / 100], [T / 10, P / 100, P / 100]),
}


def read(kind):
    if kind == "spectra":
        spectra = jl.read_spectra(PATH)
        return np.array([spectra.tt, spectra.ee])[:, 2:]
    reader = {"beam": jl.io.read_beam, "noise": read_power, "foreground": read_foreground}[kind]
    return reader(PATH, "TQU")[:, 2:]


def write(header, columns, mark=","):
    rows = (mark.join(map(str, row)) for row in zip(*columns, strict=True))
    PATH.write_text("\n".join([header.replace(",", mark), *rows]), "utf-8")


@pytest.mark.parametrize("mark", [",", ";", "\t", ", "])
@pytest.mark.parametrize("kind", READERS)
def test_an_index_text_and_the_order_do_not_matter(kind, mark):
    names, (first, second), expected = READERS[kind]
    (a, b), index = names.split(), ELL - 2
    note, quoted, date = (ELL.size * [x] for x in ("best fit 2", '"5%, #1; ok"', "2024-01-02"))
    for header, columns in {
        f",L,{a},{b}": [index, ELL, first, second],
        f",Unnamed: 0,ell,{b},{a}": [index, index, ELL, second, first],
        f'"l","{b}","{a}"': [[f'"{i + 1}"' for i in index], ELL, second, first],  # as R writes
        f",L_eff,{b},{a}": [index, ELL, second, first],
        f",{b},{a}": [ELL, second, first],
        f"{b},{a},\u2113": [second, first, ELL],
        f"{b},Multipole,{a},{a}_error": [second, ELL, first, first / 9],
        f"run,date,my notes,l,{b},{a},source": [note, date, quoted, ELL, second, first, note],
        f"l,{b},{a},remarks": [ELL, second, first, ["", "odd", *note[2:]]],
    }.items():
        write(header, columns, mark)
        np.testing.assert_allclose(read(kind), expected, 1e-12, err_msg=header)


@pytest.mark.parametrize("header", ["", ",0,1,2,3"])
def test_an_index_is_not_taken_for_l_without_names(header):
    write(header, [ELL - 2, ELL, T, P, P / 2])
    np.testing.assert_array_equal(read("noise"), [T, P, P / 2])
    write(header[:-2], [ELL - 2, ELL, T, P])
    with pytest.raises(ValueError, match=r"2 columns after l.* 'l T P'"):
        read("noise")


@pytest.mark.parametrize("kind", ["spectra", "noise"])
def test_an_index_alone_is_l_only_if_the_data_start_at_0(kind):
    names, columns, expected = READERS[kind]
    header = "," + names.replace(" ", ",")
    write(header, [ELL - 2, *columns])
    with pytest.raises(ValueError, match=r"a.csv numbers its rows from 0.* add a column l"):
        read(kind)
    write(header, [range(200), *np.pad(columns, [(0, 0), (2, 0)])])
    np.testing.assert_allclose(read(kind), expected, 1e-12)


@pytest.mark.parametrize("kind", READERS)
def test_a_column_that_is_needed_is_not_dropped_as_text(kind):
    names, (first, second), _ = READERS[kind]
    for cell, message in {"1 uK": "holds '1 uK'", "": "or no value", "1.000,5": "thous"}.items():
        write("l," + names.replace(" ", ","), [ELL, first, [cell for _ in second]], ";")
        with pytest.raises(ValueError, match=f"a.csv, line 2, .*{message}"):
            read(kind)


@pytest.mark.parametrize("kind", ["beam", "noise"])
def test_a_header_with_more_names_than_columns_is_not_passed_over(kind):
    write("l,P,T", [ELL, P])
    with pytest.raises(ValueError, match=r"named \['p', 't'\]; expected one name for each"):
        read(kind)


def test_power_that_is_named_for_one_field_is_not_given_to_another():
    write("l,TT", [ELL, T])
    np.testing.assert_array_equal(read_foreground(PATH, "T")[0, 2:], T)
    with pytest.raises(ValueError, match="one for each of E, B"):
        read_foreground(PATH, "QU")
    write("l,BB,EE", [ELL, T, P])
    np.testing.assert_array_equal(read_power(PATH, "QU")[:, 2:], [0 * T, P, T])


@pytest.mark.parametrize("missing", ["nan", "inf", ""])
@pytest.mark.parametrize("mark", [",", "\t"])
@pytest.mark.parametrize("reader", [jl.io.read_beam, read_power, read_foreground])
def test_without_lmax_a_file_ends_where_its_values_do(reader, mark, missing):
    write("l,T,P", [ELL, T, [*P[:99], *99 * [missing]]], mark)
    np.testing.assert_array_equal(reader(PATH, "T")[0, 2:], T)
    np.testing.assert_array_equal(reader(PATH, "QU")[-1, 2:], P[:99])
    with pytest.raises(ValueError, match="line 101, holds"):
        reader(PATH, "QU", lmax=101)
    write("l,T,P", [ELL, T, [*P[:99], missing, *P[100:]]], mark)
    with pytest.raises(ValueError, match="line 101, holds"):
        reader(PATH, "QU")


def test_a_foreground_in_fits_is_converted_from_its_unit():
    write_cl(PATH, 1e-12 * np.pad([T, P, P / 2], [(0, 0), (2, 0)]), "K^2")
    np.testing.assert_allclose(read("foreground"), [T, P, P / 2], 1e-12)


@pytest.mark.parametrize("kind", READERS)
def test_a_huge_first_l_and_an_archive_that_cannot_be_opened_are_named(kind):
    PATH.write_text("1000000" + 250 * " 1" + "\n1000001" + 250 * " 1" + "\n1000002" + 250 * " 1")
    with pytest.raises(ValueError, match=r"a.csv, line 1, starts with 1e\+06; .* at most 32768"):
        read(kind)
    with zipfile.ZipFile(PATH, "w") as archive:
        archive.writestr("a", "2 1")
        archive.filelist[0].compress_type = 99
    with pytest.raises(ValueError, match=r"a.csv is a damaged .* method is not supported"):
        read(kind)
    with zipfile.ZipFile(PATH, "w") as archive:
        archive.writestr("lensed", "2 1")
        archive.writestr("unlensed", "2 1")
    with pytest.raises(ValueError, match=r"a.csv .* holds 2 files"):
        read(kind)
