"""The coarser grids on which a solve begins."""

import itertools
from collections.abc import Callable

from pmfg.errors import InputError
from pmfg.parallel.layout import Layout, block_layout
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid
from pmfg.scheme.system.system import System
from pmfg.solvers.settings import LEVELS

LayOut = Callable[[Grid, int], Layout]


def _most_cells(grid: Grid) -> float:
    """Along an axis of the coarsest grid. With four axes it has no more cells in all than with three."""
    return float(LEVELS.cells ** min(1, 3 / grid.dimension))


def coarsened(target: System, level: int) -> Grid:
    """Each level halves the steps, and the axes that have many cells and are not much coarser than the finest.

    A floor plan is halved only while it keeps its walls and doors. A stationary line is quartered, since its levels
    are so cheap that making them counts. It is collective.
    """
    grid = target.grid
    for _ in range(2 * level if grid.is_stationary and grid.dimension == 1 else level):
        cells = tuple(-(-n // 2) if 2 * n > max(_most_cells(grid), max(grid.cells) // 2) else n for n in grid.cells)
        steps = -(-grid.steps // 2) if grid.steps > LEVELS.steps else grid.steps
        cells = grid.cells if target.floor and not target.floor.plan.survives(cells) else cells
        grid = grid.model_copy(update={"cells": cells, "steps": steps})
    return grid


def coarsest_level(target: System) -> int:
    def is_fine(level: int) -> bool:
        grid = coarsened(target, level)
        if target.is_bordered and grid.size <= LEVELS.factorised_size:
            return False
        if max(grid.cells) > _most_cells(grid) and coarsened(target, level + 1).cells != grid.cells:
            return True
        return bool(target.floor) and grid.steps > LEVELS.steps

    return next(itertools.filterfalse(is_fine, itertools.count()))


def system_on(target: System, grid: Grid, lay_out: LayOut | None = None) -> System:
    """The same game on any grid, by default in blocks."""
    ranks = target.comm.size
    layout = lay_out(grid, ranks) if lay_out else block_layout(grid, ranks, target.problem.solver.layout)
    if grid == target.grid and layout == target.slab.layout:
        return target
    return target.on(Slab(target.comm, grid, layout))


def sound_level(target: System, level: int, lay_out: LayOut | None = None) -> tuple[int, System]:
    """A level, or the next finer one on which the problem's data make sense, and the system there."""
    for coarse in range(level, 0, -1):
        try:
            system = system_on(target, coarsened(target, coarse), lay_out)
            system.check()
        except InputError:
            continue
        return coarse, system
    return 0, system_on(target, target.grid, lay_out)
