"""The cells of a text table or a sheet, sorted into numbers and words."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.reading import check_size

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_ONLY_NUMBERS = re.compile(r"[-+0-9.,eE\t]*")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTHS = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    line: int
    numbers: np.ndarray  # NaN where a cell is empty or holds a word
    words: dict[int, str]  # by column

    def text(self, column: int) -> str:
        has_number = column < len(self.numbers) and not np.isnan(self.numbers[column])
        return f"{self.numbers[column]:.15g}" if has_number else self.words.get(column, "")


def sort_cells(lines: Iterable[tuple[int, list[str]]], decimal: str | None, doubtful_marks: str) -> list[Row]:
    """One decimal mark must serve the whole table. One of the `doubtful_marks` must not pass for a thousands mark."""
    rows: list[Row] = []
    mark, widest = decimal, 0
    example: tuple[int, str] | None = None
    all_grouped = decimal is None
    for line, cells in lines:
        widest = max(widest, len(cells))
        check_size((len(rows) + 1, widest))
        rows.append(row := _row(line, cells))
        numerals = [cell for column, cell in enumerate(cells) if column not in row.words] if row.words else cells
        joined = "".join(numerals)
        if "." not in joined and "," not in joined:
            continue
        example = example or (line, next(cell for cell in numerals if "." in cell or "," in cell))
        mark = mark or ("," if "," in example[1] else ".")
        if (other := "." if mark == "," else ",") in joined:
            cell = next(cell for cell in numerals if other in cell)
            raise InputError(
                f"line {line} holds {cell}, but the decimal mark is {mark!r}. Use one mark, and no separators."
            )
        all_grouped = all_grouped and all(_GROUPED.fullmatch(cell) for cell in numerals if mark in cell)
    if example and all_grouped and mark and mark in doubtful_marks:
        raise InputError(
            f"in {example[1]} on line {example[0]}, {mark!r} could mark decimals or thousands. "
            f'Set decimal = "{mark}", or save without thousands separators.'
        )
    return rows


def _row(line: int, cells: list[str]) -> Row:
    if _ONLY_NUMBERS.fullmatch(joined := "\t".join(cells)):
        with contextlib.suppress(ValueError):
            return Row(line, np.array(joined.replace(",", ".").split("\t"), float).reshape(len(cells)), {})
    numbers, words = np.full(len(cells), np.nan), {}
    for column, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell):
            numbers[column] = float(cell.replace(",", "."))
        elif cell.lower() in _TRUTHS:
            numbers[column] = _TRUTHS[cell.lower()]
        elif cell:
            words[column] = cell
    return Row(line, numbers, words)
