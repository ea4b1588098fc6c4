"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

import codecs
import csv
import dataclasses
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

import numpy as np

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran may write D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_COMMENT_MARKS = "#%!"


@dataclasses.dataclass(frozen=True)
class Table:
    heading: list[str]  # the lines above the numbers
    values: np.ndarray  # (rows, columns)
    lines: list[int]  # the line of each row, from 1


def _decoded(path: Path) -> str:
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file. Copy it again.") from error
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # In a legacy code page the numbers are the same, and only a title can come out wrong.
    text = raw.decode(encoding, "replace").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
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
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    found = [cell.strip() for cell in row]
    while found and not found[-1]:
        found.pop()
    return found[0].split() if len(found) == 1 else found


def _number(cell: str) -> float | None:
    if (match := _NUMBER.fullmatch(cell)) is None:
        return None
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if np.isfinite(value) else None


def read_table(path: Path) -> Table:
    heading: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(_decoded(path).splitlines(), 1):
        content = re.split(f"[{_COMMENT_MARKS}]", line)[0].strip()
        found = cells(content) if content else []
        words = re.findall(r"[^\s,;|\"']+", content)  # however a damaged first row is separated
        if found and (rows or 2 * sum(_number(word) is not None for word in words) > len(words)):
            rows[number] = found
        elif not rows and re.search(r"\w", line):
            heading.append(line.strip().strip('"').lstrip(_COMMENT_MARKS).strip())
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers.")

    first = next(iter(rows))
    has_points = any("." in cell for row in rows.values() for cell in row)
    values = []
    for number, row in rows.items():
        values.append([None if has_points and "," in cell else _number(cell) for cell in row])
        if None in values[-1]:
            raise ValueError(
                f"{path}, line {number}, holds {row[values[-1].index(None)]!r}; expected a finite "
                "number with no separator of thousands. Start a comment with #."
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
    expected = np.clip(ell[0].round(), 0, lmax) + np.arange(ell.size)
    if (wrong := np.flatnonzero(ell != expected)).size:
        raise ValueError(
            f"{path}, line {table.lines[wrong[0]]}, starts with {ell[wrong[0]]:g}; expected the "
            f"multipole {expected[wrong[0]]:g}. The first column must hold every l, in rising "
            "order: add it if it is missing, and interpolate binned values."
        )
    return np.pad(table.values[:, 1:].T, [(0, 0), (int(ell[0]), 0)])
