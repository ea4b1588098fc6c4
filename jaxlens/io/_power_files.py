"""Text files of a spectrum for each of T, E and B, such as those of noise and of foregrounds."""

import re
from pathlib import Path

import numpy as np

from jaxlens._base import checks, plausibility
from jaxlens.io._multipole_columns import column_names, field_of
from jaxlens.io._terms import argument
from jaxlens.io._text_table import check_finite, from_zero, read_table

_LARGEST_FOREGROUND = 1e5  # D_l in uK^2: over 15 times the CMB's peak


def _order(names: list[str] | None, path: Path) -> list[int]:
    """Of three columns."""
    letters = [field_of(name) for name in names or ()]
    if set(letters) == set("TEB"):
        return [letters.index(letter) for letter in "TEB"]
    if names and (any(letters) or any(re.search(r"\d\d|err|sig", name) for name in names)):
        raise ValueError(f"{path} has the columns {names}; expected T, E and B. Name them so.")
    return [0, 1, 2]


def read_power(path: Path, fields: str, lmax: int) -> np.ndarray:
    """One row, or three. Two could be T and polarization, as for a beam, or E and B."""
    table = read_table(path)
    rows, names = from_zero(table, path, checks.MAX_LMAX), column_names(table, True)
    if len(rows) not in (1, 3):
        raise ValueError(
            f"{path} has {len(rows)} columns after l; expected one, or one for each of T, E and B."
        )
    if any(re.match(r"d_?(l|ell)(?![a-z])", name) for name in names or ()):
        raise ValueError(
            f"{path} has the columns {names}; expected no factor l (l + 1) / 2 pi. Divide by it, "
            "and rename them."
        )
    start, end = table.values[[0, -1], 0]
    if start > 2 or end < lmax:
        raise ValueError(
            f"{path} runs from l = {start:g} to {end:g}; expected 2 to the maps' last multipole, "
            f"{lmax}. Extend it, with 0 where there is no power."
        )
    order = used = [0]
    if len(rows) == 3:
        order = _order(names, path)
        used = [order["TEB".index(letter)] for letter in fields.replace("QU", "EB")]
    check_finite(table, path, used, 2, lmax)
    rows = np.nan_to_num(rows[:, : lmax + 1], posinf=0, neginf=0)  # a power law diverges at l = 0
    for row in rows[used]:
        checks.each_multipole(row >= 0, row, str(path), ">= 0")
    return rows[order]


def read_foreground(path: Path, fields: str, lmax: int) -> np.ndarray:
    rows = read_power(path, fields, lmax)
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
