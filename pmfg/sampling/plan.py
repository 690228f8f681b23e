"""A floor plan of which each rank holds its own block, and what the ranks find out about it together."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.components import joined, node_numbers
from pmfg.parallel.layout import block_layout
from pmfg.parallel.maps import deal
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import FREE, SOLID, FloorPlan, neighbours, words
from pmfg.problem.formula import names_in
from pmfg.problem.keys import tree
from pmfg.problem.model import Problem, map_of
from pmfg.problem.openings import Opening
from pmfg.sampling.openings import openings_of


class SharedPlan:
    """Making it, and each method, is collective.

    `rooms` is a slice. The free cells that are joined have one number, from 1 up, and the others have 0.
    """

    def __init__(self, problem: Problem, slab: Slab) -> None:
        self.problem, self.slab, comm, grid = problem, slab, slab.comm, slab.grid
        keys = [f"exits.{name}.{key}" for name in problem.exits for key in ("where", "cost")]
        used = {
            name for key in keys + ["grid.solid"] * (grid.solid is not None) for name in names_in(tree(problem, key))
        }
        crops = {
            name: deal(slab, map_of(problem, name), slab.layout.ranks) for name in sorted(used & set(problem.data))
        }
        with comm.agree():
            self.block = FloorPlan(problem, grid, slab.spans, crops)
        free = self.block.free
        profiles = [self._profile(free, axis) for axis in range(grid.dimension)]
        self._check(profiles[0].sum())
        self.share = float(profiles[0].sum() / np.prod(grid.cells))  # of the cells, that are free
        self.volume_share = float(self._profile(slab.weighed(free), 0).sum() / np.prod(grid.cells))
        self.length = float(max(grid.spacing(a).widths[profiles[a] > 0].sum() * grid.widths[a] for a in grid.open_axes))
        self._survivals: dict[tuple[int, ...], bool] = {grid.cells: True}
        self.rooms, firsts = self._find_rooms()
        self.room_count, self.some_cell = len(firsts), np.array(np.unravel_index(firsts[0], grid.cells))

    def _profile(self, holds: np.ndarray, axis: int) -> np.ndarray:
        """In how many cells of each plane across an axis a condition holds."""
        slab, counts = self.slab, np.zeros(self.slab.grid.cells[axis])
        counts[slab.index[axis]] = holds.sum(tuple(set(range(holds.ndim)) - {axis})) * slab.is_first
        return slab.comm.sum(counts)

    def _beside_free_cells(self) -> list[np.ndarray]:
        return [neighbours(self.block.kinds, side)[self.block.free] for side in range(2 * self.slab.grid.dimension)]

    def _check(self, free_cells: float) -> None:
        comm = self.slab.comm
        if not free_cells:
            has_exits = comm.max((self.block.cells > 0).any())[0]
            key, what = ("exits", "solid or an exit") if has_exits else ("grid.solid", "solid")
            raise InputError(f"{key}: every cell is {what}. Make the condition false where the crowd may be.")
        beside = self._beside_free_cells()
        for number, name in enumerate(self.problem.exits, 1):
            if not comm.max(any((kinds == number).any() for kinds in beside))[0]:
                raise InputError(
                    f"exits.{name}.where: the exit touches no free cell. It must hold at the centre of a cell beside "
                    'one, or just beyond a side whose grid.boundary is "wall". Widen or move it, or raise grid.cells.'
                )

    def _find_rooms(self) -> tuple[np.ndarray, np.ndarray]:
        """And the first cell of each."""
        from scipy import ndimage

        slab, is_free = self.slab, self.block.kinds == FREE
        (names,) = joined(slab, ndimage.label(is_free)[0].reshape(1, -1), is_free.reshape(1, -1))
        own = slab.inner(names)[slab.inner(names == node_numbers(slab)[0])]
        firsts = np.unique(np.concatenate(slab.comm.collect(own)))
        return np.digitize(names, firsts), firsts

    @cached_property
    def has_exit(self) -> np.ndarray:
        """By room."""
        found, rooms = np.zeros(self.room_count + 1), self.slab.inner(self.rooms)[self.block.free]
        for kinds in self._beside_free_cells():
            found[rooms[kinds > 0]] = 1
        return self.slab.comm.max(found) > 0

    def place_of(self, room: int) -> str:
        """The middle one of its cells, as they come in an array."""
        slab, point, holds = self.slab, [], self.slab.inner(self.rooms) == room
        earlier = self._profile(holds, 0).sum() // 2
        for axis, span in enumerate(slab.spans):
            totals = np.cumsum([0, *self._profile(holds, axis)])
            index = np.searchsorted(totals, earlier, "right") - 1
            earlier -= totals[index]
            holds = holds & (np.array(span) == index).reshape(-1, *[1] * (holds.ndim - axis - 1))
            point.append(slab.grid.nodes(axis)[index])
        return words(slab.grid, point)

    @cached_property
    def thin_features(self) -> list[str]:
        """A warning of a wall or a door that the grid misses."""
        comm, grid = self.slab.comm, self.slab.grid
        with comm.agree():
            own = self.block.thin_feature() if self.slab.is_first else None
        if not (found := min(filter(None, comm.collect(own)), default=None)):
            return []
        is_door, axis, cell = found
        place = words(
            grid, [float(grid.spacing(each).at(index + (each == axis) / 2)) for each, index in enumerate(cell)]
        )
        return [
            f"grid.solid: it has a {'door' if is_door else 'wall'} thinner than a cell near {place}, which the grid "
            "misses. Make it wider, or raise grid.cells."
        ]

    def survives(self, cells: tuple[int, ...]) -> bool:
        """Whether a grid of fewer cells has the same rooms and exits, and misses no wall or door."""
        if cells not in self._survivals:
            comm, grid = self.slab.comm, self.slab.grid.model_copy(update={"cells": cells})
            try:
                coarse = SharedPlan(self.problem, Slab(comm, grid, block_layout(grid, comm.size)))
                self._survivals[cells] = np.array_equal(coarse.has_exit, self.has_exit) and not coarse.thin_features
            except InputError:
                self._survivals[cells] = False
        return self._survivals[cells]

    @cached_property
    def openings(self) -> list[Opening]:
        return openings_of(self.block, self.slab)

    def solid_cells(self) -> Callable[[Any], None]:
        """What copies them, on rank 0, to an array of the whole grid. They travel as bits."""
        slab = self.slab
        parts = slab.comm.gather(np.packbits(self.block.cells == SOLID) if slab.is_first else np.zeros(0, np.uint8))

        def copy_to(whole: Any) -> None:
            for rank, bits in enumerate(parts[: slab.layout.blocks]):
                spans = slab.box(rank)[1:]
                block = np.unpackbits(bits, count=math.prod(map(len, spans))).reshape(*map(len, spans))
                whole[tuple(slice(span.start, span.stop) for span in spans)] = block

        return copy_to
