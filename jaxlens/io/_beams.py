"""Beams in text and FITS files, among columns that may also hold their errors."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens._base import checks
from jaxlens._base.atomic import checked_path
from jaxlens._spectra.instrument import checked_fields
from jaxlens.io import _compression, _fits
from jaxlens.io._maps import Columns
from jaxlens.io._multipole_columns import MULTIPOLE_NAMES, column_names, field_of
from jaxlens.io._terms import argument
from jaxlens.io._text_table import Table, check_finite, from_zero, read_table

_FIELDS = ("T", "QU", "TQU", "EB", "TEB")
_ERROR = re.compile(r"err|sig|unc|std|rms|delta|eig|percent|^d_?b|^mode|^\.+$")
_SQUARE = re.compile(r"^w_?(l|ell)?$|(\^|\*\*)2$|^b_?(l|ell)2$|_2_|squared")
_LEAST_PEAK, _LARGEST_PEAK = 0.3, 3
_LARGEST_SOLID_ANGLE = 1e-3  # over 2 pi, in sr: that of a beam of 4 degrees


def _is_fits(path: Path) -> bool:
    with path.open("rb") as stream:
        try:
            with _compression.inflating(stream) as inflated:
                return inflated.read(9) == b"SIMPLE  ="
        except _compression.FAULTS:
            return False  # the reader of text names the fault


def _holds_beam(hdu: Any) -> bool:
    if _fits.is_table(hdu):
        is_named = any("BEAM" in name.upper() for name in [hdu.name, *hdu.columns.names])
        return is_named or "ORDERING" not in hdu.header
    return hdu.is_image and len(hdu.shape) in (1, 2) and "CTYPE2" not in hdu.header


def _fits_table(path: Path, hdu: int | str | None) -> tuple[np.ndarray, list[str] | None, int]:
    """The values as `(l, columns)`, their names, and the first l unless a column gives it."""
    with _fits.opened(path) as hdus:
        found = list(filter(_holds_beam, _fits.selected(hdus, hdu)))
        found = [one for one in found if "BEAM" in one.name] or found
        if not found:
            raise ValueError("it holds no table or image of b_l.")
        if len(found) > 1:
            raise ValueError(
                f"it has beams in the HDUs {[one.name or hdus.index(one) for one in found]}; "
                f"expected one. Choose it with {argument('hdu')}."
            )
        data, names = found[0].data, None
        if _fits.is_table(found[0]):
            names = [name.lower() for name in data.names if data[name].dtype.kind in "iuf"]
            size = max((data[name].size for name in names), default=0)
            names = [name for name in names if data[name].size == size]
            data = np.transpose([data[name].ravel() for name in names])
        elif data.shape[0] < data.shape[-1]:
            data = data.T
        if not data.size:
            raise ValueError("its table of b_l is empty.")
        first = checks.integer(found[0].header.get("LMIN", 0), "LMIN", 0, checks.MAX_LMAX)
        return np.array(data, float).reshape(len(data), -1), names, first


def _has_multipoles(values: np.ndarray) -> bool:
    """A beam neither rises to 2 nor keeps to whole numbers."""
    first = values[:, 0][np.isfinite(values[:, 0])]
    return values.shape[1] > 1 and first.size > 1 and bool(first[-1] >= max(2, first[0] + 1))


def _table(path: Path, hdu: int | str | None) -> tuple[Table, list[str] | None]:
    """With l as its first column, and the names of the others."""
    first = 0
    if _is_fits(path):
        values, names, first = _fits_table(path, hdu)
        table = Table([], values, list(range(1, len(values) + 1)), "row")
        has_multipoles = names[0] in MULTIPOLE_NAMES if names else _has_multipoles(values)
        names = names and names[has_multipoles:]
    else:
        table = read_table(path)
        if len(table.values) <= 4 < table.values.shape[1] and not _has_multipoles(table.values):
            table = Table([], table.values.T, list(range(1, table.values.shape[1] + 1)), "column")
        has_multipoles = _has_multipoles(table.values)
        names = column_names(table, has_multipoles)
    if not has_multipoles:
        table = table._replace(values=np.c_[first + np.arange(len(table.values)), table.values])
    return table, names


def _by_name(names: list[str]) -> dict[str, int] | None:
    kept = [i for i, name in enumerate(names) if not _ERROR.search(name)]
    letters = {i: field_of(names[i]) for i in kept}
    if len(kept) == 1:  # b is then the beam, and T is what healpy calls any first column
        return dict.fromkeys("EB" if letters[kept[0]] in ("E", "P") else "TEB", kept[0])
    named = [letter for letter in letters.values() if letter]
    if not named or len(set(named)) < len(named) or named == ["B"]:
        return None
    at = {letter: i for i, letter in letters.items() if letter}
    if (polarized := at.get("P", at.get("E"))) is not None:
        at = {"E": polarized, "B": polarized} | at
    return at


def _trend(row: np.ndarray) -> float:
    early, late = np.array_split(row[2:], 2)
    return late.mean() - early.mean() if late.size else 0


def _by_values(rows: np.ndarray) -> dict[str, int] | None:
    """Columns that are far smaller than the first are its errors, or modes of them."""
    peaks = np.abs(rows).max(axis=-1)
    if (peaks[1:] < _LEAST_PEAK * peaks[0]).all():
        return dict.fromkeys("TEB", 0)
    if len(rows) == 2:  # an error in percent is large too, but it does not fall
        return {"T": 0} if _trend(rows[0]) < 0 <= _trend(rows[1]) else {"T": 0, "E": 1, "B": 1}
    if len(rows) in (3, 4) and np.allclose(rows[1], rows[2]):  # HEALPix's T, E, B and TE
        return {"T": 0, "E": 1, "B": 2}
    return None


def _by_request(asked: Any, labels: list[str], letters: str) -> dict[str, int] | None:
    known = {x: i for i, x in enumerate(labels)} | {str(i): i for i in range(len(labels))}
    keys = [str(key).lower() for key in np.atleast_1d(np.array(asked, object))]
    if len(keys) == 1 or (len(keys) == 2 and len(letters) == 3):
        keys += keys[-1:] * (len(letters) - len(keys))
    if len(keys) != len(letters) or not set(keys) <= set(known):
        return None
    return {letter: known[key] for letter, key in zip(letters, keys, strict=True)}


def _chosen(
    rows: np.ndarray, names: list[str] | None, asked: Any, letters: str, path: Path
) -> list[int]:
    labels = names or [str(index) for index in range(len(rows))]
    if asked is not None:
        at = _by_request(asked, labels, letters)
    elif names:
        at = _by_name(names)
    else:
        at = _by_values(np.nan_to_num(rows, posinf=0, neginf=0))
    if at is None or not set(letters) <= set(at):
        raise ValueError(
            f"{path} has the columns {labels} besides l; expected one beam, or one for each of "
            f"{', '.join(letters)}. Choose by name, or by index from 0, with {argument('columns')}."
        )
    chosen = [at[letter] for letter in letters]
    if asked is None and (squares := [labels[i] for i in chosen if _SQUARE.search(labels[i])]):
        raise ValueError(
            f"{path} has the column {squares[0]!r}, which names the square of a beam; expected "
            f"b_l. Take its root, or if it is b_l, choose it with {argument('columns')}."
        )
    return chosen


def _normalized(rows: np.ndarray, path: Path) -> np.ndarray:
    peaks = np.where(np.isfinite(rows), rows, 0).max(axis=-1)
    if (peaks < _LARGEST_SOLID_ANGLE).all() and (rows[:, 0] > 0.9 * peaks).all():
        warnings.warn(
            f"{path} starts at {rows[0, 0]:.3g}, like ACT's beams, which hold their solid angle. "
            "It is divided by its value at l = 0.",
            stacklevel=3,
        )
        return rows / rows[:, :1]
    for peak in peaks:
        if not _LEAST_PEAK < peak < _LARGEST_PEAK:
            raise ValueError(
                f"{path} has a column that peaks at {peak:.3g}; expected a beam of about 1 at low "
                f"l. Normalize it, or choose another with {argument('columns')}."
            )
    return rows


def read_beam(
    path: str | os.PathLike[str],
    fields: str | None = None,
    *,
    lmax: int | None = None,
    columns: Columns | None = None,
    hdu: int | str | None = None,
) -> np.ndarray:
    """b_l from l = 0, from a text or FITS file. Columns of errors are left out.

    Args:
        path: A table with a column of every l, or else with a row for each l from 0.
        fields: "T", "QU", "TQU", "EB" or "TEB", for a row for each. By default the result is
            `(lmax + 1,)` if the file has one beam, and else has rows for T, E and B.
        lmax: The last multipole of the result; by default the file's.
        columns: Names, or indices from 0 that do not count l: one, one for each field, or those of
            T and of polarization. By default they are found from their names and values.
        hdu: The name or index of the HDU, in a FITS file that has several beams.
    """
    letters = "TEB" if fields is None else checked_fields(fields, _FIELDS).replace("QU", "EB")
    file = checked_path(path)
    table, names = _table(file, hdu)
    rows = from_zero(table, file, checks.MAX_LMAX)
    first, last = int(table.values[0, 0]), rows.shape[-1] - 1
    lmax = last if lmax is None else checks.integer(lmax, "lmax")
    if last < lmax:
        raise ValueError(
            f"{file} runs to l = {last}; expected b_l to at least the maps' last multipole, {lmax}."
        )
    chosen = _chosen(rows[:, first:], names, columns, letters, file)
    check_finite(table, file, chosen, 0, lmax)
    if first > 2:
        warnings.warn(
            f"{file} starts at l = {first}, so the beam is 0 below that, and the maps must hold no "
            "sky there. If they do, extend it to l = 0.",
            stacklevel=2,
        )
    beam = _normalized(rows[chosen], file)[:, : lmax + 1].astype(_fits.precision())
    return beam[0] if fields is None and len(set(chosen)) == 1 else beam
