"""solver.error on the games whose answers are known: the true error, and the cost against that of the last solve."""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from closed_forms import GAMES
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import pmfg
from benchmarks.graded import LIMIT
from benchmarks.tools import table
from pmfg.runtime.refinement import RefiningRun

WANTED = 1e-2, 2e-3


def line(lower, upper, grid=None, controls=None, exits=None, **game):
    grid = {"cells": [32], "steps": 16, "lower": lower, "upper": upper, "boundary": "wall"} | (grid or {})
    return pmfg.Problem(grid=grid, game=game, controls=controls or {}, exits=exits or {})


def from_normal(solution, moments, scale=np.asarray):
    """The error in rho, as pmfg defines it, where scale(x) is normal. `moments` gives its mean and variance by time."""
    mean, variance = moments(solution.t[1:, None])
    masses = np.diff(ndtr((scale(solution.problem.grid.spacing(0).faces) - mean) / np.sqrt(variance)))
    return np.abs(solution.rho[1:] * solution.volume - masses).sum(axis=1).mean()


def by_riccati(t):
    """With phi = p x^2 + q x + const, the velocity is -(0.5 + 2 p) x - q."""
    close = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}

    def backward(_, terms):
        p, q = terms
        return [1.3 * p + 2 * p**2 - 1, (0.8 + 2 * p) * q]

    def forward(time, moments):
        p, q = value(time)
        return [-(0.5 + 2 * p) * moments[0] - q, 0.1 - (1 + 4 * p) * moments[1]]

    value = solve_ivp(backward, [1, 0], [0.5, -1], **close).sol
    return solve_ivp(forward, [0, 1], [-0.5, 0.04], **close).sol(t.ravel())[..., None]


def of_gaussian(game, solution):
    errors = game.errors(solution)
    return max(errors.rho, errors.phi, errors.kinetic_cost / solution.kinetic_cost)


def of_corridor(solution):
    k = 1 / (0.1 * 2**0.5)
    phi = -0.2 * np.log(np.cosh(k * (1 - solution.x)) / np.cosh(k))
    return np.abs(solution.phi[0] - phi).mean() / np.abs(phi - phi.mean()).mean()


def of_traffic(solution):
    rho = 0.25
    for _ in range(60):
        rho = 0.25 + 0.1 * np.sin(2 * np.pi * (solution.x - solution.t[:, None] * (1 - 2 * rho)))
    return np.abs(solution.rho - rho).mean() / 0.25


def of_merton(solution):
    is_middle, g = abs(solution.x - 2.5) < 0.5, 1 / 0.1 + (1 - 1 / 0.1) * np.exp(-0.1 * (1 - solution.t[1] / 2))
    return np.abs(solution.controls["u"][0, is_middle] * g / solution.x[is_middle] - 1).max()


def cases():
    """By name, a problem on a coarse grid and what gives the true error of a solution."""
    found = {name: (game.problem(16, 8, 2), partial(of_gaussian, game)) for name, game in GAMES.items()}
    ends = {"initial_density": "exp(-(x + 7)^2/0.4)", "final_density": "exp(-(x - 7)^2/0.4)"}
    bridge = line(-10, 10, {"cells": [80], "steps": 50, "horizon": 2}, viscosity=0.5, drift=[6], **ends)
    found["bridge in a wind"] = bridge, lambda solution: abs(solution.kinetic_cost / 1.746 - 1)
    ends = {"initial_density": "exp(-(x - 0.3)^2/0.005)", "final_density": "exp(-(x - 0.7)^2/0.005)"}
    found["transport"] = (
        line(0, 1, **ends),
        lambda each: max(abs(each.kinetic_cost / 0.08 - 1), from_normal(each, lambda t: (0.3 + 0.4 * t, 0.0025))),
    )
    game = {"viscosity": 0.05, "drift": ["-0.5*x"], "discount": 0.3, "initial_density": "exp(-(x + 0.5)^2/0.08)"}
    game |= {"running_cost": "x^2", "terminal_cost": "(x - 1)^2/2"}
    found["Riccati"] = line(-2, 2, **game), partial(from_normal, moments=by_riccati)
    game = {"drift": "-2*(x - 0.5)", "viscosity": 0.1, "initial_density": "exp(-(x + 0.5)^2/0.02)"}
    error = partial(from_normal, moments=lambda t: (0.5 - np.exp(-2 * t), 0.05 - 0.04 * np.exp(-4 * t)))
    found["Ornstein-Uhlenbeck"] = line(-1.5, 2, **game), error
    game = {"drift": "0.1*x", "viscosity": "0.08*x^2", "initial_density": "exp(-log(x)^2/0.08)/x"}
    error = partial(from_normal, moments=lambda t: (0.02 * t, 0.04 + 0.16 * t), scale=np.log)
    found["lognormal"] = line(0, 12, **game), error
    game = {"viscosity": 0.1, "running_cost": 1, "initial_density": 1}
    found["corridor"] = line(0, 1, {"horizon": 10}, exits={"left": {"where": "x < 0"}}, **game), of_corridor
    driving = {"u": {"axis": "x", "velocity": "u", "cost": "(1 - rho - u)^2/2", "lower": 0, "upper": 1}}
    game = {"normalize": False, "initial_density": "0.25 + 0.1*sin(2*pi*x)", "sampling": "point"}
    found["traffic"] = line(0, 1, {"horizon": 0.4, "boundary": "periodic"}, driving, **game), of_traffic
    saving = {"u": {"axis": "x", "velocity": "0.05*x - u", "cost": "-log(u)", "lower": 0}}
    game = {"viscosity": "0.02*x^2", "discount": 0.1, "terminal_cost": "-log(x)", "initial_density": "1 < x < 2"}
    found["Merton"] = line(0, 8, controls=saving, **game), of_merton
    economy = pmfg.read_problem("huggett", {"grid.cells": [32]})
    found["Huggett"] = economy, lambda solution: abs(solution.aggregates["r"] / LIMIT - 1)
    return found


def row(name, problem, true_error, wanted):
    """The last solve is timed within the run, from its warm start, and also by itself."""
    solves, solve = [], RefiningRun._solve

    def timed(run):
        started, outcome = time.perf_counter(), solve(run)
        solves.append(time.perf_counter() - started)
        return outcome

    with warnings.catch_warnings(action="ignore"):
        with mock.patch.object(RefiningRun, "_solve", timed):
            found = pmfg.solve(pmfg.read_problem(problem, {"solver.error": wanted, "grid.order": 2}), wall_time=900)
        alone = pmfg.solve(pmfg.read_problem(found.problem, {"solver.error": None})).solve_seconds
        errors, seconds = [found.error / wanted, float(true_error(found)) / wanted], found.solve_seconds
    costs = [seconds, seconds / solves[-1], seconds / alone]
    return [name, wanted, found.outcome, str(found.problem.grid), len(solves), *errors, *costs]


def main():
    heading = ["Game", "Wanted", "Outcome", "Last grid", "Grids", "Estimate over wanted", "True error over wanted"]
    heading += ["Seconds", "Over the last solve", "Over that solve alone"]
    table(heading, (row(name, *case, wanted) for wanted in WANTED for name, case in cases().items()))
