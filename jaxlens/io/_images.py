"""CAR and CEA maps in FITS images."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens._base.extras import require
from jaxlens.grids import RingGrid
from jaxlens.io import _car, _cylinders, _fits, _frames
from jaxlens.io._map_columns import Column, could_be_u, described

_STOKES = {1: "I", 2: "Q", 3: "U", 4: "V"}
_MOST_PLANES = 2**16


def holds_map(hdus: Any, hdu: Any) -> bool:
    return hdu.is_image and hdu.header.get("NAXIS", 0) >= 2 and "CTYPE1" in hdu.header


def _stokes_name(header: Any, position: tuple[int, ...]) -> str:
    """A letter for each Stokes axis."""
    name = ""
    for axis, index in enumerate(position[::-1], 3):
        if str(header.get(f"CTYPE{axis}")).strip().upper() == "STOKES":
            value, pixel, step = (header.get(f"{k}{axis}", 1) for k in ("CRVAL", "CRPIX", "CDELT"))
            name = _STOKES.get(value + (index + 1 - pixel) * step, "?") + name
    return name


def columns(hdu: Any) -> list[Column]:
    """Planes of which the header says nothing have the name ""."""
    planes = hdu.shape[:-2]
    if math.prod(planes) > _MOST_PLANES:
        raise ValueError(f"it has {planes} planes; expected at most {_MOST_PLANES}.")
    stated = "" if math.prod(planes) > 1 else _fits.keyword([hdu], "WTYPE", "POLTYPE")
    names = [_stokes_name(hdu.header, position) or stated for position in np.ndindex(planes)]
    found = [described(hdu, index, name, None, False) for index, name in enumerate(names)]
    if planes and planes[-1] > 1 and not any(names):  # U is the last of (I,) Q and U
        is_matrix = planes[-2:-1] == planes[-1:]
        for column in found:
            if is_matrix or (planes[-1] > 3 and could_be_u(column)):
                column.is_odd = None
            elif could_be_u(column):
                column.is_odd = column.index % planes[-1] == planes[-1] - 1
    return found


def geometry(hdu: Any) -> tuple[tuple[int, ...], Any]:
    astropy_wcs = require("astropy.wcs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", astropy_wcs.FITSFixedWarning)
        return hdu.shape[-2:], astropy_wcs.WCS(hdu.header).sub(2)


def grid(hdus: Any, hdu: Any, whole_rings: bool | None) -> RingGrid:
    return _cylinders.placement(*geometry(hdu), whole_rings).grid


def reader(
    hdus: Any, hdu: Any, whole_rings: bool | None
) -> Callable[[Column, float, float, np.ndarray], None]:
    """A function that sets a plane's pixels in a map, with a factor and a fill."""
    _, rings, places = _cylinders.placement(*geometry(hdu), whole_rings)
    planes = hdu.data.reshape(-1, *hdu.shape[-2:])

    def read(column: Column, factor: float, fill: float, row: np.ndarray) -> None:
        whole, stored = row.reshape(rings.size, -1), planes[column.index]
        for part in _fits.blocks(stored):
            whole[rings[part, None], places] = _fits.converted(stored[part], factor, fill)

    return read


def hdus_of(rows: np.ndarray, grid: RingGrid, like: Any, unit: str, frame: str | None) -> list[Any]:
    image, wcs = _car.image_of(rows[0] if len(rows) == 1 else rows, grid, like)
    if frame is not None and frame != _frames.named(wcs.wcs.ctype[0]):
        axes = [axis + wcs.wcs.ctype[0][-4:] for axis in _frames.FRAMES[frame].axes]
        wcs.wcs.ctype, wcs.wcs.radesys = axes, ""
    hdu = require("astropy.io.fits").PrimaryHDU(image, wcs.to_header(relax=True))
    hdu.header.update(POLCCONV="COSMO", BUNIT=unit)
    return [hdu]
