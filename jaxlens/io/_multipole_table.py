"""Tables with a row for each multipole, in text or FITS: which column is l, and which hold data."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlens._base import checks
from jaxlens.io import _fits
from jaxlens.io._multipole_columns import MULTIPOLE_NAMES, column_names, header_readings, is_named
from jaxlens.io._terms import argument
from jaxlens.io._text_table import MOST_CELLS, TextTable, not_a_number, read_table

_INDEX_NAME = re.compile(r"|index|unnamed.*|row|id")


class Table(NamedTuple):
    path: Path
    ell: np.ndarray
    columns: np.ndarray  # (columns, rows), without l, an index or text. NaN stands for no value.
    names: list[str] | None  # of those, in lower case
    ell_name: str | None
    heading: list[str]
    units: dict[str, str]  # by name
    lines: Sequence[int]  # of each row, from 1
    place: str  # what a message calls those

    @property
    def is_fits(self) -> bool:
        return self.place == "row"

    def check_multipoles(self) -> None:
        ell, start = self.ell, np.nan_to_num(self.ell[0]).clip(0, checks.MAX_LMAX).round()
        expected = start + np.arange(ell.size)
        if ell[0] > checks.MAX_LMAX:
            raise ValueError(
                f"{self._at(0)} starts with {ell[0]:g}; expected a multipole of at most "
                f"{checks.MAX_LMAX}. Name the column of multipoles l, or add it."
            )
        if (wrong := np.flatnonzero(ell != expected)).size:
            raise ValueError(
                f"{self._at(wrong[0])} starts with {ell[wrong[0]]:g}; expected the multipole "
                f"{expected[wrong[0]]:g}. The column named l, or else the first, must hold every l "
                "in rising order: add it if it is missing, and interpolate binned values."
            )

    def check_header(self) -> None:
        """The order of the columns is not guessed against a header that has lost some of them."""
        for names in header_readings(self.heading) if self.names is None else ():
            is_long = len(names) > len(self.columns) + 1 and sum(map(is_named, names)) > 1
            if is_long and names[0] in MULTIPOLE_NAMES:
                raise ValueError(
                    f"{self.path} has {len(self.columns)} columns of numbers after l, which are "
                    f"named {names[1:]}; expected one name for each. Mend the header."
                )

    def check_start(self, used: Sequence[int]) -> None:
        """An index from 0 is l only if the data start there too, as a monopole of 0 shows."""
        is_index = self.ell_name is not None and _INDEX_NAME.fullmatch(self.ell_name)
        first = self.columns[list(used), 0]
        if is_index and self.ell[0] == 0 and first[np.isfinite(first)].any():
            raise ValueError(
                f"{self.path} numbers its rows from 0, and has no column named l. If its first row "
                "is that of l = 0, name the first column l. If not, add a column l."
            )

    def check_finite(self, used: Sequence[int], lmin: int, lmax: float) -> None:
        values = self.columns[list(used)]
        if (wrong := ~np.isfinite(values) & (lmin <= self.ell) & (self.ell <= lmax)).any():
            row, column = np.argwhere(wrong.T)[0]
            found = "infinity" if np.isinf(values[column, row]) else "NaN"
            raise ValueError(
                f"{self._at(row)} holds {found!r} or no value; expected a finite number."
            )

    def reach(self, used: Sequence[int]) -> int:
        """The last l before a tail that lacks values, or the table's last if all of it does."""
        is_finite = np.isfinite(self.columns[list(used)]).all(axis=0)
        return int(self.ell[-1 - is_finite[::-1].argmax()])

    def from_zero(self, used: Sequence[int]) -> np.ndarray:
        """These columns as rows from l = 0, with 0 below the first l."""
        return np.pad(self.columns[list(used)], [(0, 0), (int(self.ell[0]), 0)])

    def _at(self, row: int) -> str:
        return f"{self.path}, {self.place} {self.lines[row]},"


def _holds_table(hdu: Any, is_beam: bool) -> bool:
    if _fits.is_table(hdu):
        names_beam = any("BEAM" in str(name).upper() for name in [hdu.name, *hdu.columns.names])
        return is_beam if names_beam else "ORDERING" not in hdu.header
    return hdu.is_image and len(hdu.shape) in (1, 2) and "CTYPE2" not in hdu.header


def _only_hdu(hdus: Any, hdu: int | str | None, is_beam: bool) -> Any:
    found = [one for one in _fits.selected(hdus, hdu) if _holds_table(one, is_beam)]
    found = [one for one in found if is_beam and "BEAM" in one.name] or found
    if not found:
        raise ValueError(f"it holds no table or image of {'b_l' if is_beam else 'spectra'}.")
    if len(found) > 1:
        advice = f"Choose it with {argument('hdu')}" if is_beam else "Save it in a file of its own"
        raise ValueError(
            f"it has tables in the HDUs {[one.name or hdus.index(one) for one in found]}; "
            f"expected one. {advice}."
        )
    return found[0]


def _fits_values(hdu: Any) -> tuple[np.ndarray, dict[str, str]]:
    """As `(rows, columns)`, and the unit of each column of a table by its name."""
    data, units = hdu.data, {}
    if data is not None and _fits.is_table(hdu):
        numeric = {x: data[x.name] for x in hdu.columns if data[x.name].dtype.kind in "iuf"}
        size = max((values.size for values in numeric.values()), default=0)
        kept = [column for column, values in numeric.items() if values.size == size]
        units = {column.name.lower(): str(column.unit or "") for column in kept}
        if len(units) < len(kept):
            raise ValueError("two of its columns have the same name.")
        data = np.transpose([numeric[column].ravel() for column in kept])
    elif data is not None and data.shape[0] < data.shape[-1]:
        data = data.T
    if data is None or not 0 < data.size <= MOST_CELLS:
        raise ValueError(f"its table is empty, or passes the limit of {MOST_CELLS} cells.")
    return np.array(data, float).reshape(len(data), -1), units


def _rising(values: np.ndarray) -> list[int]:
    """The columns of rising whole numbers."""
    is_rising = (values[1:] > values[:-1]).all(axis=0) & (values == values.round()).all(axis=0)
    return np.flatnonzero(is_rising).tolist()


def _starts_with_l(values: np.ndarray) -> bool:
    """Even a damaged l. A beam does not rise to 2."""
    first = values[:, 0][np.isfinite(values[:, 0])]
    return values.shape[1] > 1 and first.size > 1 and bool(first[-1] >= max(2, first[0] + 1))


def _runs_along_lines(table: TextTable) -> bool:
    values = np.delete(table.values, list(table.text), 1)
    return len(values) <= 4 < values.shape[1] and not _starts_with_l(values)


def _layout(
    values: np.ndarray, names: list[str] | None, kept: list[int], has_l: bool
) -> tuple[int | None, list[int]]:
    """The column of l, and the others among `kept` that are no index. `has_l`: by default first."""
    rising = set(_rising(values))
    if names and (named := [i for i in kept if names[i] in MULTIPOLE_NAMES]):
        indices = {*named, *(i for i in rising if _INDEX_NAME.fullmatch(names[i]))}
        return named[0], [i for i in kept if i not in indices]
    if len(values) > 2 and len(kept) > 2 and set(kept[:2]) <= rising and values[0, kept[0]] <= 1:
        return kept[1], kept[2:]
    if len(values) > 2 and len(kept) == 2 and rising & set(kept) == {kept[1]}:
        return kept[1], kept[:1]
    return (kept[0], kept[1:]) if has_l else (None, kept)


@np.errstate(all="ignore")
def read_multipole_table(
    path: Path, *, is_beam: bool = False, hdu: int | str | None = None
) -> Table:
    """Beams and FITS files may lack the column of l. Its values are left to `check_multipoles`."""
    heading: list[str] = []
    units: dict[str, str] = {}
    text: dict[int, str] = {}
    first, place = 0, "line"
    if (parsed := read_table(path)) is None:
        with _fits.opened(path) as hdus:
            found = _only_hdu(hdus, hdu, is_beam)
            first = found.header.get("LMIN", 0)
            if not isinstance(first, int) or not 0 <= first <= checks.MAX_LMAX:
                raise ValueError(f"LMIN is {first!r}; expected 0 to {checks.MAX_LMAX}.")
            values, units = _fits_values(found)
        lines, place = list(range(1, len(values) + 1)), "row"
    else:
        if is_beam and _runs_along_lines(parsed):
            values, place = np.delete(parsed.values, list(parsed.text), 1).T, "column"
            lines = list(range(1, len(values) + 1))
        else:
            heading, values, lines, text = parsed
    width = values.shape[1]
    may_be_l = {*_rising(values), *[0] * _starts_with_l(values)}
    names = list(units) or column_names(heading, width, may_be_l, text)
    for index, cell in text.items():
        if names and cell and (is_named(names[index]) or names[index] in MULTIPOLE_NAMES):
            raise not_a_number(path, lines[0], cell)
    kept = [i for i in range(width) if i not in text or (names and is_named(names[i]))]
    at, needs_l = None, parsed is not None and not is_beam
    if kept:
        has_l = needs_l or (not units and _starts_with_l(values[:, kept]))
        at, kept = _layout(values, names, kept, has_l)
    if not kept:
        raise ValueError(f"{path} has 0 columns of numbers besides l; expected at least one.")
    ell = first + np.arange(len(values), dtype=float) if at is None else values[:, at]
    ell_name = names[at] if names and at is not None else None
    names = [names[index] for index in kept] if names else None
    return Table(path, ell, values.T[kept], names, ell_name, heading, units, lines, place)
