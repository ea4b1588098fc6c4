"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def checked_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {path!r}; expected a path.")
    return Path(path).expanduser()


def checked_output(path: Any, overwrite: bool, name: str = "path") -> Path:
    target = checked_path(path, name).resolve()
    is_special = target.exists() and not target.is_file()
    if is_special or not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(
            f"{name} is {target}; expected a file in a folder that exists and is writable."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")
    return target


def _partial_prefix(target: Path) -> str:
    return f".{target.name}.partial-"


def remove_partial_files(target: Path) -> None:
    """Those of writers that were killed."""
    for entry in target.parent.iterdir():
        if entry.name.startswith(_partial_prefix(target)):
            entry.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(target: Path, overwrite: bool) -> Iterator[Path]:
    """A new path to write, which then becomes `target`. It has the same suffix, such as .gz."""
    partial = target.with_name(f"{_partial_prefix(target)}{secrets.token_hex(6)}{target.suffix}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        checked_output(target, overwrite)  # another process may have made it meanwhile
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
