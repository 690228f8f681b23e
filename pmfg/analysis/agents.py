"""Sample paths of agents: dX = v dt + sqrt(2 nu) dW, with the equilibrium velocity v, in Ito's sense.

v is the velocity that the law gave, read back from the solution, so this works for every law and needs no MPI.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pmfg.analysis.velocity import Crowd, velocity
from pmfg.analysis.walker import Walker
from pmfg.problem.data import Crop, cell_averages
from pmfg.problem.floor_plan import FloorPlan, sample
from pmfg.problem.formula import names_in
from pmfg.problem.grid import Grid
from pmfg.problem.keys import keys_by_axis, tree
from pmfg.problem.model import Problem, has_own_motion, map_of
from pmfg.sampling.averages import Averages, Region
from pmfg.values import as_count

_USUAL_SUBSTEPS, _MOST_SUBSTEPS = 32, 256


class Paths(NamedTuple):
    times: np.ndarray
    places: np.ndarray  # by time, agent and axis


def sample_agents(
    crowd: Crowd, problem: Problem, plan: FloorPlan | None, count: int, seed: int, with_turns: bool
) -> Paths:
    """Steps short enough that a typical agent crosses one cell: Heun's if the velocity is saved, or else Euler's.

    One slice is read at a time. The places are those at the grid's times, or `with_turns` wherever a path bends, so
    that straight lines between them pass no wall.
    """
    count, seed = as_count("count", count, 1), as_count("seed", seed, 0)
    grid, rng = problem.grid, np.random.default_rng(seed)
    first, widths = np.array([grid.nodes(axis)[0] for axis in range(grid.dimension)]), np.array(grid.widths)
    entries, cells = _entries(crowd, problem, plan, count, rng)
    walker = Walker(plan, cells) if plan else None
    place = first + (cells + rng.uniform(-0.5, 0.5, cells.shape)) * widths
    place = place if walker else _confine(place, grid)
    noted, most = [(0.0, place)], _MOST_SUBSTEPS if has_own_motion(problem) else _USUAL_SUBSTEPS

    def drift_at(places: np.ndarray) -> np.ndarray:
        return _interpolate(field, (places - first) / widths, grid, plan.free if plan else None)

    for step in range(grid.steps):
        field, is_moving = velocity(crowd, step), (entries <= step) & (walker.is_inside if walker else True)
        crossed = np.abs(drift_at(place[is_moving]) / widths).max(axis=1) * grid.dt
        substeps = min(max(1, math.ceil(np.quantile(crossed, 0.9) if len(crossed) else 0)), most)
        if plan:  # Doors are missed by long steps.
            spread = 8 * _viscosities(problem, place, step) * grid.dt / widths**2
            crossings = max(crossed.max(initial=1.0), spread[:, grid.open_axes].max())
            substeps = min(math.ceil(crossings), _MOST_SUBSTEPS)
        dt = grid.dt / substeps
        for substep in range(substeps * is_moving.any()):
            noise = np.sqrt(2 * _viscosities(problem, place, step) * dt) * rng.standard_normal(place.shape)
            drift = drift_at(place)
            if crowd.velocity is not None:
                drift = (drift + drift_at(_confine(place + dt * drift + noise, grid))) / 2
            if walker:
                turns = walker.walk((place - first) / widths, is_moving[:, None] * (dt * drift + noise) / widths)
                reached = [first + widths * each for each in turns]
            else:
                reached = [_confine(place + is_moving[:, None] * dt * drift + is_moving[:, None] * noise, grid)]
            for place in reached:
                noted += [(step + (substep + 1) / substeps, place)] if with_turns else []
        noted.append((step + 1.0, place))
    steps, paths = (np.array(each) for each in zip(*noted, strict=True))
    paths = _confine(paths, grid) if walker else paths
    paths[steps[:, None] < entries] = np.nan
    return Paths(steps * grid.dt, paths)


def _viscosities(problem: Problem, places: np.ndarray, step: int) -> np.ndarray:
    """By agent and axis. Between the nodes a formula may dip below 0."""
    if not (keys := keys_by_axis(problem, "game.viscosity")):
        return np.full((1, places.shape[1]), problem.game.viscosity)
    return np.fmax(
        np.column_stack([sample(problem, key, list(places.T), problem.grid.time_of(step)) for key in keys]), 0
    )


def _entries(
    crowd: Crowd, problem: Problem, plan: FloorPlan | None, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The step with which each agent joins, and its cell."""
    grid = problem.grid
    nodes = np.meshgrid(*map(grid.nodes, range(grid.dimension)), indexing="ij", sparse=True)

    averages = _source_averages(problem) if problem.game.source and crowd.averages_source else None

    def joining(step: int) -> np.ndarray:
        rates = np.zeros(())
        if problem.game.source is not None:
            rates = averages.at(step) if averages else sample(problem, "game.source", nodes, grid.time_of(step))
        arrivals = np.where(plan.free if plan else True, rates, 0.0) * grid.dt
        return np.ravel(arrivals + (np.zeros(grid.cells) if step else crowd.rho[0]))

    entries, cells = np.zeros(count, int), np.zeros(count, int)
    if problem.game.source is not None:
        masses = np.array([joining(step).sum() for step in range(grid.steps)])
        entries = rng.choice(grid.steps, count, p=masses / masses.sum())
    for step in np.unique(entries).tolist():
        people = joining(step)
        cells[entries == step] = rng.choice(len(people), (entries == step).sum(), p=people / people.sum())
    return entries, np.column_stack(np.unravel_index(cells, grid.cells))


def _source_averages(problem: Problem) -> Averages:
    grid, node = problem.grid, tree(problem, "game.source")
    maps = {name: map_of(problem, name) for name in names_in(node) & set(problem.data)}
    values = {
        name: cell_averages(Crop.whole(pixels), grid, list(map(range, grid.cells))) for name, pixels in maps.items()
    }
    nodes = [grid.nodes(axis) for axis in range(grid.dimension)]
    return Averages(node, Region(grid, nodes, range(grid.steps), problem.parameters | values))


def _interpolate(field: np.ndarray, positions: np.ndarray, grid: Grid, free: np.ndarray | None) -> np.ndarray:
    """Multilinear values at positions given in cells, from the free cells alone."""
    below = np.floor(positions).astype(int)
    total, weights = np.zeros_like(positions), np.zeros(len(positions))
    for corner in itertools.product((0, 1), repeat=grid.dimension):
        nodes = below + corner
        index = np.ravel_multi_index(
            tuple(nodes.T), grid.cells, mode=tuple("clip" if wall else "wrap" for wall in grid.walls)
        )
        weight = (1 - np.abs(positions - nodes)).prod(axis=1) * (1 if free is None else free.ravel()[index])
        total += weight[:, None] * field.reshape(grid.dimension, -1)[:, index].T
        weights += weight
    return total if free is None else total / np.where(weights > 0, weights, 1)[:, None]


def _confine(place: np.ndarray, grid: Grid) -> np.ndarray:
    """Walls reflect, and periodic axes wrap."""
    lower, sides = np.array(grid.lower), np.array(grid.sides)
    return lower + np.where(grid.walls, sides - np.abs((place - lower) % (2 * sides) - sides), (place - lower) % sides)
