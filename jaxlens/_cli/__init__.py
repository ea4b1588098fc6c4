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
# The library's advice, as it applies on the command line.
_ADVICE = {
    "overwrite=True": "--overwrite",
    "scaling='plain'": "--spectra-scaling plain",
    "scaling=": "--spectra-scaling",
    "columns=": "--spectra-columns",
    "skip one with None": "skip one with -",
    "max_steps": "--max-steps",
    "use spectra_from_camb, or see": "see",
    " To read it anyway, pass allow_lensed=True.": "",
    " For maps use read_map.": "",
    " For coefficients use read_alm.": "",
}


def _say(kind: str, message: Any) -> None:
    line = re.sub(r"\s+", " ", str(message))
    for in_python, here in _ADVICE.items():
        line = line.replace(in_python, here)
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
