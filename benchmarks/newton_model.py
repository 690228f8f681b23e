"""A model of one multigrid cycle on a periodic, square 2D grid: each level's work and traffic on each rank."""

import numpy as np

from pmfg.linalg.multigrid import FAST, ranks_for
from pmfg.parallel.layout import share

EXCHANGES = len(FAST.dampings) + 1  # of halos, on each level
DOWN, UP = 2, 6  # the components that pass to a coarser level, and back


def shares(cells, ranks, total):
    """Where each rank's x begins and ends."""
    ranks = min(ranks, cells)
    return np.array(
        [(r.start, r.stop) for r in (share(cells, ranks, i) for i in range(ranks))] + [(0, 0)] * (total - ranks)
    )


def levels(grid, ranks):
    """For each level, by rank: the cells, the messages and the bytes."""
    cells, steps, own = grid.cells[0], grid.steps, shares(grid.cells[0], ranks, ranks)
    while cells > 1:
        coarse = -(-cells // 2)
        held = shares(coarse, ranks_for(coarse * coarse * steps, ranks), ranks)
        is_active = own[:, 1] > 0
        messages = 2 * EXCHANGES * is_active * (is_active.sum() > 1)
        size = messages * 2 * 4 * steps * (cells + 2)
        # The planes of merged cells that one rank's own make up and another holds.
        wanted = np.column_stack([own[:, 0] // 2, -(-own[:, 1] // 2)])
        common = np.maximum(np.minimum(wanted[:, None, 1], held[:, 1]) - np.maximum(wanted[:, None, 0], held[:, 0]), 0)
        np.fill_diagonal(common, 0)
        messages = messages + (common > 0).sum(axis=1) + (common > 0).sum(axis=0)
        size = size + 4 * steps * (coarse + 2) * (DOWN * common.sum(axis=1) + UP * common.sum(axis=0))
        yield np.array([(own[:, 1] - own[:, 0]) * cells * steps, messages, size])
        cells, own = coarse, held


def busiest(grid, ranks):
    """The most messages and bytes that a rank sends."""
    return sum(levels(grid, ranks))[1:].max(axis=1)


def seconds(grid, ranks, costs):
    """For the time of a cell, a message and a byte. Each level waits for its slowest rank."""
    return sum((costs @ level).max() for level in levels(grid, ranks))
