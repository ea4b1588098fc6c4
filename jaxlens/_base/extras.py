"""Optional dependencies, which are imported when they are first used."""

import importlib
from typing import Any

_EXTRA_OF = {"astropy": "io", "healpy": "io", "matplotlib": "plot", "pixell": "car"}
_EXTRA_OF |= {"cobaya": "cobaya", "sacc": "sacc"}


def require(module: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        extra = _EXTRA_OF[package]
        raise ModuleNotFoundError(
            f"This needs {package}, from the extra jaxlens[{extra}]. Run `pip install {package}`, "
            f"or `pip install '.[{extra}]'` in a clone of jaxlens.",
            name=package,
        ) from None
    return importlib.import_module(module)
