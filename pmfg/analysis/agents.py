"""Sample paths of agents: dX = v dt + sqrt(2 nu) dW, with the equilibrium velocity v.

v is the velocity that the law gave, read back from the solution, so this works for every law and needs no MPI.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.values import as_count

_MOST_SUBSTEPS = 32


class Crowd(NamedTuple):
    """A solution's fields, wherever they are."""

    rho: Any
    flux: Any
    velocity: Any  # None at first order, where it follows from the flux
    closes_by_mean: bool


def velocity(crowd: Crowd, step: int, where: tuple[Any, ...] = ()) -> np.ndarray:
    """The velocity during a time step, by component, at the nodes that `where` selects."""
    if crowd.velocity is not None:
        return np.asarray(crowd.velocity[(slice(None), step, *where)])
    flux, rho = crowd.flux[(slice(None), step, *where)], crowd.rho[(step + 1, *where)]
    if crowd.closes_by_mean and step == len(crowd.rho) - 2:
        rho = (rho + crowd.rho[(step, *where)]) / 2
    return np.divide(flux[0::2] + flux[1::2], rho, out=np.zeros_like(flux[::2]), where=rho > 0)


def sample_agents(crowd: Crowd, problem: Problem, count: int, seed: int) -> np.ndarray:
    """Steps short enough that a typical agent crosses one cell: Euler and Maruyama's, or at second order Heun's.

    One slice is read at a time.
    """
    count, seed = as_count("count", count, 1), as_count("seed", seed, 0)
    grid, rng = problem.grid, np.random.default_rng(seed)
    first = np.array([grid.nodes(axis)[0] for axis in range(grid.dimension)])
    widths, start = np.array(grid.widths), crowd.rho[0].ravel()
    cells = np.column_stack(np.unravel_index(rng.choice(len(start), count, p=start / start.sum()), grid.cells))
    paths = np.empty((grid.steps + 1, count, grid.dimension))
    paths[0] = place = _confine(first + (cells + rng.uniform(-0.5, 0.5, cells.shape)) * widths, grid)
    for step in range(grid.steps):
        field = velocity(crowd, step)
        crossed = np.abs(_interpolate(field, (place - first) / widths, grid) / widths).max(axis=1) * grid.dt
        substeps = min(max(1, math.ceil(np.quantile(crossed, 0.9))), _MOST_SUBSTEPS)
        dt = grid.dt / substeps
        for _ in range(substeps):
            noise = math.sqrt(2 * problem.game.viscosity * dt) * rng.standard_normal(place.shape)
            drift = _interpolate(field, (place - first) / widths, grid)
            if crowd.velocity is not None:
                drift = (
                    drift + _interpolate(field, (_confine(place + dt * drift + noise, grid) - first) / widths, grid)
                ) / 2
            place = _confine(place + dt * drift + noise, grid)
        paths[step + 1] = place
    return paths


def _interpolate(field: np.ndarray, positions: np.ndarray, grid: Grid) -> np.ndarray:
    """Multilinear values at positions given in cells."""
    below = np.floor(positions).astype(int)
    total = np.zeros_like(positions)
    for corner in itertools.product((0, 1), repeat=grid.dimension):
        nodes = below + corner
        weight = (1 - np.abs(positions - nodes)).prod(axis=1)
        index = np.ravel_multi_index(
            tuple(nodes.T), grid.cells, mode=tuple("clip" if wall else "wrap" for wall in grid.walls)
        )
        total += weight[:, None] * field.reshape(grid.dimension, -1)[:, index].T
    return total


def _confine(place: np.ndarray, grid: Grid) -> np.ndarray:
    """Walls reflect, and periodic axes wrap."""
    lower, sides = np.array(grid.lower), np.array(grid.sides)
    return lower + np.where(grid.walls, sides - np.abs((place - lower) % (2 * sides) - sides), (place - lower) % sides)
