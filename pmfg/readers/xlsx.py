"""Excel's .xlsx, whose sheets are tables like any other."""

import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

from pmfg.errors import InputError
from pmfg.readers.cells import sort_cells
from pmfg.readers.reading import Reading, Request, check_bytes, check_size, choose
from pmfg.readers.table import interpret

_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read(path: Path, request: Request) -> Reading:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        is_uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in books)
    with _opened(path, as_values=False) as written, _opened(path, as_values=True) as calculated:
        sheets = {sheet.title: sheet for sheet in written.worksheets}
        name = choose([name for name in sheets if request.dataset or _is_used(sheets[name])], request.dataset, "sheet")
        rows = sort_cells(_lines(sheets[name], calculated[name], request, is_uncalculated), request.decimal, ",")
    return interpret(rows, request, []).noting(f"sheet {name}")


def _opened(path: Path, as_values: bool) -> contextlib.closing[Any]:
    return contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=as_values))


def _lines(written: Any, calculated: Any, request: Request, is_uncalculated: bool) -> Iterator[tuple[int, list[str]]]:
    """Programs other than spreadsheets save a formula without its value, or with 0 and a request to calculate."""
    first_formula, has_result = None, False
    for number, rows in enumerate(zip(_rows(written), _rows(calculated), strict=True), 1):
        if number <= (request.skip_rows or 0):
            continue
        formulas, cells = (row[request.skip_columns :] for row in rows)
        for cell in (cell for formula, cell in zip(formulas, cells, strict=True) if formula.data_type == "f"):
            if cell.value is None and cell.data_type != "str":  # The result may be an empty text.
                raise _without_value(cell)
            first_formula, has_result = first_formula or cell, has_result or cell.value != 0
        yield number, ["" if cell.value is None else str(cell.value).strip() for cell in cells]
    if first_formula and is_uncalculated and not has_result:
        raise _without_value(first_formula)


def _without_value(cell: Any) -> InputError:
    return InputError(
        f"cell {cell.coordinate} holds a formula that was never calculated. Open the file in a spreadsheet and save "
        "it, or write numbers in place of the formulas."
    )


def _rows(sheet: Any) -> Any:
    check_size((sheet.max_row or 0, sheet.max_column or 0))
    sheet.reset_dimensions()  # Some programs state too few, and openpyxl would believe them.
    return sheet.iter_rows()


def _is_used(sheet: Any) -> bool:
    return any(cell.value is not None for row in _rows(sheet) for cell in row)
