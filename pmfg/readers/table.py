"""Tables of numbers as spreadsheets save them. What could be read in two ways is refused."""

import csv
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.text import read_text

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_QUANTITY = re.compile(r"[^\w\s]{0,2}\s*\d[\d.,'\s]*\S{0,4}")  # a number with a unit
_WHOLE_OR_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?")
# A missing value, a spreadsheet's error, or a fraction with a word on it: data gone wrong, and no heading.
_GAP = re.compile(r"nan|-?inf|n/?a|null|#\S+|\S*\s?\d+[.,]\d+", re.IGNORECASE)

Row = tuple[int, list[str]]


def read_table(path: Path, decimal: Any, skip_rows: Any, skip_columns: Any) -> np.ndarray:
    """The numbers of a CSV file, by row and column, without its title, headers and empty margins."""
    if decimal not in (None, ".", ","):
        raise InputError('decimal should be "." or ",". Change the value.')
    for name, count in (("skip_rows", skip_rows), ("skip_columns", skip_columns)):
        if count is not None and (type(count) is not int or count < 0):
            raise InputError(f"{name} should be a whole number, 0 or more. Change the value.")
    lines = read_text(path).replace("\u2212", "-").split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if number > (skip_rows or 0) and line.strip(' \t,;|"') and not re.match(r"\s*#(?![A-Z/]+[!?0A]?\b)", line)
    ]
    try:
        delimiter = _delimiter([line for _, line in numbered], decimal)
        rows = [(number, _split(line, delimiter)[skip_columns:]) for number, line in numbered]
        rows = _body(rows, guess=skip_rows is None)
        _check_marks(rows, delimiter, decimal)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    data = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines if not re.search(r"[^\W\deE]", line)] or lines
    for mark in ";\t|":
        if any(mark in line for line in data):
            return mark
    if any(re.search(r"[0-9.] +[-+.0-9]", line) for line in data) or decimal == ",":
        return " "
    doubtful = [line for line in data if "," in line]
    if decimal is None and doubtful and all(_WHOLE_OR_COMMA.fullmatch(line) for line in data):
        raise InputError(
            f'{doubtful[0]} could be one number with a decimal comma, or two columns. Set decimal = "," or ".".'
        )
    return ","


def _body(rows: list[Row], guess: bool) -> list[Row]:
    """The rectangle of numbers below any title and header rows."""

    def is_heading(cells: list[str]) -> bool:
        return not any(_NUMBER.fullmatch(cell) or _QUANTITY.fullmatch(cell) or _GAP.fullmatch(cell) for cell in cells)

    while guess and rows and is_heading(rows[0][1]):
        rows = rows[1:]
    if not rows:
        raise InputError("it holds no numbers. Save the sheet with its values, as CSV.")
    gaps = [a + 1 for (a, _), (b, _) in itertools.pairwise(rows) if b > a + 1]
    if all(len(cells) == 1 for _, cells in rows) and 0 < len(gaps) < len(rows) - 1:
        raise InputError(f"line {gaps[0]} holds no number, which would shift the rest. Fill it in, or delete it.")
    used = [column for _, cells in rows for column, cell in enumerate(cells) if cell]
    first, last = min(used, default=0), max(used, default=0)
    body = [(number, (cells + [""] * last)[first : last + 1]) for number, cells in rows]
    for number, cells in body:
        for column, cell in enumerate(cells, first + 1):
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"line {number}, column {column} holds {cell[:30]!r}, not a plain number. Correct it (no units "
                    "or thousands separators), or leave labels out with skip_rows and skip_columns."
                )
    labels = body[0][1]
    if guess and len(labels) > 2 and labels in ([str(i + base) for i in range(len(labels))] for base in (0, 1)):
        raise InputError(f"line {body[0][0]} could be data or column numbers. Set skip_rows = 0 or {body[0][0]}.")
    return body


def _check_marks(rows: list[Row], delimiter: str, decimal: str | None) -> None:
    """One decimal mark must serve the whole table, and must not pass for a thousands separator."""
    marked = [(number, cell) for number, cells in rows for cell in cells if "." in cell or "," in cell]
    if not marked:
        return
    mark = decimal or ("," if "," in marked[0][1] else ".")
    for number, cell in marked:
        if mark not in cell:
            raise InputError(
                f"line {number} holds {cell}, but the decimal mark is {mark!r}. Use one mark, and no separators."
            )
    unusual = mark == "," or delimiter == ";"
    if decimal is None and unusual and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        number, cell = marked[0]
        raise InputError(
            f"in {cell} on line {number}, {mark!r} could mark decimals or thousands. "
            f'Set decimal = "{mark}", or save without thousands separators.'
        )
