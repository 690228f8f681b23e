"""The grids through which a run goes on its way to a stated error."""

import math

import numpy as np

from pmfg.analysis.accuracy import Split, grid_for
from pmfg.problem.grid import Grid

_AIM = 0.7  # of the error that is wanted, since a near miss costs another solve
# Each grid has at least so many times the last one's cells and steps, so that all before it cost less than it does.
# An estimate from much further off would not be good enough to aim by.
LEAST_GROWTH, MOST_GROWTH = 3.0, 32.0
_MULTIPLE = 4  # Such counts can be halved twice.


def goal_for(grid: Grid, splits: list[Split], wanted: float) -> Grid:
    """One on which each of the errors should be within what is wanted."""
    counts = np.max([_counts(grid_for(grid, each, _AIM * wanted)) for each in splits], axis=0)
    return _with_counts(grid, counts)


def past_doubt(grid: Grid) -> Grid:
    """The next, where the estimate is in doubt. If some counts are too few to show an order, only those are doubled."""
    counts = _counts(grid)
    can_grow = np.array([not grid.is_stationary, *(count > 1 for count in grid.cells)])
    is_few = can_grow & (counts < _MULTIPLE**2)
    return _with_counts(grid, counts * (1 + (is_few if is_few.any() else can_grow)))


def next_grid(grid: Grid, goal: Grid, keeps_faces: bool, most_growth: float = MOST_GROWTH) -> Grid:
    """The first of as few equal strides towards a goal as may be taken.

    If it `keeps_faces`, as a floor plan needs, it only splits cells in halves, quarters and so on.
    """
    counts, growth = _counts(grid), goal.size / grid.size
    strides = max(math.ceil(math.log(growth) / math.log(most_growth)), 1)
    power = max(1 / strides, math.log(min(LEAST_GROWTH, most_growth)) / math.log(growth))
    factors = (_counts(goal) / counts) ** power
    finer = np.where(factors > 1, _MULTIPLE * np.ceil(counts * factors / _MULTIPLE), counts)
    if keeps_faces:
        finer[1:] = counts[1:] * 2 ** np.ceil(np.log2(factors[1:]))
    return _with_counts(grid, finer)


def _counts(grid: Grid) -> np.ndarray:
    return np.array([grid.steps, *grid.cells], float)


def _with_counts(grid: Grid, counts: np.ndarray) -> Grid:
    steps, *cells = map(int, counts)
    return grid.model_copy(update={"steps": steps, "cells": tuple(cells)})
