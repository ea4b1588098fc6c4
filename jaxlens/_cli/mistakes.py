"""Errors and warnings, each as one line in the command line's terms."""

import contextlib
import re
import sys
from collections.abc import Iterator
from typing import Any

# The library's advice, as it applies on the command line.
_ADVICE = {
    "overwrite=True": "--overwrite",
    "scaling='plain'": "--spectra-scaling plain",
    "scaling=": "--spectra-scaling",
    "columns=": "--spectra-columns",
    "skip one with None": "skip one with -",
    "max_steps": "--max-steps",
    "inverse_covariance_qu holds": "--inverse-covariance-qu holds",
    "Check inverse_variance, or noise.": "Check --inverse-variance, or --noise.",
    "Give the beam and any correlated_noise as far": "Raise --lmax-maps as far",
    "with lmin and lmax; check inverse_variance too": "with --lmin and --lmax; check the noise too",
    "Check noise, or for maps inverse_variance, correlated_noise and foreground.": (
        "Check --noise or --inverse-variance, --correlated-noise and --foreground."
    ),
    "Raise lmax_unlensed and lmax_potential": "Raise --lmax-unlensed and --lmax-potential",
    "use spectra_from_camb, or see": "see",
    " To read it anyway, pass allow_lensed=True.": "",
    " For maps use read_map.": "",
    " For coefficients use read_alm.": "",
}


def say(kind: str, message: Any) -> None:
    line = re.sub(r"\s+", " ", str(message))
    for in_python, here in _ADVICE.items():
        line = line.replace(in_python, here)
    print(f"jaxlens: {kind}: {line}", file=sys.stderr)


@contextlib.contextmanager
def blamed_on(flag: str) -> Iterator[None]:
    """A fault of a file that is read in the block gets its flag in front."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{flag}: {error}") from error
