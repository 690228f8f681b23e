"""Rank 0 alone holds the user's maps. Every other rank gets the problem without them, and its own cells of each."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.slab import Slab
from pmfg.problem.model import Problem, without_maps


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


def deal(
    slab: Slab, compute: Callable[[Sequence[int]], Any], components: tuple[int, ...] = (), halo: int = 0
) -> np.ndarray:
    """Give each rank `compute(rows)`, which runs on rank 0, for its x indices and `halo` more on either side."""
    comm, grid, columns = slab.comm, slab.grid, slab.layout.x
    mine = np.zeros((*components, len(slab.xs) + 2 * halo, *grid.cells[1:]))
    for column in range(columns):
        with comm.agree():
            if comm.is_root:
                rows = grid.around(0, slab.box(column)[1], halo)
                part = np.ascontiguousarray(compute(rows.tolist()))
        if comm.is_root:
            mine = mine if column else part
            comm.exchange([(rank, 4, part) for rank in range(column, slab.layout.ranks, columns) if rank], [])
        elif slab.active and slab.place[1] == column:
            comm.exchange([], [(0, 4, mine)])
    return mine
