"""Boxes within a grid's cells, which are halved where a formula needs a closer look."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.problem.formula import Node, evaluate
from pmfg.problem.grid import Grid
from pmfg.problem.intervals import Enclosure, enclose
from pmfg.problem.spacing import Spacing

# A jump that lies on a box's face, but for rounding, is not inside it.
_INSIDE = 1 - 1e-9


class Axis(NamedTuple):
    name: str
    width: float  # of a cell
    period: tuple[float, float] | None = None  # the lower end and the length, if it wraps
    graded: Spacing | None = None  # Its boxes are then measured in cells.

    def centres(self, nodes: np.ndarray) -> np.ndarray:
        return np.rint(self.graded.position_of(nodes)) if self.graded else nodes

    def coordinates(self, points: Any) -> Any:
        if self.graded:
            return self.graded.within_cells(points)
        return points if self.period is None else np.where(points < self.period[0], points + self.period[1], points)


def axes_of(grid: Grid) -> list[Axis]:
    return [
        Axis(name, 1.0, graded=grid.spacing(axis))
        if axis in grid.graded_axes
        else Axis(name, grid.widths[axis], None if grid.walls[axis] else (grid.lower[axis], grid.sides[axis]))
        for axis, name in enumerate(grid.axes)
    ]


class Boxes(NamedTuple):
    """Either whole cells, as arrays that broadcast together, or a list of parts of cells."""

    axes: Sequence[Axis]
    centres: Sequence[Any]
    sizes: Sequence[Any]  # along each axis, in cells
    values: Mapping[str, Any]  # of the other names in a formula: numbers, or one value for each box
    cell: Any  # the flat index of each box's cell

    @classmethod
    def of_cells(cls, axes: Sequence[Axis], nodes: Sequence[np.ndarray], values: Mapping[str, Any]) -> "Boxes":
        shape = tuple(map(len, nodes))
        centres = np.meshgrid(*map(Axis.centres, axes, nodes), indexing="ij", sparse=True)
        return cls(axes, centres, [1.0] * len(axes), values, np.arange(np.prod(shape)).reshape(shape))

    def points(self, offsets: Sequence[float]) -> dict[str, Any]:
        """One point in each box; an offset of 1 is on its face."""
        return {
            axis.name: axis.coordinates(centre + offset * size * axis.width / 2)
            for axis, centre, size, offset in zip(self.axes, self.centres, self.sizes, offsets, strict=True)
        }

    def evaluate(self, node: Node, offsets: Sequence[float]) -> np.ndarray:
        return np.broadcast_to(evaluate(node, {**self.values, **self.points(offsets)}), self.cell.shape)

    def _corners(self) -> list[dict[str, Any]]:
        return [self.points([side * _INSIDE] * len(self.axes)) for side in (-1, 1)]

    def seams(self) -> Any:
        """A bit for each periodic axis on which a box lies across the seam, as the first cell does."""
        lows, highs = self._corners()
        return sum((lows[name] > highs[name]) << axis for axis, name in enumerate(lows))

    def enclose(self, node: Node) -> Enclosure:
        """A box across a seam is bounded as its halves are."""
        lows, highs = self._corners()
        bounds = enclose(node, self.values, {name: (lows[name], highs[name]) for name in lows})
        low, high, breaks = (np.array(np.broadcast_to(values, self.cell.shape), order="C") for values in bounds)
        seams = np.broadcast_to(self.seams(), self.cell.shape).ravel()
        if len(across := np.flatnonzero(seams)):
            halves = self.take(across)._replace(cell=across).halved(seams[across])
            low.flat[across], high.flat[across], breaks.flat[across] = np.inf, -np.inf, 0
            for join, whole, part in zip(
                (np.minimum, np.maximum, np.bitwise_or), (low, high, breaks), halves.enclose(node), strict=True
            ):
                join.at(whole.reshape(-1), halves.cell, part)
        return Enclosure(low, high, breaks)

    def take(self, index: np.ndarray) -> "Boxes":
        """The boxes at these flat indices, as a list."""
        where = np.unravel_index(index, self.cell.shape) if self.cell.ndim > 1 else index

        def pick(array: Any) -> np.ndarray:
            return np.broadcast_to(array, self.cell.shape)[where]

        values = {name: pick(value) if np.ndim(value) else value for name, value in self.values.items()}
        return Boxes(self.axes, [*map(pick, self.centres)], [*map(pick, self.sizes)], values, pick(self.cell))

    def halved(self, along: np.ndarray) -> "Boxes":
        """Cut each box of a list in two across every axis whose bit is set for it."""
        boxes = self
        for axis, (_, width, *_) in enumerate(self.axes):
            cut = (along >> axis & 1).astype(bool)
            index = np.concatenate([np.arange(len(cut)), np.flatnonzero(cut)])
            side = np.concatenate([-1.0 * cut, np.ones(cut.sum())])
            boxes, along = boxes.take(index), along[index]
            boxes.centres[axis][...] += side * boxes.sizes[axis] * width / 4
            boxes.sizes[axis][...] *= 1 - np.abs(side) / 2
        return boxes
