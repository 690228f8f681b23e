"""Which cells each level of multigrid merges.

Jacobi steps smooth only across the faces that join cells most strongly, by (nu / gap + speed) / gap. So two neighbours
are merged only if no other axis has a face that is much stronger than theirs. An even axis is then halved whole, or
not at all. A graded one has its thin cells merged first, level by level, until they are as wide as the rest. This is
conditional semi-coarsening, and it keeps each level a product of its axes.
"""

import numpy as np

from pmfg.problem.grid import Grid

Pairs = tuple[range, ...]  # along one axis: runs of cells that are merged two by two. An odd run's last stays alone.
Merging = tuple[Pairs, ...]  # by axis
Plan = tuple[Merging, ...]  # for each level but the last

_WEAKER = 1.5**2 + 1e-9  # A face may be weaker than another axis's strongest by this factor,
_WEAKER_THAN_GRADED = 16.0  # or by this if that axis is graded, so that few of its faces are so strong.


def plan_for(grid: Grid, viscosities: np.ndarray | float = 1.0, speeds: np.ndarray | float = 0.0) -> Plan:
    viscosities, speeds, axes = *np.broadcast_arrays(viscosities, speeds, grid.cells)[:2], range(grid.dimension)
    widths, plan = [grid.spacing(axis).widths * h for axis, h in enumerate(grid.widths)], []
    while max(map(len, widths)) > 1:
        gaps = [(own[1:] + own[:-1]) / 2 for own in widths]
        strengths = [(nu / own + speed) / own for nu, speed, own in zip(viscosities, speeds, gaps, strict=True)]
        least = [_least_beside(own) for own in strengths]
        enough = [max((least[other] for other in axes if other != axis), default=0.0) for axis in axes]
        plan.append(tuple(_runs(own >= bound) for own, bound in zip(strengths, enough, strict=True)))
        for axis, pairs in enumerate(plan[-1]):
            merged = np.bincount(owners_of(len(widths[axis]), pairs), widths[axis]).astype(float)
            widths[axis] = merged if axis in grid.graded_axes else np.full(len(merged), grid.sides[axis] / len(merged))
    return tuple(plan)


def _least_beside(strengths: np.ndarray) -> float:
    """The strength that another axis's face needs."""
    if not len(strengths):
        return 0.0
    typical, strongest = np.median(strengths), strengths.max()
    return float(max(typical / _WEAKER, strongest / _WEAKER_THAN_GRADED))


def _runs(is_strong: np.ndarray) -> Pairs:
    """The cells that some faces join."""
    ends = np.flatnonzero(np.diff(is_strong, prepend=False, append=False)).reshape(-1, 2).tolist()
    return tuple(range(start, stop + 1) for start, stop in ends)


def place_in_pair(count: int, pairs: Pairs) -> np.ndarray:
    """For each cell: 0 if it is the first of a pair, 1 if the second, and -1 if it lies in no run."""
    places = np.full(count, -1)
    for run in pairs:
        places[run.start : run.stop] = np.arange(len(run)) % 2
    return places


def owners_of(count: int, pairs: Pairs) -> np.ndarray:
    """Each cell's merged one."""
    return np.cumsum(place_in_pair(count, pairs) != 1) - 1


def parents_of(span: range, owners: np.ndarray) -> range:
    return range(owners[span.start], owners[span.stop - 1] + 1) if span else span


def merged_grid(grid: Grid, merging: Merging) -> Grid:
    """It only counts the cells. Their widths are the level's to know."""
    cells = tuple(count - sum(len(run) // 2 for run in pairs) for count, pairs in zip(grid.cells, merging, strict=True))
    return grid.model_copy(update={"cells": cells, "grading": None})
