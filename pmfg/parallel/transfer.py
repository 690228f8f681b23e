"""Moving cells between slabs: to another layout, or to another grid."""

import math
from typing import Any

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Box
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid


class Redistribution:
    """From the box that each rank holds to the one that it wants. Arrays have the shape (*components, times, *cells).

    The array of the box that is held begins at the `corner`. Making it, and each method, is collective.
    """

    def __init__(self, comm: Communicator, held: Box, corner: list[int], wanted: Box) -> None:
        self._comm, boxes = comm, list(enumerate(comm.collect((held, wanted))))
        self._outgoing = [
            (rank, _index(common, corner)) for rank, (_, theirs) in boxes if all(common := _overlap(theirs, held))
        ]
        self._incoming = [
            (rank, _index(common, [span.start for span in wanted]))
            for rank, (theirs, _) in boxes
            if all(common := _overlap(wanted, theirs))
        ]

    def copy(self, held: np.ndarray, wanted: np.ndarray) -> None:
        for index, values in self._deliver(held, self._outgoing, wanted, self._incoming):
            wanted[index] = values

    def add_back(self, wanted: np.ndarray, held: np.ndarray) -> None:
        """The adjoint of `copy`."""
        for index, values in self._deliver(wanted, self._incoming, held, self._outgoing):
            held[index] += values

    def _deliver(self, source: np.ndarray, sends: list[Any], target: np.ndarray, receives: list[Any]) -> list[Any]:
        me = self._comm.rank
        kept = [source[index] for rank, index in sends if rank == me]
        parcels = [kept[0] if rank == me else np.empty(target[index].shape, source.dtype) for rank, index in receives]
        self._comm.exchange(
            [(rank, 2, np.ascontiguousarray(source[index])) for rank, index in sends if rank != me],
            [(rank, 2, parcel) for (rank, _), parcel in zip(receives, parcels, strict=True) if rank != me],
        )
        return [(index, parcel) for (_, index), parcel in zip(receives, parcels, strict=True)]


class Window:
    """Each rank's view of a box of a slab's cells, wherever they are held.

    Boxes may overlap, and may reach one ghost beyond the ends of each axis.
    """

    def __init__(self, slab: Slab, box: Box) -> None:
        self._slab, self._shape, ends = slab, tuple(map(len, box)), zip(slab.spans, slab.grid.cells, strict=True)
        held = slab.times, *[range(span.start - (span.start == 0), span.stop + (span.stop == n)) for span, n in ends]
        self._moves = Redistribution(slab.comm, held, [slab.times.start - 1, *(slab.corner - 1).tolist()], box)

    def read(self, field: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
        """Copy a field into the window."""
        if window is None:
            window = np.empty((*field.shape[:-2], *self._shape), field.dtype)
        self._moves.copy(self._slab.unfolded(field), window)
        return window

    def add(self, window: np.ndarray, field: np.ndarray) -> None:
        """The adjoint of `read`: add every rank's window to the field."""
        self._moves.add_back(window, self._slab.unfolded(field))


def _overlap(a: Box, b: Box) -> Box:
    return tuple(range(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True))


def _index(box: Box, corner: list[int]) -> tuple[Any, ...]:
    return (..., *[slice(r.start - c, r.stop - c) for r, c in zip(box, corner, strict=True)])


def positions_in(old: Grid, target: Slab, lag: int) -> list[np.ndarray]:
    """Where a slab's steps and cells lie on another grid, counted in that one's: for time, then for each axis."""
    new = target.grid
    step = (np.asarray(target.times) + lag) * old.steps / new.steps - lag
    positions = [np.clip(step, 0, old.steps - 1)]
    for axis in range(new.dimension):
        cells = np.asarray(target.spans[axis])
        places = (cells + 0.5 * new.walls[axis]) * old.cells[axis] / new.cells[axis] - 0.5 * old.walls[axis]
        if old.spacing(axis).grading != new.spacing(axis).grading:
            shares = (new.nodes(axis)[cells.astype(int)] - new.lower[axis]) / new.sides[axis]
            places = old.spacing(axis).position_of(old.lower[axis] + shares * old.sides[axis])
        positions.append(np.clip(places, -1, old.cells[axis]))
    return positions


def resample(
    source: Slab, field: np.ndarray, target: Slab, lag: int, known: np.ndarray | None = None, is_sloped: bool = False
) -> np.ndarray:
    """A field on another slab, by linear interpolation, as if the two boxes and horizons were the same.

    Step k holds the value at time index k + lag. Between equal grids this is an exact copy. Only the cells
    at which the slice `known` is 1 count, if it is given; where none is near, the result is their mean. Beyond the
    last nodes at a wall the field is level, unless it `is_sloped`.
    """
    if known is not None:
        weights = source.field()
        weights[1:-1] = known
        values = np.where(weights, field, 0.0)
        total, count = source.comm.sum([source.own(each).sum() for each in (values, weights)])
        values, weights = (resample(source, each, target, lag) for each in (values, weights))
        np.divide(values, weights, out=values, where=weights > 0)
        target.own(values)[target.own(weights) == 0] = total / count
        return values
    positions = positions_in(source.grid, target, lag)
    box = tuple(range(math.floor(p[0]), math.ceil(p[-1]) + 1) if len(p) else range(0) for p in positions)
    source.fill(field)
    if is_sloped:
        source.extend_at_walls(field)
    window, corner = Window(source, box).read(field), [span.start for span in box]
    result = target.field()
    for k, time in enumerate(positions[0]):
        values = _interpolate(window, np.array([time - corner[0]]), 0)
        for axis in range(1, len(positions)):
            values = _interpolate(values, positions[axis] - corner[axis], axis)
        target.own(result)[k] = values[0]
    return result


def _interpolate(values: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    low = values.take(below, axis)
    if np.array_equal(below, above):
        return low
    weight = (positions - below).reshape(-1, *[1] * (values.ndim - axis - 1))
    result: np.ndarray = low + weight * (values.take(above, axis) - low)
    return result
