"""The columns of a map file that hold the fields, in powers of uK."""

import re
from argparse import Namespace
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens.io import _fits
from jaxlens.io._maps import StoredMap, opened_map

_STOKES = re.compile(r"(?:STOKES_?)?([TIQU])(?:EMP(?:ERATURE)?|_?(?:STOKES|POL[A-Z]*|MAP))?")


def _letter(name: str) -> str | None:
    match = _STOKES.fullmatch(name.upper())
    return match and match[1].replace("I", "T")


def _of_fields(names: list[str], fields: str) -> list[int] | None:
    """By name, or by place if no name is a Stokes parameter's."""
    letters = [_letter(name) for name in names]
    if all(letters.count(letter) == 1 for letter in fields):
        return [letters.index(letter) for letter in fields]
    if any(letters) or len(names) not in (len(fields), 3):
        return None
    return [("TQU" if len(names) == 3 else fields).index(letter) for letter in fields]


def _to_microkelvin(unit: Any, power: int, options: Namespace) -> float:
    if not _fits.is_plain(unit):
        found = _fits.temperature(str(unit))
        if found is None or found[1] != power:
            raise ValueError(
                f"it is in {unit!r}; expected K, mK or uK to the power {power}. Convert it."
            )
        return found[0] ** power
    if options.unit is None:
        raise ValueError("it states no unit. Give it with --unit K, mK or uK.")
    return _fits.unit_factor(options.unit, "uK") ** power


def _read(
    stored: StoredMap, columns: list[int], power: int, fill: float, options: Namespace
) -> tuple[np.ndarray, grids.RingGrid]:
    factors = np.array([[_to_microkelvin(stored.units[i], power, options)] for i in columns])
    maps, grid = stored.read(columns, None, fill)
    return factors * maps, grid


def observed_maps(options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """A row for each field, with NaN in the missing pixels."""
    with opened_map(options.maps) as stored:
        names = stored.names
        columns = options.columns or _of_fields(names, options.fields) or []
        if len(columns) != len(options.fields) or not all(0 <= i < len(names) for i in columns):
            raise ValueError(
                f"it has the columns {names}; expected {options.fields}. Give the index of each, "
                "from 0, with --columns."
            )
        return _read(stored, columns, 1, np.nan, options)


def weight_maps(options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """One row, or one for each field, with 0 in the missing pixels."""
    with opened_map(options.inverse_variance) as stored:
        names = stored.names
        columns = [0] if len(names) == 1 else _of_fields(names, options.fields)
        if columns is None:
            raise ValueError(
                f"it has the columns {names}; expected one, or one for each of {options.fields}."
            )
        return _read(stored, columns, -2, 0, options)
