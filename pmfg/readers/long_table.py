"""Long tables: one row for each place, with its coordinates and its value, in any order."""

import math

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.orientation import RANKED, Dimension, axis_named, by_names, is_even, unwrapped
from pmfg.readers.reading import Reading, Request, check_size, choose


def _axis_columns(names: list[str], request: Request) -> list[int]:
    """For each of the grid's axes, the first column that is named for it."""
    axes = [axis_named(name, request.names) for name in names]
    return [axes.index(axis) for axis in RANKED[: request.dimension] if axis in axes]


def names_axes(names: list[str], request: Request) -> bool:
    """Whether these are the columns of a long table."""
    return len(_axis_columns(names, request)) == request.dimension < len(names)


def _levels(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct values, but for rounding, and each row's place among them."""
    values = np.sort(column)
    levels = values[np.append(True, np.diff(values) > 1e-9 * (values[-1] - values[0]))]
    return levels, np.searchsorted(levels, column, side="right") - 1


def is_lattice(columns: np.ndarray) -> bool:
    """Whether the rows are the places of an even grid, each once."""
    levels, places = zip(*map(_levels, columns.T), strict=True)
    is_full = 2 < len(columns) == math.prod(map(len, levels)) == len(np.unique(np.transpose(places), axis=0))
    return is_full and all(len(one) > 1 and is_even(one) for one in levels)


def long_table(numbers: np.ndarray, names: list[str], request: Request) -> Reading:
    """The coordinates are in the columns that are named for them, or else in the first."""
    is_named = not request.axes and names_axes(names, request)
    columns = _axis_columns(names, request) if is_named else list(range(request.dimension))
    names = names or [f"column {index + 1}" for index in range(numbers.shape[1])]
    name = choose([name for index, name in enumerate(names) if index not in columns], request.dataset, "column")
    coordinates = [numbers[:, column] for column in columns]
    if not np.isfinite(coordinates).all():
        raise InputError("a coordinate is missing. Give every row its place.")
    levels, places = zip(*map(_levels, map(unwrapped, coordinates, RANKED)), strict=True)
    shape = tuple(map(len, levels))
    if not all(map(is_even, levels)):
        raise InputError("its places do not lie on an evenly spaced grid. Bin or interpolate them to one.")
    check_size(shape)
    flat = np.ravel_multi_index(places, shape)
    if (twice := np.flatnonzero(np.bincount(flat)[flat] > 1)).size:
        place = ", ".join(f"{names[c]} = {numbers[twice[0], c]:.6g}" for c in columns)
        raise InputError(f"the place {place} is in it more than once. Keep one row for each place.")
    values = np.full(shape, np.nan)
    values[places] = numbers[:, names.index(name)]
    dimensions = [Dimension(names[c], axis, one) for c, axis, one in zip(columns, RANKED, levels, strict=False)]
    return by_names(values, dimensions, request).noting(f"a list of places, with values from {name}")
