"""A file of weights, variances or deviations, as the weights of each field in 1 / uK^2."""

from typing import Any, NamedTuple

import numpy as np

from jaxlens.io import _fits, _noise_matrices, _units
from jaxlens.io._map_columns import Column
from jaxlens.io._stored_map import StoredMap
from jaxlens.io._terms import argument

POWERS = {"weights": -2, "variances": 2, "deviations": 1}  # of the temperature

_BY_QUANTITY = {"weight": "weights", "variance": "variances", "error": "deviations"}
_BY_POWER = {-2: "weights", 2: "variances"}  # mapmakers also copy the map's unit to its weights
_HEALPY_NAMES = ["II", "IQ", "IU", "QQ", "QU", "UU"]  # of any six columns
_LARGEST_NOISE = 1e4  # uK in a pixel: a hundred times the anisotropies
_SAMPLE = 10**5


class Weights(NamedTuple):
    diagonal: np.ndarray  # a row for each field
    coupling: np.ndarray | None  # of Q and U


def checked_kind(holds: Any) -> str | None:
    if holds is not None and not (isinstance(holds, str) and holds in POWERS):
        raise ValueError(
            f"inverse_variance_holds is {holds!r}; expected {', '.join(map(repr, POWERS))} or None."
        )
    return holds


def scale(column: Column, default_unit: str | None) -> float:
    """The uK in the temperature whose power is its unit."""
    power = _units.power_of(column.unit)
    power = power if power is not None and power in POWERS.values() else -2
    return float(_units.strict_factor(column.unit, power, default_unit) ** (1 / power))


def _question(cause: str) -> ValueError:
    *others, last = (argument("inverse_variance_holds", kind) for kind in POWERS)
    return ValueError(f"{cause}. Say what it holds: {', '.join(others)} or {last}.")


def _rival(column: Column) -> str | None:
    """What else a column that names no quantity is likely to hold."""
    if _units.power_of(column.unit) == 1:
        return "deviations"
    is_healpys = _fits.is_table(column.hdu) and column.hdu.columns.names[-6:] == _HEALPY_NAMES
    return "variances" if is_healpys else None


def kind_of(columns: list[Column], values: np.ndarray, size: float, asked: str | None) -> str:
    """A key of POWERS. `values` are the first column's, in a power of `size` uK."""
    if hits := [column.name for column in columns if column.meaning.quantity == "hits"]:
        raise ValueError(
            f"{hits[0] or 'it'} counts hits; expected weights or variances. Divide the hits by the "
            "variance of one hit, and write that as a file of weights."
        )
    stated = {_BY_QUANTITY.get(column.meaning.quantity or "") for column in columns}
    stated |= {_BY_POWER.get(_units.power_of(column.unit) or 0) for column in columns}
    kinds = sorted(kind for kind in stated if kind)
    if asked is not None:
        if kinds and asked not in kinds:
            name = argument("inverse_variance_holds")
            raise ValueError(f"its names or units are those of {kinds[0]}. Leave out {name}.")
        return asked
    if len(kinds) > 1:
        raise _question(f"its names and units are those of both {' and '.join(kinds)}")
    if kinds:
        return kinds[0]
    if not (seen := values[values > 0]).size:
        return "weights"
    if (least := size / float(seen.max()) ** 0.5) > _LARGEST_NOISE:
        raise _question(f"as weights, its values mean a noise of {least:.2g} uK or more in a pixel")
    if rival := _rival(columns[0]):
        typical = float(np.median(seen[:: 1 + seen.size // _SAMPLE]))
        if size * typical ** (1 / POWERS[rival]) < _LARGEST_NOISE:
            raise _question(f"its names and units fit {rival} as well as weights")
    return "weights"


def converted(
    rows: dict[str, np.ndarray], sizes: dict[str, float], kind: str, labels: list[str]
) -> Weights:
    """From a matrix's entries as stored, each in a power of its size in uK, to these rows."""
    first = next(iter(rows.values()))
    wanted = [*labels, "QU"] if "QU" in rows and "QQ" in labels else labels
    result, lost = np.empty((len(wanted), first.size), first.dtype), 0
    invert = _noise_matrices.of_inverse if kind == "weights" else _noise_matrices.of_covariance
    with np.errstate(all="ignore"):  # what is not finite is refused, unless it is masked
        for part in _fits.blocks(first):
            block = {x: rows[x][part].astype(float) * sizes[x] ** POWERS[kind] for x in rows}
            if kind == "deviations":
                block = {x: row * np.abs(row) for x, row in block.items() if x[0] == x[1]}
            weights, singular = invert(block)
            result[:, part] = [weights.get(x, np.zeros_like(first[part])) for x in wanted]
            lost += int(singular.sum())
    if "QQ" in labels and lost > np.count_nonzero(result[labels.index("QQ")]):
        raise ValueError(
            f"the matrix of Q and U is singular or not positive in {lost} pixels, which is most of "
            "them; expected a QU entry that is less in size than the root of QQ times UU."
        )
    is_coupled = len(wanted) > len(labels) and result[-1].any()
    return Weights(result[: len(labels)], result[-1] if is_coupled else None)


def _is_temperatures(stored: StoredMap, column: Column) -> bool:
    if column.meaning.stokes in ("T", "TT") and not column.has_any_maps_name:
        return True
    is_acts = _fits.keyword([column.hdu, stored.primary_hdu], "TELESCOP") == "ACT"
    return is_acts and len(stored.columns) == 1


def shares(
    stored: StoredMap, column: Column, fields: str, asked: float | None, may_be_temperatures: bool
) -> list[float]:
    """Each field's weight over that of a lone map."""
    is_polarizations = column.meaning.stokes in ("Q", "U", "P", "QQ", "UU")
    if is_polarizations and "T" in fields:
        raise ValueError(
            f"{column.name or 'its map'} is for polarization; expected weights of T too. Give a "
            f"file that has them, or use {argument('fields', 'QU')}."
        )
    if asked is None:
        if not is_polarizations and _is_temperatures(stored, column):
            asked = 0.5  # a detector's time is shared between Q and U
        elif is_polarizations or not may_be_temperatures:
            asked = 1
        else:
            raise ValueError(
                "it gives one map of weights, and does not say for which fields. If it is that of "
                f"T, Q and U have half of it: give {argument('polarization_weight', 0.5)}. If it "
                f"holds for Q and U as it stands, give {argument('polarization_weight', 1)}."
            )
    return [1 if letter == "T" else asked for letter in fields]
