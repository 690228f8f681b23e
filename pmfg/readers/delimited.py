"""Text tables, with commas, semicolons, tabs, bars or spaces between their numbers."""

import csv
import re
from pathlib import Path

from pmfg.errors import InputError
from pmfg.readers import esri
from pmfg.readers.cells import sort_cells
from pmfg.readers.reading import Reading, Request, check_bytes
from pmfg.readers.table import interpret
from pmfg.readers.text import read_text

_WHOLE_OR_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?")
_COMMENT = re.compile(r"\s*#(?![A-Z/]+[!?0A]?\b)")  # but not a spreadsheet's #DIV/0! or #N/A


def read(path: Path, request: Request) -> Reading:
    if esri.is_esri(path):
        return esri.read(path, request)
    check_bytes(path.stat().st_size)
    lines = list(enumerate(read_text(path).replace("\u2212", "-").split("\n"), 1))[request.skip_rows :]
    kept = [(number, line) for number, line in lines if line.strip(" \t") and not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in kept if line.strip(' \t,;|"')], request.decimal)
    cells = ((number, _split(line, delimiter)[request.skip_columns :]) for number, line in kept)
    rows = sort_cells(cells, request.decimal, ",." if delimiter == ";" else ",")
    # NumPy's savetxt and gnuplot write the names of the columns as a comment.
    comments = [line for number, line in lines if kept and number < kept[0][0] and _COMMENT.match(line)]
    return interpret(rows, request, re.findall(r"[^\s#,;|]+", comments[-1]) if comments else [])


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[:1000]]
    data = [line for line in unquoted if re.search("[0-9]", line) and not re.search(r"[^\W\deE]", line)] or unquoted
    for mark in ";\t|":
        if any(mark in line for line in data):
            return mark
    if any(re.search(r"[0-9.] +[-+.0-9]", line) for line in data) or decimal == ",":
        return " "
    doubtful = [line for line in data if "," in line]
    has_two_names = bool(data) and re.match(r'"?x?"?,', lines[0], re.IGNORECASE)
    if decimal is None and doubtful and not has_two_names and all(_WHOLE_OR_COMMA.fullmatch(line) for line in data):
        raise InputError(
            f'{doubtful[0]} could be one number with a decimal comma, or two columns. Set decimal = "," or ".".'
        )
    return ","
