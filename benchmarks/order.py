"""The two orders: their errors, what each costs, and how well `accuracy` tells."""

import time
from statistics import median

import numpy as np
from closed_forms import GAMES
from matplotlib.figure import Figure

import pmfg
from benchmarks.hard import GRIDS, game, solve
from benchmarks.tools import RESULTS, table, timed_run

FINEST = 384  # cells along x of hall's reference, which is of order 2
WANTED = 0.035


def timed(action, *arguments):
    started = time.perf_counter()
    return action(*arguments), time.perf_counter() - started


def closed_form_rows():
    for name, closed in GAMES.items():
        cells = 512 if name.startswith("1D") else 128
        for order in (1, 2):
            coarse = closed.errors(pmfg.solve(closed.problem(cells // 2, cells // 4, order)))
            solution, solving = timed(pmfg.solve, closed.problem(cells, cells // 2, order))
            (found, estimating), true = timed(pmfg.accuracy, solution), closed.errors(solution)
            ratios = np.divide([found.rho, found.phi, found.kinetic_cost.error], true)
            observed = np.log2(np.divide(coarse, true))[:2]
            yield [name, order, true.rho, *observed, *ratios, estimating / solving, bool(found.doubt)]


def hall(cells, order):
    """rho at half time, and the solve's seconds."""
    keys = {"grid.cells": [cells, cells // 2], "grid.steps": 3 * cells // 8, "grid.order": order}
    solutions = [pmfg.solve(pmfg.read_problem("hall", keys)) for _ in range(3 if cells < 128 else 1)]
    if not solutions[0].converged:
        raise RuntimeError(solutions[0])
    return solutions[0].rho[keys["grid.steps"] // 2].copy(), median(each.solve_seconds for each in solutions)


def hall_rows(order, reference, sizes):
    for cells in sizes:
        (rho, seconds), ratio = hall(cells, order), FINEST // cells
        true = reference.reshape(cells, ratio, -1, ratio).mean(axis=(1, 3))
        yield [order, cells, seconds, np.abs(rho - true).sum() / true.sum()]


def compare_on_hall():
    reference = hall(FINEST, 2)[0]
    sizes = {1: (32, 48, 64, 96, 128, 192, 384), 2: (32, 48, 64, 96, 128, 192)}
    rows = {order: list(hall_rows(order, reference, cells)) for order, cells in sizes.items()}
    table(["Order", "Cells along x", "Seconds", "Error at half time"], [*rows[1], *rows[2]])
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for order, found in rows.items():
        _, cells, seconds, errors = np.array(found).T
        nearest = np.argsort(np.abs(np.log(errors / WANTED)))[:2]
        line = np.polyfit(np.log(errors[nearest]), np.log(seconds[nearest]), 1)
        print(f"Order {order} reaches {WANTED:.1%} in {np.exp(np.polyval(line, np.log(WANTED))):.3g} s.\n")
        axes.loglog(seconds, 100 * errors, "o-", label=f"order {order}")
        for count, *place in zip(cells, seconds, 100 * errors, strict=True):
            axes.annotate(f"{count:.0f}", place, (4, 4), textcoords="offset points", fontsize="small")
    axes.set(xlabel="seconds on one core", ylabel="error in ρ at half time, %", title="hall, by cells along x")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False)
    figure.savefig(RESULTS / "order.png", dpi=110)


def cost_rows():
    for name, coarser in [("hall", 1), *[(name, 2) for name in GRIDS]]:
        problem = game(name, coarser)
        (first, cycles), (second, more) = (solve(pmfg.read_problem(problem, {"grid.order": n})) for n in (1, 2))
        yield [name, problem.grid, 1e6 * first, second / first, cycles, more]


def memory_rows():
    for name, keys in (("hall", {}), ("swarm", {}), ("swarm", {"hamiltonian.beta": 1.7})):
        first, second = (
            timed_run(*GRIDS[name], keys | {"grid.order": order, "solver.tolerance": 0.1}, problem=name).memory
            for order in (1, 2)
        )
        yield [name, keys, second / game(name).grid.size, second / first]


def main():
    heading = ["Game", "Order", "Error in rho", "Its order", "phi's", "Estimate / error: rho", "phi", "kinetic cost"]
    table([*heading, "Estimate's time / solve's", "Doubt"], closed_form_rows())
    compare_on_hall()
    table(
        ["Game", "Grid", "µs a cell at order 1", "Order 2 against it", "Cycles at order 1", "at order 2"], cost_rows()
    )
    table(["Game", "Keys", "Peak bytes a cell at order 2", "Against order 1"], memory_rows())
