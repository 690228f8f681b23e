"""A model of one iteration of Newton's linear solver on any number of ranks, and its counts on the real ones.

    seconds = sum over multigrid's levels of the slowest rank's (work + messages) + the coarse correction + reductions

Work is timed on one core. A halo that travels during work costs only the time by which it outlasts that.
"""

import math
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pmfg.linalg import traffic
from pmfg.linalg.direct import Entries, Factors
from pmfg.linalg.dissection import halvings
from pmfg.linalg.plan import plan_for
from pmfg.linalg.stencil import multiply
from pmfg.parallel.communicator import Communicator, Traffic
from pmfg.parallel.layout import block_layout
from pmfg.parallel.network import Network
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.runtime.diagnosis import thinned
from pmfg.runtime.samples import ROOMY, block_at_rest
from pmfg.scheme.system.system import System
from pmfg.solvers.methods import system_for
from pmfg.solvers.newton.linear import merged_counts

_TIMED_CELLS = 2**21
_FEWEST_STEPS = 16  # on a floor plan, which keeps its cells
_REDUCTIONS = 4  # in an iteration of GMRES


def _system(problem: Problem, grid: Grid, comm: Communicator) -> System:
    return system_for(problem, Slab(comm, grid, block_layout(grid, comm.size)), ROOMY)


def _precision(grid: Grid) -> type:
    return np.float64 if grid.is_stationary else np.float32


def count_cycle(problem: Problem, comm: Communicator) -> list[float]:
    """The most messages, and the most bytes, that a rank sends in one population's multigrid cycle."""
    block, vectors = block_at_rest(_system(problem, problem.grid, comm), _precision(problem.grid))
    comm.traffic = Traffic()
    block.level.cycle(*vectors[:2])
    counts: list[float] = comm.max([comm.traffic.messages, comm.traffic.bytes]).tolist()
    return counts


def _seconds(action: Callable[[], Any]) -> float:
    return min(timeit.repeat(action, number=1, repeat=4))


def laplacian(shape: tuple[int, ...]) -> Entries:
    """Of an array of unknowns. Its factors fill in as those of the merged cells do."""
    unknowns = np.arange(math.prod(shape)).reshape(shape)
    pairs = [[unknowns.ravel()] * 2]
    for axis in range(unknowns.ndim):
        along = np.moveaxis(unknowns, axis, 0)
        pairs += [[along[1:].ravel(), along[:-1].ravel()], [along[:-1].ravel(), along[1:].ravel()]]
    rows, columns = np.hstack(pairs)
    return Entries(rows, columns, np.where(rows == columns, 2.0 * unknowns.ndim, -1.0))


def _correction_seconds(shape: tuple[int, ...], members: int) -> float:
    """For a solve on so many merged cells."""
    shape = (*sorted(shape, reverse=True), 2 * members)
    return _seconds(partial(Factors(math.prod(shape), laplacian(shape)).solve, np.ones(math.prod(shape))))


class Forecast:
    """Made on one process, which holds a floor plan whole, but the rest of a large game on a thinner grid."""

    def __init__(self, problem: Problem) -> None:
        self._grid = grid = problem.grid
        most = max(_TIMED_CELLS, _FEWEST_STEPS * math.prod(grid.cells) * has_floor_plan(problem))
        system = _system(problem, thinned(problem, most), Communicator(is_alone=True))
        block, (right, x, out) = block_at_rest(system, _precision(grid))
        floor, level, self._design, self._members = system.floor, block.level, block.design, len(system.members)
        self._graphs = floor and (np.array(np.nonzero(system.slab.inner(floor.free))), floor.pieces(plan_for(grid)))

        finest, *coarser = (load.work.sum() for load in self._loads(system.grid, 1))
        below, whole = 0.0, _seconds(lambda: (level.cycle(right, x), multiply(block.stencil, x, out)))
        if coarser and (next_level := level.coarser):
            vectors = level.restrict(right)
            below = min(_seconds(lambda: next_level.cycle(*vectors)), whole)
        self._rates = [(whole - below) / finest, below / (sum(coarser) or 1)]  # seconds for each unit of work
        self._merged = (
            (grid.steps, *merged_counts(problem, grid, len(system.equations.named))) if system.is_bordered else None
        )
        self._correction = _correction_seconds(self._merged, self._members) if self._merged else 0.0

    def _loads(self, grid: Grid, ranks: int) -> list[traffic.Load]:
        arguments = grid, block_layout(grid, ranks), self._design, plan_for(grid)
        return list(traffic.on_graphs(*arguments, self._graphs) if self._graphs else traffic.on_boxes(*arguments))

    def counts(self, ranks: int) -> list[float]:
        """As `count_cycle` would find them."""
        counts: list[float] = np.sum(self._loads(self._grid, ranks), axis=0)[1:3].max(axis=1).tolist()
        return counts

    def seconds(self, ranks: int, network: Network, overlaps: bool = True) -> float:
        """If the network `overlaps`, it moves data while the ranks work."""
        cycle = 0.0
        for level, load in enumerate(self._loads(self._grid, ranks)):
            work, hidden = self._rates[level > 0] * load.work, overlaps * load.overlapped
            seconds = np.maximum(work, network.seconds(0, hidden)) + network.seconds(load.messages, load.bytes - hidden)
            cycle += seconds.max()
        total = self._members * cycle + _REDUCTIONS * network.reduction(ranks)
        if self._merged:  # Its right-hand side and its solution are added up, and a solve goes up the tree and down.
            depth, size = len(halvings(self._merged, ranks)), 16 * self._members * math.prod(self._merged)
            total += self._correction / 2**depth + 2 * network.reduction(ranks, size) + 2 * depth * network.latency
        return float(total)

    def efficiency(self, ranks: int, network: Network, overlaps: bool = True) -> float:
        return self.seconds(1, network) / ranks / self.seconds(ranks, network, overlaps)
