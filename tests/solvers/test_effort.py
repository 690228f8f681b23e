"""What a solve may spend: from a warm start, in one step, and before it gives up. Work is counted in cycles."""

import numpy as np
import pytest
from hard_games import transport, walled
from reference import relative_residual

import pmfg
from benchmarks import games, hard
from benchmarks.mazes import random_maze
from benchmarks.panel import example
from pmfg.solvers import settings
from pmfg.solvers.newton import nonlocal_cost
from pmfg.solvers.newton.continuation import Continuation

pytestmark = pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")


def counted(problem, **options):
    """The solution, each step's cycles, and the work, in which the rest of a step counts as two cycles."""
    with hard.counting_cycles() as steps:
        solution = pmfg.solve(problem, **options)
    work = sum((cycles + 2) * grid.size for grid, cycles in steps) / problem.grid.size
    return solution, [cycles for _, cycles in steps], work


def neck(cells):
    """A bridge through a narrow neck between high costs, after Liu, Chen, So and Theodorou."""
    return walled(
        [2 * cells, cells],
        cells,
        grid={"horizon": 2, "lower": [-10, -5], "upper": [10, 5]},
        viscosity=0.5,
        drift=[6, 0],
        initial_density="exp(-((x + 7)^2 + y^2)/0.4)",
        final_density="exp(-((x - 7)^2 + y^2)/0.4)",
        running_cost="1500*(y^2 - 5*x^2 > 0.36)",
    )


def hurried(limit):
    """The crowd must move half the box in a unit of time."""
    crowd = "0.05 + exp(-(x - {})^2/0.01)"
    return pmfg.Problem(
        grid={"cells": [64], "steps": 32, "boundary": "wall"},
        controls={"u": {"axis": "x", "velocity": "u", "cost": "u^2/2", "lower": -limit, "upper": limit}},
        game={"initial_density": crowd.format(0.25), "final_density": crowd.format(0.75)},
    )


STARTS = {
    "neck": lambda: (neck(14), neck(20)),
    "discs": lambda: (transport("discs", [28, 28], 14), transport("discs", [14, 14], 7)),
    "skew": lambda: (hard.game("aversion", 4), pmfg.read_problem(hard.game("aversion", 4), {"parameters.skew": 1})),
}


@pytest.mark.parametrize("name", STARTS)
def test_a_poor_start_costs_little_more_than_none(name):
    problem, other = STARTS[name]()
    warm, _, work = counted(problem, start_from=pmfg.solve(other))
    assert warm.converged and work <= 1.5 * counted(problem)[2]


def test_a_hopeless_run_gives_up_soon_and_no_step_runs_away():
    (good, steps, _), (bad, cycles, _) = counted(hurried(2)), counted(hurried(0.3))
    assert good.converged and bad.outcome == pmfg.Outcome.STALLED
    assert sum(cycles) + 2 * len(cycles) <= 5 * (sum(steps) + 2 * len(steps))
    most = np.maximum(settings.NEWTON.fewest_products, 3 * np.maximum.accumulate(cycles))
    assert (cycles[1:] <= most[:-1] + 2).all()


@pytest.mark.parametrize("seed", [27, 29])
def test_transport_through_a_maze_at_eight_cells_a_step(seed):
    solution = pmfg.solve(random_maze(seed, pace=8))
    assert solution.converged and relative_residual(solution) <= 1e-6


def test_congestion_that_vanishes_in_a_vacuum():
    assert pmfg.solve(example("counterflow", [48, 16], 16, **{"hamiltonian.congestion": "rho_total^0.5"})).converged


def test_where_the_usual_path_fails_the_hamiltonian_is_sharpened_slowly(monkeypatch):
    step = Continuation.step

    def stalling(path, pause):
        report = step(path, pause)
        return report if path._route.sharpens_slowly else report._replace(outcome=pmfg.Outcome.STALLED)

    monkeypatch.setattr(Continuation, "step", stalling)
    solution = pmfg.solve(pmfg.read_problem(games.random_game(126, "kernel"), {"grid.cells": [16], "grid.steps": 4}))
    assert solution.converged and relative_residual(solution, with_flux=True) <= 1e-6


@pytest.mark.parametrize(("solid", "coarsest"), [("x + y < 0.02", 16), ("abs(x - 1) < 0.01 and y < 0.7", 128)])
def test_a_floor_plan_is_coarsened_while_it_keeps_its_walls(solid, coarsest):
    with hard.counting_cycles() as steps:
        pmfg.solve(example("hall", [128, 64], 4, **{"grid.solid": solid, "solver.max_iterations": 1}))
    assert steps[0][0].cells[0] == coarsest


def test_a_coarse_level_foretells_a_nonlocal_cost(monkeypatch):
    problem = example("aversion", [96, 96], 6, **{"parameters.reach": 0.35})
    plain, cycles, _ = counted(problem)
    monkeypatch.setattr(nonlocal_cost, "_FEWEST_CELLS", problem.grid.size)
    corrected, fewer, _ = counted(problem)
    assert corrected.converged and sum(fewer[-3:]) < 0.6 * sum(cycles[-3:])
    np.testing.assert_allclose(corrected.rho, plain.rho, atol=1e-4)
