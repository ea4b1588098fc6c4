"""The columns of a map file that hold the fields, in powers of uK."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens import grids, io
from jaxlens.io import _fits
from jaxlens.io._maps import read_labels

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


def _to_microkelvin(stored: Any, power: int, path: Path, options: Namespace) -> float:
    if not _fits.is_plain(stored):
        found = _fits.temperature(str(stored))
        if found is None or found[1] != power:
            raise ValueError(
                f"{path} is in {stored!r}; expected K, mK or uK to the power {power}. Convert it."
            )
        return found[0] ** power
    if options.unit is None:
        raise ValueError(f"{path} states no unit. Give it with --unit K, mK or uK.")
    return _fits.unit_factor(options.unit, "uK") ** power


def _read(
    path: Path, columns: list[Any], units: list[Any], power: int, options: Namespace
) -> tuple[np.ndarray, grids.RingGrid]:
    factors = np.array([[_to_microkelvin(unit, power, path, options)] for unit in units])
    maps, grid = io.read_map(path, columns=columns, unit=None, fill=np.nan)
    return factors * maps, grid


def observed_maps(options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """A row for each field, with NaN in the missing pixels."""
    names, units = map(list, zip(*read_labels(options.maps), strict=True))
    columns = options.columns or _of_fields(names, options.fields) or []
    if len(columns) != len(options.fields) or not all(0 <= i < len(names) for i in columns):
        raise ValueError(
            f"{options.maps} has the columns {names}; expected {options.fields}. Give the index of "
            "each, from 0, with --columns."
        )
    return _read(options.maps, columns, [units[i] for i in columns], 1, options)


def weight_maps(options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """One row, or one for each field, with 0 in the missing pixels."""
    path = options.inverse_variance
    names, units = map(list, zip(*read_labels(path), strict=True))
    columns = [0] if len(names) == 1 else _of_fields(names, options.fields)
    if columns is None:
        raise ValueError(
            f"{path} has the columns {names}; expected one, or one for each of {options.fields}."
        )
    weights, grid = _read(path, columns, [units[i] for i in columns], -2, options)
    return np.where(np.isnan(weights), 0, weights), grid
