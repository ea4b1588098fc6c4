"""Map files of either kind."""

from __future__ import annotations  # keeps ArrayLike short in help()

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlens._base import checks, units
from jaxlens._data.map_observation import MAP_FIELDS
from jaxlens._operations import fields as _fields
from jaxlens._operations.fields import UNSEEN
from jaxlens._spectra.instrument import checked_fields
from jaxlens.grids import RingGrid
from jaxlens.io import _choices, _fits, _frames, _healpix, _images, _pixel_window, _units
from jaxlens.io._stored_map import opened_map

Columns = int | str | Sequence[int | str]


def read_map(
    path: str | os.PathLike[str],
    *,
    fields: str | None = None,
    columns: Columns | None = None,
    hdu: int | str | None = None,
    unit: str | None = "uK",
    fill: float = UNSEEN,
    whole_rings: bool = True,
) -> tuple[np.ndarray, RingGrid]:
    """The maps in a HEALPix, CAR or CEA FITS file, and their grid.

    They come in RING order, with HEALPix's sign of U, and in JAX's default precision: `(npix,)`
    for one column, and `(columns, npix)` for several. By default they are all the columns of the
    first HDU that holds a map, or the T, Q and U of HEALPix's cut-sky layout.

    Args:
        path: The file, which may be compressed.
        fields: "T", "QU" or "TQU", to find just those by their names, in any HDU.
        columns: Names, or indices from 0, of the columns or image planes. Indices run on through
            the HDUs, and "HALF2.Q" names an HDU too. With `fields`, one for each. Without, a name
            that several HDUs have is that of the first.
        hdu: The name or index of the only HDU to look in.
        unit: "uK", "mK" or "K", to which temperatures and their powers are converted from the
            header's unit. Columns with no unit, and all if this is None, keep their numbers.
        fill: The value of pixels that are missing, UNSEEN or NaN.
        whole_rings: For an image, as for `car_grid`. HEALPix maps always fill the sky.
    """
    if fields is not None:
        checked_fields(fields, MAP_FIELDS)
    with opened_map(path, hdu, whole_rings=whole_rings) as stored:
        odd: list[bool | None]
        if fields is not None:
            chosen = _choices.signals(stored, fields, columns)
            odd = [_choices.is_u(c, letter) for c, letter in zip(chosen, fields, strict=True)]
        elif columns is None:
            chosen = stored.default_columns()
            odd = [column.is_odd for column in chosen]
        elif (found := stored.matches(columns)) and all(found):
            chosen = [first for first, *_ in found]
            odd = [column.is_odd for column in chosen]
        else:
            raise ValueError(
                f"columns is {columns!r}; expected some of {stored.labels}, or their indices."
            )
        if any(map(_choices.is_weighted, chosen)):
            warnings.warn(f"{path} holds maps times their weights, as WEIGHTED says.", stacklevel=2)
        factors = [
            stored.sign(column, is_odd) * _units.factor(column.unit, unit)
            for column, is_odd in zip(chosen, odd, strict=True)
        ]
        maps, grid = stored.read(chosen, factors, fill)
    return maps[0] if len(maps) == 1 else maps, grid


def write_map(
    path: str | os.PathLike[str],
    maps: ArrayLike,
    grid: RingGrid,
    *,
    unit: str | None = "uK",
    frame: str | None = None,
    pixel_window: bool | None = None,
    like: Any = None,
    overwrite: bool = False,
) -> None:
    """Writes a HEALPix table for healpy, or a CAR or CEA image for pixell, atomically.

    Args:
        path: The file, which is gzipped if it ends in .gz.
        maps: `(npix,)` or `(rows, npix)`. Two rows are labelled Q and U, and three T, Q and U.
        grid: A HEALPix grid, a band or patch of one for a partial sky, or one for `to_enmap`.
        unit: That of the values, for the header. Only an astropy quantity is converted to it.
        frame: "equatorial", "galactic" or "ecliptic", for the header. Nothing is rotated.
        pixel_window: Whether the maps hold their pixel window, for the header, where
            `read_observation` finds it. None states nothing.
        like: For an image, as for `to_enmap`.
        overwrite: Whether to replace a file that exists.
    """
    npix, unit, cards = _fields.checked_grid(grid).npix, _units.checked(unit), _frames.cards(frame)
    numbers = units.plain(maps, "maps", unit)
    rows = np.atleast_2d(checks.on_host(_fields.filled(numbers, UNSEEN), "maps"))
    if rows.dtype.kind not in "biuf" or rows.shape[1:] != (npix,) or not len(rows):
        raise ValueError(
            f"maps is {rows.dtype} of shape {np.shape(maps)}; expected real numbers as ({npix},) "
            f"or (rows, {npix})."
        )
    rows = rows.astype("f4" if rows.dtype.name == "float32" else "f8", copy=False)
    if numbers is not maps:  # converting a quantity rescales its UNSEEN
        rows = np.where(_fields.is_unseen_in_any_unit(rows), UNSEEN, rows)
    if like is None and (part := _healpix.pixels_of(grid)):
        hdus = _healpix.hdus_of(rows, *part, unit)
    else:
        hdus = _images.hdus_of(rows, grid, like, unit, frame)
    hdus[-1].header.update(cards | _pixel_window.cards(pixel_window, _fits.is_table(hdus[-1])))
    _fits.write(path, hdus, overwrite)
