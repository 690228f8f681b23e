"""The coarser grids on which Newton's path begins."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.layout import Layout, whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import resample
from pmfg.problem.grid import Grid
from pmfg.problem.model import is_joint
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.system.system import System

_COARSEST = 24  # cells along an axis: few enough that the many early stages are cheap
_SMALL = 2048  # A society gains nothing from fewer cells in all, and its markets may not clear on them.
_FEWEST_STEPS = 16  # So few are not halved.

Game = TypeVar("Game", DiscreteGame, System)
LayOut = Callable[[Grid, int], Layout]


def coarsened(target: Game, level: int) -> Grid:
    """Each level halves the steps, and the axes that have many cells and are not much coarser than the finest.

    A floor plan keeps its cells, so that no wall opens and no door shuts. A stationary line is quartered,
    since its levels are so cheap that making them counts.
    """
    cells, steps = target.grid.cells, target.grid.steps
    for _ in range(2 * level if target.grid.is_stationary and len(cells) == 1 else level):
        if not target.floor:
            cells = tuple(-(-count // 2) if 2 * count > max(_COARSEST, max(cells) // 2) else count for count in cells)
        steps = -(-steps // 2) if steps > _FEWEST_STEPS else steps
    return target.grid.model_copy(update={"cells": cells, "steps": steps})


def coarsest_level(target: Game) -> int:
    def is_fine(grid: Grid) -> bool:
        if isinstance(target, System) and grid.size <= _SMALL:
            return False
        return grid.steps > _FEWEST_STEPS if target.floor else max(grid.cells) > _COARSEST

    return next(level for level in itertools.count() if not is_fine(coarsened(target, level)))


def game_on(target: Game, grid: Grid, lay_out: LayOut = whole_time_layout) -> Game:
    """The same game on any grid."""
    layout = lay_out(grid, target.comm.size)
    if grid == target.grid and layout == target.slab.layout:
        return target
    return target.on(Slab(target.comm, grid, layout))


def sound_level(target: Game, level: int, lay_out: LayOut = whole_time_layout) -> tuple[int, Game]:
    """A level, or the next finer one on which the problem's data make sense, and the game there."""
    for coarse in range(level, 0, -1):
        try:
            game = game_on(target, coarsened(target, coarse), lay_out)
            game.check()
        except InputError:
            continue
        return coarse, game
    return 0, game_on(target, target.grid, lay_out)


def carry(source: DiscreteGame, rho: np.ndarray, phi: np.ndarray, target: Slab) -> tuple[np.ndarray, np.ndarray]:
    """rho and phi on another slab."""
    if source.model.closes_by_mean and source.grid != target.grid and len(rho) > 3 and source.slab.is_last:
        # The last slice may be empty where the one before must not be.
        rho = np.concatenate([rho[:-2], [(rho[-3] + rho[-2]) / 2, rho[-1]]])
    is_sloped = is_joint(source.problem)  # On level ground a scarce control is used without end.
    known = source.floor.free if source.floor and source.grid.cells != target.grid.cells else None
    return resample(source.slab, rho, target, 1, known), resample(source.slab, phi, target, 0, known, is_sloped)
