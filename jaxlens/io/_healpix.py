"""HEALPix maps in FITS tables."""

import re
from typing import Any

import numpy as np

from jaxlens import grids
from jaxlens._base.extras import require
from jaxlens._operations.fields import UNSEEN
from jaxlens.io import _fits

_STOKES_NAMES = {
    1: ["TEMPERATURE"],
    2: ["Q_POLARISATION", "U_POLARISATION"],
    3: ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"],
}
_U = re.compile(r"(^|[^A-Z])(STOKES)?U(POL|STOKES|MAP|[^A-Z]|$)")
_COVARIANCE_WITH_U = re.compile(r"(^|[^A-Z])([IQT]U|U[IQT])(COV|[^A-Z]|$)(?!MASK|HIT)")
_NOT_U = re.compile(r"^([ITQ]|UU)|VAR|COV|SIGMA|STD|ERR|RMS|WEIGHT|MASK|HIT|OBS")


def holds_map(hdu: Any) -> bool:
    is_table = hdu.header.get("XTENSION") in ("BINTABLE", "TABLE")
    return is_table and any(key in hdu.header for key in ("NSIDE", "ORDERING", "PIXTYPE"))


def _is_partial(hdu: Any) -> bool:
    scheme = str(hdu.header.get("INDXSCHM", "")).upper()
    return scheme == "EXPLICIT" or (not scheme and hdu.columns[0].name.upper() == "PIXEL")


def column_names(hdu: Any) -> list[str]:
    return hdu.columns.names[_is_partial(hdu) :]


def column_units(hdu: Any) -> list[Any]:
    return [column.unit or hdu.header.get("BUNIT") for column in hdu.columns][_is_partial(hdu) :]


def _odd_in_u(names: list[str], units: list[Any]) -> list[int]:
    upper = [name.upper() for name in names]
    unknown = [
        index
        for index, name in enumerate(upper)
        if not _NOT_U.search(name) and not _fits.is_squared(units[index])
    ]
    named = [
        index
        for index, name in enumerate(upper)
        if _COVARIANCE_WITH_U.search(name) or (index in unknown and _U.search(name))
    ]
    if named or len(names) == 1 or not unknown:
        return named
    if len(names) != 3 or 2 not in unknown:
        raise ValueError(
            f"POLCCONV is IAU, but none of the columns {names} is known to be U. Name it U_STOKES."
        )
    return [2]


def _ring_places(hdu: Any, nside: int) -> np.ndarray | slice:
    """Where each stored value belongs in RING order."""
    ordering, npix = str(hdu.header.get("ORDERING", "missing")).strip().upper(), 12 * nside**2
    if ordering not in ("RING", "NEST", "NESTED"):
        raise ValueError(f"ORDERING is {ordering}; expected RING or NESTED. Add it to the header.")
    if ordering != "RING" and nside & (nside - 1):
        raise ValueError(f"NSIDE is {nside}; expected a power of 2 for NESTED pixels.")
    first = hdu.data.field(0).ravel()
    if _is_partial(hdu):
        pixels = first.astype(np.int64)
        if ((pixels < 0) | (pixels >= npix)).any() or np.unique(pixels).size < pixels.size:
            raise ValueError(f"its pixel numbers repeat, or lie outside 0 to {npix - 1}.")
    elif first.size != npix:
        raise ValueError(f"it holds {first.size} pixels; expected {npix} for NSIDE {nside}.")
    elif ordering == "RING":
        return slice(None)
    else:
        pixels = np.arange(npix)
    return pixels if ordering == "RING" else require("healpy").nest2ring(nside, pixels)


def read(
    hdus: Any, hdu: Any, wanted: list[int], unit: str | None, fill: float
) -> tuple[np.ndarray, grids.RingGrid]:
    if str(hdu.header.get("PIXTYPE", "HEALPIX")).strip().upper() != "HEALPIX":
        raise ValueError(f"PIXTYPE is {hdu.header['PIXTYPE']!r}; expected HEALPIX.")
    if not isinstance(nside := hdu.header.get("NSIDE"), int):
        raise ValueError(f"NSIDE is {nside!r}; expected an integer. Add it to the header.")
    grid, places = grids.healpix(nside), _ring_places(hdu, nside)
    names, units = column_names(hdu), column_units(hdu)
    flipped = _odd_in_u(names, units) if _fits.is_iau(hdus, hdu) else []
    maps = np.full((len(wanted), grid.npix), fill, _fits.precision())
    for row, index in zip(maps, wanted, strict=True):
        stored = np.asarray(hdu.data.field(index + _is_partial(hdu))).ravel()
        if stored.dtype.kind not in "biuf" or stored.size != hdu.data.field(0).size:
            raise ValueError(f"{names[index]} is not a number for each pixel. Pick other columns.")
        factor = _fits.unit_factor(units[index], unit)
        factor *= -1 if index in flipped else 1
        row[places] = _fits.converted(stored, factor, fill, hdu.header.get("BAD_DATA"))
    return maps, grid


def hdus_of(rows: np.ndarray, nside: int, unit: str) -> list[Any]:
    fits, npix = require("astropy.io.fits"), rows.shape[-1]
    names = _STOKES_NAMES.get(len(rows)) or [f"COLUMN_{i + 1}" for i in range(len(rows))]
    form = "E" if rows.dtype == np.float32 else "D"
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, unit, array=row) for name, row in zip(names, rows, strict=True)]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, POLCCONV="COSMO")
    table.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=npix - 1)
    table.header["BAD_DATA"] = UNSEEN
    return [fits.PrimaryHDU(), table]
