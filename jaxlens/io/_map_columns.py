"""What a table's column or an image's plane holds, going by its name and its header."""

import dataclasses
import re
from typing import Any, NamedTuple

from jaxlens.io import _fits, _units

# In the order of trial: an inverse variance is no variance.
_QUANTITIES = {
    "mask": r"MASK(?!ED)",
    "weight": r"(INV(ERSE)?\W?_?(VAR|COV)[A-Z]*|(?<![A-Z])IVAR|WEIGHTS?|WGT|N_?INV)(?!ED)",
    "variance": r"(COV|COVAR|VAR)(IANCE)?(?![A-Z])",
    "error": r"(SIGMA|STD(DEV)?|S?ERR(OR)?|RMS)(?![A-Z])",
    "hits": r"(N?HITS?|N?_?OBS|COUNTS?)(?![A-Z])",
    "beam": r"BEAM",
}
_POLARIZATION = r"POL(?!E)[A-Z]*"
_STOKES = re.compile(r"[TIQU]{1,2}|[PVE]")
_TEMPERATURE = ("TEMP", "TEMPERATURE", "INT", "INTENSITY")
_PLACEHOLDER = re.compile(r"(COL|COLUMN|FIELD|UNKNOWN|MAP|SIGNAL|DATA|VALUE|[A-Z])?[ _]?\d{0,2}")


class Meaning(NamedTuple):
    quantity: str | None = None  # a key of _QUANTITIES, or None for the sky itself
    stokes: str | None = None  # T, Q, U, P for both of those, or a matrix's entry such as QU
    is_qualified: bool = False  # by further words, as in I_STOKES_INP


def meaning_of(name: str) -> Meaning:
    text = name.upper()
    quantity = next((key for key, pattern in _QUANTITIES.items() if re.search(pattern, text)), None)
    if quantity:
        text = re.sub(_QUANTITIES[quantity], "_", text)
    words = re.findall(r"[A-Z]+|\d+", re.sub(f"STOKES|MAP|SIGNAL|{_POLARIZATION}", "_", text))
    words = ["T" if word in _TEMPERATURE else word for word in words]
    found = [word.replace("I", "T") for word in words if _STOKES.fullmatch(word)]
    if not found:
        return Meaning(quantity, "P" if re.search(_POLARIZATION, text) else None, bool(words))
    return Meaning(quantity, "".join(sorted(found[0], key="TQUPVE".index)), len(words) > 1)


def is_placeholder(name: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(name.upper()))


@dataclasses.dataclass(eq=False)
class Column:
    hdu: Any
    index: int  # among the maps of its HDU
    name: str
    unit: Any
    meaning: Meaning
    # Whether the IAU's convention gives it the other sign than ours. None if that is not known.
    is_odd: bool | None

    @property
    def has_any_maps_name(self) -> bool:
        """healpy calls any lone column T."""
        return self.name.upper() in ("T", "TEMPERATURE", "I", "I_STOKES")


def _unit(header: Any, own: Any) -> Any:
    if own := own or header.get("BUNIT"):
        return own
    loose = header.get("TUNIT") or header.get("UNITS")  # in no standard, but spt3g writes them
    return loose if "MAPTYPE" in header or _units.power_of(loose) else None


def described(hdu: Any, index: int, name: str, unit: Any, is_alone: bool) -> Column:
    """What its own name leaves open is taken from its HDU's name and keywords."""
    own, whole = meaning_of(name), meaning_of(_fits.keyword([hdu], "POLTYPE", "EXTNAME"))
    unit, quantity, stokes = _unit(hdu.header, unit), own.quantity, own.stokes
    is_open = stokes is None and (quantity is not None or is_placeholder(name))
    # healpy calls any lone column T, so that name yields to the extension's.
    if is_open or (is_alone and stokes == "T"):
        quantity = quantity or whole.quantity
        if whole.stokes in ("T", "Q", "U"):
            stokes = whole.stokes
    if _units.power_of(unit) == -2 or "WTYPE" in hdu.header:  # spt3g's
        quantity = "weight"
    if len(stokes or "") == 2:
        is_odd = stokes in ("TU", "QU") and quantity in (None, "weight", "variance")
    else:
        is_odd = stokes == "U" and quantity is None and not _units.is_squared(unit)
    return Column(hdu, index, name, unit, Meaning(quantity, stokes, own.is_qualified), is_odd)


def could_be_u(column: Column) -> bool:
    return column.meaning[:2] == (None, None) and not _units.is_squared(column.unit)
