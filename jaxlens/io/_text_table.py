"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlens.io import _compression
from jaxlens.io._multipole_columns import MULTIPOLE_NAMES
from jaxlens.io._text_cells import LARGEST_TEXT, cells, decoded_lines, filled, number

_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)")  # not a comment
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^#%!])*+')
_MEANT_AS_NUMBER = re.compile(r"[-+]?\d[\d.,'\s]*")
_TELLING_WORDS = 100
_FITS_START = b"SIMPLE  ="
MOST_CELLS, _MOST_ROWS, _MOST_COLUMNS = 2**21, 2**18, 2**16

Rows = dict[int, list[str]]  # by their line, from 1


class TextTable(NamedTuple):
    heading: list[str]  # the lines above the numbers
    values: np.ndarray  # (rows, columns), with NaN where a cell holds no number
    lines: list[int]  # the line of each row
    text: dict[int, str]  # the first cell of each column that holds text, or nothing


def _text_or_none(path: Path) -> bytes | None:
    with path.open("rb") as stream:
        try:
            with _compression.inflating(stream) as inflated:
                start = inflated.read(len(_FITS_START))
                return None if start == _FITS_START else start + inflated.read(LARGEST_TEXT)
        except (*_compression.FAULTS, ValueError) as error:
            raise ValueError(
                f"{path} is a damaged compressed file, or one of an unknown kind ({error}). Copy "
                "it again, or unpack it."
            ) from error


def _rows(lines: list[str], path: Path) -> Rows:
    rows, count = {}, 0
    for index, line in enumerate(lines, 1):
        line = _SPREADSHEET_ERROR.sub("nan", line)
        if re.match(r'\s*("?[#%!]|$)', line):
            continue
        content = _BEFORE_COMMENT.findall(line)[0]
        row = cells(content) if content.strip().strip("`") else []
        if any(row) or len(row) == 1:
            rows[index] = row
        count += len(row)
        if count > MOST_CELLS or len(rows) > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise ValueError(
                f"{path} passes the limit for a table: {MOST_CELLS} cells, {_MOST_ROWS} rows and "
                f"{_MOST_COLUMNS} columns. Is it the right file?"
            )
    return rows


def _starts_the_numbers(row: list[str], width: int, numeric: list[int]) -> bool:
    """Also if it is damaged, since a first row that passed for a title would be lost in silence."""
    words = " ".join(row).split()[:_TELLING_WORDS]
    if not re.search(r"\w", "".join(row)) or any(x.lower() in MULTIPOLE_NAMES for x in row):
        return False
    if re.match(r"\d*\.\d|\d+$", words[0]) and all(re.match(r"[-+]?\.?\d", x) for x in words):
        return True
    if len(row) == width and len(numeric) > 1:  # whatever its columns of text hold
        words = [row[index] or "empty" for index in numeric] if len(numeric) < width else words
    return 2 * sum(number(word) is not None for word in words) > len(words)


def _body(rows: Rows, path: Path) -> Rows:
    last = next(reversed(rows.values()), [])
    numeric = [index for index, cell in enumerate(last) if cell and number(cell) is not None]
    starts = (line for line, row in rows.items() if _starts_the_numbers(row, len(last), numeric))
    if (first := next(starts, None)) is None:
        raise ValueError(f"{path} holds no rows of numbers.")
    lines = [line for line in rows if line >= first]
    if len(lines) > 1 and len(rows[first]) > 1 and rows[lines[1]][0] != "1":
        labels = rows[first][rows[first][0] == "" :]
        if labels == [str(index) for index in range(len(labels))]:  # pandas's default names
            del lines[0]
    body = {line: rows[line] for line in lines}
    if min(map(len, body.values())) < max(map(filled, body.values())):
        expected = len(body[lines[0]])
        line = next(line for line, row in body.items() if len(row) != expected)
        raise ValueError(
            f"{path}, line {line}, has {len(body[line])} columns; expected {expected}, as on line "
            f"{lines[0]}. Is the file cut short? Start a comment with #."
        )
    return body


def not_a_number(path: Path, line: int, cell: str) -> ValueError:
    return ValueError(
        f"{path}, line {line}, holds {cell[:40]!r}; expected a finite number with no separator of "
        "thousands. Start a comment with #."
    )


def _is_text(column: tuple[str, ...], values: list[float | None]) -> bool:
    pairs = zip(column, values, strict=True)
    numeric = [x is not None or bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell, x in pairs if cell]
    return 2 * sum(numeric) < max(len(numeric), 1)


def _heading(lines: list[str]) -> list[str]:
    unquoted = (re.sub(r'^"([^"]*)"$', r"\1", x.strip()) for x in lines if re.search(r"\w", x))
    return [re.sub('^("?)[#%!]+', r"\1", line).strip() for line in unquoted]


def read_table(path: Path) -> TextTable | None:
    """None for a FITS file."""
    if (raw := _text_or_none(path)) is None:
        return None
    all_lines = decoded_lines(raw, path)
    body = _body(_rows(all_lines, path), path)
    lines, columns = list(body), list(zip(*body.values(), strict=False))
    values, text = np.full((len(lines), len(columns)), np.nan), {}
    numeric = {}
    for index, column in enumerate(columns):
        found = list(map(number, column))
        if _is_text(column, found):
            text[index] = column[0]
        elif None in found:
            raise not_a_number(path, lines[found.index(None)], column[found.index(None)])
        else:
            values[:, index], numeric[index] = found, "".join(column)
    if any("." in joined for joined in numeric.values()):  # then a comma marks thousands
        for index in (index for index, joined in numeric.items() if "," in joined):
            row = next(row for row, cell in enumerate(columns[index]) if "," in cell)
            raise not_a_number(path, lines[row], columns[index][row])
    return TextTable(_heading(all_lines[: lines[0] - 1]), values, lines, text)
