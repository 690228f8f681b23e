"""Ranks that pmfg starts itself."""

import logging
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import lopsided
from commands import ENDLESS, ENVIRONMENT, children, refusal, start, wait_for
from systems import system

import pmfg
from pmfg.runtime import on_ranks, supervisor
from pmfg.runtime.solving import Trial

SMALL = ["--set", "grid.cells=[12,10]", "--set", "grid.steps=6"]


def ranks_of(process):
    """Once they have all started."""

    def found():
        return [pid for launcher in children(process) for pid in children(SimpleNamespace(pid=launcher))]

    wait_for(lambda: len(found()) == 2)
    return found()


def are_gone(pids):
    return not any(Path(f"/proc/{pid}/fd/0").exists() for pid in pids)


@pytest.mark.parametrize(
    "problem", [lopsided(), system("pair", order=2), system("ergodic")], ids=["crowd", "pair", "steady"]
)
def test_the_caller_gets_an_ordinary_solution_with_its_progress_and_log(problem, caplog):
    caplog.set_level(logging.INFO, "pmfg")
    seen, wanted = [], pmfg.solve(problem)
    found = pmfg.solve(problem, ranks=3, progress=seen.append)
    assert found.converged and len(seen) == found.iterations and "3 rank(s)" in caplog.text
    for name in ("rho", "phi", "flux"):
        assert type(getattr(found, name)) is np.ndarray
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-7)


def test_a_start_in_memory_and_an_output_directory(tmp_path):
    wanted = pmfg.solve(lopsided())
    found = pmfg.solve(lopsided(), ranks=2, start_from=wanted, output=tmp_path)
    assert found.converged and found.iterations < wanted.iterations / 3 and pmfg.load(tmp_path).converged


def test_warnings_and_a_stop_reach_their_ends():
    problem = pmfg.read_problem(lopsided(running_cost="-0.1*rho"), {"solver.method": "pdhg-plain"})
    with pytest.warns(pmfg.ProblemWarning, match="monotone") as caught:
        found = pmfg.solve(problem, ranks=2, stop=lambda: True)
    assert found.outcome == pmfg.Outcome.STOPPED and found.rho.shape == (8, 11, 8) and caught[0].filename == __file__


def test_errors_reach_the_caller():
    with pytest.raises(pmfg.InputError, match="initial_density"):
        pmfg.solve(lopsided(initial_density="x - 0.5"), ranks=2)
    with pytest.raises(ZeroDivisionError):
        pmfg.solve(lopsided(), ranks=2, progress=lambda _: 1 / 0)
    with pytest.raises(pmfg.InputError, match="ranks: it is 0"):
        pmfg.solve(lopsided(), ranks=0)


def test_a_sweep_is_shared_out_and_keeps_its_order(tmp_path):
    arguments = lopsided(), "game.viscosity", [0.3, 0.2, 0.1]
    found, wanted = pmfg.sweep(*arguments, ranks=2, output=tmp_path), pmfg.sweep(*arguments)
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-7)
    assert found.converged.all() and "1 rank(s)" in (tmp_path / "2/pmfg.log").read_text()


def test_values_share_ranks_where_memory_is_short(monkeypatch):
    trials = [Trial(0, pmfg.read_problem("paper", {"grid.cells": [512, 512], "grid.steps": 64}), None)] * 8
    found = []
    for room in (100e9, 12e9, 6e9):
        monkeypatch.setattr("pmfg.solvers.memory.available", lambda room=room: room)
        found.append(on_ranks.groups_for(trials, 4))
    assert found == [4, 2, 1]


def test_ctrl_c_stops_the_command_with_a_checkpoint_from_which_it_goes_on(tmp_path):
    process = start("run", "-n", 2, "-o", tmp_path, *SMALL, *ENDLESS, "--set", "solver.tolerance=1e-30")
    pids = ranks_of(process)
    wait_for((tmp_path / "status.json").exists)
    process.send_signal(signal.SIGINT)
    assert "a signal arrived" in process.communicate(timeout=120)[0] and process.returncode == 3 and are_gone(pids)
    assert (tmp_path / "checkpoint.h5").exists()


@pytest.mark.parametrize("victim", ["caller", "rank"])
def test_no_rank_outlives_a_kill(victim, tmp_path):
    process = start("run", "-n", 2, "-o", tmp_path, *ENDLESS)
    pids = ranks_of(process)
    wait_for((tmp_path / "status.json").exists)
    subprocess.run(["kill", "-9", str(process.pid if victim == "caller" else pids[1])], check=True)
    output = process.communicate(timeout=120)[0]
    wait_for(lambda: are_gone(pids), 30)
    assert victim == "caller" or (process.returncode == 1 and output.count("pmfg: error: the ranks ended") == 1)


def test_ctrl_c_in_python_raises_and_leaves_no_rank(tmp_path):
    keys = {"solver.method": "pdhg-plain", "solver.max_iterations": 10**8}
    # A shell's background job starts with Ctrl-C ignored.
    program = "import pmfg, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    program += f"pmfg.solve(pmfg.read_problem('paper', {keys}), ranks=2, output=sys.argv[1])"
    process = subprocess.Popen([sys.executable, "-c", program, tmp_path], env=ENVIRONMENT, stderr=subprocess.PIPE)
    pids = ranks_of(process)
    wait_for((tmp_path / "status.json").exists)
    process.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1] and are_gone(pids)


def test_inside_a_job_or_without_mpi_there_is_one_message(tmp_path):
    arguments = "run", "-n", 2, "-o", tmp_path / "out"
    assert "a launched job already" in refusal(*arguments, ranks=2)
    assert "pmfg[mpich]" in refusal(*arguments, env={"PATH": str(tmp_path)})
    assert not (tmp_path / "out").exists()


def test_a_long_solve_on_one_core_of_many_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(supervisor, "_LONG", 0.0)
    monkeypatch.setattr(supervisor, "cores", lambda: 8)
    monkeypatch.setattr(supervisor.Supervisor, "_has_advised", False)
    assert pmfg.solve(lopsided()).converged and pmfg.solve(lopsided()).converged
    assert caplog.text.count("add -n 8, or ranks=8") == 1
