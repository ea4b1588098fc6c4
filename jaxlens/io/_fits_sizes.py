"""A pass over a FITS file's headers, so that astropy meets no size that is false or too large."""

import io
import math
import re
from typing import Any

from jaxlens._base.extras import require
from jaxlens.io._limits import TooLargeError, check_size

_BLOCK, _CHUNK = 2880, 2**22
_LARGEST_HEADERS = 2**23  # bytes, of all together
_MOST_AXES = 999  # and columns, by the standard
_END = re.compile(rb"(?:.{80})*?END {5}", re.DOTALL)


def _count(header: Any, key: str, default: int | None = None, most: float = math.inf) -> int:
    if not isinstance(value := header.get(key, default), int) or not 0 <= value <= most:
        raise ValueError(f"{key} is {value!r}.")
    return value


def _data_size(header: Any, prefix: str = "") -> int:
    """In bytes. With the prefix Z, that of the image in a table of compressed tiles."""
    axes = range(_count(header, f"{prefix}NAXIS", most=_MOST_AXES))
    values = math.prod(_count(header, f"{prefix}NAXIS{axis + 1}") for axis in axes) if axes else 0
    if not prefix:
        values = _count(header, "GCOUNT", 1) * (values + _count(header, "PCOUNT", 0))
    return values * abs(int(header[f"{prefix}BITPIX"])) // 8


def _header(stream: Any, first: bytes, room: int) -> bytes:
    blocks = [first]
    while not _END.match(blocks[-1]):
        if len(blocks[-1]) < _BLOCK:
            raise EOFError
        if len(blocks) * _BLOCK > room:
            break
        blocks.append(stream.read(_BLOCK))
    if len(blocks) * _BLOCK > room:
        raise TooLargeError(f"its headers pass the limit of {_LARGEST_HEADERS >> 20} MiB.")
    return b"".join(blocks)


def _advance(stream: Any, size: int, copy: io.BytesIO | None) -> int:
    """Over `size` bytes, or as many as there are, which is the result."""
    if copy is None:
        start = stream.tell()
        return stream.seek(min(start + size, stream.seek(0, io.SEEK_END))) - start
    done = 0
    while done < size and (chunk := stream.read(min(size - done, _CHUNK))):
        done += copy.write(chunk)
    return done


def checked_source(stream: Any, is_compressed: bool, needs_data: bool) -> Any:
    """What astropy can open: the stream, or its inflated bytes, which astropy would not verify."""
    fits, copy = require("astropy.io.fits"), io.BytesIO() if is_compressed else None
    total, room, start = 0, _LARGEST_HEADERS, b"SIMPLE"
    while (block := stream.read(_BLOCK)).startswith(start):
        text = _header(stream, block, room)
        header, room, start = fits.Header.fromstring(text), room - len(text), b"XTENSION"
        _count(header, "TFIELDS", 0, _MOST_AXES)
        size = _data_size(header)
        total += size + (_data_size(header, "Z") if header.get("ZIMAGE") else 0)
        if needs_data or is_compressed:
            check_size(total, "the data that its headers claim")
        if copy is not None:
            copy.write(text)
        if _advance(stream, size + -size % _BLOCK, copy) < size and needs_data:
            raise EOFError
    rest = block + stream.read(_CHUNK)
    if start == b"SIMPLE" or len(rest) > _CHUNK or rest.strip(b"\0"):
        raise ValueError("Where a header should start, there is none.")
    source = stream if copy is None else copy
    source.seek(0)
    return source
