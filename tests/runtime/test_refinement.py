"""Runs that refine their grid to a stated error."""

import itertools
import logging

import commands
import numpy as np
import pytest
from cases import lopsided

import pmfg
from benchmarks.errors import cases
from pmfg.analysis.verification import verify
from pmfg.problem.file import to_toml
from pmfg.solvers import memory


def asking(name, error, **keys):
    return pmfg.read_problem(cases()[name][0], {"solver.error": error} | keys)


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
@pytest.mark.parametrize("name", ["1D, viscous", "1D, congested", "Ornstein-Uhlenbeck", "Huggett"])
def test_the_true_error_is_within_the_one_asked_for(name):
    found = pmfg.solve(asking(name, 0.01))
    assert found.converged and found.order == 2 and found.error <= 0.01 and cases()[name][1](found) <= 0.015
    assert found.problem.grid.size > cases()[name][0].grid.size


def test_an_order_that_is_given_is_kept():
    found = pmfg.solve(asking("Ornstein-Uhlenbeck", 0.1, **{"grid.order": 1}))
    assert found.converged and found.order == 1 and cases()["Ornstein-Uhlenbeck"][1](found) <= 0.15


def test_only_what_limits_is_refined():
    found = pmfg.solve(asking("1D, viscous", 0.01, **{"grid.cells": [1024]}))
    assert found.converged and found.problem.grid.cells < (1100,) and found.problem.grid.steps > 32


def test_it_resumes_wherever_it_is_stopped(comm, tmp_path):
    problem, asked = asking("Ornstein-Uhlenbeck", 0.003), itertools.count()
    wanted = pmfg.solve(problem, stop=lambda: next(asked) < 0)
    stride, outcomes = next(asked) // 5, []
    while not (outcomes and outcomes[-1] == "converged") and len(outcomes) < 30:
        found = pmfg.solve(problem, output=tmp_path, stop=lambda asked=itertools.count(): next(asked) > 2 * stride)  # noqa: B008
        outcomes.append(found.outcome)
    assert len(outcomes) > 2 and found.converged and found.problem.grid == wanted.problem.grid
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-4)
    assert all(each.passes for each in verify(comm, tmp_path).findings)


def test_a_smaller_error_goes_on_from_the_saved_solution(tmp_path):
    first, second, third = (pmfg.solve(asking("Riccati", error), output=tmp_path) for error in (0.03, 0.003, 0.01))
    assert first.error > 0.003 >= second.error == third.error and second.iterations == third.iterations


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
def test_without_the_memory_it_keeps_its_best_and_says_what_is_needed(monkeypatch, caplog, tmp_path):
    def check(problem, *arguments, original=memory.check):
        if problem.grid.size > 20_000:
            raise pmfg.InputError("grid.cells: there is not the memory.")
        return original(problem, *arguments)

    with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "pmfg"):
        patch.setattr(memory, "check", check)
        found = pmfg.solve(asking("Riccati", 1e-4), output=tmp_path)
    assert found.outcome == "too coarse" and not found.converged and 5000 < found.problem.grid.size <= 20_000
    assert "not the memory" in caplog.text and "it needs about grid.cells" in caplog.text
    assert pmfg.load(tmp_path).error == found.error > 1e-4


def test_the_steps_of_small_grids_do_not_foretell_those_of_the_last(monkeypatch):
    """By this clock every step takes as long, whatever its grid."""
    monkeypatch.setattr("pmfg.runtime.supervisor.working_time", itertools.count().__next__)
    found = pmfg.solve(asking("1D, viscous", 0.01), wall_time=400)
    assert found.converged and found.problem.grid.size > 150 * cases()["1D, viscous"][0].grid.size


def test_the_command_keeps_its_best_at_the_wall_time(tmp_path):
    (tmp_path / "game.toml").write_text(to_toml(cases()["1D, viscous"][0]))
    line = "run", tmp_path / "game.toml", "-o", tmp_path / "out"
    assert "estimated error" in commands.pmfg(*line, "--error", "5%").stdout
    result = commands.pmfg(*line, "--error", "0.0001%", "--wall-time", "6s", code=3)
    assert "is kept" in result.stdout and pmfg.load(tmp_path / "out").error < 0.05


DOOR = {"cells": [24, 12], "steps": 8, "boundary": "wall", "tolerance": 1e-6, "viscosity": 0.05}
DOOR |= {"solid": "(12/24 < x < 13/24)*(y > 0.25)", "initial_density": "(x < 0.5)", "terminal_cost": "(x - 1)^2"}


def test_the_estimate_where_halving_would_lose_a_wall():
    coarse, fine = (pmfg.solve(lopsided(**DOOR | {"cells": [24 * n, 12 * n], "steps": 8 * n})) for n in (1, 4))
    found, merged = pmfg.accuracy(coarse), fine.rho[::4].reshape(9, 24, 4, 12, 4).mean(axis=(2, 4))
    true = np.abs(coarse.rho - merged).sum() / merged.sum() * 4 / 3
    assert not found.doubt and 0.6 < found.rho / true < 1.6


def test_a_floor_plan_keeps_its_faces():
    found = pmfg.solve(lopsided(**DOOR, error=0.1))
    assert found.converged and found.error <= 0.1 and found.solid.mean() == 0.75 / 24


@pytest.mark.parametrize("error", [0, -0.01, 5, float("nan"), "small"])
def test_bad_errors(error):
    with pytest.raises(pmfg.InputError, match=r"solver\.error"):
        lopsided(error=error)


@pytest.mark.parametrize("error", ["0", "-1%", "much"])
def test_bad_errors_on_the_command_line(error, tmp_path):
    assert "error" in commands.refusal("run", "paper", "-o", tmp_path, f"--error={error}").removeprefix("pmfg: error")
