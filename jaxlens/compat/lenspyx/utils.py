"""lenspyx's reader of CAMB's files, and its inverse of a spectrum."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxlens._base import checks as _checks
from jaxlens._base import plausibility as _plausibility

__all__ = ["camb_clfile", "cli"]


def cli(cl: Any) -> np.ndarray:
    """1 / cl, and 0 where that is 0."""
    values = _checks.on_host(cl)
    return np.divide(
        1.0, values, out=np.zeros_like(values, np.result_type(values, 1.0)), where=values != 0
    )


def camb_clfile(fname: str | os.PathLike[str], lmax: int | None = None) -> dict[str, np.ndarray]:
    """C_l from l = 0, under the lower-case names that the file's first line gives its columns.

    Like lenspyx, it takes the scaling to be that of CAMB's `lenspotentialCls`, and leaves 0 at
    multipoles that have no row. `jaxlens.read_spectra` recognizes other files too.
    """
    lines = Path(fname).read_text("utf-8-sig", "replace").splitlines()
    names = "".join(lines[:1]).replace("#", " ").lower().split()
    rows = [line for line in lines[1:] if line.partition("#")[0].strip()]
    if len(names) < 2 or not all(name.isalpha() for name in names) or not rows:
        raise ValueError(
            f"{fname} does not start with the names of its columns; expected a line such as "
            "'# L TT EE BB TE', and then numbers. jaxlens.read_spectra needs no such line."
        )
    ell, *columns = np.loadtxt(rows, ndmin=2).T
    if len(columns) != len(names) - 1:
        raise ValueError(
            f"{fname} has {len(columns) + 1} columns, and its first line has {len(names)} words; "
            "expected a name for each column, starting with L."
        )
    last = _checks.integer(ell.max(), f"The last multipole of {fname}", most=2**20)
    last = last if lmax is None else _checks.integer(lmax, "lmax", most=last)
    kept = (ell > 0) & (ell <= last)
    ell, cls = ell[kept], {name: np.zeros(last + 1) for name in names[1:]}
    for name, column in zip(names[1:], columns, strict=True):
        # Each potential is written as a deflection, which brings a further sqrt(l (l + 1)).
        power = 1 + name.count("p") / 2
        cls[name][ell.astype(int)] = 2 * np.pi * column[kept] / (ell * (ell + 1)) ** power
    if "pp" in cls:
        _plausibility.check_potential_spectrum(cls["pp"], f"PP of {fname}")
    return cls
