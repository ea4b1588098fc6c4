"""What all our FITS files share: opening them, their version, keywords and missing pixels."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlens._base import atomic
from jaxlens._base.extras import require
from jaxlens._operations.fields import is_unseen
from jaxlens.io import _compression
from jaxlens.io._fits_sizes import checked_source
from jaxlens.io._limits import TooLargeError

_VERSION_KEY, _VERSION = "JLFORMAT", 1
_BLOCK_VALUES = 2**16
_UNWRITABLE = (".zip", ".Z")  # astropy only reads them


def _check_columns(table: Any) -> None:
    """For what astropy would meet only when a column is read."""
    if table.columns.dtype.itemsize > 8 * table.header["NAXIS1"]:
        raise ValueError("The columns claim more than a row holds.")
    scalings = (*table.header["TSCAL*"].values(), *table.header["TZERO*"].values())
    if not all(isinstance(x, int | float | None) or x == "" for x in scalings):
        raise ValueError("A column's scaling is no number.")


def _load(stream: Any, needs_data: bool) -> Any:
    fits = require("astropy.io.fits")
    with _compression.inflating(stream) as inflated, warnings.catch_warnings():
        warnings.filterwarnings("error", "Error validating header")
        warnings.filterwarnings("ignore", "File may have been truncated|Unexpected extra padding")
        source = checked_source(inflated, inflated is not stream, needs_data)
        with fits.open(source, memmap=False, lazy_load_hdus=False) as hdus:
            for hdu in hdus:
                if is_table(hdu):
                    _check_columns(hdu)
                if needs_data:
                    _ = hdu.data
    return hdus


@contextlib.contextmanager
def naming(path: Any) -> Iterator[None]:
    """A ValueError in the block gets the file's name in front."""
    try:
        yield
    except (ValueError, require("astropy.io.fits").VerifyError) as error:
        raise ValueError(f"{path}: {error}") from None


@contextlib.contextmanager
def opened(path: Any, *, needs_data: bool = True) -> Iterator[Any]:
    """The file's HDUs. A fault of the file, also one that is found in the block, names the file."""
    require("astropy.io.fits")
    with (file := atomic.checked_path(path)).open("rb") as stream:
        try:
            hdus = _load(stream, needs_data)
        except TooLargeError as error:
            raise ValueError(f"{file}: {error}") from None
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # astropy has no one class for a damaged file
            raise ValueError(f"{file} is damaged, cut short, or not a FITS file.") from error
    with naming(file):
        if (version := hdus[0].header.get(_VERSION_KEY, _VERSION)) != _VERSION:
            raise ValueError(f"it has format version {version}. Upgrade jaxlens.")
        yield hdus


def checked_output(path: Any, overwrite: bool, name: str = "path") -> Path:
    """Refuses what `write` could not write, so that a command can ask before its work."""
    target = atomic.checked_output(path, overwrite, name)
    if target.suffix in _UNWRITABLE:
        raise ValueError(
            f"{name} is {target}; expected a name that does not end in {target.suffix}, a form "
            "that can only be read. For a compressed file, end it in .gz."
        )
    return target


def write(path: Any, hdus: list[Any], overwrite: bool) -> None:
    hdus[0].header[_VERSION_KEY] = _VERSION, "version of the jaxlens file format"
    with atomic.replacing(checked_output(path, overwrite), overwrite) as partial:
        require("astropy.io.fits").HDUList(hdus).writeto(partial)


def selected(hdus: Any, hdu: int | str | None) -> list[Any]:
    """That HDU, or all of them."""
    try:
        return list(hdus) if hdu is None else [hdus[hdu]]
    except (IndexError, KeyError):
        raise ValueError(f"hdu is {hdu!r}; expected one of its {len(hdus)} HDUs.") from None


def is_table(hdu: Any) -> bool:
    return hasattr(hdu, "columns") and not hdu.is_image


def keyword(hdus: list[Any], *keys: str) -> str:
    """The first value that these HDUs give to one of the keys, in capitals, or else ""."""
    values = (hdu.header.get(key) for hdu in hdus for key in keys)
    texts = (str(value).strip().upper() for value in values if value is not None)
    return next((text for text in texts if text not in ("", "UNKNOWN", "NONE")), "")


def is_true(text: str) -> bool:
    """Logical values are also written as strings, such as 'T' or '.true.'."""
    return text.lstrip(".").startswith("T")


def precision() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def blocks(stored: np.ndarray) -> Iterator[slice]:
    """Of the first axis, so that converting needs no second copy of a whole map."""
    step = max(_BLOCK_VALUES * len(stored) // max(stored.size, 1), 1)
    return (slice(start, start + step) for start in range(0, len(stored), step))


def converted(stored: np.ndarray, factor: float, fill: float, blank: Any = None) -> np.ndarray:
    """Scaled and in the working precision, with `fill` in the missing pixels."""
    missing = is_unseen(stored) | np.isnan(stored)
    if isinstance(blank, int | float):
        missing |= stored == blank
    values = np.zeros(stored.shape, precision())
    np.copyto(values, stored, "unsafe", ~missing)
    values *= factor
    values[missing] = fill
    return values
