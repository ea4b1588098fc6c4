"""Which spectrum each column of a Boltzmann code's table holds."""

import math
import re
from typing import Any

import numpy as np

from jaxlens.io._multipole_columns import (
    ERROR_NAME,
    MULTIPOLE_NAMES,
    header_readings,
    spectrum_of,
)
from jaxlens.io._multipole_table import Table
from jaxlens.io._terms import argument, in_python

# What CAMB and CLASS write, for files that have lost their header.
_USUAL_COLUMNS = (
    "tt",
    "tt ee te",
    "tt ee bb te",
    "tt ee te bb",
    "tt ee te pp tp",
    "tt ee te pp tp ep",
    "tt ee bb te pp tp ep",
    "tt ee te bb pp tp ep",
)
# CLASS's number counts and shear, CAMB's source windows, and the spectra that break parity.
_NOT_NEEDED = re.compile(r"(^|-)(dens|lens)(-|$)|(^|x)w\d+(x|$)|(^|_)([te]x?b|bx?[te]|c-[tg])$")

Names = list[str | None]


def _as_matrix(columns: np.ndarray) -> Names | None:
    """CAMB's scalCovCls holds every pair of T, E, the potential and any source windows."""
    size = math.isqrt(len(columns))
    if size < 3 or size**2 != len(columns):
        return None
    matrix = columns.reshape(size, size, -1)
    if not np.allclose(matrix, matrix.swapaxes(0, 1), 1e-4, 0):
        return None
    pairs = [(i, j) for i in range(size) for j in range(size)]
    return ["tep"[i] + "tep"[j] if i <= j < 3 else None for i, j in pairs]


def _header(table: Table) -> list[str] | None:
    """Also one that has too few or too many names."""
    if table.names and (table.ell_name or table.is_fits or any(map(spectrum_of, table.names))):
        return table.names
    for names in header_readings(table.heading):
        if names[1:] and names[0] in MULTIPOLE_NAMES and all(map(spectrum_of, names[1:])):
            return names[1:]
    return None


def _usual(table: Table) -> list[Names]:
    if matrix := _as_matrix(table.columns):
        return [matrix]
    count = len(table.columns)
    if not (usual := [x.split() for x in _USUAL_COLUMNS if len(x.split()) == count]):
        raise ValueError(
            f"{table.path} has {count} unknown columns after l, and no header. Name them with "
            f"{argument('columns')}."
        )
    return [list(names) for names in usual]


def _from_header(labels: list[str], columns: np.ndarray) -> Names:
    """None for what is not needed, such as ExT beside TxE."""
    kept: Names = []
    first: dict[str, np.ndarray] = {}
    for label, column in zip(labels, columns, strict=True):
        if (name := spectrum_of(label)) is None:
            kept.append(None if _NOT_NEEDED.search(label) or ERROR_NAME.search(label) else label)
        else:
            kept.append(
                None if name in first and np.allclose(first[name], column, 1e-4, 0) else label
            )
            first.setdefault(name, column)
    return kept


def candidate_names(table: Table, given: Any) -> list[Names]:
    """Each way to name the columns after l."""
    count = len(table.columns)
    if given is None:
        if (given := _header(table)) is None:
            return _usual(table)
        if len(given) == count:
            given = _from_header(given, table.columns)
    given = [given] if isinstance(given, str) else list(given)
    names = [None if label is None else spectrum_of(str(label)) or "" for label in given]
    listed = f"each of {table.names}" if table.names else "each column after l"
    if "" in names:
        raise ValueError(
            f"{table.path} has the unknown column {given[names.index('')]!r}; expected TT, EE, BB, "
            f"TE, PP, TP or EP, where P is the potential and not the convergence. Name {listed} "
            f"with {argument('columns')}, and skip one with {in_python('None', '-')}."
        )
    kept = [name for name in names if name]
    if len(names) != count or len(set(kept)) != len(kept) or not kept:
        raise ValueError(
            f"{table.path} has {count} columns after l, which are named {given}; expected one "
            f"different name for each. Name {listed} with {argument('columns')}."
        )
    return [names]
