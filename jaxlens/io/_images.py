"""CAR and CEA maps in FITS images."""

import itertools
import math
import re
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
_AXIS_CARDS = re.compile(r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d")
_SKY_CARDS = re.compile(rf"{_AXIS_CARDS.pattern}|L(ON|AT)POLE|EQUINOX|RADESYS")
_TEXT_CARDS = re.compile(r"C(TYPE|UNIT)\d|RADESYS")
_LARGEST_NUMBER = 1e12
_ASYMMETRY = 1e-4  # of the diagonal: rounding


def holds_map(hdus: Any, hdu: Any) -> bool:
    return hdu.is_image and hdu.header.get("NAXIS", 0) >= 2 and "CTYPE1" in hdu.header


def _shape(hdu: Any) -> tuple[int, ...]:
    if 0 in hdu.shape:
        raise ValueError(f"its image has the shape {hdu.shape}; expected some pixels.")
    return tuple(hdu.shape)


def _stokes_name(header: Any, position: tuple[int, ...]) -> str:
    """A letter for each Stokes axis."""
    name = ""
    for axis, index in enumerate(position[::-1], 3):
        if str(header.get(f"CTYPE{axis}")).strip().upper() == "STOKES":
            value, pixel, step = (header.get(f"{k}{axis}", 1) for k in ("CRVAL", "CRPIX", "CDELT"))
            if not all(type(x) in (int, float) for x in (value, pixel, step)):
                raise ValueError(f"CRVAL, CRPIX or CDELT of its Stokes axis, {axis}, is no number.")
            name = _STOKES.get(value + (index + 1 - pixel) * step, "?") + name
    return name


def columns(hdu: Any) -> list[Column]:
    """Planes of which the header says nothing have the name ""."""
    planes = _shape(hdu)[:-2]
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


def _mirrors(matrix: np.ndarray, i: int, j: int) -> bool:
    with np.errstate(all="ignore"):
        slack = _ASYMMETRY * (np.abs(matrix[i, i]) + np.abs(matrix[j, j]))
        return not (np.abs(matrix[i, j] - matrix[j, i]) > slack).any()


def label_matrix(hdu: Any, planes: list[Column]) -> None:
    """Gives each entry to one plane, if they are a symmetric matrix or one triangle of it.

    Planes of that shape could also be T, Q and U of three arrays.
    """
    size = hdu.shape[0]
    if hdu.shape[:-2] not in ((2, 2), (3, 3)) or any(len(c.name) == 1 for c in planes):
        return
    upper = list(itertools.combinations(range(size), 2))
    spare = [(j, i) for i, j in upper]
    if not any(np.nan_to_num(hdu.data[at]).any() for at in upper):
        spare = upper
    elif any(np.nan_to_num(hdu.data[at]).any() for at in spare) and not all(
        _mirrors(hdu.data, *at) for at in upper
    ):
        return
    for column, at in zip(planes, np.ndindex(size, size), strict=True):
        label = (
            column.meaning.stokes if column.name else "".join("TQU"[x - size] for x in sorted(at))
        )
        column.meaning = column.meaning._replace(stokes=None if at in spare else label)


def _axis_cards(header: Any) -> Any:
    """Only those of the sky's two axes. wcslib allocates for any axis that a card names, and
    takes its default in place of a value of the wrong type."""
    kept = require("astropy.io.fits").Header({"WCSAXES": 2})
    for key in filter(_SKY_CARDS.fullmatch, header):
        value, is_text = header[key], _TEXT_CARDS.fullmatch(key)
        is_number = type(value) in (int, float) and abs(value) < _LARGEST_NUMBER
        if isinstance(value, str) if is_text else is_number:
            kept[key] = value
        elif _AXIS_CARDS.fullmatch(key):
            raise ValueError(f"{key} is {value!r}; expected {'text' if is_text else 'a number'}.")
    return kept


def geometry(hdu: Any) -> tuple[tuple[int, ...], Any]:
    astropy_wcs = require("astropy.wcs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", astropy_wcs.FITSFixedWarning)
        return _shape(hdu)[-2:], astropy_wcs.WCS(_axis_cards(hdu.header))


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
