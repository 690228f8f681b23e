"""The largest runs that 24 GiB hold, on two ranks, converged and written."""

import math

from benchmarks.tools import table, timed_run

SPACE = {
    "game.initial_density": "*".join(f"(exp(-100*({a} - 0.25)^2) + exp(-100*({a} - 0.75)^2))" for a in "xyz"),
    "game.terminal_cost": "0.1*sin(pi*(x - 0.5))^2 + 0.1*sin(2*pi*(y - 0.25))^2 + 0.1*sin(pi*z)^2",
}


def row(cells, steps, keys):
    run = timed_run(cells, steps, keys, ranks=2)
    size = math.prod(cells) * steps
    return [
        f"{cells} x {steps}",
        run.converged,
        run.iterations,
        run.solve,
        run.process,
        run.memory / 2**30,
        run.memory / size,
    ]


def main():
    rows = (row(*case) for case in (((1024, 1024), 128, {}), ((128, 128, 128), 32, SPACE)))
    table(["Grid", "Converged", "Iterations", "Solve, s", "Process, s", "Peak, GiB", "Bytes a cell"], rows)
