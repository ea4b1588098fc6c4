"""The coordinate frame that a file states. Nothing here rotates."""

import os
import re
from typing import Any, NamedTuple

from jaxlens.io import _fits


class _Spelling(NamedTuple):
    letter: str  # HEALPix's COORDSYS
    axes: tuple[str, str]  # an image's CTYPEs, before the projection
    pattern: str


FRAMES = {
    "equatorial": _Spelling("C", ("RA--", "DEC-"), r"C|Q|CEL.*|EQ.*|ICRS|FK5|J2000|RA-.*"),
    "galactic": _Spelling("G", ("GLON", "GLAT"), r"G|GAL.*|GLON.*"),
    "ecliptic": _Spelling("E", ("ELON", "ELAT"), r"E|ECL.*|ELON.*"),
}


def named(text: str) -> str | None:
    return next((name for name, one in FRAMES.items() if re.fullmatch(one.pattern, text)), None)


def stated(hdus: Any, hdu: Any) -> str | None:
    # COORDSYS comes before the axes, which pixell calls RA and DEC whatever they are.
    return named(_fits.keyword([hdu, hdus[0]], "COORDSYS", "COORDREF", "SKYCOORD", "CTYPE1"))


def read_frame(path: str | os.PathLike[str]) -> str | None:
    """The frame of a FITS file's maps or coefficients: "equatorial", "galactic" or "ecliptic".

    It is None if the file states none of those. `write_map` and `write_alm` take it as `frame`.
    """
    with _fits.opened(path, needs_data=False) as hdus:
        return next(filter(None, (stated(hdus, hdu) for hdu in hdus)), None)


def common(frames: dict[Any, str | None]) -> str | None:
    """That of all the files that state one."""
    files = {frame: path for path, frame in reversed(frames.items()) if frame}
    if len(files) > 1:
        found = " and ".join(f"{path} is {frame}" for frame, path in reversed(files.items()))
        raise ValueError(
            f"{found}; expected one frame. Rotate one of them, or mend its COORDSYS if that is "
            "wrong."
        )
    return next(iter(files), None)


def cards(frame: Any) -> dict[str, str]:
    if frame is None:
        return {}
    if not isinstance(frame, str) or frame not in FRAMES:
        raise ValueError(f"frame is {frame!r}; expected {', '.join(map(repr, FRAMES))} or None.")
    return {"COORDSYS": FRAMES[frame].letter}
