"""A wall that is written as a huge cost loosens the test of no game."""

import shutil

import h5py
import numpy as np
import pytest
from cases import FEATURES, lopsided
from commands import ROOT
from harness import failures
from systems import STEADY, huggett, system

import pmfg


def walled(height, shape="(abs(x - 0.5) < 0.1)", cells=(64,), **game):
    game |= {"viscosity": 0.05, "running_cost": f"rho + {height}*{shape}"}
    return pmfg.Problem(grid={"cells": cells, "horizon": np.inf}, game=game)


def test_the_ergodic_constant_rises_slowly_with_the_wall_and_is_the_cost_rate(comm, tmp_path):
    # The duality gap may be ten times the tolerance.
    problems = {
        power: pmfg.read_problem(walled(10.0**power), {"solver.tolerance": 1e-7}) for power in (3, 6, 9, 12, 15, 20)
    }
    found = [pmfg.solve(problem, output=tmp_path / str(power)) for power, problem in problems.items()]
    constants = [float(each.ergodic_constant) for each in found]
    assert all(each.converged and not each.notes for each in found) and not failures(comm, tmp_path / "20")
    assert constants == pytest.approx([each.costs["total"] for each in found], rel=1e-6)
    assert constants[:3] == pytest.approx([1.72, 1.84, 1.907], abs=2e-3)
    assert (np.diff(constants) > 0).all() and constants[-1] < 2.1


@pytest.mark.parametrize(
    "keys",
    [{"shape": "exp(-((x - 0.5)/0.03)^2)"}, {"shape": "(hypot(x - 0.5, y - 0.5) < 0.2)", "cells": (24, 24)}],
    ids=["smooth", "round"],
)
def test_other_walls(keys):
    found = pmfg.solve(walled(1e18, **keys))
    assert found.converged and found.ergodic_constant == pytest.approx(found.costs["total"], rel=1e-6)


def test_with_a_discount_the_crowds_value_is_what_it_pays():
    found = pmfg.solve(walled(1e20, discount=0.5))
    assert found.converged and 1.9 < found.costs["total"] < 2.1
    assert 0.5 * np.average(found.phi, weights=found.rho) == pytest.approx(found.costs["total"], rel=1e-6)


EMPTY = {"initial_density": "(x > 0.3)*(1 + x)", "sampling": "average"}
GAMES = {
    "controls": lambda: lopsided(**FEATURES["plain control"] | EMPTY | {"drift": ["0", "0.3"]}),
    "room": lambda: lopsided(**FEATURES["exits"] | EMPTY),
    "populations": lambda: system("pair", **EMPTY),
    "switching": lambda: system("switching", **EMPTY),
    "prices": lambda: system("market", **EMPTY),
    "ergodic": lambda: system("ergodic"),
    "discounted": lambda: lopsided([23], **STEADY, steps=None, discount=0.4),
}


@pytest.mark.filterwarnings("ignore:.*lies in solid cells")
@pytest.mark.parametrize("name", GAMES)
def test_a_solution_beside_a_wall_is_as_near_as_its_tolerance(comm, name, tmp_path):
    problem, height = GAMES[name](), 10 ** np.random.default_rng(list(GAMES).index(name)).uniform(9, 15)
    height = 1e5 if name == "prices" else height  # Newton's path stalls on this market from about 1e9.
    tables = {"game": problem.game} | {f"populations.{key}": each for key, each in problem.populations.items()}
    walls = {
        f"{table}.running_cost": f"{keys.running_cost} + {height}*(x < 0.15)"
        for table, keys in tables.items()
        if keys.running_cost
    }
    found = pmfg.solve(pmfg.read_problem(problem, walls | {"solver.tolerance": 1e-5}), output=tmp_path)
    tight = pmfg.solve(pmfg.read_problem(problem, walls | {"solver.tolerance": 1e-8}), start_from=found)
    assert found.converged and tight.residual < 1e-7 and not failures(comm, tmp_path)
    np.testing.assert_allclose(found.rho[:], tight.rho, rtol=0, atol=1e-4 * tight.rho.max())
    assert found.kinetic_cost == pytest.approx(tight.kinetic_cost, rel=1e-4)


@pytest.mark.parametrize("height", [1e2, 1e6, 1e15])
def test_a_wall_that_no_household_reaches_leaves_the_price_alone(height):
    found = pmfg.solve(huggett(**{"game.running_cost": f"{height}*(x > 4)", "controls.c.upper": 2}))
    assert found.converged and found.aggregates["r"] == pytest.approx(pmfg.solve(huggett()).aggregates["r"], rel=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_market_whose_noise_carries_agents_into_a_wall_is_not_called_converged_unless_it_is(comm, tmp_path):
    problem = system("market", **EMPTY, running_cost="0.3*rho + 1e15*(x < 0.15)", tolerance=1e-6, max_iterations=100)
    assert pmfg.solve(problem, output=tmp_path).converged == (not failures(comm, tmp_path))


def test_a_wall_that_costs_the_digits_is_blamed(tmp_path):
    found = pmfg.solve(pmfg.read_problem(walled(1e20), {"solver.tolerance": 1e-17}), output=tmp_path)
    assert not found.converged and "write it as grid.solid" in (tmp_path / "pmfg.log").read_text()


def test_verify_weighs_the_ergodic_constant_against_the_costs(comm, tmp_path):
    pmfg.solve(walled(1e15), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["ergodic_constant"][...] += 1e-3
    assert "phi against the costs" in failures(comm, tmp_path)


def test_what_format_5_wrongly_called_converged_fails_and_is_solved_on(comm, tmp_path):
    directory = shutil.copytree(ROOT / "tests/data/format-5/wall-solution", tmp_path / "out")
    with pmfg.load(directory) as wrong:
        assert wrong.converged and wrong.ergodic_constant < 0 and "phi against the costs" in failures(comm, directory)
    assert pmfg.solve(wrong.problem, output=directory).ergodic_constant == pytest.approx(2.0405, abs=1e-4)
