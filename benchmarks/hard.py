"""The games that go through Newton's method: time against the easy game's, cycles, memory, ranks and bandwidth."""

import contextlib
import time
import warnings
from statistics import median
from unittest import mock

import numpy as np

import pmfg
from benchmarks.speed import fft_pair
from benchmarks.tools import table
from pmfg.linalg.multigrid import FAST, Design, finest_level
from pmfg.linalg.smoother import relax
from pmfg.linalg.stencil import multiply
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.solvers.newton.level_state import LevelState

ROUNDS = 3
DISC, BELL = "(x - {})^2 + (y - 0.5)^2 < 0.15^2", "exp(-((x - {0})^2 + (y - {0})^2)/0.005)"
BLOB = "max(exp(-(x^2 + (y {} 3)^2)/0.6)/(0.6*pi), 1e-7)"
WALLED = {"cells": [8, 8], "steps": 8, "boundary": "wall"}
OWN = {
    "discs": pmfg.Problem(grid=WALLED, game={"initial_density": DISC.format(0.3), "final_density": DISC.format(0.7)}),
    "gaussians": pmfg.Problem(
        grid=WALLED, game={"initial_density": BELL.format(0.3), "final_density": BELL.format(0.7)}
    ),
    "hall, small": pmfg.read_problem("hall"),
    "hall, one solid cell": pmfg.read_problem("hall", {"grid.solid": "x < 1/64 and y < 1/64"}),
    "order 2": pmfg.Problem(  # The README's game.
        grid={"cells": [8, 8], "steps": 8, "order": 2},
        hamiltonian={"alpha": 1, "epsilon": 0.1},
        game={
            "viscosity": 0.01,
            "initial_density": "exp(-60*((x - 0.3)^2 + (y - 0.3)^2))",
            "terminal_cost": "sin(pi*(x - 0.6))^2 + sin(pi*(y - 0.7))^2",
        },
    ),
    # A crowd passes a hill, after Ruthotto, Osher, Li, Nurbekyan and Fung.
    "entropy": pmfg.Problem(
        grid=WALLED | {"lower": [-3, -4.5], "upper": [3, 4.5]},
        game={
            "initial_density": BLOB.format("-"),
            "running_cost": "0.01*(1 + log(rho)) + 50*exp(-x^2/2 - y^2)/(2*pi*sqrt(0.5))",
            "terminal_cost": f"5*(1 + log(rho) - log({BLOB.format('+')}))",
        },
    ),
}
GRIDS = {
    "paper": ((256, 256), 64),
    "hall": ((256, 128), 96),
    "swarm": ((64, 64, 64), 24),
    "pictures": ((128, 128), 48),
    "aversion": ((192, 192), 64),
    "bottleneck": ((192, 96), 64),
    "discs": ((128, 128), 64),
    "gaussians": ((128, 128), 64),
    "entropy": ((64, 64), 32),
}
OTHER_GRIDS = {
    "hall, small": ((128, 64), 48),
    "hall, one solid cell": ((128, 64), 48),
    "order 2": ((64, 64), 32),
    "maze": ((47, 47), 96),
}


def game(name, coarser=1):
    cells, steps = (GRIDS | OTHER_GRIDS)[name]
    sizes = {"grid.cells": [count // coarser for count in cells], "grid.steps": steps // coarser}
    return pmfg.read_problem(OWN.get(name, name), sizes)


@contextlib.contextmanager
def counting_cycles():
    """A list that gains the grid and the multigrid cycles of each Newton step."""
    cycles, step = [], LevelState.step

    def counted(level, *arguments):
        taken = step(level, *arguments)
        cycles.append((level.system.grid, taken.cycles))
        return taken

    with mock.patch.object(LevelState, "step", counted):
        yield cycles


def solve(problem):
    """Seconds a cell, and multigrid cycles on the problem's own grid."""
    with counting_cycles() as cycles, warnings.catch_warnings(action="ignore"):
        solution = pmfg.solve(problem)
    if not solution.converged:
        raise RuntimeError(solution)
    return solution.solve_seconds / problem.grid.size, sum(count for grid, count in cycles if grid == problem.grid)


def least_seconds(action):
    def once():
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return min(once() for _ in range(7))


def bandwidth_rows(comm):
    """Each kernel's least traffic over its time, beside that of adding two long arrays."""
    a, b = np.ones((2, 2**26))
    best = 3 * a.nbytes / least_seconds(lambda: np.add(a, b, out=a))
    yield ["a += b", "", "", best / 1e9, 1.0]
    for name in ("hall", "swarm"):
        grid = game(name).grid
        level = finest_level(slab := Slab(comm, grid, Layout(1, 1)), Design(np.float32, FAST._replace(dampings=(1.0,))))
        vectors, stencil, jacobi = slab.field(3, 2, dtype=np.float32), level.stencil, level.smoother.jacobi
        vectors[:] = stencil.coefficients[:] = jacobi.least_e[:] = 1
        for kernel, values, action in (
            ("a smoothing step", len(stencil.coefficients) + 7, lambda s=stencil, j=jacobi, v=vectors: relax(s, j, *v)),
            ("the product", len(stencil.coefficients) + 4, lambda s=stencil, v=vectors: multiply(s, *v[:2])),
        ):
            seconds = least_seconds(action) / grid.size
            yield [f"{kernel}, {name}", 4 * values, 1e9 * seconds, 4e-9 * values / seconds, 4 * values / seconds / best]


def main():
    halved = {name: solve(game(name, 2))[1] for name in GRIDS}
    rounds = [{name: solve(game(name)) for name in GRIDS | OTHER_GRIDS} | {"pair": fft_pair()} for _ in range(ROUNDS)]
    rows = (
        [
            name,
            game(name).grid,
            median(1e6 * each[name][0] for each in rounds),
            median(each[name][0] / each["paper"][0] for each in rounds),
            halved.get(name, ""),
            rounds[0][name][1],
        ]
        for name in GRIDS | OTHER_GRIDS
    )
    table(["Game", "Grid", "µs a cell", "Against paper", "Cycles at half the size", "Cycles"], rows)
    pairs = median(each["paper"][0] * game("paper").grid.size / each["pair"] for each in rounds)
    print(f"paper takes {pairs:.3g} FFT pairs.\n")

    with Communicator() as comm:
        table(["Kernel", "Bytes a cell", "ns a cell", "GB/s", "Share"], bandwidth_rows(comm))
