"""Turning an array so that its axes are x, y, z, each rising: by index, by its look, or by names and coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.readers.reading import Reading, Request

AXES = ("x", "y", "z")  # unless the problem names them
RANKED = (*AXES, "z2")  # Readers know the axes by these, whatever the problem calls them. They sort in their order.
_NAMES = {
    "x": ("x", "nx", "lon", "long", "longitude", "rlon", "easting", "west_east", "projection_x_coordinate"),
    "y": ("y", "ny", "lat", "latitude", "rlat", "northing", "south_north", "projection_y_coordinate"),
    "z": ("z", "nz", "lev", "level", "height", "depth", "altitude", "bottom_top"),
    "t": ("t", "time", "t_start", "t_end"),
}
# These could count from the top of a picture, or be the indices of array[x, y].
_DOUBTFUL = ("row", "rows", "col", "cols", "column", "columns", "line", "sample")
_ROUNDED = 0.26  # of the spacing: how far printing with few digits may have moved a coordinate


class Dimension(NamedTuple):
    name: str
    axis: str | None = None  # if the file says which
    coordinates: np.ndarray | None = None
    edges: np.ndarray | None = None  # of the cells, along a graded axis of one of pmfg's solutions


def axis_named(name: object, own: Sequence[str] = ()) -> str | None:
    """The axis that a name such as "Lon" or "x [m]" stands for. The problem's `own` names come first."""
    word = str(name).split("[")[0].split("(")[0].strip()
    for change in (str, str.lower):
        if change(word) in (names := list(map(change, own))):
            return RANKED[names.index(change(word))]
    word = word.lower()
    stems = (word, word[:1]) if word[1:2] in ("_", ".") else (word,)
    return next((axis for axis, names in _NAMES.items() for stem in stems if stem in names), None)


def is_even(coordinates: np.ndarray) -> bool:
    """Whether values rise or fall in equal steps."""
    line, step = np.linspace(coordinates[0], coordinates[-1], max(len(coordinates), 2), retstep=True)
    return len(coordinates) == 1 or bool((np.abs(coordinates - line) < _ROUNDED * abs(step)).all())


def unwrapped(coordinates: np.ndarray, name: str) -> np.ndarray:
    """Longitudes that cross 0 or 180, as 350, 355, 0, 5 do, with a turn taken from those west of the crossing."""
    levels = np.unique(coordinates)
    if axis_named(name) != "x" or len(levels) < 3 or is_even(levels) or not np.ptp(levels) < 360:
        return coordinates
    turned = np.where(coordinates > levels[np.diff(levels).argmax()], coordinates - 360, coordinates)
    return turned if is_even(np.unique(turned)) else coordinates


def by_index(values: Any, request: Request) -> Reading:
    """An array without names is array[x, y, z], unless the user says otherwise.

    With one more axis in front, it may hold a map for each population.
    """
    if values.ndim == request.dimension + 1 and len(values) == len(request.populations):
        return by_population([by_index(each, request) for each in values])
    if request.axes:
        return by_names(values, [Dimension(f"axis {index + 1}") for index in range(values.ndim)], request)
    return Reading(values, (f"taken as array[{', '.join(request.names)}]",))


def by_population(readings: Sequence[Reading]) -> Reading:
    notes = ("a map for each population", *readings[0].notes)
    return readings[0]._replace(values=np.stack([each.values for each in readings]), notes=notes, is_by_population=True)


def as_it_looks(rows: np.ndarray, request: Request) -> Reading:
    """A picture or a table has x to the right and y upwards; the pages of a stack are along z."""
    if request.dimension == 1 and rows.ndim == 2 and 1 in rows.shape:
        return Reading(rows.ravel(), (f"taken along {request.names[0]}, in the file's order",))
    x, y, z, *_ = *request.names, *AXES[request.dimension :]
    pages = f", {z} from the first page on" if rows.ndim == 3 else ""
    return Reading(rows[..., ::-1, :].T, (f"taken as it looks: {x} to the right, {y} upwards{pages}",))


def by_names(values: Any, dimensions: Sequence[Dimension], request: Request) -> Reading:
    """Dimensions go to the axes that they name, and the rest to those left over, in order."""
    wanted = RANKED[: request.dimension]
    if request.axes and len(request.axes) == len(dimensions):
        dimensions = [one._replace(axis=axis) for one, axis in zip(dimensions, request.axes, strict=True)]
    # Dimensions of length 1 are dropped, first those that are not the grid's.
    single = sorted((one.axis in wanted, i) for i, one in enumerate(dimensions) if values.shape[i] == 1)
    dropped = [i for _, i in single[: max(len(dimensions) - len(wanted), 0)]]
    values, dimensions = values.squeeze(tuple(dropped)), [one for i, one in enumerate(dimensions) if i not in dropped]
    shown = ", ".join(f"{one.name}: {size}" for one, size in zip(dimensions, values.shape, strict=True))
    if len(dimensions) != len(wanted):
        raise InputError(
            f"its shape is ({shown}), but the grid has {len(wanted)} dimension(s). Save a slice with one for each."
        )
    axes = request.axes or _match(dimensions, request.names, shown)
    notes = []
    for index, (one, axis) in enumerate(zip(dimensions, axes, strict=True)):
        notes.append(f"{one.name} taken as {request.names[wanted.index(axis)]}")
        if one.coordinates is not None and one.edges is None:
            values, words = _rising(values, index, one)
            notes[-1] += words
    order = [axes.index(axis) for axis in wanted]
    coordinates = tuple(None if (each := dimensions[i].coordinates) is None else np.sort(each) for i in order)
    return Reading(
        values.transpose(order), tuple(notes), coordinates=coordinates, edges=tuple(dimensions[i].edges for i in order)
    )


def _match(dimensions: Sequence[Dimension], names: tuple[str, ...], shown: str) -> tuple[str, ...]:
    wanted, named = RANKED[: len(names)], [one.axis for one in dimensions if one.axis]
    doubtful = any(one.axis is None and one.name.lower() in _DOUBTFUL for one in dimensions)
    if len(wanted) == 1:
        return wanted
    if "t" in named or len(set(named)) < len(named) or (doubtful and len(named) < len(wanted) - 1):
        raise InputError(
            f"its dimensions ({shown}) do not say which is {' and which '.join(names)}. Rename them, "
            f"or give their order as in axes = {list(names[::-1])}."
        )
    if len(named) == len(wanted):  # A section in (y, z) goes on the grid's x and y.
        return tuple(wanted[sorted(named).index(axis)] for axis in named)
    left = iter(axis for axis in wanted if axis not in named)
    return tuple(one.axis if one.axis in wanted else next(left) for one in dimensions)


def _rising(values: np.ndarray, index: int, dimension: Dimension) -> tuple[np.ndarray, str]:
    coordinates = unwrapped(np.asarray(dimension.coordinates, float), dimension.axis or dimension.name)
    order = np.argsort(coordinates)
    if not is_even(coordinates[order]):
        raise InputError(
            f"its coordinates along {dimension.name} are not evenly spaced, but a map's cells must be equal. "
            "Interpolate it to an even grid."
        )
    words = f" ({coordinates.min():.6g} to {coordinates.max():.6g}"
    if (np.diff(order) == 1).all():
        return values, f"{words})"
    if (np.diff(order) == -1).all():
        return np.flip(values, index), f"{words}, reversed)"
    return values.take(order, index), f"{words}, sorted)"
