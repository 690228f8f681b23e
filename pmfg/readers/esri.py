"""ESRI's ASCII rasters: a few lines of keywords, then the rows from north to south."""

import re
from pathlib import Path

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.orientation import as_it_looks
from pmfg.readers.reading import Reading, Request, check_bytes, check_size
from pmfg.readers.text import read_text

_KEYWORD = re.compile(r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)", re.IGNORECASE)


def _header(text: str) -> tuple[dict[str, str], int]:
    """The keywords, and where the values begin."""
    header, end = {}, 0
    while match := _KEYWORD.match(text, end):
        header[match[1].lower()], end = match[2].replace(",", "."), match.end()
    return header, end


def is_esri(path: Path) -> bool:
    return {"ncols", "nrows"} <= set(_header(read_text(path, 2000))[0])


def read(path: Path, request: Request) -> Reading:
    header, end = _header(read_text(path, 2000))
    shape = int(header["nrows"]), int(header["ncols"])
    check_size(shape)
    check_bytes(path.stat().st_size)
    lines = read_text(path)[end:].replace(",", ".").split("\n")
    values = np.concatenate([np.array(line.split(), float) for line in lines])
    if values.size != shape[0] * shape[1]:
        raise InputError(
            f"its header promises {shape[0]} x {shape[1]} values, but {values.size} follow. Save it again."
        )
    values[values == float(header.get("nodata_value", -9999))] = np.nan
    return as_it_looks(values.reshape(shape), request).noting("an ESRI raster")
