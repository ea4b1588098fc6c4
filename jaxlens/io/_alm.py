"""Coefficients in HEALPix's FITS tables, whose rows are l^2 + l + m + 1, real and imaginary."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlens._base import checks
from jaxlens._base.extras import require
from jaxlens._base.layout import Layout
from jaxlens.io import _fits


def _holds_coefficients(hdu: Any) -> bool:
    names = [name.lower() for name in getattr(getattr(hdu, "columns", None), "names", [])]
    return len(names) >= 3 and names[0].startswith("index") and names[1].startswith("real")


def _entries(hdu: Any, unit: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    index, real, imaginary = (np.asarray(hdu.data.field(i)).ravel() for i in range(3))
    index = index.astype(np.int64) - 1
    ell = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - ell * (ell + 1)
    if not index.size or (m < 0).any() or np.unique(index).size < index.size:
        raise ValueError("its indices are not l^2 + l + m + 1 for distinct l and m >= 0.")
    factor = _fits.unit_factor(hdu.columns[1].unit, unit)
    return ell, m, factor * (real.astype(float) + 1j * imaginary.astype(float))


def read_alm(path: str | os.PathLike[str], *, unit: str | None = "uK") -> np.ndarray:
    """The coefficients in a FITS file: `(nalm,)` for one table, and `(tables, nalm)` for several.

    They have every m up to the largest l, with zeros for those that the file lacks, and JAX's
    default precision. `unit` is as for `read_map`.
    """
    return read_alm_and_unit(path, unit)[0]


def read_alm_and_unit(
    path: str | os.PathLike[str], unit: str | None
) -> tuple[np.ndarray, str | None]:
    """The unit is None if the file states none."""
    with _fits.opened(path) as hdus:
        found = list(filter(_holds_coefficients, hdus))
        if not found:
            raise ValueError("it holds no table of coefficients. For maps use read_map.")
        tables = [_entries(hdu, unit) for hdu in found]
        layout = Layout.checked(max(ell.max() for ell, _, _ in tables))
    alm = np.zeros((len(tables), layout.size), np.result_type(_fits.precision(), np.complex64))
    for row, (ell, m, values) in zip(alm, tables, strict=True):
        row[layout.index(ell, m)] = values
    is_plain = any(_fits.is_plain(hdu.columns[1].unit) for hdu in found)
    return alm[0] if len(alm) == 1 else alm, None if is_plain else unit


def write_alm(
    path: str | os.PathLike[str],
    alm: ArrayLike,
    *,
    mmax: int | None = None,
    unit: str | None = "uK",
    overwrite: bool = False,
) -> None:
    """Writes `(nalm,)` or `(rows, nalm)` atomically, a table for each row, as `healpy.write_alm`.

    Give `unit=None` for a potential. The other arguments are as for `write_map`.
    """
    fits, rows = require("astropy.io.fits"), np.atleast_2d(checks.on_host(alm))
    if rows.dtype.kind != "c" or rows.ndim != 2 or not len(rows):
        raise ValueError(
            f"alm is {rows.dtype} of shape {np.shape(alm)}; expected complex numbers as (nalm,) or "
            "(rows, nalm)."
        )
    layout, unit = Layout.of_size(rows.shape[-1], mmax), _fits.checked_unit(unit)
    ell, m = layout.multipoles(np)
    form, hdus = "E" if rows.dtype.name == "complex64" else "D", [fits.PrimaryHDU()]
    for row in rows:
        columns = [
            fits.Column("index", "J", "l*l+l+m+1", array=ell * (ell + 1) + m + 1),
            fits.Column("real", form, unit, array=row.real),
            fits.Column("imag", form, unit, array=row.imag),
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns))
        hdus[-1].header.update({"MAX-LPOL": layout.lmax, "MAX-MPOL": layout.mmax})
    _fits.write(path, hdus, overwrite)
