"""What a table means: a map as it looks, a map with labels in its margins, or a list of places and values.

What could be read in two ways is refused, with the option that settles it.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.cells import Row
from pmfg.readers.long_table import is_lattice, long_table, names_axes
from pmfg.readers.orientation import Dimension, as_it_looks, axis_named, by_names
from pmfg.readers.reading import Reading, Request

_MISSING = re.compile(r"|nan|n/?a|#n/a|null|none|<na>", re.IGNORECASE)
# A number with a unit, a spreadsheet's error, or a fraction with a word on it: data gone wrong, and no heading.
_SPOILT = re.compile(r"[^\w\s]{0,2}\s*\d[\d.,'\s]*\S{0,4}|-?inf|#\S+|\S*\s?\d+[.,]\d+", re.IGNORECASE)
_INDEX = re.compile(r"|nan|index|id|row|row\.?names|unnamed: 0|\.\.\.1", re.IGNORECASE)


class _Body(NamedTuple):
    """The rectangle under the headings."""

    rows: list[Row]
    first: int  # the column at which it begins
    numbers: np.ndarray

    def without(self, rows: int, columns: int) -> "_Body":
        return _Body(self.rows[rows:], self.first + columns, self.numbers[rows:, columns:])

    def texts(self, row: Row) -> list[str]:
        return [row.text(self.first + column) for column in range(self.numbers.shape[1])]


def interpret(rows: list[Row], request: Request, commented: list[str]) -> Reading:
    """`commented` are the words of a comment above the table, which may name its columns."""
    heading, body = _body(rows, request)
    names = _names(heading, body) or (commented if len(commented) == body.numbers.shape[1] else [])
    top = None
    if not names and request.skip_rows is None and _lacks_corner(body):
        names, heading, body = ["", *body.texts(body.rows[0])[:-1]], body.rows[0], body.without(1, 0)
    if not names and request.skip_rows is None and _has_corner(body, request):
        names, top, heading, body = body.texts(body.rows[0]), body.numbers[0, 1:], body.rows[0], body.without(1, 0)
    corner, left, notes = "", None, [f"line {heading.line} taken for labels"] if heading else []
    is_indexed = bool(names) and (bool(_INDEX.fullmatch(names[0])) or _is_index(names[0], body, top, request))
    is_long = names_axes(names[is_indexed:], request)
    axes = {axis_named(name, request.names) for name in names}
    if request.dimension > 1 and not is_long and {"x", "y"} <= axes and len(names) < 4:
        raise InputError(
            f"its columns are {', '.join(names)}. A list of places needs one for each axis, and one of values."
        )
    if (
        len(names) > 1
        and request.skip_columns is None
        and (is_indexed or (not is_long and _corner_axis(names[0], request)))
    ):
        notes.append(f"column {body.first + 1} taken for labels")
        corner, names, left, body = names[0], names[1:], body.numbers[:, 0], body.without(0, 1)
    if is_long:
        body, names = _without_remarks(body, names, request)
    values = _numbers(body, request)[:, [index for index, name in enumerate(names) if name] if is_long else slice(None)]
    names = [name for name in names if name]
    if is_long or request.axes or (request.dimension == 1 and values.shape[1] == 2 and is_lattice(values[:, :1])):
        return long_table(values, names, request).noting(*notes)
    if request.skip_columns is None and values.shape[1] == request.dimension + 1 and is_lattice(values[:, :-1]):
        labels = 0 if left is None else body.first
        raise InputError(
            "it could be a narrow map, or a list of places and values. For a list, name its first columns, as in "
            f"axes = {list(request.names)}. For a map, set skip_columns = {labels}."
        )
    if left is None:
        _refuse_doubtful_margins(body, request, has_heading=bool(names))
        return as_it_looks(values, request).noting(*notes)
    return _by_margins(values, corner, (left, top), request).noting(*notes)


def _without_remarks(body: _Body, names: list[str], request: Request) -> tuple[_Body, list[str]]:
    """In a list of places, blank the columns that hold no numbers, or values other than those asked for."""
    numbers, names = body.numbers.copy(), list(names)
    for index, name in enumerate(names):
        is_unwanted = request.dataset in names and name != request.dataset
        if (is_unwanted or np.isnan(numbers[:, index]).all()) and not axis_named(name, request.names):
            numbers[:, index], names[index] = 0.0, ""
    return body._replace(numbers=numbers), names


def _is_heading(row: Row) -> bool:
    words = row.words.values()
    return bool(np.isnan(row.numbers).all()) and not any(_SPOILT.fullmatch(w) or _MISSING.fullmatch(w) for w in words)


def _is_empty(row: Row) -> bool:
    return not row.words and bool(np.isnan(row.numbers).all())


def _body(rows: list[Row], request: Request) -> tuple[Row | None, _Body]:
    """The last heading, and what is below it without its empty margins."""
    is_above = _is_heading if request.skip_rows is None else _is_empty
    above = list(itertools.takewhile(is_above, rows))
    rows = rows[len(above) :]
    while rows and _is_empty(rows[-1]):
        rows.pop()
    if not rows:
        raise InputError("it holds no numbers. Save the sheet with its values.")
    numbers = np.full((len(rows), max(len(row.numbers) for row in rows)), np.nan)
    for target, row in zip(numbers, rows, strict=True):
        target[: len(row.numbers)] = row.numbers
    used = [*np.flatnonzero(~np.isnan(numbers).all(axis=0)), *{column for row in rows for column in row.words}]
    gaps = [a.line + 1 for a, b in itertools.pairwise(rows) if b.line > a.line + 1]
    if numbers.shape[1] == 1 and 0 < len(gaps) < len(rows) - 1:
        raise InputError(f"line {gaps[0]} holds no number, which would shift the rest. Fill it in, or delete it.")
    first, last = int(min(used)), int(max(used))
    # The names of the columns may have a row of units below them.
    full = [row for row in above if all(column in row.words for column in range(first + 1, last + 1)) and row.words]
    marked = [
        row
        for row in full
        if first not in row.words or any(axis_named(word, request.names) for word in row.words.values())
    ]
    heading = next(iter(marked if last > first else []), None) or next(
        (row for row in reversed(above) if row.words), None
    )
    # A named column without values is no margin.
    while heading and any(row is heading for row in full) and last > first and last + 1 in heading.words:
        last += 1
    numbers = np.pad(numbers, [(0, 0), (0, max(last + 1 - numbers.shape[1], 0))], constant_values=np.nan)
    return heading, _Body(rows, first, numbers[:, first : last + 1])


def _names(heading: Row | None, body: _Body) -> list[str]:
    """The name of each column, if the heading is more than a title. That of a column of labels may be empty."""
    names = body.texts(heading) if heading else []
    if names and all(names[1:]) and any(names):
        return names
    # R's write.table leaves out the corner.
    labels = body.numbers[:, 0]
    is_short = len(names) > 1 and all(names[:-1]) and (_is_count(labels, 2) or np.isnan(labels).all())
    return ["", *names[:-1]] if is_short else []


def _corner_axis(corner: str, request: Request) -> str | None:
    """The axis down the rows, from a corner such as y, or y\\x."""
    axis = axis_named(re.split(r"[\\/]", corner)[0], request.names)
    return axis if axis in ("x", "y") else None


def _is_count(labels: np.ndarray, fewest: int) -> bool:
    return len(labels) >= fewest and labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _is_index(name: str, body: _Body, top: np.ndarray | None, request: Request) -> bool:
    """Whether a first column whose name says nothing holds labels: words, or numbers under a row of numeric labels."""
    texts = (row.words.get(body.first, "") for row in body.rows)
    is_worded = not any(_MISSING.fullmatch(text) or _SPOILT.fullmatch(text) for text in texts)
    return not _corner_axis(name, request) and (top is not None or is_worded)


def _lacks_corner(body: _Body) -> bool:
    """Whether a row of column numbers begins one place early, as it does between spaces."""
    numbers = body.numbers
    is_short = bool(np.isnan(numbers[0, -1])) and not body.rows[0].words
    return is_short and _is_count(numbers[0, :-1], 2) and _is_count(numbers[1:, 0], 2)


def _has_corner(body: _Body, request: Request) -> bool:
    """Whether the first row and column are labels, as a word or a gap in their common corner shows."""
    numbers, corner = body.numbers, body.rows[0].text(body.first)
    if min(numbers.shape) < 2 or not np.isnan(numbers[0, 0]) or request.skip_columns is not None:
        return False
    if not _INDEX.fullmatch(corner):
        is_counted = _is_count(numbers[0, 1:], 2) and _is_count(numbers[1:, 0], 2) and not _MISSING.fullmatch(corner)
        return is_counted or (_corner_axis(corner, request) is not None and len(numbers) > 2)
    margins = numbers[0, 1:], numbers[1:, 0]
    labels = [*body.texts(body.rows[0])[1:], *[row.text(body.first) for row in body.rows[1:]]]
    if any(map(_MISSING.fullmatch, labels)):
        return False
    if not all(np.isnan(margin).all() or len(set(np.sign(np.diff(margin)))) < 2 for margin in margins):
        return False
    # A smooth map that lacks its first value has steady margins too, but they continue what is inside.
    return all(_is_count(margin, 1) for margin in margins) or not (_continues(numbers) and _continues(numbers.T))


def _continues(numbers: np.ndarray) -> bool:
    """Whether the first row is what the next two would lead one to expect."""
    if len(numbers) < 3:
        return False
    first, second, third = numbers[:3, 1:]
    return bool(np.abs(first - 2 * second + third).max() <= 0.5 * np.abs(second - third).max())


def _numbers(body: _Body, request: Request) -> np.ndarray:
    for index, offset in np.argwhere(np.isnan(body.numbers)):
        row, column = body.rows[index], body.first + offset
        place, cell = f"line {row.line}, column {column + 1 + (request.skip_columns or 0)}", row.text(column)
        if not _MISSING.fullmatch(cell):
            raise InputError(
                f"{place} holds {cell[:30]!r}, not a plain number. Correct it (no units or thousands separators), "
                "or leave labels out with skip_rows and skip_columns."
            )
        if request.missing is None:
            fix = "Fill it in, or delete the line" if _is_empty(row) else "Fill it in"
            labels = " If it is the corner of labels, one of them is amiss." if index == offset == 0 else ""
            raise InputError(
                f"the value at {place} is missing. {fix}, or give the number to use, as in missing = 0.{labels}"
            )
    return body.numbers


def _is_coordinate(margin: np.ndarray, ends: tuple[float, float]) -> bool:
    """Whether values are the cell centres or the nodes of a side of the box."""
    count, side = len(margin), ends[1] - ends[0]
    grids = [(np.arange(count) + shift) / count for shift in (0, 0.5)] + [np.linspace(0, 1, count)]
    return count > 2 and any(
        np.abs(margin[::step] - ends[0] - side * grid).max() < 0.03 * side / count for grid in grids for step in (1, -1)
    )


def _refuse_doubtful_margins(body: _Body, request: Request, has_heading: bool) -> None:
    """A table with nothing to mark labels may have them all the same."""
    numbers, line, box = body.numbers, body.rows[0].line, request.box

    def could_label(rows: np.ndarray, ends: tuple[float, float]) -> bool:
        if len(rows) == 1 or (rows[0] == rows[1]).all():
            return False
        return _is_count(rows[0], 3) or _is_coordinate(rows[0], ends) or _is_coordinate(rows[0, 1:], ends)

    if request.skip_rows is None and not has_heading and could_label(numbers, box[0]):
        raise InputError(f"line {line} could be data or column numbers or coordinates. Set skip_rows = 0 or {line}.")
    if request.skip_columns is None and could_label(numbers.T, box[min(1, len(box) - 1)]):
        raise InputError(
            f"column {body.first + 1} could be data or row numbers or coordinates. "
            f"Set skip_columns = 0 or {body.first + 1}."
        )


def _by_margins(
    values: np.ndarray, corner: str, margins: tuple[np.ndarray, np.ndarray | None], request: Request
) -> Reading:
    """Words and a running count only label a map that is as it looks. Other numbers are coordinates."""
    down = _corner_axis(corner, request)
    left, top = (None if margin is None or np.isnan(margin).any() else margin for margin in margins)
    if down is None:
        left, top = (None if margin is None or _is_count(margin, 1) else margin for margin in (left, top))
    if left is None and top is None and down != "x":
        return as_it_looks(values, request)
    rows = Dimension("rows", down or "y", left)
    if left is None and rows.axis == "y":
        values, rows = values[::-1], rows._replace(name="rows from the bottom")
    return by_names(values, [rows, Dimension("columns", "y" if down == "x" else "x", top)], request)
