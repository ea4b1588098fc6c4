"""Which columns of a file are the fields, their masks or their weights.

Names decide. Places count only among columns whose names say nothing. Whatever is still open is
refused, with the choices.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

from jaxlens.io import _fits
from jaxlens.io._map_columns import Column, is_placeholder, meaning_of
from jaxlens.io._stored_map import StoredMap
from jaxlens.io._terms import argument


def _candidates(stored: StoredMap, *quantities: str | None) -> list[Column]:
    """Those that are named as the first of these quantities that any is."""
    groups = ([c for c in stored.columns if c.meaning.quantity == x] for x in quantities)
    return next(filter(None, groups), [])


def _only(columns: list[Column], spellings: Sequence[str]) -> Column | None:
    """The one with the first of these Stokes labels that any has. Plain names come first."""
    for stokes in spellings:
        if found := [column for column in columns if column.meaning.stokes == stokes]:
            found = [column for column in found if not column.meaning.is_qualified] or found
            return found[0] if len(found) == 1 else None
    return None


def _by_name(columns: list[Column], spellings: list[list[str]]) -> list[Column] | None:
    found = [column for labels in spellings if (column := _only(columns, labels))]
    return found if len(found) == len(spellings) else None


def _are_bare_images(columns: list[Column]) -> bool:
    """One in each extension, with nothing to tell them apart, as NaMaster's T, Q and U."""
    return len({column.unit for column in columns}) == 1 and all(
        c.hdu.is_image
        and math.prod(c.hdu.shape[:-2]) == 1
        and (c.hdu.name == "PRIMARY" or is_placeholder(c.hdu.name))
        for c in columns
    )


def _by_place(columns: list[Column], fields: str) -> list[Column] | None:
    if len(columns) not in (len(fields), 3) or any(column.meaning.stokes for column in columns):
        return None
    if len(columns) > 1:
        hdus = list({column.hdu for column in columns})
        is_unpolarized = _fits.keyword(hdus, "POLAR").lstrip(".").startswith("F")
        is_scattered = len(hdus) > 1 and not _are_bare_images(columns)
        if is_scattered or is_unpolarized or not all(is_placeholder(c.name) for c in columns):
            return None
    return [columns[("TQU" if len(columns) == 3 else fields).index(letter)] for letter in fields]


def _is_general(columns: list[Column]) -> bool:
    """Whether it is a lone column, of no field in particular."""
    return len(columns) == 1 and (columns[0].meaning.stokes is None or columns[0].has_any_maps_name)


def _refusal(stored: StoredMap, expected: str, name: str) -> ValueError:
    return ValueError(
        f"it has the columns {stored.labels}; expected {expected}. Choose by name, or by index "
        f"from 0, with {argument(name)}."
    )


def _signals(stored: StoredMap, fields: str) -> list[Column] | None:
    columns = _candidates(stored, None)
    return _by_name(columns, [[letter] for letter in fields]) or _by_place(columns, fields)


def is_weighted(column: Column) -> bool:
    """spt3g can store a map times its weights."""
    is_sky = column.meaning.quantity is None and column.meaning.stokes in ("T", "Q", "U")
    return is_sky and _fits.is_true(_fits.keyword([column.hdu], "WEIGHTED"))


def signals(stored: StoredMap, fields: str, asked: Any) -> list[Column]:
    found = _signals(stored, fields) if asked is None else stored.named(asked)
    if found is None or len(found) != len(fields):
        raise _refusal(stored, fields, "columns")
    if any(map(is_weighted, found)):
        raise ValueError(
            "its maps are multiplied by their weights, as WEIGHTED says. Save them after spt3g's "
            "RemoveWeights."
        )
    return found


def holds_only(stored: StoredMap, columns: list[Column]) -> bool:
    """Whether the file has no other map of the sky."""
    return set(_candidates(stored, None)) <= set(columns)


def is_u(column: Column, letter: str) -> bool:
    """Of a column that is read as this field."""
    return (column.meaning.stokes if column.meaning.stokes in ("Q", "U") else letter) == "U"


def _spellings(fields: str) -> list[list[str]]:
    return [[2 * x, x] if x == "T" else [2 * x, x, "P"] for x in fields]


def _asked(stored: StoredMap, fields: str, asked: Any) -> list[Column] | None:
    """One, or one for each field. Of several with a name, a field takes that of its extension."""
    choices = stored.matches(asked)
    if len(choices) == 1 and len(choices[0]) > 1:
        choices *= len(fields)
    elif len(choices) != len(fields):
        return stored.named(asked) if len(choices) == 1 else None
    found = []
    for columns, labels in zip(choices, _spellings(fields), strict=True):
        own = [c for c in columns if len(columns) == 1 or meaning_of(c.hdu.name).stokes in labels]
        if len(own) != 1:
            return stored.named(asked)
        found += own
    return found


def _unasked(columns: list[Column], fields: str) -> list[Column] | None:
    return _by_name(columns, _spellings(fields)) or _by_place(columns, fields)


def masks(stored: StoredMap, fields: str, asked: Any) -> list[Column]:
    """That of each field."""
    if asked is not None:
        found = _asked(stored, fields, asked)
    else:
        # Any lone column can be a mask, since its values will show whether it is one.
        columns = stored.columns if len(stored.columns) == 1 else _candidates(stored, "mask", None)
        found = _unasked(columns, fields) or (columns if _is_general(columns) else None)
    if found is None:
        raise _refusal(stored, f"one mask, or one for each of {fields}", "mask_columns")
    return found * (len(fields) // len(found))


def weights(stored: StoredMap, fields: str, asked: Any) -> list[Column]:
    """Those of each field, or a lone map. They may also be variances or deviations."""
    stored.label_matrices()
    if asked is not None:
        found = _asked(stored, fields, asked)
    else:
        columns = _candidates(stored, "weight", "variance", "error", None, "hits")
        found = _unasked(columns, fields)
        if len(columns) == 1:
            # Beside hits, an unmarked column is more likely the sky than its weight.
            is_sky = columns[0].meaning.quantity is None and len(stored.columns) > 1
            is_usable = found or columns[0].meaning.stokes in (None, "T", "TT")
            found = (found or columns) if is_usable and not is_sky else None
    if found is None:
        expected = f"one inverse variance, or one for each of {fields}"
        raise _refusal(stored, expected, "inverse_variance_columns")
    return found


def _entry(stored: StoredMap, beside: Column, label: str) -> Column | None:
    """Of the same matrix: its name differs only in its Stokes letters."""

    def family(column: Column) -> tuple[str | None, str]:
        return column.meaning.quantity, re.sub("[TIQU]", "", column.name.upper())

    is_alone = sum(column.hdu is beside.hdu for column in stored.columns) == 1
    found = [
        column
        for column in stored.columns
        if column.meaning.stokes == label and family(column) == family(beside)
        if is_alone or column.hdu is beside.hdu
    ]
    if len(found) > 1:
        raise ValueError(f"it has {len(found)} entries {label}; expected one matrix. Split it.")
    return next(iter(found), None)


def matrix(stored: StoredMap, fields: str, diagonal: list[Column]) -> dict[str, Column]:
    """The diagonal of these fields, with the other entries that bear on their noise."""
    own = {2 * letter: column for letter, column in zip(fields, diagonal, strict=True)}
    if any(column.meaning.stokes not in (x, x[0]) for x, column in own.items()):
        return own
    labels = ("TT", "TQ", "TU", "QQ", "QU", "UU")
    found = {x: c for x in labels if (c := own.get(x) or _entry(stored, diagonal[-1], x))}
    if len(found) == len(labels):
        return own | found
    return own | {"QU": found["QU"]} if "QU" in found and "QQ" in own else own


def has_coupling(stored: StoredMap) -> bool:
    stored.label_matrices()
    return any(column.meaning.stokes == "QU" for column in stored.columns)


def coupling(stored: StoredMap) -> Column:
    """The Q-U entry of the weights."""
    stored.label_matrices()
    columns = _candidates(stored, "weight", None)
    is_lone = len(stored.columns) == 1 and _is_general(columns)
    if found := (columns[0] if is_lone else _only(columns, ["QU"])):
        return found
    raise ValueError(
        f"it has the columns {stored.labels}; expected one, or one named QU, of an inverse "
        "covariance."
    )


def template(stored: StoredMap, fields: str) -> dict[str, Column]:
    """The column of each field, or else of T alone, or of Q and U alone."""
    named = {column.meaning.stokes for column in _candidates(stored, None)} & set(fields)
    for part in (fields, "T", "QU"):
        if named <= set(part) <= set(fields) and (columns := _signals(stored, part)):
            return dict(zip(part, columns, strict=True))
    if "T" in fields and _is_general(stored.columns):
        return {"T": stored.columns[0]}  # any map can be a template, such as one of hits
    parts = "T; Q and U; or T, Q and U" if fields == "TQU" else " and ".join(fields)
    raise ValueError(f"it has the columns {stored.labels}; expected {parts}. Name them so.")
