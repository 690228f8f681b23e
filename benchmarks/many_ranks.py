"""Run under mpirun by the study `blocks`: what many ranks hold and send, and the cycles that they take."""

import sys
import time
import warnings
from unittest import mock

import numpy as np
from mpi4py import MPI

import pmfg
from benchmarks import hard
from benchmarks.memory import sized, two_states
from benchmarks.tools import table
from pmfg.linalg.direct import Factors, load_libraries
from pmfg.linalg.dissection import Dissected, halvings, parts_of
from pmfg.parallel.communicator import Communicator
from pmfg.runtime.forecast import Forecast, count_cycle, laplacian
from pmfg.runtime.scaling import on_first
from pmfg.solvers import memory
from pmfg.solvers.newton.linear import LinearSolver

COUNTED = {
    "hall": lambda: sized("hall", [256, 256], 48),
    "swarm": lambda: sized("swarm", [128, 128, 128], 16),
    "evacuation": lambda: sized("evacuation", [320, 192], 40),
    "wealth and income": lambda: two_states([2048, 256]),
}
SOLVED = {
    "hall": lambda: hard.game("hall", 2),
    "swarm": lambda: hard.game("swarm", 2),
    "evacuation": lambda: pmfg.read_problem("evacuation"),
    "wealth and income": lambda: two_states([512, 128]),
}


def show(comm, heading, rows):
    rows = list(rows)
    if comm.is_root:
        table(heading, rows)


def with_a_large_plan(comm, folder):
    """Two Newton steps, and the writing of their results."""
    pmfg.solve(f"{folder}/plan.toml", output=f"{folder}/out")
    first, *others = np.array(comm.collect(memory.peak())) / 2**20
    heading = ["Peak MiB with a plan of 2048² cells: rank 0", "Less the picture", "The others' least", "And most"]
    show(comm, heading, [[first, first - 2048**2 * 8 / 2**20, min(others), max(others)]])


def factorised(comm):
    """Processor time for the largest coarse copy of a stationary game in 2D. Rank 0 has a front on every level."""
    shape, seconds, add_front = (155, 155), [], Dissected._add_front
    entries, parts = laplacian((*shape, 2)), np.repeat(parts_of(shape, halvings(shape, comm.size)), 2)

    def timed(action, *arguments):
        started, found = time.process_time(), action(*arguments)
        seconds.append(time.process_time() - started)
        return found

    load_libraries()
    with mock.patch.object(Dissected, "_add_front", lambda *arguments: timed(add_front, *arguments)):
        Dissected(comm, parts, entries)
    on_first(comm, 1, lambda _: timed(Factors, len(parts), entries) and None)
    show(comm, ["Factorising 155² merged cells: alone, s", "Rank 0's fronts, s"], [[seconds[-1], sum(seconds[:-1])]])


def counted(comm, name):
    problem = COUNTED[name]()
    both = count_cycle(problem, comm), on_first(comm, 1, lambda _: Forecast(problem).counts(comm.size))
    return [name, problem.grid, *[f"{messages:.0f}; {size:.0f}" for messages, size in both]]


def solved(problem, comm):
    """The density, and the cycles on all grids."""
    cycles, precondition = [], LinearSolver.precondition
    with mock.patch.object(LinearSolver, "precondition", lambda *arguments: cycles.append(precondition(*arguments))):
        solution = pmfg.solve(problem, comm=comm.parent)
    assert solution.converged
    return solution.rho[:], len(cycles)


def against_one_rank(comm, name):
    problem = SOLVED[name]()
    (rho, cycles), (wanted, fewest) = solved(problem, comm), on_first(comm, 1, lambda own: solved(problem, own))
    return [name, problem.grid, fewest, cycles, np.abs(rho - wanted).max() / wanted.max()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmfg.ProblemWarning)
    with Communicator(MPI.COMM_WORLD) as world:
        with_a_large_plan(world, sys.argv[1])
        factorised(world)
        heading = ["The busiest rank in a cycle", "Grid", "Counted messages; bytes", "The model's"]
        show(world, heading, (counted(world, name) for name in COUNTED))
        heading = ["Game", "Grid", "Cycles on 1 rank", f"On {world.size}", "Largest difference in rho, over its peak"]
        show(world, heading, (against_one_rank(world, name) for name in SOLVED))
