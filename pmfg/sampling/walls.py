"""Solid cells and exits as kernels see them."""

from typing import NamedTuple

import numpy as np

from pmfg.parallel.slab import Slab

OPEN, EXIT = 1.0, 2.0


class Walls(NamedTuple):
    """All are empty in a game without any."""

    free: np.ndarray  # a slice: 1 or 0
    reach: np.ndarray  # a slice for each side of a cell: a width over the distance to what lies beyond, or 0
    faces: np.ndarray  # those of the exits, each as its free cell's place and side, in rising order
    first: np.ndarray  # for each place, how many of them come before it
    costs: np.ndarray  # of leaving, by local slice and face


NO_WALLS = Walls(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 2), np.int64), np.zeros(0, np.int64), np.zeros((0, 0)))


def open_sides(slab: Slab, walls: Walls) -> np.ndarray:
    """For each side of a cell, a slice that is 1 where a free cell lies beyond it."""
    if len(walls.free):
        return 1.0 * (walls.reach == OPEN)
    grid, is_open = slab.grid, np.ones((2 * slab.grid.dimension, slab.size))
    for axis in np.flatnonzero(grid.walls).tolist():
        ahead, behind = slab.unfolded(is_open[2 * axis : 2 * axis + 2]).swapaxes(1, axis + 1)
        has_first, has_last = slab.has_ends(axis)
        ahead[-2], behind[1] = not has_last, not has_first
    return is_open
