"""Files that may be compressed, as streams that inflate only as far as they are read."""

import contextlib
import zipfile
from collections.abc import Iterator
from typing import Any

FAULTS = (OSError,)


def _only_member(stream: Any) -> Any:
    archive = zipfile.ZipFile(stream)
    names = [x for x in archive.namelist() if not (x.endswith("/") or x.startswith("__MACOSX/"))]
    if len(names) != 1:
        raise OSError(f"the archive holds {len(names)} files; expected one")
    return archive.open(names[0])


@contextlib.contextmanager
def inflating(stream: Any) -> Iterator[Any]:
    """It gives `stream` itself if that is not compressed. Damage is an `OSError`."""
    from xopen import xopen

    try:
        is_archive = stream.peek(4).startswith(b"PK\3\4")
        with _only_member(stream) if is_archive else xopen(stream, "rb", threads=0) as inflated:
            yield inflated
    except ValueError:
        raise
    except Exception as error:  # each codec has classes of its own
        raise OSError(str(error)) from error
