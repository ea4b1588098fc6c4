"""The `jaxlens` command: its exit codes, and one line for each mistake."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxlens._cli.arguments import parser

_MISTAKE, _INTERRUPTED = 1, 130
_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def _say(kind: str, message: Any) -> None:
    line = re.sub(r"\s+", " ", str(message)).replace("overwrite=True", "--overwrite")
    print(f"jaxlens: {kind}: {line}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return options.run(options) or 0
        except (*_EXPECTED, jax.errors.JaxRuntimeError) as error:
            _say("error", str(error) or "Out of memory. Lower lmax or the number of pixels.")
            return _MISTAKE
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return _INTERRUPTED
