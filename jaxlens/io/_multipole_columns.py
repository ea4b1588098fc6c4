"""What the columns of a table by multipole are called, and which field each belongs to."""

import re
import unicodedata
from collections.abc import Collection

from jaxlens.io._text_cells import cells, filled

MULTIPOLE_NAMES = ("l", "ell", "ells", "multipole", "multipoles", "multipole l", "multipole moment")
ERROR_NAME = re.compile(r"err|sig|unc|std|rms|delta|eig|percent|^d_?b|^mode|^\.+$")
_FIELDS = {
    "T": r"t|tt|i|int|intensity|temp|temperature",
    "E": r"e|ee|grad|gradient|electric",
    "B": r"b|bb|curl|magnetic",
    "P": r"p|pol|polari[sz]ation",
}
_SPECTRA = {name: name for name in ("tt", "ee", "bb", "te", "pp", "tp", "ep")}
_SPECTRA |= {"phiphi": "pp", "tphi": "tp", "ephi": "ep", "dd": "pp", "dt": "tp", "de": "ep"}
_SPECTRA |= {"et": "te", "pt": "tp", "pe": "ep"}
_SPECTRA |= {"temperature": "tt", "gradient": "ee", "curl": "bb", "g-t": "te"}  # HEALPix's
_LONGEST_HEADER, _MOST_HEADING_LINES = 2**14, 100


def field_of(name: str) -> str | None:
    """T, E, B, or P for both of those. None for a name with no field, or with two."""
    # A leading b, C, D or X is the symbol of the quantity, as in b_T, C_l^EE or bP.
    text = re.sub(r"^[bcdx](_?(l|ell)(?![a-z])|[_ ](?!mode)|(?=[tep]$))", " ", name.lower())
    words = re.findall(r"[a-z]+", text)
    found = {x for x, pattern in _FIELDS.items() for word in words if re.fullmatch(pattern, word)}
    is_cross = re.fullmatch(r"[gct]-[gct]", name.lower())  # healpy's names
    return found.pop() if len(found) == 1 and not is_cross else None


def spectrum_of(name: str) -> str | None:
    """The attribute of `Spectra` for a name such as TE, TxE, Dl_TE or C_l^TE."""
    bare = re.sub(r"^[cd](_?(ell|l)[_^ ]*|[_^])|[_ ][cd]_?(ell|l)$", "", name.lower())
    return _SPECTRA.get(re.sub(r"^([tebp])x([tebp])$", r"\1\2", bare))


def is_named(name: str) -> bool:
    return bool(field_of(name) or spectrum_of(name))


def header_readings(heading: list[str]) -> list[list[str]]:
    """The names that each line would give, last line first: with spaces in them, and without."""
    readings = []
    for line in reversed(heading[-_MOST_HEADING_LINES:]):
        line = unicodedata.normalize("NFKC", line[:_LONGEST_HEADER]).lower()
        # Without CLASS's column numbers, units in brackets, and TeX.
        bare = re.sub(r"^columns:|\b\d+:|[$\\{}]| ?(\[[^][]*\]|\([^()]*\))", "", line).strip()
        for names in (cells(bare), re.findall(r"[^\s,;|\"']+", bare)):
            readings.append(names[: filled(names)])
    return readings


def _fitted(found: list[str], width: int, rising: Collection[int]) -> list[str]:
    """Brought to the table's width, where the line shows how."""
    at = next((i for i, name in enumerate(found) if name in MULTIPOLE_NAMES), None)
    if at == 0 and len(found) > 2 and found[-1] in ("...", ".."):  # after the first error mode
        return [*found, *width * ["..."]][:width]
    if len(found) == width - 1 and 0 in rising and (at is None or at + 1 in rising):
        return ["", *found]
    if at is not None and len(found) > width:  # within a sentence
        names, others = found[at : at + width], found[at + width :]
        if all(map(is_named, names[1:])) and not any(map(is_named, others)):
            return names
    return found


def column_names(
    heading: list[str], width: int, rising: Collection[int], text: Collection[int]
) -> list[str] | None:
    """From the last line of the heading that is a header and not a title.

    Args:
        rising: The columns that could be l.
        text: Those that hold no numbers, which need no name at the end of a line.
    """
    others = [i for i in range(width) if i not in rising and i not in text]
    for found in header_readings(heading):
        for names in (_fitted(found, width, rising), found):
            if all(index in text for index in range(len(names), width)):
                names = names + [""] * (width - len(names))
            if len(names) != width:
                continue
            if any(names[index] in MULTIPOLE_NAMES for index in (0, *rising)):
                return names
            labels = [names[index] for index in others]
            is_telling = all(is_named(x) or re.search(r"\d\d|err", x) for x in labels)
            if labels and (is_telling or 2 * sum(map(bool, map(spectrum_of, labels))) > width - 1):
                return names
    return None
