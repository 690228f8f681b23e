"""Seeded random monotone games with default settings.

There are a hundred plain ones, twelve for each further feature, and five hundred of all kinds in random units.
All but the last four hundred are also solved at second order.
"""

import multiprocessing
from collections import Counter, defaultdict
from statistics import median

import numpy as np
from reference import relative_residual
from rescaling import Rescaling

import pmfg
from benchmarks.tools import table

GRIDS = {1: (40, 130, 24), 2: (20, 41, 16), 3: (10, 17, 10)}  # fewest cells, most cells, steps
MOST_SECONDS = 300  # for one game; most take under one
FRESH = range(30_000, 30_500)  # No setting was chosen with these in view.
COUPLINGS = ("0", "u", "u^2", "log(u)")
FEATURES = ("walls", "planning", "kernel", "cap", "law", "data")


def random_game(seed, feature=None):
    """The game of this seed. Densities are written in units of their mean, so costs keep their scale in any box."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    dimension = 1 + seed % 3
    fewest, most, steps = GRIDS[dimension]
    side, horizon, scale = spread(0.1, 50), spread(0.1, 10), spread(0.01, 100)
    sides = [side * rng.uniform(0.7, 1) ** (axis > 0) for axis in range(dimension)]
    volume = float(np.prod(sides))
    axes = [f"({name}/{length:.17g})" for name, length in zip("xyz", sides, strict=False)]
    u = f"(rho*{volume:.17g})"

    def landscape():
        waves = [
            f"{rng.uniform(0.3, 1) / k:.4f}*sin({2 * k}*pi*({x} + {rng.uniform():.4f}))" for x in axes for k in (1, 2)
        ]
        return f"({' + '.join(waves)})/{dimension}"

    def crowd():
        offsets = [f"(({x} - {rng.uniform(0.3, 0.7):.4f})/{rng.uniform(0.15, 0.3):.4f})" for x in axes]
        square = " + ".join(f"{offset}^2" for offset in offsets)
        block = "*".join(f"(abs({offset}) < 1)" for offset in offsets)
        return rng.choice([f"exp(-2*({square}))", f"max(0, 1 - ({square}))", block])

    beta = rng.choice([2.0, rng.uniform(1.3, 2), rng.uniform(1.3, 2)])
    hamiltonian = {
        "beta": beta,
        "alpha": rng.choice([0, 1, rng.uniform(), rng.uniform()]) * 4 * (beta - 1) / beta,
        "epsilon": spread(0.02, 1) / volume,
    }
    game = {
        "viscosity": rng.choice([0, spread(1e-3, 0.3), spread(1e-3, 0.3)]) * side**2 / horizon,
        "initial_density": crowd(),
        "running_cost": f"{scale}*({rng.choice(COUPLINGS).replace('u', u)} + {rng.uniform():.4f}*{landscape()})",
        "terminal_cost": f"{scale}*({rng.choice([0, 0, 1])}*{u} + {landscape()})",
    }
    grid = {"cells": rng.integers(fewest, most, dimension), "steps": steps, "horizon": horizon, "upper": sides}
    data = {}
    if feature == "walls":
        grid["boundary"] = ["wall", *rng.choice(["wall", "periodic"], dimension - 1)]
    elif feature == "planning":
        game |= {"terminal_cost": "0", "final_density": f"0.05 + {crowd()}"}
    elif feature == "kernel":
        waves = [
            f"{rng.uniform():.4f}*cos({2 * k}*pi*{x}) + {rng.normal():.4f}*sin({2 * k}*pi*{x})"
            for x in axes
            for k in (1, 2)
        ]
        game["running_kernel"] = f"{scale}*({' + '.join(waves)})"
    elif feature == "cap":
        game["max_density"] = (
            f"({rng.uniform(1.5, 3):.4f} + {landscape()}/2 + {3**dimension}*(1 - t/{horizon})^2)/{volume}"
        )
    elif feature == "law":
        law = f"1 + {u}^{hamiltonian['alpha']}/2" if rng.random() < 0.5 else f"1 + 0.8*tanh({u})"
        hamiltonian = {"beta": beta, "speed": f"exp({landscape()}*cos(3*t/{horizon}))", "congestion": law}
    elif feature == "data":
        patches = rng.random([4] * dimension)
        data["ground"] = patches[np.ix_(*[4 * np.arange(count) // count for count in grid["cells"]])]
        game["running_cost"] += f" + {scale}*ground"
    return pmfg.Problem(grid=grid, hamiltonian=hamiltonian, game=game, data=data)


def play(case):
    """The game's group, its verdict, and its row in the table of failures."""
    seed, feature, order = case
    problem = pmfg.read_problem(random_game(seed, feature), {"grid.order": order})
    law, grid = problem.hamiltonian, problem.grid
    share, noise = (
        law.alpha * law.beta / (4 * (law.beta - 1)),
        problem.game.viscosity * grid.horizon / grid.sides[0] ** 2,
    )
    if seed in FRESH:
        problem = Rescaling.random(seed, problem, decades=6).apply(problem)
    solution = pmfg.solve(problem, wall_time=MOST_SECONDS)
    verdict = str(solution.outcome)
    if solution.converged and not relative_residual(solution) <= 1.001e-6:
        is_right = law.beta < 2 and relative_residual(solution, with_flux=True) <= 1.001e-6
        verdict = "converged, with its flux" if is_right else "WRONGLY CALLED CONVERGED"
    row = [seed, feature or "plain", grid.dimension, law.beta, share, float(noise), verdict, solution.residual]
    return "fresh" if seed in FRESH else feature or "plain", verdict, [*row, solution.solve_seconds]


def main():
    cases = [(seed, None) for seed in range(100)]
    cases += [(seed, FEATURES[(seed - 100) // 12]) for seed in range(100, 172)]
    cases += [(seed, (None, None, None, *FEATURES)[seed // 3 % 9]) for seed in FRESH]
    for order, chosen in ((1, cases), (2, cases[:-400])):
        print(f"Order {order}.\n")
        report([(*case, order) for case in chosen])


def report(cases):
    tally, rows = defaultdict(Counter), []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for group, verdict, row in pool.imap_unordered(play, cases):
            tally[group][verdict] += 1
            rows.append(row)
    table(["Games", "Outcomes"], ([name, dict(outcomes)] for name, outcomes in tally.items()))
    print(f"The median game takes {median(row[-1] for row in rows):.2f} s. These failed or took over 20 s:\n")
    heading = [
        "Seed",
        "Feature",
        "Dimension",
        "beta",
        "alpha / its bound",
        "nu T / L²",
        "Outcome",
        "Residual",
        "Seconds",
    ]
    table(heading, sorted(row for row in rows if row[-1] > 20 or not row[6].startswith("converged")))
