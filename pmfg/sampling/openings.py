"""Measuring a floor plan's exits and doors.

An opening is a set of cell faces. Its width is their length, or in 3D their area. The width that was asked for is
measured on lines through the same cells' centres that lie many times closer together.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import FREE, FloorPlan, kinds_at, neighbours, words
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.problem.openings import Opening
from pmfg.sampling.doors import Door, axes_across, face_area, narrowest_doors

_SAMPLES = {1: 256, 2: 32, 3: 12}  # to a cell's side, by the number of axes across the opening
_MOST_POINTS = 2**22


def openings_of(block: FloorPlan, slab: Slab) -> list[Opening]:
    """The exits and then the doors. Along a line they have no width. It is collective."""
    problem, grid = block.problem, block.grid
    if sum(count > 1 for count in grid.cells) < 2:
        return []
    exits = [_exit(block, slab, number, name) for number, name in enumerate(problem.exits, 1)]
    doors = narrowest_doors(block, slab) if grid.solid else []
    return exits + slab.comm.from_root(lambda: [_measured(problem, grid, door) for door in doors])


def _fineness(grid: Grid, axis: int, box: Sequence[range]) -> int:
    """How many points to a cell a box may have, along each axis across an opening."""
    count = len(axes_across(grid, axis))
    return max(1, min(_SAMPLES[count], int((_MOST_POINTS / math.prod(map(len, box))) ** (1 / count))))


def _points(grid: Grid, axis: int, box: Sequence[Any], count: int) -> Sequence[np.ndarray]:
    """Those in some cells, which are given by axis."""
    points = []
    for each, cells in enumerate(box):
        offsets = (np.arange(count) + 0.5) / count - 0.5 if each in axes_across(grid, axis) else np.zeros(1)
        points.append(grid.spacing(each).at((np.array(cells)[:, None] + offsets).ravel()))
    return np.meshgrid(*points, indexing="ij", sparse=True)


def _area(grid: Grid, axis: int, box: Sequence[Any], count: int, holds: np.ndarray) -> float:
    """Across an axis, of those of the `_points` at which a condition holds."""
    areas = 1.0 * holds
    for each in axes_across(grid, axis):
        edges = grid.spacing(each).at(np.array(box[each])[:, None] + np.linspace(-0.5, 0.5, count + 1))
        areas *= np.diff(edges).reshape(-1, *[1] * (grid.dimension - each - 1))
    return float(areas.sum())


def _around(grid: Grid, lows: np.ndarray, highs: np.ndarray) -> list[range]:
    """The box between two corners, with the cells around it."""
    box = [range(low - 1, high + 2) for low, high in zip(lows, highs, strict=True)]
    for axis, count in enumerate(grid.cells):
        if grid.walls[axis] or len(box[axis]) > count:
            box[axis] = range(max(box[axis].start, 0), min(box[axis].stop, count))
    return box


def _exit(block: FloorPlan, slab: Slab, number: int, name: str) -> Opening:
    """Its width is that of all the faces between it and free cells."""
    grid, comm, widths = block.grid, slab.comm, np.zeros(2)
    for axis in grid.open_axes:
        for back in (0, 1):
            cells = np.argwhere(block.free & (neighbours(block.kinds, 2 * axis + back) == number)) + slab.corner
            highs, lows = comm.max([(sign * cells).max(0, initial=-max(grid.cells)) for sign in (1, -1)]).astype(int)
            if highs[0] < 0:
                continue
            box = _around(grid, -lows, highs)
            is_beside = comm.max(np.isin(range(grid.cells[axis]), cells[:, axis])) > 0
            box[axis] = range(int(is_beside.sum()))
            own = [
                np.intersect1d(np.array(run) % n, span)
                for run, n, span in zip(box, grid.cells, slab.spans, strict=True)
            ]
            own[axis], count = np.intersect1d(np.flatnonzero(is_beside), slab.spans[axis]), _fineness(grid, axis, box)
            with comm.agree():
                if slab.is_first and all(map(len, own)):
                    here = kinds_at(block.problem, _points(grid, axis, own, count), block.crops)
                    own[axis] = own[axis] + 1 - 2 * back
                    beyond = kinds_at(block.problem, _points(grid, axis, own, count), block.crops)
                    is_open = (here == FREE) & (beyond == number)
                    widths += face_area(grid, axis, cells), _area(grid, axis, own, count, is_open)
    width, asked = comm.sum(widths).tolist()
    return Opening(f"exits.{name}", "it", width, asked or width)


def _measured(problem: Problem, grid: Grid, door: Door) -> Opening:
    """On rank 0, which has the maps."""
    from scipy import ndimage

    axis, cells, across = door.axis, door.cells, axes_across(grid, door.axis)
    box = _around(grid, cells.min(axis=0), cells.max(axis=0))
    box[axis] = range(cells[0, axis], cells[0, axis] + 1)
    count = _fineness(grid, axis, box)
    labels = ndimage.label(kinds_at(problem, _points(grid, axis, box, count)) == FREE)[0]
    repeats = np.where(np.isin(range(grid.dimension), across), count, 1)
    own = labels[tuple(((cells - [each.start for each in box]) * repeats + repeats // 2).T)]
    asked = _area(grid, axis, box, count, np.isin(labels, own[own > 0]))
    place = words(grid, [float(grid.spacing(each).at(x)) for each, x in enumerate(cells.mean(axis=0))])
    width = face_area(grid, axis, cells)
    return Opening("grid.solid", f"the door near {place}", width, asked or width)
