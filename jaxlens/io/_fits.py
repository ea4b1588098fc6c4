"""What all our FITS files share: opening them, their version, units and missing pixels."""

import contextlib
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlens._base import atomic
from jaxlens._base.extras import require
from jaxlens._operations.fields import is_unseen

_VERSION_KEY, _VERSION = "JLFORMAT", 1
_MICROKELVIN = {"k": 1e6, "mk": 1e3, "uk": 1.0, "muk": 1.0, "microk": 1.0, "nk": 1e-3}
_TEMPERATURE = re.compile(r"(k|mk|uk|muk|microk|nk)(?:elvin)?(?:cmb|thermo(?:dynamic)?)?(-?\d)?")
_PLAIN = {"", "unknown", "none", "n/a", "1", "dimensionless", "unitless", "counts", "hits", "rad2"}


@contextlib.contextmanager
def opened(path: Any) -> Iterator[Any]:
    """The file's HDUs. A fault of the file, also one that is found in the block, names the file."""
    fits, file = require("astropy.io.fits"), atomic.checked_path(path)
    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        try:
            is_zipped = stream.peek(2).startswith(b"\x1f\x8b")  # astropy would not verify it
            source: Any = io.BytesIO(gzip.decompress(stream.read())) if is_zipped else stream
            with fits.open(source, memmap=False, lazy_load_hdus=False) as hdus:
                for hdu in hdus:
                    _ = hdu.data  # a short file shows only when its data are read
        except (OSError, EOFError, TypeError, ValueError, Warning, zlib.error) as error:
            raise ValueError(f"{file} is damaged, cut short, or not a FITS file.") from error
    try:
        if (version := hdus[0].header.get(_VERSION_KEY, _VERSION)) != _VERSION:
            raise ValueError(f"it has format version {version}. Upgrade jaxlens.")
        yield hdus
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def write(path: Any, hdus: list[Any], overwrite: bool) -> None:
    hdus[0].header[_VERSION_KEY] = _VERSION, "version of the jaxlens file format"
    with atomic.replacing(atomic.checked_output(path, overwrite), overwrite) as partial:
        require("astropy.io.fits").HDUList(hdus).writeto(partial)


def precision() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_plain(unit: Any) -> bool:
    return _bare(str(unit or "")) in _PLAIN


def temperature(unit: str) -> tuple[float, int] | None:
    """Its size in uK and its power, for a unit such as "K_CMB" or "(mK, thermodynamic)^2"."""
    match = _TEMPERATURE.fullmatch(_bare(unit))
    return None if match is None else (_MICROKELVIN[match[1]], int(match[2] or 1))


def _bare(unit: str) -> str:
    return re.sub(r"[\s_,()^*\[\]{}$\\]", "", re.sub("[\u00b5\u03bc]", "u", unit)).lower()


def unit_factor(stored: Any, wanted: str | None) -> float:
    if wanted is None:
        return 1.0
    target = temperature(wanted) if isinstance(wanted, str) else None
    if target is None or target[1] != 1:
        raise ValueError(f"unit is {wanted!r}; expected 'uK', 'mK', 'K' or None.")
    if is_plain(stored):
        return 1.0
    if (source := temperature(str(stored))) is None:
        raise ValueError(
            f"its unit {stored!r} is not a CMB temperature. Pass unit=None for the stored "
            "numbers, and convert them yourself."
        )
    return (source[0] / target[0]) ** source[1]


def checked_unit(unit: Any) -> str:
    if unit is not None and not (isinstance(unit, str) and unit.isascii()):
        raise ValueError(f"unit is {unit!r}; expected ASCII text such as 'uK', or None.")
    return unit or ""


def is_squared(unit: Any) -> bool:
    found = temperature(str(unit or ""))
    return found is not None and found[1] % 2 == 0


def is_iau(hdus: Any, hdu: Any) -> bool | None:
    """Whether U has the IAU's sign, which is opposite to ours and HEALPix's. None if not stated."""
    found = (h.header.get(key) for h in (hdu, hdus[0]) for key in ("POLCCONV", "POLCONV"))
    if not (convention := str(next(filter(None, found), "")).strip().upper()):
        return None
    if convention not in ("IAU", "COSMO", "HEALPIX"):
        raise ValueError(f"POLCCONV is {convention!r}; expected 'COSMO' or 'IAU'.")
    return convention == "IAU"


def converted(stored: np.ndarray, factor: float, fill: float, blank: Any = None) -> np.ndarray:
    """Scaled and in the working precision, with `fill` in the missing pixels."""
    missing = is_unseen(stored) | np.isnan(stored)
    if isinstance(blank, int | float):
        missing |= stored == blank
    values = np.where(missing, 0, stored).astype(precision())
    values *= factor
    values[missing] = fill
    return values
