"""Convergence to 1e-6 with default settings, from viscosity 0.1 down to 0."""

import numpy as np
from cases import TABLE, paper, table_row
from reference import residual

import pmfg
from benchmarks.tools import RESULTS, table, timed_run

EPSILONS = (0, 0.02, 0.1, 1, 5)


def cell(viscosity, epsilon):
    solution = pmfg.solve(paper(cells=[64, 64], steps=32, viscosity=viscosity, epsilon=epsilon, sampling="average"))
    holds = solution.converged and residual(solution) <= 1e-6
    return f"{solution.iterations}, {solution.solve_seconds:.2f} s" + ("" if holds else " FAILED")


def fine_rows():
    base = None
    for cells, steps, viscosity in ((256, 64, 0.1), (256, 64, 0.02), (256, 64, 0), (1024, 16, 0.1)):
        keys = {"game.viscosity": viscosity, "solver.tolerance": 1e-6}
        runs = [
            timed_run((cells, cells), steps, keys, ranks=2, keep=RESULTS / "fine") for _ in range(3 if viscosity else 1)
        ]
        run = sorted(runs)[len(runs) // 2]
        base = base or run.solve
        with pmfg.load(RESULTS / "fine") as solution:
            yield [f"{cells}²x{steps}", viscosity, run.iterations, run.solve, run.solve / base, residual(solution)]


def main():
    rows = ([keys, np.abs(table_row(pmfg.solve(paper(**keys))) - row).max()] for keys, row in TABLE)
    table(["Reference case", "Largest error"], rows)
    rows = ([viscosity, *[cell(viscosity, epsilon) for epsilon in EPSILONS]] for viscosity in (0.1, 0.02, 0.005, 0))
    table(["Viscosity, at 64²x32", *[f"epsilon {epsilon}" for epsilon in EPSILONS]], rows)
    table(
        ["Grid, on 2 ranks", "Viscosity", "Iterations", "Seconds", "Against the first", "Independent residual"],
        fine_rows(),
    )
