"""The hard games converge, and to the right answers."""

import h5py
import numpy as np
import pytest
from cases import solve_in_pieces
from hard_games import TRANSPORTS, at_rest, boxes, door, transport, walled
from reference import relative_residual
from rescaling import Rescaling

import pmfg
from benchmarks.games import random_game
from benchmarks.mazes import random_maze
from pmfg.analysis.verification import verify


def solved(problem):
    solution = pmfg.solve(problem)
    assert solution.converged and relative_residual(solution) <= 1e-6 and solution.mass_error <= 1e-6
    return solution


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
@pytest.mark.parametrize(("cells", "start", "end", "cost"), TRANSPORTS.values(), ids=TRANSPORTS)
def test_transport_into_empty_space_approaches_its_cost(cells, start, end, cost):
    coarse, fine = (
        solved(walled([n * count for count in cells], n * cells[0] // 2, initial_density=start, final_density=end))
        for n in (1, 2)
    )
    assert abs(fine.kinetic_cost - cost) < min(0.65 * abs(coarse.kinetic_cost - cost), 0.15 * cost)


def test_transport_that_crosses_three_cells_in_a_step():
    solution = solved(transport("discs", [32, 32], 4))
    assert solution.kinetic_cost == pytest.approx(0.08, rel=0.3)


@pytest.mark.parametrize(
    "keys",
    [
        {"steps": 1},
        {"steps": 2},
        {"viscosity": 0.02},
        {"running_cost": "0.1*log(rho)"},
        {"max_density": "5.5 - 12*t*(1 - t)"},
        {"hamiltonian": {"alpha": 0.5, "epsilon": 0.2}},
        {"hamiltonian": {"speed": "where(abs(x - 0.5) < 0.05, 1e-3, 1)"}},
    ],
    ids=str,
)
def test_planning_ends_on_exact_zeros(comm, keys, tmp_path):
    # In one step, only cells that hold somebody can pass anybody on.
    problem = walled([32], 1, initial_density="1", final_density="x < 0.6") if keys == {"steps": 1} else boxes(**keys)
    solution = pmfg.solve(problem, output=tmp_path)
    assert solution.converged and relative_residual(solution) <= 1e-6 and (solution.rho[-1] == 0).mean() > 0.3
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)


def test_a_file_names_its_closing_step_and_is_judged_by_it(comm, tmp_path):
    for name, problem in {"mean": boxes(), "implicit": pmfg.read_problem("transport", {"grid.cells": [32]})}.items():
        pmfg.solve(problem, output=tmp_path / name).close()
        with h5py.File(tmp_path / name / "solution.h5", "r+") as file:
            assert file.attrs["closing_step"] == name
            file.attrs["closing_step"] = "implicit" if name == "mean" else "mean"
        if name == "mean":
            assert not all(finding.passes for finding in verify(comm, tmp_path / name).findings)


def test_agents_reach_a_final_density_with_zeros():
    ends = pmfg.solve(boxes(64, 32)).sample_agents(2000)[-1]
    assert (np.abs(ends - 0.75) < 0.12).mean() > 0.98


def test_transport_goes_round_slow_ground():
    bump = "1e-3 + exp(-((x - {})^2 + (y - 0.2)^2)/0.005)"
    ground = {"speed": "where((abs(x - 0.5) < 0.05)*(y < 0.7), 1e-4, 1)"}
    solution = solved(walled([24, 24], 12, ground, initial_density=bump.format(0.15), final_density=bump.format(0.85)))
    crossing = solution.flux[0, :, 12].sum(axis=0)
    assert crossing[solution.y > 0.7].sum() > 0.97 * crossing.sum()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"alpha": 1, "epsilon": 0.1},
        {"cap": "3 - 2.9*exp(-((x - 1.2)^2 + (y - t)^2)/0.05)"},
        {"cap": "3*(1 - (abs(x - 1) < 0.1)*(abs(y - 0.5) > 0.15))", "viscosity": 0},
    ],
    ids=["door", "congestion", "moving", "shut"],
)
def test_caps(keys):
    solution = solved(door(**keys))
    assert solution.pressure.max() > 1 and solution.iterations < 70


@pytest.mark.parametrize("beta", [1.4, 1.2])
def test_a_crowd_at_rest_is_judged_with_its_flux(comm, beta, tmp_path):
    solution = pmfg.solve(at_rest(beta), output=tmp_path)
    assert solution.converged and relative_residual(solution, with_flux=True) <= 1e-6 and solution.mass_error < 1e-6
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)
    np.testing.assert_allclose(solution.rho, pmfg.solve(at_rest(beta), start_from=solution).rho, atol=1e-4)
    solution.close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["flux"][...] *= 1.01
    assert "flux residual" in {finding.name for finding in verify(comm, tmp_path).findings if not finding.passes}


def test_a_cap_on_a_crowd_at_rest():
    solution = pmfg.solve(pmfg.read_problem(at_rest(1.3), {"game.max_density": 1.2, "game.running_cost": "30*rho"}))
    assert solution.converged and relative_residual(solution, with_flux=True) <= 1e-6


def test_logarithmic_costs_without_noise():
    start, end = (f"max(exp(-(x^2 + (y {sign} 3)^2)/0.6)/(0.6*pi), 1e-7)" for sign in "-+")
    game = {"running_cost": "0.01*log(rho) + 11*exp(-x^2/2 - y^2)", "terminal_cost": f"5*(log(rho) - log({end}))"}
    box = {"lower": [-3, -4.5], "upper": [3, 4.5]}
    assert solved(walled([32, 32], 16, None, box, initial_density=start, **game)).iterations < 70


def test_an_equilibrium_of_a_game_that_is_not_monotone():
    game = {"initial_density": "exp(-2*x^2)", "running_cost": "-log(rho)", "terminal_cost": "x^2", "viscosity": 0.5}
    with pytest.warns(pmfg.ProblemWarning, match="not be monotone"):
        solutions = [
            solved(walled([n], n // 4, None, {"horizon": 2, "lower": -3, "upper": 3}, **game)) for n in (128, 256)
        ]
    coarse, fine = (np.abs(each.rho @ each.x**2 / each.rho.sum(axis=1) - 0.25).max() for each in solutions)
    assert fine < 0.55 * coarse < 0.016  # The Gaussian of variance 1/4 stays as it is.


def test_a_game_without_a_solution_is_soon_given_up():
    """Nobody may stand on the strip, so nobody can cross it."""
    solution = pmfg.solve(boxes(max_density="10*(abs(x - 0.5) > 0.05)"))
    assert solution.outcome == pmfg.Outcome.STALLED and solution.iterations < 5 * pmfg.solve(boxes()).iterations


@pytest.mark.parametrize("problem", [boxes(), door(), at_rest(1.4)], ids=["source", "cap", "at rest"])
def test_a_path_that_is_stopped_anywhere_ends_on_the_same_bits(problem, tmp_path):
    wanted = pmfg.solve(problem)
    found = solve_in_pieces(problem, tmp_path, [*range(2, wanted.iterations - 3, 5), wanted.iterations - 1])
    for name in ("rho", "phi", "flux"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


def test_steep_congestion_under_huge_costs():
    assert solved(pmfg.read_problem(random_game(40), {"grid.cells": [24, 20]})).iterations < 200


def test_the_multiplier_of_a_final_density_takes_no_digits_from_phi(comm, tmp_path):
    problem = random_game(30038, "planning")
    solution = pmfg.solve(Rescaling.random(30038, problem, decades=6).apply(problem), output=tmp_path)
    assert solution.converged and relative_residual(solution) <= 1e-6
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)
    assert abs(np.average(solution.phi[-1], weights=solution.rho[-1])) < 1e-9 * np.ptp(solution.phi[-1])


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
@pytest.mark.parametrize("seed", [2022, 2017], ids=["a block beside a vacuum", "a tail beyond a wall"])
def test_transport_through_a_maze_in_long_steps(seed):
    """The second final density reaches into a dead end, so a thin stream must go the long way round."""
    assert solved(random_maze(seed)).iterations < 100


def test_agents_so_fast_that_the_last_digit_of_phi_shows_in_the_hamiltonian():
    problem = random_game(30482, "data")
    problem = Rescaling.random(30482, problem, decades=6).apply(problem)
    solution = solved(problem)
    closer = pmfg.solve(pmfg.read_problem(problem, {"solver.tolerance": 1e-8}))
    assert closer.iterations > solution.iterations
    np.testing.assert_allclose(solution.rho, closer.rho, atol=1e-6 * solution.rho.mean())
