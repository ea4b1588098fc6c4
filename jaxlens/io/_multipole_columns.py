"""What the columns of a table by multipole are called, and which field each belongs to."""

import re

from jaxlens.io._text_table import Table, cells

MULTIPOLE_NAMES = ("l", "ell", "multipole", "multipoles")
_FIELDS = {
    "T": r"t|tt|i|int|intensity|temp|temperature",
    "E": r"e|ee|grad|gradient|electric",
    "B": r"b|bb|curl|magnetic",
    "P": r"p|pol|polari[sz]ation",
}


def labels(line: str) -> list[str]:
    """Without CLASS's column numbers, and without units in brackets."""
    bare = re.sub(r"\b\d+:|\s?(\[[^][]*\]|\([^()]*\))", "", line.lower())
    return cells(bare) if bare.strip() else []


def field_of(name: str) -> str | None:
    """T, E, B, or P for both of those. None for a name with no field, or with two."""
    # A leading b, C, D or X is the symbol of the quantity, as in b_T, C_l^EE or bP.
    text = re.sub(r"^[bcdx](_?(l|ell)(?![a-z])|[_ ](?!mode)|(?=[tep]$))", " ", name.lower())
    words = re.findall(r"[a-z]+", text)
    found = {x for x, pattern in _FIELDS.items() for word in words if re.fullmatch(pattern, word)}
    is_cross = re.fullmatch(r"[gct]-[gct]", name.lower())  # healpy's names
    return found.pop() if len(found) == 1 and not is_cross else None


def _header(found: list[str], count: int, has_multipoles: bool) -> list[str] | None:
    if has_multipoles and found and found[0] in MULTIPOLE_NAMES:
        names = found[1:]
        if len(names) > 1 and names[-1] in ("...", ".."):  # as after the first of the error modes
            return [*names, *count * ["..."]][:count]
        if len(names) == count or (len(names) > count and all(map(field_of, names[:count]))):
            return names[:count]
    is_telling = all(field_of(name) or re.search(r"\d\d|err", name) for name in found)
    return found if len(found) == count and is_telling else None


def column_names(table: Table, has_multipoles: bool) -> list[str] | None:
    """Those after l, from the last line of the heading that is a header and not a title."""
    count = table.values.shape[1] - has_multipoles
    for line in reversed(table.heading):
        line = line.lower().removeprefix("columns:")
        for text in (line, re.sub(r"[,\t]", ";", line)):  # between those, names may have spaces
            if names := _header(labels(text), count, has_multipoles):
                return names
    return None
