"""Seeded properties of the parser of text, and of writing and then reading."""

import gzip

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxlens as jl
from jaxlens.io._text_table import read_table

pytestmark = pytest.mark.usefixtures("in_folder")

TABLES = arrays(
    float,
    st.tuples(st.integers(1, 6), st.integers(2, 5)),
    elements=st.floats(-1e200, 1e200, allow_subnormal=False),
)
SEPARATORS = [(mark, ".") for mark in (" ", "   ", "\t", ",", ", ", ";", " | ", "\u00a0")]
SEPARATORS += [(mark, ",") for mark in (" ", "\t", ";")]
TITLES = ["", "# l TT", "Spectra of 2018, in \u00b5K\u00b2", '"l","b"', "% run 3", "-----"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
FRAMES = st.sampled_from([None, "equatorial", "galactic", "ecliptic"])
NAMES = st.sampled_from(["a.fits", "a.fits.gz"])


@settings(max_examples=300)
@given(TABLES, st.data())
def test_a_table_is_the_same_however_it_is_saved(tmp_path, values, data):
    def any_of(*choices):
        return data.draw(st.sampled_from(choices))

    (separator, point), exponent = any_of(*SEPARATORS), any_of("e", "E", "D")
    cell, comment = any_of("{:.17e}", "{:+.17e}", '"{:.17e}"'), any_of("", " # a note")
    if separator == " | ":
        cell = cell.strip('"')
    rows = [separator.join(cell.format(x).replace(".", point) for x in row) for row in values]
    lines = [any_of(*TITLES), *(row.replace("e", exponent) + comment for row in rows)]
    end = any_of("\n", "\r\n", "\r", "\n\n")
    content = (end.join(lines) + any_of("", end)).encode(any_of(*ENCODINGS))
    (tmp_path / "a").write_bytes(any_of(bytes, gzip.compress)(content))
    np.testing.assert_array_equal(read_table(tmp_path / "a").values, values)


@pytest.mark.filterwarnings("ignore:.*starts at")
@settings(max_examples=300)
@given(st.binary(max_size=60) | st.text('0123 \n\n,;.-e#nalT"', max_size=60).map(str.encode))
def test_any_bytes_give_finite_numbers_or_an_error_that_names_the_file(tmp_path, content):
    (path := tmp_path / "a").write_bytes(content)
    for read in (jl.io.read_beam, lambda path: jl.read_spectra(path).tt):
        try:
            result = read(path)
        except ValueError as error:
            assert str(error).startswith(str(path))
        else:
            assert result is None or np.isfinite(result).all()


GRIDS = st.one_of(
    st.builds(jl.grids.healpix, st.integers(1, 5)),
    st.builds(jl.grids.fejer1, st.integers(2, 9), st.integers(2, 12)),
    st.builds(jl.grids.clenshaw_curtis, st.integers(2, 9), st.integers(2, 12)),
)


@settings(max_examples=60)
@given(GRIDS, st.integers(1, 4), st.sampled_from(["f4", "f8"]), FRAMES, NAMES, st.integers(0, 999))
def test_maps_come_back(grid, rows, dtype, frame, name, seed):
    rng = np.random.default_rng(seed)
    maps, missing = rng.normal(size=(rows, grid.npix)).astype(dtype), rng.random(grid.npix) < 0.2
    stored = np.where(missing, jl.io.UNSEEN, maps).astype(dtype)
    jl.io.write_map(name, stored, grid, unit="mK", frame=frame, overwrite=True)
    again, same = jl.io.read_map(name, unit="mK", fill=0)
    np.testing.assert_array_equal(np.atleast_2d(again), maps * ~missing)
    np.testing.assert_allclose(same.angles(), grid.angles(), atol=1e-12)
    assert frame is None or jl.io.read_frame(name) == frame


@given(st.integers(0, 12), st.integers(0, 12), st.integers(1, 3), FRAMES, NAMES, st.booleans())
def test_coefficients_come_back(lmax, mmax, rows, frame, name, is_single):
    mmax = min(mmax, lmax)
    parts = np.random.default_rng(lmax).normal(size=(2, rows, hp.Alm.getsize(lmax, mmax)))
    alm = (parts[0] + 1j * parts[1]).astype("c8" if is_single else "c16")
    jl.io.write_alm(name, alm, mmax=mmax, frame=frame, overwrite=True)
    again = np.atleast_2d(jl.io.read_alm(name))
    np.testing.assert_array_equal(again[:, : alm.shape[-1]], alm)
    assert again.shape[-1] == jl.alm.size(lmax) and not again[:, alm.shape[-1] :].any()
    assert jl.io.read_frame(name) == frame
