"""The widths of a floor plan's exits and doors: on the grid, and as the formulas ask for them.

An opening is a set of cell faces. Its width is their length, or in 3D their area. The width that was asked for is
measured on lines through the same cells' centres that lie many times closer together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmfg.problem.floor_plan import FREE, FloorPlan
from pmfg.problem.grid import Grid

_NOTICEABLE = 0.02  # the share by which a width must be off to be warned of
_SAMPLES = {1: 256, 2: 32}  # to a cell's side, by the number of axes across the opening
_MOST_POINTS = 2**22
_MOST_DOORS = 200  # that are measured, the narrowest first
_ABRUPT = 1.5  # A door opens on both sides into a space at least this many times as wide.
_MOST_LISTED = 8


class Opening(NamedTuple):
    key: str
    name: str
    width: float
    asked: float

    @property
    def is_rounded(self) -> bool:
        return abs(self.width - self.asked) > _NOTICEABLE * self.asked


def openings_of(plan: FloorPlan) -> list[Opening]:
    """The exits and then the doors. Along a line they have no width."""
    if sum(count > 1 for count in plan.grid.cells) < 2:
        return []
    exits = [_exit(plan, number, name) for number, name in enumerate(plan.problem.exits, 1)]
    doors = [door for axis in plan.grid.open_axes for door in _doors(plan, axis)] if plan.grid.solid else []
    return exits + [_measured(plan, *door[1:]) for door in sorted(doors, key=lambda door: door[0])[:_MOST_DOORS]]


def describe_openings(openings: list[Opening], grid: Grid) -> list[str]:
    """A line for each exit and door. If there are many doors, those of one width share a line."""
    doors, groups = [each for each in openings if each.key == "grid.solid"], dict[object, list[Opening]]()
    for each in openings:
        groups.setdefault(each.width if len(doors) > _MOST_LISTED and each in doors else each, []).append(each)
    return [
        f"{first.key}: {first.name} {_size(grid, first.width)} on the grid" + f", like {len(rest)} more" * bool(rest)
        for first, *rest in groups.values()
    ]


def warn_of_rounding(openings: list[Opening], grid: Grid) -> list[str]:
    """For each exit, and for the door that is off by most."""
    worst: dict[str, list[Opening]] = {}
    for each in sorted(openings, key=lambda each: -abs(each.width / each.asked - 1)):
        if each.is_rounded:
            worst.setdefault(each.key, []).append(each)
    return [
        f"{key}: {first.name} {_size(grid, first.width)} on the grid, but {first.asked:.3g} was asked for"
        f"{f', and {len(others)} more door(s) are rounded too' if others else ''}. "
        "Choose grid.cells so that the cells' faces fit its edges."
        for key, (first, *others) in worst.items()
    ]


def _size(grid: Grid, width: float) -> str:
    return f"is {width:.4g} wide" if len(grid.open_axes) == 2 else f"has an area of {width:.4g}"


def _across(plan: FloorPlan, axis: int) -> list[int]:
    return [each for each in plan.grid.open_axes if each != axis]


def _face(plan: FloorPlan, axis: int) -> float:
    return math.prod(plan.grid.widths[each] for each in _across(plan, axis))


def _finely(plan: FloorPlan, axis: int, box: list[range]) -> tuple[np.ndarray, int]:
    """The kinds in a box of cells, at several points to a cell across an axis; and how many that is along each."""
    grid, across = plan.grid, _across(plan, axis)
    fitting = (_MOST_POINTS / math.prod(map(len, box))) ** (1 / len(across))
    count, points = max(1, min(_SAMPLES[len(across)], int(fitting))), []
    for each, cells in enumerate(box):
        offsets = (np.arange(count) + 0.5) / count - 0.5 if each in across else np.zeros(1)
        points.append(grid.nodes(each)[0] + (np.array(cells)[:, None] + offsets).ravel() * grid.widths[each])
    return plan.kinds_at(np.meshgrid(*points, indexing="ij", sparse=True)), count


def _around(plan: FloorPlan, cells: np.ndarray, axis: int) -> list[range]:
    """The box of some cells and their neighbours. Only along `axis` does it reach beyond the grid."""
    box = [range(low - 1, high + 2) for low, high in zip(cells.min(axis=0), cells.max(axis=0), strict=True)]
    for each, count in enumerate(plan.grid.cells):
        if plan.grid.walls[each] or len(box[each]) > count:
            box[each] = range(max(box[each].start, -(each == axis)), min(box[each].stop, count + (each == axis)))
    return box


def _exit(plan: FloorPlan, number: int, name: str) -> Opening:
    """Its width is that of all the faces between it and free cells."""
    width = asked = 0.0
    for axis in plan.grid.open_axes:
        for step in (1, -1):
            beyond = np.roll(plan.kinds, -step, axis)[(slice(1, -1),) * plan.grid.dimension]
            if not len(cells := np.argwhere(plan.free & (beyond == number))):
                continue
            box = _around(plan, cells, axis)
            kinds, count = _finely(plan, axis, box)
            lines, own = np.moveaxis(kinds, axis, 0), np.isin(box[axis], cells[:, axis])
            faces = ((lines == FREE) & (np.roll(lines, -step, 0) == number))[own]
            width += len(cells) * _face(plan, axis)
            asked += faces.sum() * _face(plan, axis) / count ** len(_across(plan, axis))
    return Opening(f"exits.{name}", "it", width, asked or width)


def _in_planes(dimension: int, axis: int) -> np.ndarray:
    """What joins cells that lie in one plane across an axis, for SciPy's `label`."""
    offsets = np.indices([3] * dimension) - 1
    return (np.abs(offsets).sum(axis=0) <= 1) & (offsets[axis] == 0)


def _doors(plan: FloorPlan, axis: int) -> Iterator[tuple[float, int, np.ndarray]]:
    """The width and the middle cells of each passage along an axis that keeps its section, between wider spaces."""
    from scipy import ndimage

    labels, count = ndimage.label(plan.free, _in_planes(plan.grid.dimension, axis))
    sizes, sections = np.bincount(labels.ravel()) * (np.arange(count + 1) > 0), np.arange(1, count + 1)
    nexts = []
    for step in (1, -1):
        beyond = np.roll(labels, -step, axis)
        if plan.grid.walls[axis]:
            np.moveaxis(beyond, axis, 0)[-(step > 0)] = 0
        least = np.full(count + 1, count)
        np.minimum.at(least, labels.ravel(), beyond.ravel())  # 0, unless all of a section's cells lead on
        nexts.append(least)
    (ahead, behind), boxes = nexts, ndimage.find_objects(labels)
    for first in sections[sizes[behind[1:]] >= _ABRUPT * sizes[1:]].tolist():
        chain = [first]
        while sizes[ahead[chain[-1]]] == sizes[first]:
            chain.append(ahead[chain[-1]])
        if sizes[ahead[chain[-1]]] >= _ABRUPT * sizes[first]:
            middle = chain[len(chain) // 2]
            corner = [part.start for part in boxes[middle - 1]]
            yield sizes[first] * _face(plan, axis), axis, np.argwhere(labels[boxes[middle - 1]] == middle) + corner


def _measured(plan: FloorPlan, axis: int, cells: np.ndarray) -> Opening:
    from scipy import ndimage

    grid, box, across = plan.grid, _around(plan, cells, axis), _across(plan, axis)
    box[axis] = range(cells[0, axis], cells[0, axis] + 1)
    kinds, count = _finely(plan, axis, box)
    labels, repeats = ndimage.label(kinds == FREE)[0], np.where(np.isin(range(grid.dimension), across), count, 1)
    own = labels[tuple(((cells - [each.start for each in box]) * repeats + repeats // 2).T)]
    asked = np.isin(labels, own[own > 0]).sum() * _face(plan, axis) / count ** len(across)
    place = plan.words([grid.nodes(each)[0] + x * grid.widths[each] for each, x in enumerate(cells.mean(axis=0))])
    width = len(cells) * _face(plan, axis)
    return Opening("grid.solid", f"the door near {place}", width, float(asked) or width)
