"""Calls from programs that know nothing of JAX, and so expect double precision."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental

from jaxlens._base import checks
from jaxlens._native import call_threads


@contextlib.contextmanager
def as_numpy_would(nthreads: int) -> Iterator[None]:
    """Double precision, the CPU, and this many threads if positive: for this block alone."""
    count = checks.integer(nthreads, "nthreads", -1, 4096)
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    before = call_threads.set(count if count > 0 else None)
    try:
        with home.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            yield
    finally:
        call_threads.reset(before)
