"""Which cells of a grid are free, solid or exits. It is judged at points, and needs no MPI."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.data import Crop
from pmfg.problem.formula import evaluate, names_in
from pmfg.problem.grid import Grid
from pmfg.problem.keys import tree
from pmfg.problem.model import Problem, map_of

FREE, SOLID = 0, -1  # Exits are 1, 2, ... in the problem's order.
_BLOCK = 2**22  # cells that are judged at once
_SAMPLES = 8  # to a cell, when looking for what is thinner than one
_MOST_SUSPECTS = 400


def has_floor_plan(problem: Problem) -> bool:
    return problem.grid.solid is not None or bool(problem.exits)


def sample(
    problem: Problem,
    key: str,
    points: Sequence[Any],
    time: Any = 0.0,
    others: Mapping[str, Any] | None = None,
    crops: Mapping[str, Crop] | None = None,
) -> np.ndarray:
    """A formula at points, given axis by axis, with any other names. A map has the value of the pixel at the point.

    Any crop of it takes its place.
    """
    grid, node = problem.grid, tree(problem, key)
    shares = [(x - low) / side for x, low, side in zip(points, grid.lower, grid.sides, strict=True)]
    values: dict[str, Any] = {**(others or {}), **problem.parameters, "t": time}
    for name, x, share, side, wall in zip(grid.axes, points, shares, grid.sides, grid.walls, strict=True):
        values[name] = x if wall else x - side * np.floor(share)
    for name in names_in(node) & set(problem.data):
        pixels = (crops or {}).get(name) or Crop.whole(map_of(problem, name))
        # A point on a pixel's edge, but for rounding, belongs to the next.
        index = [
            np.floor(share * size + 1e-9 + (0 if wall else 0.5)).astype(int)
            for share, size, wall in zip(shares, pixels.shape, grid.walls, strict=True)
        ]
        for axis, faces in pixels.faces.items():
            index[axis] = np.searchsorted(faces, shares[axis], "right") - 1
        index = [
            i.clip(0, size - 1) if wall else i for i, size, wall in zip(index, pixels.shape, grid.walls, strict=True)
        ]
        values[name] = pixels.values[tuple(pixels.local(axis, i) for axis, i in enumerate(index))]
    return np.broadcast_to(evaluate(node, values), np.broadcast_shapes(*map(np.shape, [*points, time])))


def neighbours(padded: np.ndarray, side: int) -> np.ndarray:
    """For each cell inside the ghosts, the value beyond one of its sides."""
    axis, is_backward = divmod(side, 2)
    step = slice(None, -2) if is_backward else slice(2, None)
    return padded[tuple(step if each == axis else slice(1, -1) for each in range(padded.ndim))]


def words(grid: Grid, point: Sequence[float]) -> str:
    return ", ".join(f"{name} = {x:.4g}" for name, x in zip(grid.axes, point, strict=True))


def kinds_at(problem: Problem, points: Sequence[Any], crops: Mapping[str, Crop] | None = None) -> np.ndarray:
    grid = problem.grid

    def holds(key: str, points: Sequence[Any]) -> np.ndarray:
        values = sample(problem, key, points, crops=crops)
        if len(faults := np.argwhere(np.isnan(values))):
            place = words(grid, [x[tuple(faults[0])] for x in np.broadcast_arrays(*points)])
            raise InputError(f"{key}: it is not a number at {place}. Write it as a condition, such as x > 1.")
        return values != 0

    kinds = np.full(np.broadcast_shapes(*map(np.shape, points)), FREE, np.int16)
    if grid.solid is not None:
        inside = [np.clip(x, low, high) for x, low, high in zip(points, grid.lower, grid.upper, strict=True)]
        kinds[holds("grid.solid", [i if w else x for i, x, w in zip(inside, points, grid.walls, strict=True)])] = SOLID
    for number, name in reversed(list(enumerate(problem.exits, 1))):
        kinds[holds(f"exits.{name}.where", points)] = number
    return kinds


class FloorPlan:
    """A block of cells, by default the whole grid. The `crops` of the maps, if any, must reach beyond it.

    `kinds` has a ghost at each end of each axis, which may wrap round or lie beyond the wall; `cells` has none.
    """

    def __init__(
        self, problem: Problem, grid: Grid, spans: Sequence[range] = (), crops: Mapping[str, Crop] | None = None
    ) -> None:
        self.problem, self.grid, self.spans, self.crops = problem, grid, spans or list(map(range, grid.cells)), crops
        wide = []
        for axis, (span, count, wall) in enumerate(zip(self.spans, grid.cells, grid.walls, strict=True)):
            cells = np.arange(span.start - 1, span.stop + 1)
            wide.append(grid.spacing(axis).at(cells if wall else cells % count))
        self.kinds = np.full([len(x) for x in wide], SOLID, np.int16)
        if all(self.spans):
            self.kinds[...] = np.concatenate([kinds_at(problem, points, crops) for points in _in_blocks(wide)])
        for axis in np.flatnonzero(grid.walls).tolist():
            span, planes = self.spans[axis], self.kinds.swapaxes(0, axis)
            ends = [0] * (span.start == 0) + [-1] * (span.stop == grid.cells[axis])
            # Nothing moves along an axis of one cell, so it has no doors.
            planes[ends] = np.where((planes[ends] > 0) & (grid.cells[axis] > 1), planes[ends], SOLID)
        self.cells = self.kinds[(slice(1, -1),) * grid.dimension]
        self.free = self.cells == FREE

    def thin_feature(self) -> tuple[bool, int, tuple[int, ...]] | None:
        """The first wall that passes between two free centres, or door between two solid ones.

        It is given by whether it is a door, the axis that it lies across, and the cell before it.
        """
        for is_solid in (False, True) if self.grid.solid is not None and all(self.spans) else ():
            for axis in self.grid.open_axes:
                for start in self._suspects(axis, is_solid):
                    if self._is_cut(start, axis, is_solid):
                        return is_solid, axis, tuple(start.tolist())
        return None

    def _is_like(self, points: Sequence[Any], is_solid: bool) -> np.ndarray:
        return (sample(self.problem, "grid.solid", points, crops=self.crops) != 0) == is_solid

    def _suspects(self, axis: int, is_solid: bool) -> np.ndarray:
        """Cells whose next along the axis is of the same kind, with something else on the way there."""
        kind, grid = SOLID if is_solid else FREE, self.grid
        is_pair = (self.cells == kind) & (neighbours(self.kinds, 2 * axis) == kind)
        is_pair.swapaxes(0, axis)[-1] &= not (grid.walls[axis] and self.spans[axis].stop == grid.cells[axis])
        is_clear = np.ones_like(is_pair)
        for share in np.arange(1, _SAMPLES) / _SAMPLES:
            moved = [
                grid.spacing(each).at(np.array(span) + share * (each == axis)) for each, span in enumerate(self.spans)
            ]
            is_clear &= np.concatenate([self._is_like(points, is_solid) for points in _in_blocks(moved)])
        found = np.argwhere(is_pair & ~is_clear)
        return found[:: len(found) // _MOST_SUSPECTS + 1] + [span.start for span in self.spans]

    def _is_cut(self, start: np.ndarray, axis: int, is_solid: bool) -> bool:
        """Whether there is no way round within the two cells. There is one past the rim of a round pillar."""
        from scipy import ndimage

        half = _SAMPLES // 2
        steps = [np.arange(1 - half, half + _SAMPLES * (each == axis)) / _SAMPLES for each in range(len(start))]
        nodes = [self.grid.spacing(each).at(start[each] + shares) for each, shares in enumerate(steps)]
        is_like = self._is_like(np.meshgrid(*nodes, indexing="ij", sparse=True), is_solid)
        labels = ndimage.label(is_like, np.ones([3] * len(start)) if is_solid else None)[0]
        first, second = (
            labels[tuple(half - 1 + far * (each == axis) for each in range(len(start)))] for far in (0, _SAMPLES)
        )
        return bool(first != second)


def _in_blocks(nodes: Sequence[np.ndarray]) -> Iterator[Sequence[np.ndarray]]:
    rows = max(1, _BLOCK // math.prod(map(len, nodes[1:])))
    for start in range(0, len(nodes[0]), rows):
        yield np.meshgrid(nodes[0][start : start + rows], *nodes[1:], indexing="ij", sparse=True)
