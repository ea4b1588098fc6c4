"""From a text file to its lines, and from a line to its cells and their numbers."""

import csv
import math
import re
from pathlib import Path

# With every code page to choose from, a no-break space beside a digit can pass for a Kanji.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
# Fortran may write D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_NO_VALUE = re.compile(r"([-+]?(nan|inf|infinity)|n/?a|null|-{1,2}|\*+)?", re.IGNORECASE)
LARGEST_TEXT, _MOST_LINES, _LONGEST_LINE = 2**26, 2**21, 2**20


def decoded_lines(raw: bytes, path: Path) -> list[str]:
    from charset_normalizer import from_bytes

    if len(raw) > LARGEST_TEXT or max(raw.count(b"\n"), raw.count(b"\r")) > _MOST_LINES:
        raise ValueError(
            f"{path} passes the limit for a table of text: {LARGEST_TEXT >> 20} MiB and "
            f"{_MOST_LINES} lines. Is it the right file?"
        )
    # No threshold, since a table of numbers is a mess by the standards of prose.
    text = str(from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best())
    if "\0" in text:
        raise ValueError(f"{path} is a binary file; expected a table as text or FITS.")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").replace("\N{MINUS SIGN}", "-")
    lines = re.split(r"\r\n?|\n", text.replace("\N{FULLWIDTH FULL STOP}", ".").rstrip("\x1a"))
    for index, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"{path}, line {index}, is over {_LONGEST_LINE} characters long.")
    return lines


def number(cell: str) -> float | None:
    """NaN for a cell that is empty or says that it has no value, and None for text."""
    if (match := _NUMBER.fullmatch(cell)) is None:
        if not _NO_VALUE.fullmatch(cell):
            return None
        return math.inf if "inf" in cell.lower() else math.nan
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def _separator(line: str) -> str:
    """A comma separates, unless other marks do and it can be the decimal mark of a number."""
    bare = re.sub(r'"[^"]*"', "0", line)
    words = bare.split()
    are_decimal = (x == x.strip(",") and _NUMBER.fullmatch(x) for x in words if "," in x)
    marks = ";|\t" if len(words) > 1 and all(are_decimal) else ";|,"
    if "\t" in bare.strip() and not re.search(r",\s*\t|\t\s*,", bare):
        marks = ";|\t"
    return next((mark for mark in marks if mark in bare.strip()), " ")


def cells(line: str) -> list[str]:
    separator = _separator(line)
    spaced = " ".join(line.split()) if separator == " " else line
    try:
        row = next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of absurd length
        return [line]
    row = [cell.strip().strip("'") for cell in row]
    if separator != "\t" and any(row[1:]):
        return row
    # Tabs align columns together with spaces, so only those at the end leave cells empty.
    found: list[str] = []
    for cell in filter(None, row):
        words = cell.split()
        found += words if all(number(word) is not None for word in words) else [cell]
    return found + [""] * (len(row) - filled(row))


def filled(row: list[str]) -> int:
    """Its length without the empty cells at its end."""
    return next((len(row) - index for index, cell in enumerate(reversed(row)) if cell), 0)
