"""Graded cells: Huggett's interest rate against the standard script, the observed order, cycles, and random games."""

import time
import warnings
from statistics import median

import numpy as np
import reference_system
from closed_forms import GAMES

import pmfg
from benchmarks import dynamics, games, random_economies, rooms
from benchmarks.huggett_script import interest_rate
from benchmarks.tools import table
from pmfg.problem.model import is_joint

LIMIT, WITHIN = 0.036099, 1e-4  # of Huggett's rate
FRESH = range(7000, 7060)  # No setting was chosen with these in view.
FAMILIES = {
    "crowd": lambda seed: games.random_game(seed, [None, "planning", "cap", "law", "data"][seed % 5]),
    "dynamics": dynamics.random_game,
    "room": rooms.random_plan,
    "system": lambda seed: random_economies.random_game(seed)[1],
}


def random_grading(rng, cells):
    """The widths differ by up to six orders of magnitude."""
    growth = np.log(10) * rng.uniform(0.5, 6)
    power, wave = 1 + min(growth / np.log(cells), 2.5), rng.uniform(-0.95, 0.95)
    ends = [f"s^{power:.3f}", f"1 - (1 - s)^{power:.3f}", f"(exp({growth:.3f}*s) - 1)/(exp({growth:.3f}) - 1)"]
    return str(rng.choice([*ends, "s^2*(3 - 2*s)", f"s + {wave:.3f}*sin(2*pi*s)/(2*pi)"]))


def random_game(seed):
    """One of another study's, with walls on one or more axes, which are graded. Half are of second order."""
    family, rng = list(FAMILIES)[seed % len(FAMILIES)], np.random.default_rng([seed, 1])
    problem = FAMILIES[family](seed // len(FAMILIES))
    grid, is_graded = problem.grid, rng.random(problem.grid.dimension) < 0.6
    is_graded[rng.integers(grid.dimension)] = True
    if family == "room":  # Its walls and doors are a cell wide.
        gradings = [f"s + {rng.uniform(-0.9, 0.9):.3f}*sin(2*pi*s)/(2*pi)" for _ in grid.cells]
        keys = {"grid.cells": [2 * count if len(grid.cells) < 3 else count for count in grid.cells], "grid.steps": 12}
    else:
        gradings, keys = [random_grading(rng, count) for count in grid.cells], {}
    keys |= {"grid.grading": np.where(is_graded, gradings, "s").tolist(), "grid.order": int(rng.integers(1, 3))}
    if family == "system" and "end" in problem.data:  # A transition's steady state must be on its own cells.
        tables = random_economies.transition(np.random.default_rng(seed // len(FAMILIES)), gradings)
        problem = pmfg.Problem(**tables)
    keys |= {"grid.boundary": np.where(is_graded, "wall", grid.boundary).tolist(), "game.running_kernel": None}
    keys |= {"game.sampling": "point"} if problem.game.source else {}  # as the reference takes it
    return family, pmfg.read_problem(problem, keys)


def play(seed):
    with warnings.catch_warnings(action="ignore"):
        family, problem = random_game(seed)
        try:
            solution = pmfg.solve(problem, wall_time=dynamics.MOST_SECONDS)
        except pmfg.InputError as error:
            return [seed, family, problem.grid.dimension, str(error), 0.0]
    if is_joint(problem):
        is_wrong = solution.converged and not reference_system.residual(solution) <= 1.001e-6
        verdict = "WRONGLY CALLED CONVERGED" if is_wrong else str(solution.outcome)
    else:
        verdict = dynamics.verdict_on(solution)
    return [seed, family, problem.grid.dimension, verdict, solution.solve_seconds]


def to_the_same_error():
    """Each method has about the fewest cells with which it comes within the error."""

    def by_pmfg(cells):
        return pmfg.solve(pmfg.read_problem("huggett", {"grid.cells": [cells]})).aggregates["r"]

    ways = {
        "pmfg, graded as s^3, order 2": (130, by_pmfg),
        "the same": (500, by_pmfg),
        "the script, even": (27_000, interest_rate),
        "the script, graded as s^3": (2_200, lambda cells: interest_rate(cells, power=3)),
    }
    rates, rounds = {}, []
    for _ in range(6):
        rounds.append([])
        for name, (cells, solve) in ways.items():
            started = time.perf_counter()
            rates[name] = solve(cells)
            rounds[-1].append(time.perf_counter() - started)
    seconds = np.array(rounds[1:]).T
    for (name, (cells, _)), own in zip(ways.items(), seconds, strict=True):
        assert abs(rates[name] - LIMIT) < WITHIN, (name, rates[name])
        yield [name, cells, rates[name] - LIMIT, median(own), median(own / seconds[0])]


def observed_orders(name, grading):
    game = GAMES[name]
    sizes = (256, 512) if len(game.axes) == 1 else (64, 128)
    solutions = (pmfg.solve(game.problem(n, n // 2, 2, grading=grading)) for n in sizes)
    errors = np.array([game.errors(each) for each in solutions])
    return [name, grading, *np.log2(errors[-2] / errors[-1])[:2].tolist(), float(errors[-1, 0])]


def cycles(gradings, solid):
    keys = {"grid.cells": [128, 128], "grid.steps": 16, "grid.boundary": "wall", "grid.grading": gradings}
    problem = pmfg.read_problem("paper", keys | {"grid.solid": solid, "game.viscosity": 0.01})
    with rooms.counting_cycles() as counted, warnings.catch_warnings(action="ignore"):
        solution = pmfg.solve(problem)
    own = [count for grid, count in counted if grid.cells == problem.grid.cells]
    contrast = float(max(np.ptp(np.log10(problem.grid.spacing(axis).widths)) for axis in (0, 1)))
    return [", ".join(gradings), contrast, bool(solid), solution.outcome, len(own), sum(own), solution.solve_seconds]


def main():
    table(["Method", "Cells", "Error in r", "Seconds", "Over the first"], to_the_same_error())
    rows = (observed_orders(name, grading) for name in GAMES for grading in ("s^1.5", "s + 0.1*sin(2*pi*s)"))
    table(["Game", "Grading", "Order in rho", "in phi", "Error in rho"], rows)
    gradings = [["s + 0*s", "s"], ["s^2", "s"], ["s^4", "s"], ["s^4", "s^4"]]
    rows = (cycles(each, solid) for solid in (None, "(abs(x - 0.5) < 0.03)*(y < 0.6)") for each in gradings)
    table(["Grading", "Decades of width", "Wall", "Outcome", "Steps", "Cycles", "Seconds"], rows)
    dynamics.report(FRESH, play)
