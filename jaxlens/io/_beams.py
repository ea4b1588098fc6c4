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
from jaxlens.io import _fits
from jaxlens.io._maps import Columns
from jaxlens.io._multipole_columns import ERROR_NAME, field_of
from jaxlens.io._multipole_table import read_multipole_table
from jaxlens.io._terms import argument

_FIELDS = ("T", "QU", "TQU", "EB", "TEB")
_SQUARE = re.compile(r"^w_?(l|ell)?$|(\^|\*\*)2$|^b_?(l|ell)2$|_2_|squared")
_LEAST_PEAK, _LARGEST_PEAK = 0.3, 3
_LARGEST_SOLID_ANGLE = 1e-3  # over 2 pi, in sr: that of a beam of 4 degrees


def _by_name(names: list[str]) -> dict[str, int] | None:
    kept = [i for i, name in enumerate(names) if not ERROR_NAME.search(name)]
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


@np.errstate(all="ignore")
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
        lmax: The last multipole of the result; by default the last at which the file has values.
        columns: Names, or indices from 0 that do not count l: one, one for each field, or those of
            T and of polarization. By default they are found from their names and values.
        hdu: The name or index of the HDU, in a FITS file that has several beams.
    """
    letters = "TEB" if fields is None else checked_fields(fields, _FIELDS).replace("QU", "EB")
    file = checked_path(path)
    table = read_multipole_table(file, is_beam=True, hdu=hdu)
    table.check_multipoles()
    if columns is None:
        table.check_header()
    chosen = _chosen(table.columns, table.names, columns, letters, file)
    first, last = int(table.ell[0]), int(table.ell[-1])
    lmax = table.reach(chosen) if lmax is None else checks.integer(lmax, "lmax")
    if last < lmax:
        raise ValueError(
            f"{file} runs to l = {last}; expected b_l to at least the maps' last multipole, {lmax}."
        )
    table.check_finite(chosen, 0, lmax)
    if first > 2:
        warnings.warn(
            f"{file} starts at l = {first}, so the beam is 0 below that, and the maps must hold no "
            "sky there. If they do, extend it to l = 0.",
            stacklevel=2,
        )
    beam = _normalized(table.from_zero(chosen), file)[:, : lmax + 1].astype(_fits.precision())
    return beam[0] if fields is None and len(set(chosen)) == 1 else beam
