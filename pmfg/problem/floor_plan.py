"""Which cells of a whole grid are free, solid or exits. It is judged at points, and needs no MPI."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.formula import evaluate, names_in
from pmfg.problem.grid import Grid
from pmfg.problem.keys import tree
from pmfg.problem.model import Problem

FREE, SOLID = 0, -1  # Exits are 1, 2, ... in the problem's order.
_BLOCK = 2**22  # cells that are judged at once
_SAMPLES = 8  # to a cell, when looking for what is thinner than one
_MOST_SUSPECTS = 400


def has_floor_plan(problem: Problem) -> bool:
    return problem.grid.solid is not None or bool(problem.exits)


def sample(
    problem: Problem, key: str, points: Sequence[Any], time: Any = 0.0, others: dict[str, Any] | None = None
) -> np.ndarray:
    """A formula at points, given axis by axis, with any other names. A map has the value of the pixel at the point."""
    grid, node = problem.grid, tree(problem, key)
    shares = [(x - low) / side for x, low, side in zip(points, grid.lower, grid.sides, strict=True)]
    values: dict[str, Any] = {**(others or {}), **problem.parameters, "t": time}
    for name, x, share, side, wall in zip(grid.axes, points, shares, grid.sides, grid.walls, strict=True):
        values[name] = x if wall else x - side * np.floor(share)
    for name in names_in(node) & set(problem.data):
        pixels = np.asarray(problem.data[name])
        # A point on a pixel's edge, but for rounding, belongs to the next.
        index = [
            np.floor(share * size + 1e-9 + (0 if wall else 0.5)).astype(int)
            for share, size, wall in zip(shares, pixels.shape, grid.walls, strict=True)
        ]
        modes: Any = tuple("clip" if wall else "wrap" for wall in grid.walls)
        values[name] = pixels.take(np.ravel_multi_index(np.broadcast_arrays(*index), pixels.shape, modes))
    return np.broadcast_to(evaluate(node, values), np.broadcast_shapes(*map(np.shape, [*points, time])))


def neighbours(padded: np.ndarray, side: int) -> np.ndarray:
    """For each cell inside the ghosts, the value beyond one of its sides."""
    axis, is_backward = divmod(side, 2)
    step = slice(None, -2) if is_backward else slice(2, None)
    return padded[tuple(step if each == axis else slice(1, -1) for each in range(padded.ndim))]


class FloorPlan:
    """`kinds` has a ghost at each end of each axis, which wraps round or lies beyond the wall; `cells` has none."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self._nodes = [grid.nodes(axis) for axis in range(grid.dimension)]
        wide = [
            np.concatenate([[x[0] - h], x, [x[-1] + h]]) if wall else np.pad(x, 1, "wrap")
            for x, h, wall in zip(self._nodes, grid.widths, grid.walls, strict=True)
        ]
        self.kinds = np.concatenate([self.kinds_at(points) for points in _in_blocks(wide)])
        for axis in np.flatnonzero(grid.walls):
            planes = self.kinds.swapaxes(0, axis)
            # Nothing moves along an axis of one cell, so it has no doors.
            planes[[0, -1]] = np.where((planes[[0, -1]] > 0) & (grid.cells[axis] > 1), planes[[0, -1]], SOLID)
        self.cells = self.kinds[(slice(1, -1),) * grid.dimension]
        self.free = self.cells == FREE
        self._check()

    def kinds_at(self, points: Sequence[Any]) -> np.ndarray:
        problem, grid = self.problem, self.grid
        kinds = np.full(np.broadcast_shapes(*map(np.shape, points)), FREE, np.int16)
        if grid.solid is not None:
            inside = [np.clip(x, low, high) for x, low, high in zip(points, grid.lower, grid.upper, strict=True)]
            kinds[
                self._holds("grid.solid", [i if w else x for i, x, w in zip(inside, points, grid.walls, strict=True)])
            ] = SOLID
        for number, name in reversed(list(enumerate(problem.exits, 1))):
            kinds[self._holds(f"exits.{name}.where", points)] = number
        return kinds

    def _holds(self, key: str, points: Sequence[Any]) -> np.ndarray:
        values = sample(self.problem, key, points)
        if len(faults := np.argwhere(np.isnan(values))):
            place = self.words([x[tuple(faults[0])] for x in np.broadcast_arrays(*points)])
            raise InputError(f"{key}: it is not a number at {place}. Write it as a condition, such as x > 1.")
        return values != 0

    def _check(self) -> None:
        if not self.free.any():
            key, what = ("exits", "solid or an exit") if (self.cells > 0).any() else ("grid.solid", "solid")
            raise InputError(f"{key}: every cell is {what}. Make the condition false where the crowd may be.")
        touched = set().union(*[np.unique(beyond[self.free]).tolist() for beyond in self._beyond()])
        for number, name in enumerate(self.problem.exits, 1):
            if number not in touched:
                raise InputError(
                    f"exits.{name}.where: the exit touches no free cell. It must hold at the centre of a cell beside "
                    'one, or just beyond a side whose grid.boundary is "wall". Widen or move it, or raise grid.cells.'
                )

    def _beyond(self) -> Iterator[np.ndarray]:
        return (neighbours(self.kinds, side) for side in range(2 * self.grid.dimension))

    def words(self, point: Sequence[float]) -> str:
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(self.grid.axes, point, strict=True))

    @cached_property
    def rooms(self) -> np.ndarray:
        """The free cells that are joined have one number, from 1 up. The others have 0."""
        from scipy import ndimage, sparse

        labels, count = ndimage.label(self.free)
        seams = [labels.take([0, -1], axis).swapaxes(0, axis).reshape(2, -1) for axis in range(labels.ndim)]
        pairs = np.hstack(
            [np.zeros((2, 1), int), *[s for s, wall in zip(seams, self.grid.walls, strict=True) if not wall]]
        )
        pairs = pairs[:, pairs.all(axis=0)]
        joins = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count + 1, count + 1))
        return sparse.csgraph.connected_components(joins, directed=False)[1][labels]

    def rooms_with_exits(self) -> np.ndarray:
        return np.unique(np.concatenate([self.rooms[self.free & (beyond > 0)] for beyond in self._beyond()]))

    def place_of(self, room: int) -> str:
        cells = np.argwhere(self.rooms == room)
        return self.words([x[i] for x, i in zip(self._nodes, cells[len(cells) // 2], strict=True)])

    def thin_features(self) -> list[str]:
        """A warning of a wall that passes between two free centres, or a door between two solid ones."""
        if self.grid.solid is None:
            return []
        for what, is_solid in (("wall", False), ("door", True)):
            for axis in self.grid.open_axes:
                for start in self._suspects(axis, is_solid):
                    if self._is_cut(start, axis, is_solid):
                        place = self.words(start + np.eye(len(start))[axis] * self.grid.widths[axis] / 2)
                        return [
                            f"grid.solid: it has a {what} thinner than a cell near {place}, which the grid misses. "
                            "Make it wider, or raise grid.cells."
                        ]
        return []

    def _is_like(self, points: Sequence[Any], is_solid: bool) -> np.ndarray:
        return (sample(self.problem, "grid.solid", points) != 0) == is_solid

    def _suspects(self, axis: int, is_solid: bool) -> np.ndarray:
        """Centres whose next along the axis is of the same kind, with something else on the way there."""
        kind, grid = SOLID if is_solid else FREE, self.grid
        is_pair = (self.cells == kind) & (neighbours(self.kinds, 2 * axis) == kind)
        is_pair.swapaxes(0, axis)[-1] &= not grid.walls[axis]
        is_clear = np.ones_like(is_pair)
        for share in np.arange(1, _SAMPLES) / _SAMPLES:
            moved = [x + share * grid.widths[axis] * (each == axis) for each, x in enumerate(self._nodes)]
            is_clear &= np.concatenate([self._is_like(points, is_solid) for points in _in_blocks(moved)])
        found = np.argwhere(is_pair & ~is_clear)
        found = found[:: len(found) // _MOST_SUSPECTS + 1]
        return np.column_stack([x[index] for x, index in zip(self._nodes, found.T, strict=True)])

    def _is_cut(self, start: np.ndarray, axis: int, is_solid: bool) -> bool:
        """Whether there is no way round within the two cells. There is one past the rim of a round pillar."""
        from scipy import ndimage

        half = _SAMPLES // 2
        steps = [np.arange(1 - half, half + _SAMPLES * (each == axis)) / _SAMPLES for each in range(len(start))]
        nodes = [x + h * shares for x, h, shares in zip(start, self.grid.widths, steps, strict=True)]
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
