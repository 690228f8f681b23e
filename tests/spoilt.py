"""Games with known answers, which a small box, a coarse grid or a short horizon spoils."""

import numpy as np

import pmfg


def aiyagari(upper, cells=200, **overrides):
    problem = pmfg.Problem(
        grid={"cells": [cells], "horizon": np.inf, "upper": upper, "boundary": "wall"},
        definitions={"intensity": "capital/labour", "wage": "0.67*intensity^0.33"},
        controls={"c": {"axis": "x", "velocity": "wage*skill + r*x - c", "cost": "1/c", "lower": 0}},
        populations={
            "low": {"parameters": {"skill": 0.5}, "switch": {"high": 0.2}},
            "high": {"parameters": {"skill": 1.25}, "switch": {"low": 0.1}},
        },
        aggregates={"capital": "x*rho", "labour": "skill*rho"},
        prices={"r": {"clears": "0.33*intensity^(-0.67) - 0.05 - r"}},
        game={"discount": 0.05},
    )
    return pmfg.read_problem(problem, overrides)


def shock(saved, horizon):
    """From the example's steady state on 100 cells, which is saved in a directory."""
    ends = {
        f"data.steady_{key}": {"file": saved, "dataset": name} for key, name in (("density", "rho"), ("cost", "phi"))
    }
    grid = {"grid.cells": [100], "grid.horizon": horizon, "grid.steps": horizon // 2}
    return pmfg.read_problem("aiyagari-transition", ends | grid)


def bridge(cells=80, steps=50, order=1, **game):
    """Between two Gaussians, in a wind. Its kinetic cost is 1.746."""
    ends = {"initial_density": "exp(-(x + 7)^2/0.4)", "final_density": "exp(-(x - 7)^2/0.4)"}
    box = {"horizon": 2, "lower": -10, "upper": 10, "boundary": "wall"}
    return pmfg.Problem(
        grid={"cells": [cells], "steps": steps, "order": order} | box,
        game={"viscosity": 0.5, "drift": [6]} | ends | game,
    )


def market(order=1, steps=100):
    """Gomes and Saude's. The price is -6.8391 - sin(10 t)."""
    return pmfg.Problem(
        grid={"cells": [2 * steps], "steps": steps, "lower": -0.5, "upper": 1.5, "boundary": "wall", "order": order},
        controls={"u": {"axis": "x", "velocity": "u", "cost": "u^2/2 + price*u"}},
        aggregates={"bought": "u*rho"},
        prices={"price": {"clears": "bought - sin(10*t)"}},
        game={"initial_density": "0 < x < 1", "terminal_cost": "5*x^2"},
    )
