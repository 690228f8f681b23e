"""A floor plan on one slab. Rank 0 holds the whole plan, and deals each rank its part."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from pmfg.errors import InputError
from pmfg.linalg.graph import Hierarchy, Piece
from pmfg.linalg.multigrid import Plan
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import FREE, SOLID, FloorPlan, neighbours, sample
from pmfg.problem.model import Problem
from pmfg.problem.openings import Opening, openings_of
from pmfg.sampling.walls import EXIT, OPEN, Walls

T = TypeVar("T")

UNNOTICED = 1e-6  # A share of the crowd below this is a formula's tail, and not people.


class _Part(NamedTuple):
    """Slices of the plan's `kinds` and `rooms`, and the exits' faces among them."""

    kinds: np.ndarray
    rooms: np.ndarray
    faces: np.ndarray
    exits: np.ndarray  # of each face, counted from 0
    costs: np.ndarray


class Floor:
    """Making it, and each method, is collective. It shares the plan of an `original` on the same cells."""

    name = "solid cells or exits"

    def __init__(self, problem: Problem, slab: Slab, original: "Floor | None") -> None:
        self._problem, self._slab, comm, grid = problem, slab, slab.comm, slab.grid
        self.plan: FloorPlan | None = None  # on rank 0
        self._hierarchies: dict[Plan, Hierarchy] = {}  # the last that was asked for
        if original and original._slab.grid.cells == grid.cells:
            self.plan, self._hierarchies = original.plan, original._hierarchies
        with comm.agree():
            if comm.is_root and self.plan is None:
                self.plan = FloorPlan(problem, grid)
        part = comm.deal(self._part_for)
        self.kinds, self._rooms, self._exits = part.kinds, part.rooms, part.exits
        self.free = 1.0 * (part.kinds == FREE)
        self.is_inside = np.zeros(slab.size, bool)
        slab.inner(self.is_inside)[...] = True
        reach = np.zeros((2 * grid.dimension, slab.size))
        for j, out in enumerate(slab.inner(reach)):
            beyond = neighbours(slab.unfolded(part.kinds), j)
            out[...] = slab.inner(self.free) * np.select([beyond == FREE, beyond != SOLID], [OPEN, EXIT])
        self.walls = Walls(
            self.free, reach, part.faces, np.searchsorted(part.faces[:, 0], range(slab.size + 1)), part.costs
        )

        def survey(plan: FloorPlan) -> tuple[float, float, tuple[int, ...], int]:
            extents = [
                np.moveaxis(plan.free, a, 0).reshape(grid.cells[a], -1).any(axis=1).sum() * grid.widths[a]
                for a in grid.open_axes
            ]
            cell = tuple(map(int, np.unravel_index(plan.free.argmax(), grid.cells)))
            return float(plan.free.mean()), float(max(extents)), cell, int(plan.rooms.max())

        self.share, self.length, self.some_cell, self.room_count = self.ask(survey)
        slab.counted = self.share * grid.size
        self._shut = np.zeros(self.room_count + 1, bool)
        highest, lowest = comm.max([part.costs.max(initial=-math.inf), -part.costs.min(initial=math.inf)])
        self.exit_costs = (-float(lowest), float(highest)) if problem.exits else None  # their range

    def ask(self, question: Callable[[FloorPlan], T]) -> T:
        return self._slab.comm.from_root(lambda: question(self._whole))

    @property
    def _whole(self) -> FloorPlan:
        assert self.plan is not None
        return self.plan

    def _part_for(self, rank: int) -> _Part:
        plan, grid, (times, xs) = self._whole, self._slab.grid, self._slab.box(rank)
        kinds = plan.kinds[xs.start : xs.stop + 2]
        rooms = plan.rooms.take(range(xs.start - 1, xs.stop + 1), 0, mode="wrap")
        rooms = np.pad(rooms, [(0, 0)] + [(1, 1)] * (grid.dimension - 1), "wrap") * (kinds == FREE)
        # A ghost's faces are among them, since at second order a face belongs to the cell before it.
        wide = np.pad(kinds, 1, constant_values=SOLID)
        beyond = np.stack([neighbours(wide, j) * (kinds == FREE) for j in range(2 * grid.dimension)], axis=-1)
        *cells, sides = np.nonzero(beyond > 0)
        exits = beyond[beyond > 0] - 1
        points = [
            grid.nodes(a)[0] + h * (index - 1 + xs.start * (a == 0) + (sides // 2 == a) * (0.5 - sides % 2))
            for a, (index, h) in enumerate(zip(cells, grid.widths, strict=True))
        ]
        moments = grid.times[np.clip(np.arange(times.start - 1, times.stop + 1), 0, grid.steps - 1), None]
        costs = np.zeros((len(moments), len(exits)))
        for number, name in enumerate(self._problem.exits):
            own = [x[exits == number] for x in points]
            costs[:, exits == number] = values = sample(self._problem, f"exits.{name}.cost", own, moments)
            for k, face in np.argwhere(~np.isfinite(values))[:1]:
                raise InputError(
                    f"exits.{name}.cost: it is not finite when t = {moments[k, 0]:.6g} at "
                    f"{plan.words([x[face] for x in own])}. Change the formula there."
                )
        faces = np.column_stack([np.ravel_multi_index(tuple(cells), kinds.shape), sides])
        return _Part(kinds.ravel(), rooms.ravel(), faces, exits, costs)

    @cached_property
    def openings(self) -> list[Opening]:
        return self.ask(openings_of)

    def masses(self, density: np.ndarray, counts: bool) -> np.ndarray:
        """A slice's mass in each room, added up over the time slabs for which `counts` is true."""
        sums = np.bincount(self._rooms, density * self.is_inside * counts, self.room_count + 1)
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
        shares[self.ask(FloorPlan.rooms_with_exits)] = 0
        if shares.sum() <= UNNOTICED:
            return []
        place = self.ask(lambda plan: plan.place_of(int(shares.argmax())))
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
        rates = ((1 - 2 * (sides % 2)) * flux[sides, places] + EXIT * spread * inverse_h) * inverse_h
        rates *= self.is_inside[places] * slab.grid.cell_volume
        return np.bincount(self._exits, rates, len(self._problem.exits)), float(rates @ self.walls.costs[k])

    def pieces(self, plan: Plan) -> list[Piece]:
        """This rank's part of each coarse level of multigrid."""
        slab = self._slab
        with slab.comm.agree():
            if slab.comm.is_root and plan not in self._hierarchies:
                self._hierarchies.clear()
                kinds = np.where(np.pad(self._shut[self._whole.rooms] & self._whole.free, 1), SOLID, self._whole.kinds)
                self._hierarchies[plan] = Hierarchy(slab.grid, kinds, plan, self._problem.game.final_density is None)
            boxes = [slab.box(rank)[1] for rank in range(slab.layout.ranks)]
            cut = self._hierarchies[plan].cut(boxes, slab.grid.steps, slab.comm.size) if slab.comm.is_root else []
        return slab.comm.deal(lambda rank: cut[rank])
