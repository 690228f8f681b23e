"""The largest runs that 24 GiB hold, converged and written."""

import math

from benchmarks.tools import table, timed_run

SPACE = {
    "game.initial_density": "*".join(f"(exp(-100*({a} - 0.25)^2) + exp(-100*({a} - 0.75)^2))" for a in "xyz"),
    "game.terminal_cost": "0.1*sin(pi*(x - 0.5))^2 + 0.1*sin(2*pi*(y - 0.25))^2 + 0.1*sin(pi*z)^2",
}
TIGHT = {"solver.tolerance": 1e-6}
CASES = [
    ("paper", (1024, 1024), 128, {}),
    ("paper", (128, 128, 128), 32, SPACE),
    ("hall", (640, 320), 256, TIGHT),
    ("docking", (40, 32, 24, 24), 16, TIGHT),
]


def row(problem, cells, steps, keys, ranks=2):
    run = timed_run(cells, steps, keys, ranks, problem=problem)
    size = math.prod(cells) * steps
    return [
        f"{problem}, {cells} x {steps}, {ranks} ranks",
        run.converged,
        run.iterations,
        run.solve,
        run.process,
        run.memory / 2**30,
        run.memory / size,
    ]


def main():
    rows = (row(*case) for case in CASES)
    table(["Grid", "Converged", "Iterations", "Solve, s", "Process, s", "Peak, GiB", "Bytes a cell"], rows)
