"""Advice in the caller's terms: keyword arguments in Python, and flags on the command line."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_flag_prefix: ContextVar[str | None] = ContextVar("flag_prefix", default=None)


@contextlib.contextmanager
def as_flags(prefix: str = "--") -> Iterator[None]:
    """In the block the argument `columns` is called --columns, or --beam-columns for "--beam-"."""
    token = _flag_prefix.set(prefix)
    try:
        yield
    finally:
        _flag_prefix.reset(token)


def argument(name: str, value: str | float | None = None) -> str:
    if (prefix := _flag_prefix.get()) is None:
        return f"{name}=" if value is None else f"{name}={value!r}"
    return f"{prefix}{name.replace('_', '-')} {value or ''}".rstrip()


def in_python(text: str, otherwise: str = "") -> str:
    return text if _flag_prefix.get() is None else otherwise


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """On the command line, a fault of the file that is read in the block gets its flag in front."""
    try:
        yield
    except (ValueError, OSError) as error:
        if _flag_prefix.get() is None:
            raise
        raise ValueError(f"{argument(name)}: {error}") from error
