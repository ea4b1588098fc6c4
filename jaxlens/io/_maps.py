"""Map files of either kind."""

from __future__ import annotations  # keeps ArrayLike short in help()

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlens import grids
from jaxlens._base import checks
from jaxlens._operations import fields as _fields
from jaxlens._operations.fields import UNSEEN
from jaxlens.grids import RingGrid
from jaxlens.io import _car, _fits, _healpix

Column = int | str


def _find_map(hdus: Any, hdu: Column | None) -> tuple[Any, Any]:
    """The module for its kind, and its HDU."""
    try:
        candidates = hdus if hdu is None else [hdus[hdu]]
    except (IndexError, KeyError):
        raise ValueError(f"hdu is {hdu!r}; expected one of its {len(hdus)} HDUs.") from None
    for candidate in candidates:
        for kind in (_healpix, _car):
            if kind.holds_map(candidate):
                return kind, candidate
    raise ValueError("it holds no HEALPix table and no CAR image. For coefficients use read_alm.")


def _indices(columns: Any, names: list[str]) -> list[int]:
    if columns is None:
        return list(range(len(names)))
    known = {name.upper(): i for i, name in enumerate(names)} | {
        str(i): i for i in range(len(names))
    }
    asked = [str(column).upper() for column in np.atleast_1d(np.array(columns, object))]
    if not asked or not set(asked) <= set(known):
        raise ValueError(f"columns is {columns!r}; expected some of {names}, or their indices.")
    return [known[column] for column in asked]


class StoredMap:
    def __init__(self, hdus: Any, hdu: Column | None):
        self._hdus, (self._kind, self._hdu) = hdus, _find_map(hdus, hdu)
        self.names: list[str] = self._kind.column_names(self._hdu)
        self.units: list[Any] = self._kind.column_units(self._hdu)

    def geometry(self) -> Any:
        """A CAR file's shape and wcs, for `like`. None for HEALPix."""
        return _car.geometry(self._hdu) if self._kind is _car else None

    def read(self, columns: Any, unit: str | None, fill: float) -> tuple[np.ndarray, RingGrid]:
        return self._kind.read(self._hdus, self._hdu, _indices(columns, self.names), unit, fill)


@contextlib.contextmanager
def opened_map(path: str | os.PathLike[str], hdu: Column | None = None) -> Iterator[StoredMap]:
    """A ValueError in the block gets the file's name in front."""
    with _fits.opened(path) as hdus:
        yield StoredMap(hdus, hdu)


def read_map(
    path: str | os.PathLike[str],
    *,
    columns: Column | Sequence[Column] | None = None,
    hdu: Column | None = None,
    unit: str | None = "uK",
    fill: float = UNSEEN,
) -> tuple[np.ndarray, RingGrid]:
    """The maps in a HEALPix or CAR FITS file, and their grid.

    They come in RING order, with HEALPix's sign of U, and in JAX's default precision: `(npix,)`
    for one column, and `(columns, npix)` for several.

    Args:
        path: The file, which may be gzipped.
        columns: Names, or indices from 0, of the columns or image planes. By default all.
        hdu: The name or index of the HDU. By default the first that holds a map.
        unit: "uK", "mK" or "K", to which temperatures and their powers are converted from the
            header's unit. Columns with no unit, and all if this is None, keep their numbers.
        fill: The value of pixels that are missing, UNSEEN or NaN.
    """
    with opened_map(path, hdu) as stored:
        maps, grid = stored.read(columns, unit, fill)
    return maps[0] if len(maps) == 1 else maps, grid


def write_map(
    path: str | os.PathLike[str],
    maps: ArrayLike,
    grid: RingGrid,
    *,
    unit: str | None = "uK",
    like: Any = None,
    overwrite: bool = False,
) -> None:
    """Writes a HEALPix table for healpy, or a CAR image for pixell, atomically.

    Args:
        path: The file, which is gzipped if it ends in .gz.
        maps: `(npix,)` or `(rows, npix)`. Two rows are labelled Q and U, and three T, Q and U.
        grid: A HEALPix grid, or one for `to_enmap`.
        unit: That of the values, for the header. Nothing is converted.
        like: For CAR, as for `to_enmap`.
        overwrite: Whether to replace a file that exists.
    """
    rows = np.atleast_2d(checks.on_host(_fields.filled(maps, UNSEEN)))
    npix, unit = _fields.checked_grid(grid).npix, _fits.checked_unit(unit)
    if rows.dtype.kind not in "biuf" or rows.shape[1:] != (npix,) or not len(rows):
        raise ValueError(
            f"maps is {rows.dtype} of shape {np.shape(maps)}; expected real numbers as ({npix},) "
            f"or (rows, {npix})."
        )
    rows = rows.astype("f4" if rows.dtype.name == "float32" else "f8", copy=False)
    if like is None and (nside := grids._nside_of(grid)):
        _fits.write(path, _healpix.hdus_of(rows, nside, unit), overwrite)
    else:
        _fits.write(path, _car.hdus_of(rows, grid, like, unit), overwrite)
