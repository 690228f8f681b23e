"""The cycles that each multigrid needs on a model problem, which must not grow with the grid."""

import numpy as np
import pytest
from cases import lopsided
from jacobians import EXPANSION, for_newton, linearised, seeded
from systems import system

from pmfg.compiled.clock import Clock
from pmfg.linalg.multigrid import plan_for
from pmfg.solvers.newton.linear import LinearSolver

REDUCTION, MOST_CYCLES = 1e-4, 7
SCREEN = "(abs(x - 0.5) < 0.07)*(y > 0.25)"


def cycles_of_crowd(comm, count, is_robust, **keys):
    game = for_newton(comm, lopsided([count, count], steps=count // 2, viscosity=0.02, **keys))
    point, right = seeded(game, 0, roughness=0.0)
    solver = LinearSolver(game, Clock(), plan_for(game.grid), is_robust, is_robust)
    solver.linearise(game.model, game.fields(point[1], point[0]), EXPANSION)
    reduction, cycles = solver.solve(right, REDUCTION, lambda: None)
    assert reduction <= REDUCTION
    return cycles


@pytest.mark.parametrize("is_careful", [False, True], ids=["fast", "careful"])
@pytest.mark.parametrize("keys", [{}, {"solid": SCREEN, "boundary": "wall"}], ids=["box", "graph"])
def test_of_one_crowd(comm, keys, is_robust):
    coarse, fine = (cycles_of_crowd(comm, count, is_robust, **keys) for count in (16, 64))
    assert fine <= min(MOST_CYCLES, coarse + 2)


@pytest.mark.parametrize("name", ["herd", "ergodic"])
def test_with_merged_cells(comm, name, monkeypatch):
    monkeypatch.setattr("pmfg.solvers.society.linear.merged_counts", lambda *_: (6, 6))
    found = []
    for count in (16, 64):
        game = for_newton(comm, system(name, cells=[count, count]))
        fields = np.array([seeded(member, p, roughness=0.0)[0] for p, member in enumerate(game.members)])
        solver = linearised(game, fields, scalars := game.first_scalars())[0]
        reduction, cycles = solver.solve(np.full_like(scalars, np.nan), REDUCTION, lambda: None)
        assert reduction <= REDUCTION
        found.append(cycles)
    assert found[1] <= min(MOST_CYCLES, found[0] + 2)
