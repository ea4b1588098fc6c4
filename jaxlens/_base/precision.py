"""Double precision for work of our own, whatever the user's setting."""

import contextlib
from typing import Any

import jax
import jax.experimental


def double_precision() -> contextlib.AbstractContextManager[Any]:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)
