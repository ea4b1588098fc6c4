"""HEALPix maps in FITS tables."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens._base import arcs
from jaxlens._base.extras import require
from jaxlens._operations.fields import UNSEEN
from jaxlens.io import _fits
from jaxlens.io._map_columns import Column, could_be_u, described

_SAMPLE = 64  # rows
_STOKES_NAMES = {
    1: ["TEMPERATURE"],
    2: ["Q_POLARISATION", "U_POLARISATION"],
    3: ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"],
}


def holds_map(hdus: Any, hdu: Any) -> bool:
    if not _fits.is_table(hdu) or not hdu.columns:
        return False
    is_described_above = hdu is hdus[1] and "ORDERING" in hdus[0].header  # as by WMAP
    return is_described_above or any(key in hdu.header for key in ("NSIDE", "ORDERING", "PIXTYPE"))


def _is_partial(hdu: Any) -> bool:
    """Whether the first column numbers the pixels."""
    if scheme := _fits.keyword([hdu], "INDXSCHM"):
        return scheme == "EXPLICIT"
    could_be = len(hdu.columns) > 1 and hdu.columns.dtype[0].base.kind in "iu"
    is_stated = _fits.keyword([hdu], "OBJECT") == "PARTIAL" or hdu.header.get("GRAIN") == 1
    return hdu.columns[0].name.upper() == "PIXEL" or (could_be and is_stated)


def _could_number_pixels(hdu: Any) -> bool:
    """Some writers store the numbers as floats."""
    first = np.asarray(hdu.data.field(0)[:_SAMPLE]).ravel()
    if first.dtype.kind != "f":
        return first.dtype.kind in "iu"
    return bool((first == first.round()).all()) and np.unique(first).size == first.size


def columns(hdu: Any) -> list[Column]:
    stored = list(hdu.columns)[_is_partial(hdu) :]
    if _is_partial(hdu) and not (stored and _could_number_pixels(hdu)):
        raise ValueError(
            "it is marked as a partial sky, by INDXSCHM = EXPLICIT or a column PIXEL, but has the "
            f"columns {hdu.columns.names}; expected pixel numbers and then maps. If it has a "
            "value for every pixel in turn, set INDXSCHM to IMPLICIT."
        )
    found = [described(hdu, i, c.name, c.unit, len(stored) == 1) for i, c in enumerate(stored)]
    if len(found) > 1 and not any(column.is_odd for column in found):
        unknown = [
            c for c in found if could_be_u(c) and not c.name.upper().startswith(tuple("ITQ"))
        ]
        if len(found) == 3 and found[2] in unknown:
            found[2].is_odd = True
        else:
            for column in unknown:
                column.is_odd = None
    return found


def _stored_pixels(hdu: Any) -> int:
    return hdu.header["NAXIS2"] * math.prod(hdu.columns.dtype[0].shape)


def _nside(hdus: Any, hdu: Any) -> int:
    if (stated := _fits.keyword([hdu, hdus[0]], "NSIDE").removesuffix(".0")).isdecimal():
        return int(stated)
    nside = math.isqrt(_stored_pixels(hdu) // 12)
    if stated or _is_partial(hdu) or 12 * nside**2 != _stored_pixels(hdu):
        raise ValueError(f"NSIDE is {stated or None}; expected an integer. Add it to the header.")
    return nside


def grid(hdus: Any, hdu: Any, whole_rings: bool | None) -> grids.RingGrid:
    """The whole sky, even for a file of part of it."""
    if (pixels := _fits.keyword([hdu], "PIXTYPE")) not in ("", "HEALPIX"):
        raise ValueError(f"PIXTYPE is {pixels!r}; expected HEALPIX.")
    return grids.healpix(_nside(hdus, hdu))


def _ring_places(hdus: Any, hdu: Any) -> np.ndarray | slice:
    """Where each stored value belongs in RING order."""
    ordering, nside = _fits.keyword([hdu, hdus[0]], "ORDERING") or "MISSING", _nside(hdus, hdu)
    if ordering not in ("RING", "NEST", "NESTED"):
        raise ValueError(f"ORDERING is {ordering}; expected RING or NESTED. Add it to the header.")
    if ordering != "RING" and nside & (nside - 1):
        raise ValueError(f"NSIDE is {nside}; expected a power of 2 for NESTED pixels.")
    npix, size = 12 * nside**2, _stored_pixels(hdu)
    if _is_partial(hdu):
        pixels = hdu.data.field(0).ravel().astype(np.int64)
        ordered = np.sort(pixels, kind="stable")  # in linear time, as they are mostly in order
        if ((pixels < 0) | (pixels >= npix)).any() or not np.diff(ordered).all():
            raise ValueError(f"its pixel numbers repeat, or lie outside 0 to {npix - 1}.")
    else:
        first = 0 if size == npix else hdu.header.get("FIRSTPIX")
        is_range = isinstance(first, int) and 0 <= first <= npix - size
        if size != npix and not (
            is_range
            and hdu.header.get("LASTPIX") == first + size - 1
            and (_fits.keyword([hdu], "OBJECT") == "PARTIAL")
        ):
            raise ValueError(f"it holds {size} pixels; expected {npix} for NSIDE {nside}.")
        if ordering == "RING":
            return slice(first, first + size)
        pixels = np.arange(first, first + size)
    return pixels if ordering == "RING" else require("healpy").nest2ring(nside, pixels)


def reader(
    hdus: Any, hdu: Any, whole_rings: bool | None
) -> Callable[[Column, float, float, np.ndarray], None]:
    """A function that sets a column's pixels in a map, with a factor and a fill."""
    places = _ring_places(hdus, hdu)

    def read(column: Column, factor: float, fill: float, row: np.ndarray) -> None:
        stored = np.asarray(hdu.data.field(column.index + _is_partial(hdu))).ravel()
        if stored.dtype.kind not in "biuf" or stored.size != _stored_pixels(hdu):
            raise ValueError(f"{column.name} is not a number for each pixel. Pick other columns.")
        blank = hdu.header.get("BAD_DATA")
        for part in _fits.blocks(stored):
            values = _fits.converted(stored[part], factor, fill, blank)
            if isinstance(places, slice):
                row[places][part] = values
            else:
                row[places[part]] = values

    return read


def pixels_of(part: grids.RingGrid) -> tuple[int, np.ndarray | None] | None:
    """If it is HEALPix, or a band or patch of it: the nside, and a part's pixel numbers."""
    area = part.weights[0]
    if not 0 < (nside := round(math.sqrt(np.pi / 3 / area)) if area > 1e-12 else 0) <= 32768:
        return None
    whole = grids.healpix(nside)
    if part == whole:
        return nside, None
    found = arcs.located(part, whole, 1e-6)
    if found is None or (part.weights != whole.weights[0]).any() or (np.diff(found[0]) <= 0).any():
        return None
    return nside, arcs.indices(whole, *found, part.nphi)


def hdus_of(rows: np.ndarray, nside: int, pixels: np.ndarray | None, unit: str | None) -> list[Any]:
    if pixels is not None and (np.diff(pixels) < 0).any():  # a patch across longitude 0
        order = np.argsort(pixels, kind="stable")
        rows, pixels = rows[:, order], pixels[order]
    fits, npix = require("astropy.io.fits"), 12 * nside**2
    names = _STOKES_NAMES.get(len(rows)) or [f"COLUMN_{i + 1}" for i in range(len(rows))]
    form = "E" if rows.dtype == np.float32 else "D"
    stored = [fits.Column(name, form, unit, array=r) for name, r in zip(names, rows, strict=True)]
    extent = {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": npix - 1}
    if pixels is not None and pixels.size < npix:
        stored.insert(0, fits.Column("PIXEL", "J" if npix < 2**31 else "K", array=pixels))
        extent = {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL", "GRAIN": 1, "OBS_NPIX": pixels.size}
    table = fits.BinTableHDU.from_columns(stored)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, POLCCONV="COSMO")
    table.header.update(**extent, BAD_DATA=UNSEEN)
    return [fits.PrimaryHDU(), table]
