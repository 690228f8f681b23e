"""Excel's .xlsx, whose sheets are tables like any other."""

import contextlib
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from pmfg.readers.cells import sort_cells
from pmfg.readers.reading import Reading, Request, check_bytes, check_size, choose
from pmfg.readers.table import interpret


def read(path: Path, request: Request) -> Reading:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = choose([name for name in sheets if request.dataset or _is_used(sheets[name])], request.dataset, "sheet")
        lines = (
            (number, [_text(value) for value in values[request.skip_columns :]])
            for number, values in enumerate(_rows(sheets[name]), 1)
            if number > (request.skip_rows or 0)
        )
        rows = sort_cells(lines, request.decimal, ",")
    return interpret(rows, request, []).noting(f"sheet {name}")


def _rows(sheet: Any) -> Any:
    check_size((sheet.max_row or 0, sheet.max_column or 0))
    sheet.reset_dimensions()  # Some programs state too few, and openpyxl would believe them.
    return sheet.iter_rows(values_only=True)


def _is_used(sheet: Any) -> bool:
    return any(value is not None for values in _rows(sheet) for value in values)


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()
