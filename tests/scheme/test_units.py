"""The answer, and the judgement of it, do not depend on the units or on constants in the costs."""

import numpy as np
import pytest
from cases import FEATURES, PLANNING, lopsided, solve_in_pieces
from reference import relative_residual, residual
from rescaling import Rescaling
from systems import NAMES, system

import pmfg
from pmfg.analysis.verification import verify

EQUAL_MASSES = {"sampling": "average", "initial_density": "1.2 + cos(2*pi*x)"}
GAMES = {name: keys | (EQUAL_MASSES if "final_density" in keys else {}) for name, keys in FEATURES.items()} | {
    "empty cells": FEATURES["newton"] | {"cells": [16, 8], "epsilon": 0},
    "entropy": {"viscosity": 0.002, "running_cost": "0.1*log(rho)", "initial_density": "1e-3 + (x < 0.3)"},
    "small costs": {"running_cost": "1e-7*rho", "terminal_cost": "1e-7*sin(2*pi*x)"},
    "pdhg": {"method": "pdhg", "epsilon": 1} | FEATURES["kernels"],
    "split": {"method": "split", "epsilon": 1} | FEATURES["cap"],
    "split-plain": {"method": "split-plain", "epsilon": 1, "cells": [5], "steps": 3},
}
for name in ("cap", "split", "graded cap"):
    GAMES[name]["initial_density"] = "1 + 0.8*sin(2*pi*(x + 2*y))"
GAMES["graded empty at the end"] |= {"initial_density": "1", "final_density": "2*(x > 0.5)", "cells": [12, 8]}
GAMES["graded empty at the end"]["grading"] = "s - 0.1*sin(2*pi*s)"
GAMES["empty at the end"]["final_density"] = "2.4*(abs(x - 0.5) < 0.25)"
GAMES["maze"] |= {"initial_density": "(x < 3/11)*1", "final_density": "(x > 8/11)*1"}
GAMES["source"]["initial_density"] = "0"
GAMES["noisy planning"] |= {
    "initial_density": "1 + x",
    "final_density": "3*(x > 0.5)",
    "cells": [12, 8],
    "boundary": "wall",
}
GAMES["3d controls"] |= {"max_density": "4.3 - 2.6*t"}
GAMES["everything"] |= {"max_density": "2.7 - 3.6*t*(1 - t)"}


@pytest.mark.parametrize("name", GAMES)
def test_each_unit_may_be_rescaled_by_twelve_decades(comm, name, tmp_path):
    problem = lopsided(**GAMES[name], normalize=False, tolerance=1e-6)
    units = Rescaling.random([0, list(GAMES).index(name)], problem)
    wanted, found = pmfg.solve(problem), pmfg.solve(units.apply(problem), output=tmp_path)
    assert wanted.converged and found.converged and found.mass_error <= 1e-6
    assert abs(found.iterations - wanted.iterations) <= 1 + wanted.iterations // 20
    np.testing.assert_allclose(found.rho / units.density, wanted.rho, rtol=0, atol=1e-5 * wanted.rho.max())
    assert [finding for finding in verify(comm, tmp_path).findings if not finding.passes] == []


@pytest.mark.filterwarnings("ignore:.*lies in solid cells")
@pytest.mark.parametrize("name", NAMES)
def test_and_so_in_a_system(comm, name, tmp_path):
    problem = pmfg.read_problem(system(name), {"solver.tolerance": 1e-6, "game.sampling": "average"})
    units = Rescaling.random([1, NAMES.index(name)], problem)
    wanted, found = pmfg.solve(problem), pmfg.solve(units.apply(problem), output=tmp_path)
    assert wanted.converged and found.converged and abs(found.iterations - wanted.iterations) <= 2
    np.testing.assert_allclose(found.rho[:] / units.density, wanted.rho, rtol=0, atol=1e-5 * wanted.rho.max())
    for key, values in wanted.aggregates.items():
        np.testing.assert_allclose(found.aggregates[key], values, rtol=0, atol=1e-5)
    assert [finding for finding in verify(comm, tmp_path).findings if not finding.passes] == []


@pytest.mark.parametrize(("horizon", "cost"), [(2e7, 1), (1e5, 1), (1, 1e9)], ids=["year", "day", "billions"])
def test_a_crowd_in_seconds_or_in_billions(horizon, cost):
    problem = pmfg.Problem(
        grid={"cells": [32, 32], "steps": 16, "boundary": "wall"},
        hamiltonian={"congestion": "(1 + rho)^0.5"},
        game={
            "viscosity": 0.02,
            "normalize": False,
            "initial_density": "10*exp(-30*((x - 0.3)^2 + (y - 0.4)^2))",
            "running_cost": "0.2*rho",
            "terminal_cost": "2*((x - 0.7)^2 + (y - 0.6)^2)",
        },
    )
    solution = pmfg.solve(Rescaling(1, horizon, 1, cost).apply(problem))
    assert solution.converged and solution.mass_error < 1e-6 and relative_residual(solution) <= 1e-6
    assert solution.kinetic_cost / cost == pytest.approx(0.1300569, rel=1e-6)


def test_transport_in_metres_and_seconds_is_as_accurate_as_its_tolerance():
    grid = {"cells": [48], "steps": 24, "upper": 100, "horizon": 600, "boundary": "wall"}
    problem = pmfg.Problem(grid=grid, game={"initial_density": "x/100 + 0.5", "final_density": "1"})
    usual, tight = pmfg.solve(problem), pmfg.solve(pmfg.read_problem(problem, {"solver.tolerance": 1e-12}))
    assert tight.converged and np.abs(usual.rho - tight.rho).max() < 3e-7 * usual.rho.mean()


def test_an_axis_of_one_cell_may_have_any_width():
    game = {"viscosity": 0.01, "initial_density": "exp(-50*(x - 0.3)^2)", "terminal_cost": "(x - 0.7)^2"}
    grid = {"cells": [32, 1], "steps": 12, "upper": [1, 1e-6], "boundary": "wall"}
    solution = pmfg.solve(pmfg.Problem(grid=grid, game=game | {"running_cost": "1e-7*rho"}))
    assert solution.converged and solution.kinetic_cost == pytest.approx(0.044273, abs=1e-6)


@pytest.mark.parametrize("constant", [3, -1, -1e6, 1e15])
@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("2d", "running_cost"),
        ("newton", "terminal_cost"),
        ("cap", "running_cost"),
        ("planning", "running_cost"),
        ("kernels", "running_kernel"),
        ("kernels", "terminal_kernel"),
    ],
)
def test_a_constant_in_a_cost_only_moves_phi(comm, name, key, constant, tmp_path):
    problem = lopsided(**FEATURES[name], tolerance=1e-8)
    shifted = pmfg.read_problem(problem, {f"game.{key}": f"{getattr(problem.game, key)} + {constant}"})
    wanted, found = pmfg.solve(problem), solve_in_pieces(shifted, tmp_path, [5])
    assert found.converged and (
        abs(found.iterations - wanted.iterations) <= 2 or ("kernel" in key and abs(constant) < 9)
    )
    np.testing.assert_allclose(found.rho, wanted.rho, rtol=0, atol=1e-7)
    paid = constant * (1 - found.t[:, None, None] * key.startswith("running"))
    np.testing.assert_allclose(found.phi, wanted.phi + paid, rtol=0, atol=1e-7 + 1e-8 * abs(constant))
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)
    assert pmfg.solve(shifted, start_from=found).iterations == 1


def test_a_constant_within_a_map_is_found_too():
    hill = np.random.default_rng(1).integers(8, size=(11, 8)) / 8
    wanted, found = (pmfg.solve(lopsided(data={"hill": hill + base}, running_cost="hill")) for base in (0, 1e12))
    assert found.converged and found.iterations == wanted.iterations
    np.testing.assert_allclose(found.rho, wanted.rho, rtol=0, atol=1e-12)


@pytest.mark.parametrize("price", [1e6, 1e12])
@pytest.mark.parametrize("size", [1, 1e-2])
def test_a_price_that_nobody_pays_does_not_loosen_the_test(price, size):
    keys = {"cells": [24], "boundary": "wall", "viscosity": 0, "alpha": 0, "initial_density": "x > 0.6"}
    keys |= {"terminal_cost": f"{size}*(x - 1)^2", "tolerance": 1e-6}
    free, priced = (pmfg.solve(lopsided(**keys, running_cost=f"{p}*(x < 0.2)")) for p in (0, price))
    assert priced.converged and priced.mass_error < 1e-6
    np.testing.assert_allclose(priced.rho, free.rho, rtol=0, atol=1e-5)
    np.testing.assert_allclose(priced.phi[:, 12:], free.phi[:, 12:], rtol=0, atol=1e-6 * size)


@pytest.mark.parametrize("price", [1e4, 1e6, 1e9])
def test_an_obstacle_that_nobody_enters_may_have_any_price(price):
    game = {"initial_density": "(x < 0.25)*(y < 0.5)", "terminal_cost": "4*(1 - x)^2"}
    game["running_cost"] = f"{price}*(abs(x - 0.5) < 0.07)*(y < 0.75)"
    solution = pmfg.solve(pmfg.Problem(grid={"cells": [24, 24], "steps": 12, "boundary": "wall"}, game=game))
    assert solution.converged and solution.iterations < 150
    assert solution.kinetic_cost == pytest.approx(0.64813, abs=1e-5)


@pytest.mark.parametrize(
    "keys", [{"viscosity": 0.1}, {"viscosity": 0}, PLANNING], ids=["splitting", "Newton", "planning"]
)
def test_a_game_of_unit_size_is_held_to_the_tolerance_in_plain_numbers_too(keys):
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        assert residual(pmfg.solve(lopsided(**keys, tolerance=tolerance))) <= tolerance


def test_phi_is_right_on_its_own_scale_when_the_costs_are_tiny():
    found, tight = (pmfg.solve(lopsided(**GAMES["small costs"], tolerance=t)) for t in (1e-6, 1e-11))
    assert np.abs(found.phi - tight.phi).max() < 1e-5 * np.ptp(tight.phi)
