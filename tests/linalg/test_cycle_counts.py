"""The cycles that each multigrid needs on a model problem, which must not grow with the grid."""

import numpy as np
import pytest
from cases import lopsided
from jacobians import for_newton, linearised, seeded
from systems import system

REDUCTION, MOST_CYCLES = 1e-4, 7
SCREEN = "(abs(x - 0.5) < 0.07)*(y > 0.25)"


def cycles_for(comm, problem, is_robust=False):
    game = for_newton(comm, problem)
    fields = np.array([seeded(member, p, roughness=0.0)[0] for p, member in enumerate(game.members)])
    solver = linearised(game, fields, scalars := game.first_scalars(), is_robust, is_robust)[0]
    reduction, cycles = solver.solve(np.full_like(scalars, np.nan), REDUCTION, lambda: None)
    assert reduction <= REDUCTION
    return cycles


@pytest.mark.parametrize("is_robust", [False, True], ids=["fast", "robust"])
@pytest.mark.parametrize("keys", [{}, {"solid": SCREEN, "boundary": "wall"}], ids=["box", "graph"])
def test_of_one_population(comm, keys, is_robust):
    coarse, fine = (
        cycles_for(comm, lopsided([n, n], steps=n // 2, viscosity=0.02, **keys), is_robust) for n in (16, 64)
    )
    assert fine <= min(MOST_CYCLES, coarse + 2)


@pytest.mark.parametrize("name", ["herd", "ergodic"])
def test_with_merged_cells(comm, name, monkeypatch):
    monkeypatch.setattr("pmfg.solvers.newton.linear.merged_counts", lambda *_: (6, 6))
    coarse, fine = (cycles_for(comm, system(name, cells=[n, n])) for n in (16, 64))
    assert fine <= min(MOST_CYCLES, coarse + 2)


@pytest.mark.parametrize("solid", [None, SCREEN], ids=["box", "graph"])
@pytest.mark.parametrize("axes", [1, 2])
def test_with_widths_that_differ_by_six_orders_of_magnitude(comm, solid, axes):
    keys = {"boundary": "wall", "grading": ["(exp(14.8*s) - 1)/(exp(14.8) - 1)"] * axes + ["s"] * (2 - axes)}
    keys |= {"solid": "(abs(x - 0.3) < 0.2)*(y > 0.25)"} if solid else {}
    coarse, fine = (cycles_for(comm, lopsided([n, n], steps=8, viscosity=0.02, **keys)) for n in (24, 96))
    assert fine <= min(2 * MOST_CYCLES, coarse + 3)
