"""Games that are triangular in time, or nearly so, against the standard scripts."""

from statistics import median

import numpy as np
from hard_games import life_cycle

import pmfg
from benchmarks.life_scripts import mean_wealth, path_of_rates
from benchmarks.order import timed
from benchmarks.tools import table


def side_by_side(problem, script, rounds):
    """Both answers, both times, and the script's time over the solve's and over the whole call's."""
    times = []
    for _ in range(rounds):
        (answer, theirs), (solution, call) = timed(script), timed(pmfg.solve, problem)
        times.append((theirs, solution.solve_seconds, theirs / solution.solve_seconds, theirs / call))
    return solution, answer, list(map(median, zip(*times, strict=True)))


def rows():
    pmfg.solve(life_cycle())
    solution, means, times = side_by_side(life_cycle(), mean_wealth, 3)
    yield ["a life", *times, f"mean wealth: {np.abs(solution.aggregates['wealth'][1:] - means).max():.1g}"]
    problem = pmfg.read_problem("aiyagari-transition")
    density, cost = problem.data["steady_density"], problem.data["steady_cost"]
    pmfg.solve(problem)
    solution, (rates, rounds), times = side_by_side(problem, lambda: path_of_rates(density, -cost), 1)
    apart = np.abs(solution.aggregates["r"][1:] - rates).max()
    yield [f"a transition; the script takes {rounds} rounds", *times, f"r: {apart:.1g}"]


def main():
    table(["Game", "Script, s", "Solve, s", "Script over solve", "Over the whole call", "Greatest difference"], rows())
