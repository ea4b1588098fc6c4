"""Coefficients in HEALPix's FITS tables, whose rows are l^2 + l + m + 1, real and imaginary."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.extras import require
from jaxlens._base.layout import Layout
from jaxlens.io import _fits, _frames, _units
from jaxlens.io._limits import check_size
from jaxlens.io._multipole_columns import field_of
from jaxlens.io._terms import in_python

_PARTS = (r"(^|[^a-z])(index|idx)", r"(^|[^a-z])re(al|[^a-z]|$)", r"(^|[^a-z])im(ag|[^a-z]|$)")
_SOMETHING_ELSE = re.compile(r"l|ell|m|multipole|pix.*")


class StoredAlm(NamedTuple):
    rows: np.ndarray
    unit: str | None  # None if the file states none
    frame: str | None
    fields: list[str | None]  # T, E or B, for each table whose name says so


def _named_columns(hdu: Any) -> list[int] | None:
    names = [name.lower() for name in hdu.columns.names]
    found = [[i for i, name in enumerate(names) if re.search(part, name)] for part in _PARTS]
    if len(names) >= 3 and found[0][:1] == [0] and found[1][:1] == [1]:
        return [0, 1, (found[2] or [2])[0]]
    return [places[0] for places in found] if all(found) else None


def _placed_columns(hdu: Any) -> list[int] | None:
    """healpy's reading, for a table that is not marked as something else."""
    names = [name.lower() for name in hdu.columns.names]
    if len(names) < 3 or "ORDERING" in hdu.header or any(map(_SOMETHING_ELSE.fullmatch, names)):
        return None
    index = np.asarray(hdu.data.field(0))
    return [0, 1, 2] if index.dtype.kind in "iuf" and (index == index.round()).all() else None


def _tables(hdus: Any) -> dict[Any, list[int]]:
    """Each table of coefficients, with its columns of the index and of the two parts."""
    for columns_of in (_named_columns, _placed_columns):
        found = {hdu: at for hdu in hdus if _fits.is_table(hdu) and (at := columns_of(hdu))}
        if found:
            return found
    raise ValueError(f"it holds no table of coefficients.{in_python(' For maps use read_map.')}")


def _entries(hdu: Any, columns: list[int], unit: str | None) -> tuple[np.ndarray, ...]:
    index, real, imaginary = (np.asarray(hdu.data.field(i)).ravel() for i in columns)
    index = index.astype(np.int64) - 1
    ell = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - ell * (ell + 1)
    if not index.size or (m < 0).any() or not np.diff(np.sort(index)).all():
        raise ValueError("its indices are not l^2 + l + m + 1 for distinct l and m >= 0.")
    factor = _units.factor(hdu.columns[columns[1]].unit, unit)
    return ell, m, factor * (real.astype(float) + 1j * imaginary.astype(float))


def read_alm(path: str | os.PathLike[str], *, unit: str | None = "uK") -> np.ndarray:
    """The coefficients in a FITS file: `(nalm,)` for one table, and `(tables, nalm)` for several.

    They have every m up to the largest l, with zeros for those that the file lacks, and JAX's
    default precision. `unit` is as for `read_map`.
    """
    rows = stored_alm(path, unit).rows
    return rows[0] if len(rows) == 1 else rows


def stored_alm(path: str | os.PathLike[str], unit: str | None) -> StoredAlm:
    with _fits.opened(path) as hdus:
        tables, dtype = _tables(hdus), np.result_type(_fits.precision(), np.complex64)
        entries = [_entries(hdu, columns, unit) for hdu, columns in tables.items()]
        layout = Layout.checked(max(ell.max() for ell, _, _ in entries))
        check_size(len(tables) * layout.size * dtype.itemsize, f"coefficients to l = {layout.lmax}")
        frame = _frames.stated(hdus, next(iter(tables)))
    alm = np.zeros((len(tables), layout.size), dtype)
    for row, (ell, m, values) in zip(alm, entries, strict=True):
        row[layout.index(ell, m)] = values
    is_plain = any(_units.is_plain(hdu.columns[at[1]].unit) for hdu, at in tables.items())
    return StoredAlm(alm, None if is_plain else unit, frame, [field_of(hdu.name) for hdu in tables])


def read_sky(path: str | os.PathLike[str]) -> StoredAlm:
    """T; E and B; or T, E and B, in that order, whatever order the tables' names give."""
    stored = stored_alm(path, "uK")
    expected = {1: "T", 2: "EB", 3: "TEB"}.get(len(stored.rows), "")
    if set(stored.fields) == set(expected):
        return stored._replace(rows=stored.rows[[stored.fields.index(x) for x in expected]])
    if not expected or any(
        x not in (None, y) for x, y in zip(stored.fields, expected, strict=True)
    ):
        raise ValueError(
            f"{path} has the tables {[letter or 'unnamed' for letter in stored.fields]}; expected "
            "T; E and B; or T, E and B. For E alone, add a table of zeros for B."
        )
    return stored


def write_alm(
    path: str | os.PathLike[str],
    alm: ArrayLike,
    *,
    mmax: int | None = None,
    unit: str | None = "uK",
    frame: str | None = None,
    overwrite: bool = False,
) -> None:
    """Writes `(nalm,)` or `(rows, nalm)` atomically, a table for each row, as `healpy.write_alm`.

    Give `unit=None` for a potential. The other arguments are as for `write_map`.
    """
    unit = _units.checked(unit)
    rows = np.atleast_2d(checks.on_host(alm, "alm", unit))
    if rows.dtype.kind != "c" or rows.ndim != 2 or not len(rows):
        raise ValueError(
            f"alm is {rows.dtype} of shape {np.shape(alm)}; expected complex numbers as (nalm,) or "
            "(rows, nalm)."
        )
    _fits.write(path, hdus_of(rows, mmax, unit, frame), overwrite)


def hdus_of(rows: np.ndarray, mmax: int | None, unit: str | None, frame: str | None) -> list[Any]:
    fits, layout = require("astropy.io.fits"), Layout.of_size(rows.shape[-1], mmax)
    ell, m = layout.multipoles(np)
    form, hdus = "E" if rows.dtype.name == "complex64" else "D", [fits.PrimaryHDU()]
    for row in rows:
        columns = [
            fits.Column("index", "J", "l*l+l+m+1", array=ell * (ell + 1) + m + 1),
            fits.Column("real", form, unit, array=row.real),
            fits.Column("imag", form, unit, array=row.imag),
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns))
        hdus[-1].header.update(
            {"MAX-LPOL": layout.lmax, "MAX-MPOL": layout.mmax} | _frames.cards(frame)
        )
    return hdus
