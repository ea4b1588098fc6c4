"""How much memory a file may ask for. A few bytes of header can claim terabytes."""

import math
import os
import resource

import proclimits

_VARIABLE = "JAXLENS_READ_LIMIT_GB"


class TooLargeError(ValueError):
    pass


def _limit() -> float:
    if text := os.environ.get(_VARIABLE):
        try:
            if (gigabytes := float(text)) > 0:
                return 1e9 * gigabytes
        except ValueError:
            pass
        raise TooLargeError(f"{_VARIABLE} is {text!r}; expected a number above 0.")
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    group = proclimits.get_memory_budget()  # of a container or a batch job
    memory = min(installed, math.inf if group is None else group.limit)
    # Half, because the stored numbers and the result are in memory together.
    return min(memory, math.inf if allowed == resource.RLIM_INFINITY else allowed) / 2


def check_size(size: int, what: str) -> None:
    if size > (limit := _limit()):
        raise TooLargeError(
            f"{what} would take {min(size, 10**300) / 1e9:.3g} GB; expected at most "
            f"{limit / 1e9:.3g} GB. If the file is sound and the memory is there, raise the "
            f"environment variable {_VARIABLE}."
        )
