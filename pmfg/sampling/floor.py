"""A floor plan on one slab: its walls as the kernels see them, its rooms, and what leaves by its exits."""

import math

import numpy as np

from pmfg.errors import InputError
from pmfg.linalg.graph import Piece, coarse_graphs
from pmfg.linalg.plan import Plan
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import FREE, SOLID, neighbours, sample, words
from pmfg.problem.model import Problem
from pmfg.sampling.plan import SharedPlan
from pmfg.sampling.walls import EXIT, OPEN, Walls

UNNOTICED = 1e-6  # A share of the crowd below this is a formula's tail, and not people.


class Floor:
    """Making it, and each method, is collective. It shares the plan of an `original` on the same blocks of cells."""

    name = "solid cells or exits"
    plan: SharedPlan
    _graphs: dict[Plan, list[Piece]]  # the last that were asked for

    def __init__(self, problem: Problem, slab: Slab, original: "Floor | None") -> None:
        self._problem, self._slab, comm, grid = problem, slab, slab.comm, slab.grid
        if original and (original._slab.grid.cells, original._slab.layout) == (grid.cells, slab.layout):
            self.plan, self._graphs = original.plan, original._graphs
        else:
            self.plan, self._graphs = SharedPlan(problem, slab), {}
        self.kinds, self._rooms = self.plan.block.kinds.ravel(), self.plan.rooms
        with comm.agree():
            faces, self._exits, costs = self._exit_faces()
        self.free = 1.0 * (self.kinds == FREE)
        reach = np.zeros((2 * grid.dimension, slab.size))
        for j, out in enumerate(slab.inner(reach)):
            beyond = neighbours(self.plan.block.kinds, j)
            out[...] = slab.inner(self.free) * np.select([beyond == FREE, beyond != SOLID], [OPEN, EXIT])
        self.walls = Walls(self.free, reach, faces, np.searchsorted(faces[:, 0], range(slab.size + 1)), costs)
        slab.counted, slab.counted_volume = self.plan.share * grid.size, self.plan.volume_share * grid.size
        self._shut = np.zeros(self.plan.room_count + 1, bool)
        highest, lowest = comm.max([costs.max(initial=-math.inf), -costs.min(initial=math.inf)])
        self.exit_costs = (-float(lowest), float(highest)) if problem.exits else None  # their range

    def _exit_faces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The faces and their costs as in `Walls`, and between those each face's exit, counted from 0."""
        slab, grid, kinds = self._slab, self._slab.grid, self.plan.block.kinds
        # A ghost's faces are among them, since at second order a face belongs to the cell before it.
        wide = np.pad(kinds, 1, constant_values=SOLID)
        beyond = np.stack([neighbours(wide, j) * (kinds == FREE) for j in range(2 * grid.dimension)], axis=-1)
        *cells, sides = np.nonzero(beyond > 0)
        exits = beyond[beyond > 0] - 1
        points = [
            grid.spacing(a).at(index - 1 + slab.corner[a] + (sides // 2 == a) * (0.5 - sides % 2))
            for a, index in enumerate(cells)
        ]
        moments = grid.times[np.clip(np.arange(slab.times.start - 1, slab.times.stop + 1), 0, grid.steps - 1), None]
        costs = np.zeros((len(moments), len(exits)))
        for number, name in enumerate(self._problem.exits):
            own, key = [x[exits == number] for x in points], f"exits.{name}.cost"
            costs[:, exits == number] = values = sample(self._problem, key, own, moments, crops=self.plan.block.crops)
            for k, face in np.argwhere(~np.isfinite(values))[:1]:
                raise InputError(
                    f"{key}: it is not finite when t = {moments[k, 0]:.6g} at "
                    f"{words(grid, [x[face] for x in own])}. Change the formula there."
                )
        return np.column_stack([np.ravel_multi_index(tuple(cells), kinds.shape), sides]), exits, costs

    def masses(self, density: np.ndarray, counts: bool) -> np.ndarray:
        """A slice's mass in each room, added up over the time slabs for which `counts` is true."""
        sums = np.bincount(
            self._rooms, self._slab.weighed(density) * self._slab.is_inside * counts, self.plan.room_count + 1
        )
        return self._slab.comm.sum(sums) * self._slab.grid.cell_volume

    def by_room(self, values: np.ndarray) -> np.ndarray:
        """A slice with one value for each room."""
        return values[self._rooms] * self.free

    def shut(self, is_empty: np.ndarray) -> None:
        """Take rooms out of the equations."""
        self._shut = is_empty
        self.free[is_empty[self._rooms]] = 0
        self.walls.reach[:] *= self.free

    def evened(self, people: np.ndarray) -> np.ndarray:
        """A slice in which each room's people are spread evenly. Each time slab gives its own."""
        volumes = self.masses(self.free, self._slab.is_first)
        return self.by_room(self.masses(people, True) / np.where(volumes, volumes, 1))

    def sealed_rooms(self, people: np.ndarray) -> list[str]:
        """A warning, if there are exits and some people can reach none. Each time slab gives its own."""
        if not self._problem.exits:
            return []
        masses = self.masses(people, True)
        shares = masses / (masses.sum() or 1.0)
        shares[self.plan.has_exit] = 0
        if shares.sum() <= UNNOTICED:
            return []
        place = self.plan.place_of(int(shares.argmax()))
        return [
            f"exits: {100 * shares.sum():.3g}% of the crowd can reach none, as in the room near {place}. "
            "If that is not meant, give it a door in grid.solid."
        ]

    def outflow(self, flux: np.ndarray, rho: np.ndarray, nu: np.ndarray, k: int) -> tuple[np.ndarray, float]:
        """This rank's share of the rate of leaving by each exit, and of what that costs, on slice k.

        The signed flux, rho and nu are slices.
        """
        (places, sides), slab = self.walls.faces.T, self._slab
        inverse_h, spread = slab.frame.inverse_h[sides // 2], nu[sides // 2, places] * rho[places]
        areas = np.ones(len(places))
        for j in range(len(flux) * slab.is_graded):
            spread[sides == j] *= slab.over_gaps(j)[places[sides == j]]
            areas[sides == j] = slab.areas(j // 2)[places[sides == j]]
        rates = ((1 - 2 * (sides % 2)) * flux[sides, places] + EXIT * spread * inverse_h) * inverse_h
        rates *= slab.is_inside[places] * areas * slab.grid.cell_volume
        return np.bincount(self._exits, rates, len(self._problem.exits)), float(rates @ self.walls.costs[k])

    def pieces(self, plan: Plan) -> list[Piece]:
        """This rank's part of each coarse level of multigrid."""
        if plan not in self._graphs:
            self._graphs.clear()
            kinds, problem = np.where(self._shut[self._rooms] & (self.kinds == FREE), SOLID, self.kinds), self._problem
            thins = problem.game.final_density is None
            self._graphs[plan] = coarse_graphs(self._slab, kinds, plan, problem.grid.steps, thins)
        return self._graphs[plan]
