"""Files that appear whole or not at all."""

import contextlib
import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# In bytes. With these, the name of a companion stays well below the usual limit of 255.
_LONGEST_NAME, _LONGEST_SUFFIX = 96, 16


def checked_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {path!r}; expected a path.")
    return Path(path).expanduser()


def checked_output(path: Any, overwrite: bool, name: str = "path") -> Path:
    """It writes a file next to it, since permissions alone do not tell whether that works."""
    target = Path(os.path.realpath(checked_path(path, name)))
    try:
        _check_replaceable(target)
        with _partial(target) as trial:
            trial.write_bytes(b"\0")
    except OSError as error:
        raise ValueError(
            f"{name} is {target}; expected a file in a folder that exists and is writable "
            f"({reason(error)})."
        ) from error
    _check_overwrite(target, overwrite)
    return target


def _check_replaceable(target: Path) -> None:
    try:
        file = target.stat()  # also fails for a name that is too long
    except FileNotFoundError:
        return
    folder = target.parent.stat()
    if not stat.S_ISREG(file.st_mode):
        raise OSError("It is not a regular file")
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, file.st_uid, folder.st_uid):
        raise OSError("Only its owner may replace it")


def _check_overwrite(target: Path, overwrite: bool) -> None:
    if not overwrite and target.exists():
        raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")


def reason(error: OSError) -> str:
    return error.strerror or str(error)


def companion(target: Path, ending: str) -> Path:
    """A hidden file that belongs to `target`, however long the name of that is."""
    name, encoded = target.name, os.fsencode(target.name)
    if len(encoded) > _LONGEST_NAME:
        name = f"{name[:16]}-{hashlib.sha256(encoded).hexdigest()[:16]}"
    return target.with_name(f".{name}.{ending}")


def remove_partial_files(target: Path) -> None:
    """Those of writers that were killed."""
    prefix = companion(target, "partial-").name
    with contextlib.suppress(OSError):
        for entry in target.parent.iterdir():
            if entry.name.startswith(prefix):
                entry.unlink(missing_ok=True)


@contextlib.contextmanager
def _partial(target: Path) -> Iterator[Path]:
    suffix = target.suffix if len(os.fsencode(target.suffix)) <= _LONGEST_SUFFIX else ""
    partial = companion(target, f"partial-{secrets.token_hex(6)}{suffix}")
    try:
        yield partial
    finally:
        with contextlib.suppress(OSError):  # or it would hide why the write failed
            partial.unlink()


@contextlib.contextmanager
def replacing(target: Path, overwrite: bool) -> Iterator[Path]:
    """A new path to write, which then becomes `target`. It has the same suffix, such as .gz."""
    with _partial(target) as partial:
        with _naming(target):
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
        _check_overwrite(target, overwrite)  # another process may have made it meanwhile
        with _naming(target):
            partial.replace(target)


@contextlib.contextmanager
def _naming(target: Path) -> Iterator[None]:
    """A failed write names no file, or the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise OSError(f"{target} could not be written: {error}") from error
        raise OSError(error.errno, error.strerror, str(target)) from error
