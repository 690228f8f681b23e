"""Populations, aggregates, prices and stationary games: against the standard script, at size, and at random."""

import time
import warnings
from statistics import median

import numpy as np
import reference_system
from systems import huggett

import pmfg
from benchmarks.dynamics import MOST_SECONDS, report
from benchmarks.huggett_script import interest_rate
from benchmarks.random_economies import diffusive_income, random_game
from benchmarks.tools import RESULTS, table, timed_run
from pmfg.problem.file import to_toml

FRESH = range(5000, 5110)  # No setting was chosen with these in view.


def against_the_script(cells):
    problem, rounds = huggett(cells), []
    for _ in range(8):
        started = time.perf_counter()
        rate = interest_rate(cells)
        between = time.perf_counter()
        solution = pmfg.solve(problem)
        rounds.append((between - started, solution.solve_seconds, time.perf_counter() - between))
    script, solve, call = np.array(rounds[1:]).T
    found = solution.aggregates["r"]
    return [
        cells,
        f"{found:.7f}",
        abs(found - rate),
        median(script),
        median(solve),
        *np.median([script / solve, script / call], 1),
    ]


def run_file(problem, ranks=1):
    (path := RESULTS / "economy.toml").write_text(to_toml(problem))
    return timed_run(None, None, ranks=ranks, problem=path)


def two_states(cells, ranks):
    found = run_file(pmfg.Problem(**diffusive_income(np.random.default_rng(0), cells)), ranks)
    return ["x".join(map(str, cells)), ranks, found.converged, found.iterations, found.solve, found.memory / 2**20]


def crowds(count):
    """They cross a square from evenly spaced places on a circle, and all mind each other."""
    places = 0.3 * np.exp(2j * np.pi * np.arange(count) / count)
    game = {
        "viscosity": 0.01,
        "initial_density": "exp(-((x - a)^2 + (y - b)^2)/0.02)",
        "running_cost": "0.1*rho + 0.1*rho_total",
        "terminal_cost": "2*((x + a)^2 + (y + b)^2)",
    }
    return pmfg.Problem(
        grid={"cells": [96, 96], "steps": 48, "lower": -0.5, "upper": 0.5, "boundary": "wall"},
        populations={f"p{p}": {"parameters": {"a": z.real, "b": z.imag}} for p, z in enumerate(places)},
        game=game,
    )


def incomes(count):
    """Huggett's economy with a ladder of incomes."""
    ladder = {
        f"p{p}": {"parameters": {"income": income}, "switch": {f"p{q}": 1.2 for q in (p - 1, p + 1) if 0 <= q < count}}
        for p, income in enumerate(np.linspace(0.1, 0.2, count))
    }
    return huggett(16000, populations=ladder, **{"prices.r.lower": -0.1})


def by_populations(game, count):
    found = run_file(game(count))
    return [
        game.__name__,
        count,
        found.converged,
        found.iterations,
        found.solve,
        found.solve / count,
        found.memory / 2**20,
    ]


def play(seed):
    with warnings.catch_warnings(action="ignore"):
        kind, problem = random_game(seed)
        try:
            solution = pmfg.solve(problem, wall_time=MOST_SECONDS)
        except pmfg.InputError as error:
            return [seed, kind, problem.grid.dimension, str(error), 0.0]
    is_wrong = solution.converged and not reference_system.residual(solution) <= 1.001e-6
    verdict = "WRONGLY CALLED CONVERGED" if is_wrong else str(solution.outcome)
    return [seed, kind, problem.grid.dimension, verdict, solution.solve_seconds]


def main():
    heading = ["Cells", "r", "Less the script's", "Script, s", "Solve, s", "Script over solve", "over the whole call"]
    table(heading, map(against_the_script, (1000, 16000)))
    sizes = [(cells, ranks) for cells in ([512, 128], [2048, 256]) for ranks in (1, 2)]
    table(["Cells", "Ranks", "Converged", "Steps", "Solve, s", "MiB"], (two_states(*each) for each in sizes))
    rows = (by_populations(game, count) for game in (crowds, incomes) for count in (2, 5, 10))
    table(["Game", "Populations", "Converged", "Steps", "Solve, s", "for each", "MiB"], rows)
    report(FRESH, play)
