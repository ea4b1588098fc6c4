"""Whether a file's maps hold their pixel window, which no standard card says."""

from typing import Any

import numpy as np

from jaxlens.io._terms import argument

_KEY = "PIXWIN"


def checked(pixel_window: Any) -> bool | None:
    if not isinstance(pixel_window, bool | np.bool_ | None):
        raise TypeError(f"pixel_window is {pixel_window!r}; expected True, False or None.")
    return None if pixel_window is None else bool(pixel_window)


def cards(pixel_window: Any, is_healpix: bool) -> dict[str, tuple[bool, str]]:
    if (holds := checked(pixel_window)) is None:
        return {}
    return {_KEY: (holds, f"whether the maps hold the {'HEALPix ' * is_healpix}pixel window")}


def stated(hdus: list[Any]) -> bool | None:
    """Other programs may use the name for something else, such as a file's, which says nothing."""
    values = {value for hdu in hdus if isinstance(value := hdu.header.get(_KEY), bool)}
    if len(values) > 1:
        raise ValueError(f"{_KEY} is true in one header and false in another. Mend one of them.")
    return next(iter(values), None)


def settled(asked: bool | None, hdus: list[Any]) -> bool | None:
    """False stands against the file, since the window may be in the beam."""
    found = stated(hdus)
    if asked and found is False:
        raise ValueError(
            f"its maps hold no pixel window, as {_KEY} says. Leave out {argument('pixel_window')}."
        )
    return found if asked is None else asked
