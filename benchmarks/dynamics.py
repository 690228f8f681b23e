"""Drifts, noise, discounts and controls: seeded random games, and a quadratic control against the power law."""

import multiprocessing
import warnings
from collections import Counter, defaultdict
from statistics import median

import numpy as np
from reference import relative_residual

import pmfg
from benchmarks.games import GRIDS
from benchmarks.hard import game
from benchmarks.tools import table

KINDS = (
    "strong drift",
    "drift and congestion",
    "uneven noise",
    "bounded controls",
    "congested controls",
    "smooth costs",
    "kinks",
    "bang-bang",
    "consumption",
    "position and velocity",
)
FRESH = range(2000, 2100)  # No setting was chosen with these in view.
MOST_SECONDS = 60


def random_game(seed):
    """In a box of about unit size, with a horizon of about 1."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def spread(low, high):
        return round(float(np.exp(rng.uniform(np.log(low), np.log(high)))), 5)

    dimension = max(1 + seed // len(KINDS) % 3, 1 + (kind == "position and velocity"))
    (fewest, most, steps), axes = GRIDS[dimension], "xyz"[:dimension]

    def waves():
        terms = [
            f"{rng.uniform(0.3, 1) / k:.3f}*sin({2 * k}*pi*({x} + {rng.uniform():.3f}))" for x in axes for k in (1, 2)
        ]
        return f"(({' + '.join(terms)})/{dimension})"

    offsets = [f"(({x} - {rng.uniform(0.3, 0.7):.3f})/{rng.uniform(0.15, 0.3):.3f})" for x in axes]
    square, scale = " + ".join(f"{each}^2" for each in offsets), spread(0.03, 10)
    crowds = [f"exp(-2*({square}))", f"max(0, 1 - ({square}))", "*".join(f"(abs({each}) < 1)" for each in offsets)]
    boundary = rng.choice(["wall", "periodic"], dimension).tolist()
    keys = {
        "initial_density": rng.choice(crowds),
        "running_cost": f"{scale}*({rng.choice(['0', 'rho', 'rho', 'rho^2/4'])} + {rng.uniform():.3f}*{waves()})",
        "terminal_cost": f"{scale}*({rng.choice([0, 0, 0.3])}*rho + {waves()})",
        "viscosity": [rng.choice([0, 1]) * spread(1e-3, 0.1) for _ in axes],
        "discount": rng.choice([0, 1]) * spread(0.05, 5),
        "drift": [f"{spread(0.1, 2)}*{waves()}*cos({rng.choice([0, 3])}*t)" for _ in axes],
    }
    law, controls = {}, {}

    def steer(cost, lower=None, upper=None):
        for x in axes if rng.random() < 0.7 else axes[-1]:
            velocity = f"{rng.choice([1, -1]) * spread(0.5, 2)}*u{x}"
            bounds = {"lower": lower and lower(), "upper": upper and upper()}
            controls[f"u{x}"] = {"axis": x, "velocity": velocity, "cost": cost().replace("U", f"u{x}"), **bounds}

    below, above = (lambda: -spread(0.1, 2)), (lambda: spread(0.1, 2))
    if kind == "strong drift":  # a wind, or whirls, that cross the box up to thirty times
        whirl = [f"sin(2*pi*{x})*cos(2*pi*{y})" for x, y in zip(axes, axes[1:] + axes[0], strict=True)]
        shapes = [f"{(-1) ** a}*{each}" for a, each in enumerate(whirl)] if rng.random() < 0.5 else None
        strength = spread(5, 30)
        keys["drift"] = [f"{strength}*({each})" for each in shapes or [f"{rng.normal():.3f} + {waves()}" for _ in axes]]
        keys["viscosity"] = 0
    elif kind == "drift and congestion":
        beta = rng.choice([2.0, rng.uniform(1.4, 2), 2.5])
        law = {"beta": beta, "alpha": rng.uniform() * min(4 * (beta - 1) / beta, 1.5), "epsilon": spread(0.05, 1)}
    elif kind == "uneven noise":
        shapes = ["{0}^2", "max(0, {1})", "({0} > 0.5)", "t*(2 + {1})"]
        keys["viscosity"] = [f"{spread(0.01, 1)}*{rng.choice(shapes).format(x, waves())}" for x in axes]
    elif kind == "bounded controls":
        steer(lambda: f"{spread(0.2, 2)}*(U - {rng.uniform(-0.3, 0.3):.3f})^2", below, above)
    elif kind == "congested controls":
        steer(lambda: f"({spread(0.05, 1)} + rho)^{rng.uniform(0.3, 1.5):.3f}*U^2/2", upper=above)
    elif kind == "smooth costs":
        steer(lambda: rng.choice(["cosh(U) - 1", "U^4 + 0.1*U^2", "abs(U)^1.5", "exp(U) + U^2", "U^4"]))
    elif kind == "kinks":
        steer(lambda: f"U^2/2 + {spread(0.05, 1)}*" + rng.choice(["abs(U)", "max(U - 0.2, 0)", "abs(U + 0.1*x)"]))
    elif kind == "bang-bang":
        steer(lambda: f"{spread(0.05, 1)}*" + rng.choice(["abs(U)", "U", "max(U, 0)", "abs(U - 0.05)"]), below, above)
    elif kind == "consumption":
        cost = rng.choice(["-log(c)", "1/c", "-2*sqrt(c)", "exp(-2*c)"])
        income = f"{spread(0.2, 1)}*(1 + 0.4*{waves()}) + 0.05*x"
        controls["c"] = {"axis": "x", "velocity": f"{income} - c", "cost": cost, "lower": 0}
        boundary[0], keys["drift"][0] = "wall", "0"
        keys["running_cost"], keys["terminal_cost"] = f"{spread(0.01, 0.3)}*rho", f"-{rng.choice([0, 1])}*sqrt(x)"
    else:
        controls["u"] = {"axis": "y", "velocity": "u", "cost": f"{spread(0.05, 1)}*u^2"}
        boundary[1], keys["drift"][0], keys["viscosity"][0] = "wall", f"{spread(1, 8)}*(y - 0.5)", 0
    grid = {"cells": rng.integers(fewest, most, dimension), "steps": steps, "horizon": spread(0.3, 3)}
    return pmfg.Problem(grid=grid | {"boundary": boundary}, hamiltonian=law, game=keys, controls=controls)


def verdict_on(solution):
    """The outcome, if the independent residual agrees."""
    if not solution.converged or relative_residual(solution) <= 1.001e-6:
        return str(solution.outcome)
    return "converged" if relative_residual(solution, with_flux=True) <= 1.001e-6 else "WRONGLY CALLED CONVERGED"


def play(case):
    seed, order = case
    with warnings.catch_warnings(action="ignore"):
        problem = pmfg.read_problem(random_game(seed), {"grid.order": order})
        solution = pmfg.solve(problem, wall_time=MOST_SECONDS)
    return [seed, KINDS[seed % len(KINDS)], problem.grid.dimension, verdict_on(solution), solution.solve_seconds]


def report(cases, play=play):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = pool.map(play, cases, chunksize=1)
    by_kind = defaultdict(list)
    for row in rows:
        by_kind[row[1]].append(row)
    table(
        ["Games", "Outcomes", "Seconds: median", "most"],
        (
            [kind, dict(Counter(row[3] for row in own)), median(row[4] for row in own), max(row[4] for row in own)]
            for kind, own in by_kind.items()
        ),
    )
    table(["Seed", "Kind", "Dimension", "Outcome", "Seconds"], (row for row in rows if row[3] != "converged"))


def by_controls(problem, cost):
    """A game of the power law with beta = 2, restated. `cost` is of a velocity U."""
    controls = {
        f"u{x}": {"axis": x, "velocity": f"u{x}", "cost": cost.replace("U", f"u{x}")} for x in problem.grid.axes
    }
    return pmfg.read_problem(problem, {"hamiltonian": {}, "controls": controls})


def compare_laws():
    """Three rounds. The last cost is the same again, written so that it needs the scalar solve."""
    rows = []
    for name, order in (("hall", 1), ("hall", 2), ("swarm", 1)):
        given = pmfg.read_problem(game(name, 2), {"grid.order": order})
        for law, c in (({}, "1"), ({"alpha": 1, "epsilon": 0.2}, "(rho + 0.2)")):
            power = pmfg.read_problem(given, {"hamiltonian": law})
            problems = [power, by_controls(power, f"{c}*U^2/2"), by_controls(power, f"{c}*abs(U)^2/2")]
            rounds = [[pmfg.solve(problem) for problem in problems] for _ in range(3)]
            ratios = [median(each[i].solve_seconds / each[0].solve_seconds for each in rounds) for i in (1, 2)]
            apart = np.abs(rounds[0][1].rho - rounds[0][0].rho).max() / rounds[0][0].rho.max()
            rows.append([name, order, c, rounds[-1][0].solve_seconds, *ratios, float(apart)])
    table(["Game", "Order", "c", "Power law, s", "Controls against it", "By the scalar solve", "rho differs by"], rows)


def main():
    compare_laws()
    for order, seeds in ((1, FRESH), (2, FRESH[:50])):
        print(f"Order {order}.\n")
        report([(seed, order) for seed in seeds])
