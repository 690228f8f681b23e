"""One rank's part of the space-time grid, and the halos around it.

A field has the shape (*components, slices + 2, padded slice): its space axes are flattened, and
every axis, time included, has a ghost at each end. Local slice k = 1, 2, ... holds the unknowns of
one time step: rho at its end, phi and w at its start.

Two of a stationary field's three slices are ghosts in time. They take no memory as long as nothing is written to them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.kernels import inline, kernel
from pmfg.compiled.lanes import zeros_with_slack
from pmfg.compiled.rows import ROW, Span, at, dot
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Box, Layout, share
from pmfg.parallel.metric import VOLUME, metric_of
from pmfg.problem.grid import Grid


class Frame(NamedTuple):
    """A slab as kernels see it."""

    rows: np.ndarray  # (start, length) of each row of a slice
    strides: np.ndarray  # distance to the next cell along each axis
    inverse_h: np.ndarray  # of the mean width; 0 for an axis of one cell, along which nothing moves
    inverse_dt: float
    slices: int
    last: int  # the local number of the game's last slice, or -1
    metric: np.ndarray


@inline
def span_of(frame: Frame, k: int, row: int) -> Span:
    return Span(k, frame.rows[row, 0], frame.rows[row, 1])


@kernel
def sum_squares(frame: Frame, field: np.ndarray) -> float:
    """Over this rank's own cells."""
    total = 0.0
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            values = at(field, (k, frame.rows[row, 0]))
            total += dot(frame.rows[row, 1], values, values)
    return total


def steps_of(field: np.ndarray) -> np.ndarray:
    """A view without the ghosts in time."""
    return field[..., 1:-1, :]


def clear_ends(field: np.ndarray) -> None:
    """Set the ghosts in time to 0, unless they are."""
    for ghost in (field[..., 0, :], field[..., -1, :]):
        if ghost.view(f"u{field.itemsize}").any():
            ghost[...] = 0


def clear(field: np.ndarray) -> None:
    steps_of(field)[...] = 0
    clear_ends(field)


class Slab:
    """The cells with their time step in `times`, and their index along each axis in `spans`. An idle rank has none."""

    def __init__(self, comm: Communicator, grid: Grid, layout: Layout) -> None:
        self.comm, self.grid, self.layout = comm, grid, layout
        self.active = comm.rank < layout.ranks
        self.place = layout.place(comm.rank)
        self.times, *self.spans = self.box(comm.rank)
        self.cells = tuple(map(len, self.spans))
        self.corner = np.array([span.start for span in self.spans])
        self.index = tuple(slice(span.start, span.stop) for span in self.spans)  # of its cells in a whole slice
        self.padded = tuple(count + 2 for count in self.cells)
        self._inside: Any = (..., *[slice(1, -1)] * grid.dimension)
        self.size = math.prod(self.padded)
        self.counted: float = grid.size  # the cells of the whole grid that have equations
        self.counted_volume: float = grid.size  # and their volume, in mean cells
        self.is_first = self.active and self.times.start == 0
        self.is_last = self.active and self.times.stop == grid.steps

        length = self.cells[-1]
        lines = self.inner(np.arange(self.size))[..., :1].ravel()
        pieces = [share(length, -(-length // ROW), index) for index in range(-(-length // ROW))]
        rows = [(line + piece.start, len(piece)) for line in lines.tolist() for piece in pieces]
        self.frame = Frame(
            np.array(rows, dtype=np.int64).reshape(-1, 2),
            np.array([math.prod(self.padded[axis + 1 :]) for axis in range(grid.dimension)], dtype=np.int64),
            (np.array(grid.cells) > 1) / np.array(grid.widths),
            0.0 if grid.is_stationary else 1 / grid.dt,
            len(self.times),
            len(self.times) if self.is_last else -1,
            metric_of(grid, self.spans),
        )
        self.is_graded = bool(grid.graded_axes)

    def box(self, rank: int) -> Box:
        return self.layout.box(self.grid, rank)

    @cached_property
    def is_inside(self) -> np.ndarray:
        """A slice that is false in the ghosts."""
        found = np.zeros(self.size, bool)
        self.inner(found)[...] = True
        return found

    @cached_property
    def long_rows(self) -> Frame:
        """A frame whose rows run on through the ghosts between them, which is faster where the last axis is short.

        It suits a kernel that writes only to a row's own places, and whose results in the ghosts are thrown away.
        """
        rows = self.frame.rows
        if not len(rows) or self.cells[-1] > ROW // 4:
            return self.frame
        starts = np.arange(rows[0, 0], rows[-1].sum(), ROW)
        return self.frame._replace(rows=np.column_stack([starts, np.minimum(ROW, rows[-1].sum() - starts)]))

    @property
    def offsets(self) -> np.ndarray:
        """From a cell's place to that of its neighbour on each side."""
        return np.outer(self.frame.strides, (1, -1)).ravel()

    def has_ends(self, axis: int) -> tuple[bool, bool]:
        """Whether it holds the first cell along an axis, and the last."""
        return self.spans[axis].start == 0, self.spans[axis].stop == self.grid.cells[axis]

    def field(self, *components: int, dtype: type = np.float64) -> np.ndarray:
        with self.comm.agree():
            zeros = zeros_with_slack((*components, len(self.times) + 2, self.size), dtype, self.grid.is_stationary)
        return zeros

    def copy_of(self, field: np.ndarray) -> np.ndarray:
        """Without the values of its ghosts in time."""
        copy = self.field(*field.shape[:-2], dtype=field.dtype.type)
        steps_of(copy)[...] = steps_of(field)
        return copy

    def unfolded(self, array: np.ndarray) -> np.ndarray:
        """A field or a slice with its space axes apart, ghosts included."""
        return array.reshape(*array.shape[:-1], *self.padded)

    def inner(self, array: np.ndarray) -> np.ndarray:
        """A view without the ghosts in space."""
        return self.unfolded(array)[self._inside]

    def own(self, field: np.ndarray) -> np.ndarray:
        """A view of a field without any ghosts."""
        return self.inner(steps_of(field))

    def over_gaps(self, j: int) -> np.ndarray:
        """A slice of the mean width over the distance to the neighbour on one side."""
        return self._of_metric(3 * (j // 2) + j % 2)

    def over_widths(self, axis: int) -> np.ndarray:
        """Likewise over each cell's own width."""
        return self._of_metric(3 * axis + 2)

    @property
    def volumes(self) -> np.ndarray:
        """Over the mean one."""
        return self._of_metric(VOLUME)

    def areas(self, axis: int) -> np.ndarray:
        """Of the faces across an axis, over the mean one."""
        return self.volumes * self.over_widths(axis)

    def _of_metric(self, index: int) -> np.ndarray:
        return self.frame.metric[index] if self.is_graded else np.broadcast_to(1.0, self.size)

    def weighed(self, values: np.ndarray) -> np.ndarray:
        """A field or a slice, with or without its ghosts, times the `volumes`. On an even grid it is not copied."""
        if not self.is_graded:
            return values
        return values * (self.volumes if values.shape[-1] == self.size else self.inner(self.volumes))

    def integral(self, values: np.ndarray, counts: bool) -> float:
        """The integral of a slice over the box, taken on the time slab for which `counts` is true."""
        total = self.weighed(self.inner(values)).sum() if counts else 0.0
        return float(self.comm.sum(total)[0]) * self.grid.cell_volume

    def integrals(self, field: np.ndarray) -> np.ndarray:
        """A field's integral over the box, for each time step."""
        sums = np.zeros(self.grid.steps)
        sums[self.times] = [self.weighed(values).sum() for values in self.own(field)]
        return self.comm.sum(sums) * self.grid.cell_volume

    def root_mean(self, *sums: float) -> list[float]:
        """Root-mean-square values over the cells that count, from each rank's sums of squares."""
        return [math.sqrt(total / self.counted) for total in self.comm.sum(sums)]

    def fill(self, field: np.ndarray, mirror: bool = True) -> None:
        """Set the ghosts. Beyond a wall they mirror the cell inside, unless told not to; time's two ends are left."""
        if not self.active:
            return
        for axis in range(self.grid.dimension):
            self.fill_along(field, axis, mirror)
        self.fill_in_time(field)

    def filled(self, values: np.ndarray) -> np.ndarray:
        """A copy of some slices with their ghosts set, but for those beyond walls."""
        field = np.zeros((*values.shape[:-1], 3, self.size), values.dtype)
        field[..., 1, :] = values
        for axis in range(self.grid.dimension if self.active else 0):
            self.fill_along(field, axis, mirror=False)
        return field[..., 1, :].copy()

    def extend_at_walls(self, field: np.ndarray) -> None:
        """After `fill`, set the ghosts beyond walls on the line through the two cells inside."""
        for axis in np.flatnonzero(self.grid.walls).tolist() if self.active else ():
            planes, (has_first, has_last) = self._planes(field, axis), self.has_ends(axis)
            gaps = self.grid.spacing(axis).gaps
            if has_first:
                planes[0] = planes[1] + (planes[1] - planes[2]) * (gaps[0] / gaps[1])
            if has_last:
                planes[-1] = planes[-2] + (planes[-2] - planes[-3]) * (gaps[-1] / gaps[-2])

    def fill_in_time(self, field: np.ndarray) -> None:
        if not self.active:
            return
        before, after = self._swap_in_time(field[..., 1, :], field[..., -2, :])
        for ghost, values in ((0, before), (-1, after)):
            if values is not None:
                field[..., ghost, :] = values

    def fill_along(self, field: np.ndarray, axis: int, mirror: bool = True) -> None:
        """Set the ghosts at the ends of one axis, on an active rank."""
        planes = self._planes(field, axis)
        for ghost, values in zip((0, -1), self._swap(axis, planes[1], planes[-2], mirror), strict=True):
            if values is not None:
                planes[ghost] = values

    def fold(self, field: np.ndarray, mirror: bool = True) -> None:
        """The adjoint of `fill` in space: add what was left in the ghosts to the cells they stand for."""
        if not self.active:
            return
        for axis in reversed(range(self.grid.dimension)):
            self.fold_along(field, axis, mirror)

    def fold_along(self, field: np.ndarray, axis: int, mirror: bool = True) -> None:
        """The adjoint of `fill_along`. Without `mirror`, the ghosts beyond a wall keep what they hold."""
        planes = self._planes(field, axis)
        parcels = self._swap(axis, planes[0], planes[-1], mirror)
        ends = [
            (edge, ghost, values)
            for edge, ghost, values in zip((1, -2), (0, -1), parcels, strict=True)
            if values is not None
        ]
        for edge, _, values in ends:
            planes[edge] += values
        for _, ghost, _ in ends:
            planes[ghost] = 0

    def clear_ghosts(self, field: np.ndarray) -> None:
        for axis in range(self.grid.dimension):
            planes = self._planes(field, axis)
            planes[0] = planes[-1] = 0

    def before(self, field: np.ndarray) -> np.ndarray | None:
        """The slice just before this slab, if there is one."""
        earlier: np.ndarray | None = self._swap_in_time(None, field[-2])[0] if self.active else None
        return earlier

    def after(self, plane: np.ndarray) -> np.ndarray | None:
        """Pass a plane to the time slab before. Returns the one from the slab after, if there is one."""
        later: np.ndarray | None = self._swap_in_time(plane, plane)[1] if self.active else None
        return later

    def relay_back(self, end: np.ndarray, through: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Pass a plane from the last time slab, where it is `end`, to the first. Returns what reached this one."""
        if not self.is_last:
            end = np.empty_like(end)
            self.comm.exchange([], [(self.comm.rank + self.layout.blocks, 3, end)])
        if not self.is_first:
            self.comm.exchange([(self.comm.rank - self.layout.blocks, 3, through(end))], [])
        return end

    def _planes(self, field: np.ndarray, axis: int) -> np.ndarray:
        """A view of the own slices with a space axis in front."""
        view = self.unfolded(steps_of(field))
        front = field.ndim - 1 + axis
        return view.transpose(front, *range(front), *range(front + 1, view.ndim))

    def neighbours(self, axis: int) -> tuple[Any, Any]:
        """The ranks below and above along an axis; None beyond a wall."""
        count, place, apart = self.layout[axis + 1], self.place[axis + 1], math.prod(self.layout[axis + 2 :])
        down, up = (self.comm.rank + ((place + step) % count - place) * apart for step in (-1, 1))
        wall = self.grid.walls[axis]
        return None if wall and place == 0 else down, None if wall and place == count - 1 else up

    def _swap(self, axis: int, low: np.ndarray, high: np.ndarray, mirror: bool) -> tuple[Any, Any]:
        """Pass `low` down the axis and `high` up it; return what comes from below and from above."""
        down, up = self.neighbours(axis)
        if down == self.comm.rank:
            return high, low
        below, above = self._pass(down, up, low, high)
        return (low if mirror and down is None else below), (high if mirror and up is None else above)

    def _swap_in_time(self, low: np.ndarray | None, high: np.ndarray) -> tuple[Any, Any]:
        down = None if self.is_first else self.comm.rank - self.layout.blocks
        up = None if self.is_last else self.comm.rank + self.layout.blocks
        return self._pass(down, up, low, high)

    def _pass(self, down: int | None, up: int | None, low: np.ndarray | None, high: np.ndarray) -> tuple[Any, Any]:
        if down is None and up is None:
            return None, None
        sends, receives = [], []
        below = above = None
        if down is not None:
            below = np.empty(high.shape, high.dtype)
            receives.append((down, 0, below))
            if low is not None:
                sends.append((down, 1, np.ascontiguousarray(low)))
        if up is not None:
            sends.append((up, 0, np.ascontiguousarray(high)))
            if low is not None:
                above = np.empty(high.shape, high.dtype)
                receives.append((up, 1, above))
        self.comm.exchange(sends, receives)
        return below, above
