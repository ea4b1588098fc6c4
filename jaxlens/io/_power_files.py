"""Files of a spectrum for each of T, E and B, such as those of noise and of foregrounds."""

import re
from pathlib import Path

import numpy as np

from jaxlens._base import checks, plausibility
from jaxlens.io._multipole_columns import ERROR_NAME, field_of, is_named
from jaxlens.io._multipole_table import Table, read_multipole_table
from jaxlens.io._spectra_scalings import in_microkelvin
from jaxlens.io._terms import argument

_LARGEST_FOREGROUND = 1e5  # D_l in uK^2: over 15 times the CMB's peak


def _by_name(table: Table, names: list[str], letters: str) -> list[int | None]:
    kept = [i for i, name in enumerate(names) if len(names) == 1 or not ERROR_NAME.search(name)]
    at = {field_of(names[i]): i for i in kept}
    if len(kept) == 1 and None in at:
        return list(kept)
    is_clear = None not in at and len(at) == len(kept) and not ("P" in at and {"E", "B"} & set(at))
    if "P" in at:
        at |= dict.fromkeys("EB", at["P"])
    if not is_clear or not set(letters) <= set(at):
        raise ValueError(
            f"{table.path} has the columns {names}; expected T, E and B, or T and P for both of "
            f"those. Give one for each of {', '.join(letters)}, with 0 where there is no power."
        )
    return [at.get(letter) for letter in "TEB"]


def _columns(table: Table, letters: str) -> list[int | None]:
    """One for all fields, or those of T, E and B. Of those, one that is not used may be missing."""
    names, count = table.names or [], len(table.columns)
    if any(re.match(r"d_?(l|ell)(?![a-z])", name) for name in names):
        raise ValueError(
            f"{table.path} has the columns {names}; expected no factor l (l + 1) / 2 pi. Divide by "
            "it, and rename them."
        )
    if any(is_named(name) or ERROR_NAME.search(name) or re.search(r"\d\d", name) for name in names):
        return _by_name(table, names, letters)
    if count not in (1, 3):  # two could be T and polarization, as for a beam, or E and B
        raise ValueError(
            f"{table.path} has {count} columns after l; expected one, or one for each of T, E and "
            "B. Or name them in a header, such as 'l T P' or 'l E B'."
        )
    return list(range(count))


def _rows(table: Table, fields: str, lmax: int | None) -> np.ndarray:
    letters = fields.replace("QU", "EB")
    table.check_multipoles()
    table.check_header()
    order = _columns(table, letters)
    observed = [0] if len(order) == 1 else ["TEB".index(letter) for letter in letters]
    used = [index for row, index in enumerate(order) if row in observed and index is not None]
    table.check_start(used)
    start, end = table.ell[[0, -1]]
    lmax = max(table.reach(used), 2) if lmax is None else lmax
    if start > 2 or end < lmax:
        raise ValueError(
            f"{table.path} runs from l = {start:g} to {end:g}; expected 2 to the maps' last "
            f"multipole, {lmax}. Extend it, with 0 where there is no power."
        )
    table.check_finite(used, 2, lmax)
    rows = table.from_zero([index or 0 for index in order])[:, : lmax + 1]
    rows = np.nan_to_num(rows, posinf=0, neginf=0)  # a power law diverges at l = 0
    rows[[index is None for index in order]] = 0
    for row in rows[observed]:
        checks.each_multipole(row >= 0, row, str(table.path), ">= 0")
    return rows


def read_power(path: Path, fields: str, lmax: int | None = None) -> np.ndarray:
    """One row, or three, from l = 0 to `lmax`: by default to the last l that has values."""
    return _rows(read_multipole_table(path), fields, lmax)


@np.errstate(over="ignore")
def read_foreground(path: Path, fields: str, lmax: int | None = None) -> np.ndarray:
    rows = _rows(in_microkelvin(read_multipole_table(path)), fields, lmax)
    if len(rows) == 1 and fields == "TQU":  # it would be taken for E and B too
        raise ValueError(
            f"{path} has one column after l; expected one for each of T, E and B. For a "
            "foreground that is not polarized, add two columns of 0."
        )
    ell = np.arange(rows.shape[-1])
    if (peak := np.max(rows * ell * (ell + 1)) / (2 * np.pi)) > _LARGEST_FOREGROUND:
        plausibility.warn(
            f"{argument('foreground')}: {path} gives a D_l of up to {peak:.1g} uK^2, far above the "
            "CMB's. If it holds D_l, convert it to plain C_l in uK^2."
        )
    return rows
