"""Which columns of a file are the fields, their masks or their weights.

Names decide. Places count only among columns whose names say nothing. Whatever is still open is
refused, with the choices.
"""

from collections.abc import Sequence
from typing import Any

from jaxlens.io import _fits
from jaxlens.io._map_columns import Column, is_placeholder
from jaxlens.io._stored_map import StoredMap
from jaxlens.io._terms import argument


def _candidates(stored: StoredMap, quantity: str | None) -> list[Column]:
    """Those that are named as this quantity, or else those that are named as no other."""
    named = [column for column in stored.columns if column.meaning.quantity == quantity]
    return named or [column for column in stored.columns if column.meaning.quantity is None]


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


def _by_place(columns: list[Column], fields: str) -> list[Column] | None:
    if len(columns) not in (len(fields), 3) or any(column.meaning.stokes for column in columns):
        return None
    if len(columns) > 1:
        hdus = list({column.hdu for column in columns})
        is_unpolarized = _fits.keyword(hdus, "POLAR").lstrip(".").startswith("F")
        if len(hdus) > 1 or is_unpolarized or not all(is_placeholder(c.name) for c in columns):
            return None
    return [columns[("TQU" if len(columns) == 3 else fields).index(letter)] for letter in fields]


def _for_all(columns: list[Column], fields: str) -> list[Column] | None:
    """A lone column, unless it is another field's. healpy calls any lone column T."""
    if len(columns) != 1:
        return None
    stokes, name = columns[0].meaning.stokes, columns[0].name.upper()
    is_general = stokes is None or name in ("T", "TEMPERATURE", "I", "I_STOKES")
    return columns * len(fields) if is_general else None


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


def is_u(column: Column, letter: str) -> bool:
    """Of a column that is read as this field."""
    return (column.meaning.stokes if column.meaning.stokes in ("Q", "U") else letter) == "U"


def per_field(stored: StoredMap, fields: str, quantity: str, asked: Any, name: str) -> list[Column]:
    """The mask or the weight of each field. `name` is that of the argument that was `asked`."""
    if asked is not None:
        found = stored.named(asked)
        found = found * len(fields) if found and len(found) == 1 else found
    else:
        # Any lone column can be a mask, since its values will show whether it is one.
        is_lone_mask = quantity == "mask" and len(stored.columns) == 1
        columns = stored.columns if is_lone_mask else _candidates(stored, quantity)
        spellings = [[2 * x, x] if x == "T" else [2 * x, x, "P"] for x in fields]
        found = _by_name(columns, spellings) or _by_place(columns, fields)
        # Beside hits or errors, an unmarked column is more likely the sky than its weight.
        is_marked = any(column.meaning.quantity for column in columns)
        if quantity == "weight" and not is_marked and len(columns) == 1 < len(stored.columns):
            found = None
        else:
            found = found or _for_all(columns, fields)
    if found is None or len(found) != len(fields):
        what = "mask" if quantity == "mask" else "inverse variance"
        raise _refusal(stored, f"one {what}, or one for each of {fields}", name)
    return found


def coupling(stored: StoredMap) -> Column:
    """The Q-U entry of the weights."""
    columns = _candidates(stored, "weight")
    is_lone = len(stored.columns) == 1 and _for_all(columns, "T")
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
    if len(stored.columns) == 1 and "T" in fields and _for_all(stored.columns, "T"):
        return {"T": stored.columns[0]}  # any map can be a template, such as one of hits
    parts = "T; Q and U; or T, Q and U" if fields == "TQU" else " and ".join(fields)
    raise ValueError(f"it has the columns {stored.labels}; expected {parts}. Name them so.")
