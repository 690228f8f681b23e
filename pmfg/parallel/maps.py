"""Rank 0 alone holds the user's maps. Every other rank gets the problem without them, and its own cells of each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.slab import Slab
from pmfg.problem.data import Cells, Crop, Map, pixel_faces
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem, without_maps

_MARGIN = 4  # cells around a rank's own, at which it may look at a map


def share_problem(comm: Communicator, read: Callable[[], Problem]) -> Problem:
    """Read a problem on rank 0."""
    if comm.size == 1:
        return read()
    whole: list[Problem] = []

    def keep() -> Problem:
        whole.append(read())
        return without_maps(whole[0])

    light = comm.from_root(keep)
    return whole[0] if whole else light


def _pixels(slab: Slab, given: Map, rank: int) -> list[range]:
    """Those around a rank's cells."""
    runs, grid = [], slab.grid
    for axis, (size, count, span) in enumerate(zip(given.values.shape, grid.cells, slab.box(rank)[1:], strict=True)):
        ends = np.array([span.start - _MARGIN, span.stop + _MARGIN])
        first, last = (ends * size // count).tolist()
        if axis in grid.graded_axes or axis in given.faces:
            shares = grid.spacing(axis).shares.take(ends, mode="clip")
            first, last = np.searchsorted(pixel_faces(given.faces, axis, size), shares).tolist()
        run = range(first - 2, last + 3)
        runs.append(run if len(run) < size else range(size))
    return runs


def deal(slab: Slab, given: Map, ranks: int) -> Crop:
    """Give each of the first ranks the pixels around its cells, and the others none. They know only the map's shape."""
    comm, shape = slab.comm, tuple(given.values.shape)
    runs = _pixels(slab, given, comm.rank) if comm.rank < ranks else [range(0)] * len(shape)
    with comm.agree():
        held = np.asarray(given.values, float) if comm.is_root else np.empty([len(run) for run in runs])
    if not comm.is_root:
        comm.exchange([], [(0, 4, held)] * (comm.rank < ranks))
        return Crop(held, tuple(run.start for run in runs), shape, given.faces)

    def cut(runs: list[range]) -> np.ndarray:
        return held[np.ix_(*[np.asarray(run) % size for run, size in zip(runs, shape, strict=True)])]

    for rank in range(1, ranks):
        comm.exchange([(rank, 4, np.ascontiguousarray(cut(_pixels(slab, given, rank))))], [])
    return Crop.whole(given._replace(values=held))


def on_cells(slab: Slab, given: Map, reduce: Callable[[Crop, Grid, Cells], Any], halo: int = 0) -> np.ndarray:
    """Reduce a map to each rank's cells, and `halo` more all round. The first slab of time does it for the others."""
    comm, grid, blocks = slab.comm, slab.grid, slab.layout.blocks
    crop, cells = deal(slab, given, blocks), [grid.around(axis, span, halo) for axis, span in enumerate(slab.spans)]
    with comm.agree():
        if not slab.is_first:  # A map of one pixel gives an array of the right shape.
            crop = Crop.whole(Map(np.zeros([1] * grid.dimension)))
        found = np.ascontiguousarray(reduce(crop, grid, [each.tolist() for each in cells]))
    later = [(rank, 4, found) for rank in range(comm.rank + blocks, slab.layout.ranks, blocks)]
    comm.exchange(later * slab.is_first, [(comm.rank % blocks, 4, found)] * (slab.active and not slab.is_first))
    return found
