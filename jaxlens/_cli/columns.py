"""The columns of a map file that hold the fields, in powers of uK."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens.io import _fits
from jaxlens.io._maps import StoredMap, opened_map

_STOKES = re.compile(r"(?:STOKES_?)?([TIQU])(?:EMP(?:ERATURE)?|_?(?:STOKES|POL[A-Z]*|MAP))?")
_MATRIX_ENTRY = re.compile(r"(?:^|[^A-Z])([TIQU]{2})(?:[^A-Z]|$)")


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


def _of_entries(names: list[str], wanted: list[str]) -> list[int] | None:
    """Of a matrix whose columns have names such as QQ or QU_WEIGHT."""
    matches = [_MATRIX_ENTRY.search(name.upper()) for name in names]
    entries = [match and match[1].replace("I", "T") for match in matches]
    if all(entries.count(entry) == 1 for entry in wanted):
        return [entries.index(entry) for entry in wanted]
    return None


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
        diagonal = _of_entries(names, [2 * letter for letter in options.fields])
        columns = [0] if len(names) == 1 else diagonal or _of_fields(names, options.fields)
        if columns is None:
            raise ValueError(
                f"it has the columns {names}; expected one, or one for each of {options.fields}."
            )
        return _read(stored, columns, -2, 0, options)


def coupling_map(options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """The Q-U entry of the weights, with 0 in the missing pixels."""
    with _fits.opened(options.inverse_covariance_qu) as hdus:
        # The reader cannot know that a lone map is odd in U, so the sign is changed here instead.
        sign = -1 if any(_fits.is_iau(hdus, hdu) for hdu in hdus) else 1
        for hdu in hdus:
            hdu.header["POLCCONV"] = "COSMO"
        stored = StoredMap(hdus, None)
        columns = [0] if len(stored.names) == 1 else _of_entries(stored.names, ["QU"])
        if columns is None:
            raise ValueError(f"it has the columns {stored.names}; expected one, or one named QU.")
        maps, grid = _read(stored, columns, -2, 0, options)
    return sign * maps[0], grid


def _of_template(names: list[str], fields: str) -> dict[str, int]:
    """The column of each field, or else of T alone, or of Q and U alone."""
    named = {_letter(name) for name in names} & set(fields)
    for part in (fields, "T", "QU"):
        if named <= set(part) <= set(fields) and (columns := _of_fields(names, part)):
            return dict(zip(part, columns, strict=True))
    parts = "T; Q and U; or T, Q and U" if fields == "TQU" else " and ".join(fields)
    raise ValueError(f"it has the columns {names}; expected {parts}. Name them so.")


def template_maps(path: Path, options: Namespace) -> tuple[np.ndarray, grids.RingGrid]:
    """A row for each field, with NaN in the missing pixels and 0 in the fields that it lacks."""
    with opened_map(path) as stored:
        found = _of_template(stored.names, options.fields)
        columns = list(found.values())
        if len({stored.units[i] for i in columns}) == 1:  # a common unit goes into the amplitude
            maps, grid = stored.read(columns, None, np.nan)
        else:
            maps, grid = _read(stored, columns, 1, np.nan, options)
    rows = np.zeros((len(options.fields), grid.npix))
    rows[[options.fields.index(letter) for letter in found]] = maps
    return rows, grid
