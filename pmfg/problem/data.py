"""The user's arrays: read from files, and averaged over the grid's cells."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmfg.errors import InputError, suggest
from pmfg.problem.grid import Grid
from pmfg.readers.table import read_table

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".gif")
_TABLES = (".csv", ".tsv", ".txt")
_OPTIONS = ("file", "dataset", "decimal", "skip_rows", "skip_columns")


def read_data(name: str, source: Any, dimension: int) -> np.ndarray:
    """A finite, read-only array with axes x, y, z, from an array, a path or a table of options."""
    try:
        if isinstance(source, str | os.PathLike):
            source = {"file": source}
        values = _numbers(_read_file(source, dimension) if isinstance(source, dict) else source)
        if values.ndim > dimension == np.squeeze(values).ndim:
            values = np.squeeze(values)
        if values.ndim != dimension or not values.size:
            raise InputError(
                f"its shape is {values.shape}, but the grid has {dimension} dimension(s). Give one axis for each."
            )
        if not np.isfinite(values).all():
            index = np.argwhere(~np.isfinite(values))[0].tolist()
            raise InputError(f"the value at index {index} is not finite. Replace it with a number.")
    except InputError as error:
        raise InputError(f"data.{name}: {error}") from None
    values.flags.writeable = False
    return values


def _numbers(source: Any) -> np.ndarray:
    try:
        values = np.asarray(source)
    except ValueError:
        raise InputError("its rows differ in length. Give a rectangular array.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype} values. Give real numbers.")
    return np.array(np.ma.filled(source.astype(float), np.nan) if np.ma.isMA(source) else values, float, order="C")


def _read_file(options: dict[str, Any], dimension: int) -> Any:
    for key in options:
        if key not in _OPTIONS:
            raise InputError(f"there is no option {key}. {suggest(key, _OPTIONS)}")
    if not isinstance(options.get("file"), str | os.PathLike):
        raise InputError('no file is named. Add file = "NAME".')
    path = Path(options["file"])
    kind = path.suffix.lower()
    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}. Paths are relative to the problem file.")
    try:
        if kind == ".npy":
            return np.load(path, allow_pickle=False)
        if kind in (".h5", ".hdf5", ".nc"):
            return _read_hdf5(path, options.get("dataset"))
        if kind in _TABLES:
            rows = read_table(path, options.get("decimal"), options.get("skip_rows"), options.get("skip_columns", 0))
        elif kind in _IMAGES:
            rows = _read_image(path)
        else:
            raise InputError(f"{path} is of no known kind. Use .npy, .h5, {', '.join(_TABLES + _IMAGES)}.")
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable {kind} file ({error}). Save it again.") from None
    # Tables and pictures are taken as they look: x to the right and y upwards.
    return rows.ravel() if dimension == 1 and 1 in rows.shape else rows[::-1].T


def open_hdf5(path: Path) -> h5py.File:
    """For reading, without the locks that fail on some cluster file systems.

    HDF5 refuses to open one file both with and without locks through one driver, so this avoids the
    default driver, and the user's own h5py or xarray may have the file open too.
    """
    return h5py.File(path, "r", driver="stdio", locking=False)


def _read_hdf5(path: Path, dataset: Any) -> Any:
    with open_hdf5(path) as file:
        names: list[str] = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        if dataset is None and len(names) != 1:
            raise InputError(f'{path} holds the datasets {names}. Name one: {{file = "...", dataset = "NAME"}}.')
        name = names[0] if dataset is None else str(dataset).lstrip("/")
        if name not in names:
            raise InputError(f"{path} has no dataset {name}. {suggest(name, names)}")
        return file[name][()]


def _read_image(path: Path) -> np.ndarray:
    """Brightness, from 0 for black to 1 for white. What is transparent is taken to lie on white."""
    from PIL import Image, ImageOps

    with Image.open(path) as opened:
        image = ImageOps.exif_transpose(opened)
        if image.mode == "F":
            return np.asarray(image, dtype=float)
        if image.mode.startswith("I"):
            return np.asarray(image, dtype=float) / 65535
        page = Image.new("RGBA", image.size, "white")
        return np.asarray(Image.alpha_composite(page, image.convert("RGBA")).convert("L"), dtype=float) / 255


def cell_averages(values: np.ndarray, grid: Grid, rows: range) -> np.ndarray:
    """The exact averages, over the grid's cells with x in `rows`, of an array that is constant on its own cells.

    The array covers the box just as a grid of its shape would.
    """
    for axis, count in enumerate(grid.cells):
        size = values.shape[axis]
        cells = np.asarray(rows if axis == 0 else range(count), dtype=np.int64)
        # In units of 1 / (2 count size) of the side, every edge is an integer.
        start = 2 * size * cells + (0 if grid.walls[axis] else count - size)
        source = np.moveaxis(values, axis, -1)
        result = np.zeros((*source.shape[:-1], len(cells)))
        for step in range(-(-size // count) + 1):
            pixel = start // (2 * count) + step
            overlap = np.minimum(start + 2 * size, 2 * count * (pixel + 1)) - np.maximum(start, 2 * count * pixel)
            result += source[..., pixel % size] * (np.maximum(overlap, 0) / (2 * size))
        values = np.moveaxis(result, -1, axis)
    return values
