"""What a call of solve reports, and what it leaves behind."""

import gc
import os
import signal
import sys

import numpy as np
import pytest
from cases import paper

import pmfg


def test_problems_are_built_from_objects_and_report_progress():
    problem = pmfg.Problem(
        grid=pmfg.Grid(cells=np.array([8, 6]), steps=np.int64(4)),
        hamiltonian=pmfg.Hamiltonian(alpha=1, epsilon=np.float32(0.5)),
        game=pmfg.Game(viscosity=0.1, initial_density="crowd", terminal_cost=0),
        data={"crowd": np.arange(48).reshape(8, 6)},
    )
    seen = []
    solution = pmfg.solve(problem, progress=seen.append)
    assert [step.iteration for step in seen] == list(range(1, solution.iterations + 1)) and seen[
        -1
    ].residual == solution.residual
    np.testing.assert_allclose(solution.rho[0], problem.data["crowd"] / 23.5)
    with pytest.raises(pmfg.InputError, match=r"grid\.steps"):
        pmfg.Grid(cells=[4], steps=0)


def test_solving_leaves_nothing_behind(tmp_path, monkeypatch):
    from mpi4py import MPI

    def marks():
        gc.collect()
        probe = MPI.COMM_WORLD.Dup()
        handle = probe.py2f()  # The lowest free one, so it rises with every communicator left open.
        probe.Free()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
        return handle, handlers, sys.excepthook, len(os.listdir("/proc/self/fd")), list(tmp_path.iterdir())

    monkeypatch.chdir(tmp_path)
    problems = [paper(cells=[6, 5], steps=3, viscosity=viscosity, running_kernel="1") for viscosity in (0.1, 0)]
    for problem in problems:
        pmfg.solve(problem)
    before, objects = marks(), len(gc.get_objects())
    for problem in problems * 25:
        pmfg.solve(problem)
    with pytest.raises(pmfg.InputError):
        pmfg.solve(paper(initial_density="-1"))
    assert marks() == before and len(gc.get_objects()) < objects + 500
