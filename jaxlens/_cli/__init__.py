"""The `jaxlens` command and its exit codes."""

import gc
import sys
from collections.abc import Sequence

import jax

from jaxlens._bandpowers.runs import NotConvergedError
from jaxlens._cli.compiled import jax_setting, keeping_programs
from jaxlens._cli.mistakes import NOT_CONVERGED, say
from jaxlens._cli.settings_file import options_of
from jaxlens._consistency.errors import DataMismatchError
from jaxlens.io._terms import as_flags

_MISTAKE, _INTERRUPTED = 1, 130
_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def as_process() -> int:
    gc.freeze()  # or each collection scans JAX's modules, for a second in all
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    options = options_of(sys.argv[1:] if arguments is None else list(arguments))
    with (
        jax_setting("jax_enable_x64", True),
        keeping_programs(lambda message: say("warning", message, options)),
        as_flags(),
    ):
        try:
            return options.run(options) or 0
        except DataMismatchError as error:
            masking = " Pass --mask-sources to mask every such source." * (error.mask is not None)
            say(
                "error",
                f"{error.cause}{masking} To go on regardless, pass --no-check-data.",
                options,
            )
            return _MISTAKE
        except NotConvergedError as error:
            say("error", error, options)
            return NOT_CONVERGED
        except (*_EXPECTED, jax.errors.JaxRuntimeError) as error:
            say(
                "error", str(error) or "Out of memory. Lower lmax or the number of pixels.", options
            )
            return _MISTAKE
        except KeyboardInterrupt:
            say("error", "Interrupted.", options)
            return _INTERRUPTED
