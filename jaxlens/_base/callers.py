"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning]) -> None:
    """Python then shows it once, however many of our functions meet the input."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxlens":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
