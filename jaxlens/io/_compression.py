"""Files that may be compressed, as streams that inflate only as far as they are read."""

import bz2
import contextlib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextlib.contextmanager
def _only_member(stream: Any) -> Iterator[Any]:
    with zipfile.ZipFile(stream) as archive:
        if len(names := archive.namelist()) != 1:
            raise zipfile.BadZipFile(f"The archive holds {len(names)} files.")
        with archive.open(names[0]) as member:
            yield member


_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"PK\3\4": _only_member,
}


def inflating(stream: Any) -> contextlib.AbstractContextManager[Any]:
    """It gives `stream` itself if that is not compressed."""
    start = stream.peek(8)
    openers = (opener for magic, opener in _OPENERS.items() if start.startswith(magic))
    return next(openers, contextlib.nullcontext)(stream)
