"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlens.io import _compression

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran may write D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|-{1,2}|\*+", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)")  # not a comment
_COMMENT_MARKS = "#%!"
_LARGEST_TEXT, _MOST_LINES, _LONGEST_LINE = 2**26, 2**21, 2**20


class Table(NamedTuple):
    heading: list[str]  # the lines above the numbers
    values: np.ndarray  # (rows, columns), with NaN where a cell says that it has no value
    lines: list[int]  # the line of each row, from 1
    place: str = "line"  # what a message calls it


def _decoded(path: Path) -> str:
    with path.open("rb") as stream:
        try:
            with _compression.inflating(stream) as inflated:
                raw = inflated.read(_LARGEST_TEXT + 1)
        except _compression.FAULTS as error:
            raise ValueError(f"{path} is a damaged compressed file. Copy it again.") from error
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if len(raw) > _LARGEST_TEXT or max(raw.count(b"\n"), raw.count(b"\r")) > _MOST_LINES:
        raise ValueError(
            f"{path} passes the limit for a table of text: {_LARGEST_TEXT >> 20} MiB and "
            f"{_MOST_LINES} lines. Is it the right file?"
        )
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # In a legacy code page the numbers are the same, and only a title can come out wrong.
        text = raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, "replace")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").removeprefix("\xef\xbb\xbf")
    if "\0" in text or text.startswith("SIMPLE  ="):
        raise ValueError(f"{path} is a binary file; expected a table of numbers as text.")
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")


def cells(line: str) -> list[str]:
    words = line.split()
    # Between words a comma separates. Within several words it is a decimal mark.
    separates = len(words) == 1 or any(word[0] == "," or word[-1] == "," for word in words)
    delimiter = next((mark for mark in ";|" if mark in line), "," if separates else None)
    if delimiter is None:
        return [word.strip("\"'") for word in words]
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell of absurd length
        return [line]
    found = [cell.strip() for cell in row]
    while found and not found[-1]:
        found.pop()
    return found[0].split() if len(found) == 1 else found


def _number(cell: str) -> float | None:
    if (match := _NUMBER.fullmatch(cell)) is None:
        return np.nan if _NO_VALUE.fullmatch(cell) else None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def _starts_the_numbers(content: str) -> bool:
    """Also if it is damaged, since a first row that passed for a title would be lost in silence."""
    words = re.findall(r"[^\s,;|\"']+", content)
    if not re.search(r"\w", content):
        return False
    if re.match(r"\d*\.\d|\d+$", words[0]) and all(re.match(r"[-+]?\.?\d", x) for x in words):
        return True
    return 2 * sum(_number(word) is not None for word in words) > len(words)


def read_table(path: Path) -> Table:
    heading: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(_decoded(path).splitlines(), 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"{path}, line {number}, is over {_LONGEST_LINE} characters long.")
        content = re.split(f"[{_COMMENT_MARKS}]", _SPREADSHEET_ERROR.sub("nan", line))[0].strip()
        found = cells(content) if content else []
        if found and (rows or _starts_the_numbers(content)):
            rows[number] = found
        elif not rows and re.search(r"\w", line):
            unquoted = re.sub(r'^"([^"]*)"$', r"\1", line.strip())
            heading.append(re.sub(f'^("?)[{_COMMENT_MARKS}]+', r"\1", unquoted).strip())
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers.")

    first = next(iter(rows))
    has_points = any("." in cell for row in rows.values() for cell in row)
    values = []
    for number, row in rows.items():
        values.append([None if has_points and "," in cell else _number(cell) for cell in row])
        if None in values[-1]:
            raise ValueError(
                f"{path}, line {number}, holds {row[values[-1].index(None)][:40]!r}; expected a "
                "finite number with no separator of thousands. Start a comment with #."
            )
        if len(row) != len(rows[first]):
            raise ValueError(
                f"{path}, line {number}, has {len(row)} columns; expected {len(rows[first])}, as "
                f"on line {first}. Is the file cut short?"
            )
    return Table(heading, np.array(values), list(rows))


def from_zero(table: Table, path: Path, lmax: int) -> np.ndarray:
    """The columns after the first, which is l, as rows from l = 0. Missing ones are 0."""
    ell = table.values[:, 0]
    expected = np.clip(np.nan_to_num(ell[0]).round(), 0, lmax) + np.arange(ell.size)
    if (wrong := np.flatnonzero(ell != expected)).size:
        raise ValueError(
            f"{path}, {table.place} {table.lines[wrong[0]]}, starts with {ell[wrong[0]]:g}; "
            f"expected the multipole {expected[wrong[0]]:g}. The first column must hold every l, "
            "in rising order: add it if it is missing, and interpolate binned values."
        )
    return np.pad(table.values[:, 1:].T, [(0, 0), (int(ell[0]), 0)])


def check_finite(table: Table, path: Path, used: Sequence[int], lmin: int, lmax: float) -> None:
    """In these columns after l, at these multipoles."""
    ell, values = table.values[:, :1], table.values[:, 1:][:, list(used)]
    if (wrong := ~np.isfinite(values) & (lmin <= ell) & (ell <= lmax)).any():
        row, column = np.argwhere(wrong)[0]
        found = "NaN" if np.isnan(values[row, column]) else "infinity"
        raise ValueError(
            f"{path}, {table.place} {table.lines[row]}, holds {found!r}; expected a finite number."
        )
