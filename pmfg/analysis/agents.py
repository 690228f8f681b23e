"""Sample paths of agents: dX = v dt + sqrt(2 nu) dW, with the equilibrium velocity v, in Ito's sense.

v is the velocity that the law gave, read back from the solution, so this works for every law and needs no MPI.
Agents may switch before and after each move, by Strang's splitting, and go on with the new velocity and noise.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pmfg.analysis.velocity import Crowd, velocity
from pmfg.analysis.walker import Walker
from pmfg.errors import InputError
from pmfg.problem.data import Crop, cell_averages
from pmfg.problem.economy import switches
from pmfg.problem.floor_plan import FloorPlan, sample
from pmfg.problem.formula import names_in
from pmfg.problem.grid import Grid, volumes_of
from pmfg.problem.keys import keys_by_axis, tree
from pmfg.problem.model import Problem, has_own_motion, map_of
from pmfg.sampling.averages import Averages, Region
from pmfg.values import as_count

_USUAL_SUBSTEPS, _MOST_SUBSTEPS = 32, 256
_SWITCHES = 8  # substeps to the mean wait for a switch


class Paths(NamedTuple):
    times: np.ndarray
    places: np.ndarray  # by time, agent and axis
    populations: np.ndarray  # by time and agent: the index of each one's


class Sampler:
    """In each of its steps a typical agent crosses one cell. They are Heun's if the velocity is saved, or else Euler's.

    The crowds and their problems go by population. One slice is read at a time. A stationary game's grid has the
    horizon and the steps of the paths.
    """

    def __init__(self, crowds: list[Crowd], problems: list[Problem], plan: FloorPlan | None, seed: int) -> None:
        self._crowds, self._problems, self._plan, self._grid = crowds, problems, plan, problems[0].grid
        self._rng, self._switches = np.random.default_rng(as_count("seed", seed, 0)), switches(problems)
        self._spacings = list(map(self._grid.spacing, range(self._grid.dimension)))
        self._fields: dict[int, np.ndarray] = {}  # the velocities in the step at hand

    def paths(self, count: int, among: Sequence[int], with_turns: bool) -> Paths:
        """Of agents who begin in some of the populations.

        The places are those at the grid's times, or `with_turns` wherever a path bends, so that straight lines between
        them pass no wall.
        """
        grid, rng = self._grid, self._rng
        who, entries, cells = self._entries(as_count("count", count, 1), among)
        walker = Walker(self._plan, cells) if self._plan else None
        place = self._within(cells, rng.uniform(0, 1, cells.shape))
        place = place if walker else _confine(place, grid)
        noted = [(0.0, place, who)]
        for step in range(grid.steps):
            self._fields = self._fields if grid.is_stationary else {}
            is_moving = (entries <= step) & (walker.is_inside if walker else True)
            substeps = self._substeps(step, place[is_moving], who[is_moving])
            dt = grid.dt / substeps
            for substep in range(substeps * is_moving.any()):
                who = self._switched(step, place, who, dt / 2 * is_moving * (walker.is_inside if walker else 1))
                noise = np.sqrt(2 * self._noise(step, place, who) * dt) * rng.standard_normal(place.shape)
                drift = self._drift(step, place, who)
                if self._crowds[0].velocity is not None:
                    drift = (drift + self._drift(step, _confine(place + dt * drift + noise, grid), who)) / 2
                move = is_moving[:, None] * (dt * drift + noise)
                reached = list(walker.walk(place, move)) if walker else [_confine(place + move, grid)]
                for place in reached:
                    noted += [(step + (substep + 1) / substeps, place, who)] if with_turns else []
                who = self._switched(step, place, who, dt / 2 * is_moving * (walker.is_inside if walker else 1))
            noted.append((step + 1.0, place, who))
        steps, paths, populations = (np.array(each) for each in zip(*noted, strict=True))
        paths = _confine(paths, grid) if walker else paths
        paths[steps[:, None] < entries] = np.nan
        return Paths(steps * grid.dt, paths, populations)

    def _within(self, cells: np.ndarray, shares: np.ndarray) -> np.ndarray:
        along = zip(self._spacings, cells.T, shares.T, strict=True)
        return np.column_stack([each.faces[i] + share * np.diff(each.faces)[i] for each, i, share in along])

    def _substeps(self, step: int, place: np.ndarray, who: np.ndarray) -> int:
        grid, widths = self._grid, np.array(self._grid.widths)
        crossed = np.abs(self._drift(step, place, who) / widths).max(axis=1) * grid.dt
        wanted = np.quantile(crossed, 0.9) if len(crossed) else 0.0
        if self._plan:  # Doors are missed by long steps.
            spread = 8 * self._noise(step, place, who) * grid.dt / widths**2
            wanted = max(crossed.max(initial=0.0), spread[:, grid.open_axes].max(initial=0.0))
        if self._switches:
            wanted = max(wanted, _SWITCHES * grid.dt * self._rates(step, place, who).sum(axis=1).max(initial=0.0))
        is_demanding = self._plan or self._switches or any(map(has_own_motion, self._problems))
        return min(max(1, math.ceil(wanted)), _MOST_SUBSTEPS if is_demanding else _USUAL_SUBSTEPS)

    def _drift(self, step: int, place: np.ndarray, who: np.ndarray) -> np.ndarray:
        drift, free = np.zeros_like(place), self._plan.free if self._plan else None
        positions = np.column_stack([each.position_of(x) for each, x in zip(self._spacings, place.T, strict=True)])
        for p in np.unique(who).tolist():
            if p not in self._fields:
                self._fields[p] = velocity(self._crowds[p], step)
            drift[who == p] = _interpolate(self._fields[p], positions[who == p], self._grid, free)
        return drift

    def _noise(self, step: int, place: np.ndarray, who: np.ndarray) -> np.ndarray:
        viscosities = np.zeros_like(place)
        for p in np.unique(who).tolist():
            viscosities[who == p] = _viscosities(self._problems[p], place[who == p], step)
        return viscosities

    def _rates(self, step: int, place: np.ndarray, who: np.ndarray) -> np.ndarray:
        """By agent and the population that it may switch to."""
        rates = np.zeros((len(who), len(self._problems)))
        for (p, q), key in self._switches.items():
            rates[who == p, q] = sample(self._problems[p], key, list(place[who == p].T), self._grid.time_of(step))
        return np.fmax(rates, 0)

    def _switched(self, step: int, place: np.ndarray, who: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """After each agent's wait. The chances are the rates times that, which keeps the stationary shares."""
        if not self._switches:
            return who
        expected = self._rates(step, place, who) * waits[:, None]
        chances = np.cumsum(expected / np.maximum(expected.sum(axis=1, keepdims=True), 1), axis=1)
        targets = (self._rng.random((len(who), 1)) >= chances).sum(axis=1)
        return np.where(targets < chances.shape[1], targets, who)

    def _entries(self, count: int, among: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The population that each agent joins, the step with which it does, and its cell."""
        grid, rng = self._grid, self._rng
        joining = {p: _joining(self._crowds[p], self._problems[p], self._plan) for p in among}
        has_source = not grid.is_stationary and any(self._problems[p].game.source for p in among)
        ways = list(itertools.product(among, range(grid.steps if has_source else 1)))
        masses = np.array([joining[p](step).sum() for p, step in ways])
        if not masses.any():
            raise InputError("population: nobody begins in it. Leave it out, to follow agents from all of them.")
        chosen = rng.choice(len(ways), count, p=masses / masses.sum()) if len(ways) > 1 else np.zeros(count, int)
        cells = np.zeros(count, int)
        for way in np.unique(chosen).tolist():
            people = joining[ways[way][0]](ways[way][1])
            cells[chosen == way] = rng.choice(len(people), (chosen == way).sum(), p=people / people.sum())
        who, entries = np.array(ways)[chosen].T
        return who, entries, np.column_stack(np.unravel_index(cells, grid.cells))


def _viscosities(problem: Problem, places: np.ndarray, step: int) -> np.ndarray:
    """By agent and axis. Between the nodes a formula may dip below 0."""
    if not (keys := keys_by_axis(problem, "game.viscosity")):
        return np.full((1, places.shape[1]), problem.game.viscosity)
    return np.fmax(
        np.column_stack([sample(problem, key, list(places.T), problem.grid.time_of(step)) for key in keys]), 0
    )


def _joining(crowd: Crowd, problem: Problem, plan: FloorPlan | None) -> Callable[[int], np.ndarray]:
    """What gives each cell's share of those who join with a step. In a stationary game they are those who are there."""
    grid, has_source = problem.grid, problem.game.source is not None and not problem.grid.is_stationary
    nodes = np.meshgrid(*map(grid.nodes, range(grid.dimension)), indexing="ij", sparse=True)
    averages = _source_averages(problem) if has_source and crowd.averages_source else None

    def joining(step: int) -> np.ndarray:
        rates = np.zeros(())
        if has_source:
            rates = averages.at(step) if averages else sample(problem, "game.source", nodes, grid.time_of(step))
        arrivals = np.where(plan.free if plan else True, rates, 0.0) * grid.dt
        return np.ravel((arrivals + (np.zeros(grid.cells) if step else crowd.rho[0])) * volumes_of(grid))

    return joining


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
