"""Errors and warnings, each as one line."""

import re
import sys
from argparse import Namespace
from typing import Any

NOT_CONVERGED = 3  # the exit code


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def say(kind: str, message: Any, options: Namespace) -> None:
    """Where the library names an argument such as max_steps, its flag follows the message."""
    line = " ".join(str(message).split())
    words = dict.fromkeys(re.findall(r"(?<![\w/.-])[a-z]+(?:_[a-z]+)+(?![\w/-]|\.\w)", line))
    flags = [flag(word) for word in words if word in vars(options)]
    pointer = f" See {', '.join(flags)}." if flags else ""
    print(f"jaxlens: {kind}: {line}{pointer}", file=sys.stderr)
