"""What each rank sends and holds while splitting, in real runs of 4, 16 and 64 ranks, and a model of that.

The runs are oversubscribed, so their times mean nothing and are not shown. The model's time for an iteration is
the measured one-core time for a rank's cells, plus an assumed cost for each message, byte and reduction.
"""

import json
import math
import subprocess

from commands import ENVIRONMENT, command

from benchmarks.tools import settings, table
from pmfg import Grid
from pmfg.parallel.layout import BATCH_CELLS, slab_layout

LATENCY, BANDWIDTH = 5e-6, 1e9  # assumed: seconds a message, and bytes a second for each rank
RANKS = [4**k for k in range(7)]


def bench(cells, steps, ranks, iterations):
    line = command(
        "bench",
        "--json",
        "--ranks",
        ranks,
        "--iterations",
        iterations,
        *settings(cells, steps, {}),
        ranks=ranks,
    )
    output = subprocess.run(line, env=ENVIRONMENT, capture_output=True, text=True, check=True).stdout
    return [json.loads(text) for text in output.splitlines()]


def counts(grid, ranks):
    """The busiest rank's cells, messages and bytes in a splitting iteration of a periodic 2D game."""
    time, x = slab_layout(grid, ranks).listed
    slices, rows, columns = -(-grid.steps // time), -(-grid.cells[0] // x), grid.cells[1]
    spectrum = 16 * grid.cells[0] * -(-(columns // 2 + 1) // x)
    messages = size = 0
    if time > 1:  # delta's halos and rho's, then two planes out to the joining system and two back
        planes = min(time, 3)
        messages += planes + 2 * (time - 1)
        size += planes * 8 * (rows + 2) * (columns + 2) + 4 * spectrum * (time - 1) / time
    if x > 1:  # filling and folding ghosts, then a transposition each way for each batch of slices
        batch = max(1, min(slices, BATCH_CELLS * x // math.prod(grid.cells)))
        messages += 4 + 2 * (x - 1) * -(-slices // batch)
        size += 4 * 8 * slices * (columns + 2) + 2 * spectrum * batch * -(-slices // batch) * (x - 1) / x
    return slices * rows * columns, messages, size


def measured_rows():
    for cells, steps in (((256, 256), 64), ((512, 512), 16)):
        for ranks in (4, 16, 64):
            (row,) = bench(cells, steps, ranks, 5)
            spread = [
                f"{row[name]['most'] / unit:.4g} ({row[name]['mean'] / unit:.4g})"
                for name, unit in (("messages", 1), ("bytes", 2**20), ("state_bytes", 2**20))
            ]
            _, messages, size = counts(Grid(cells=cells, steps=steps), ranks)
            layout, reductions = "x".join(map(str, row["layout"])), int(row["reductions"]["most"])
            yield [f"{cells[0]}²x{steps}", ranks, layout, *spread, reductions, f"{messages}, {size / 2**20:.4g}"]


def efficiency(grid, ranks, per_cell):
    cells, messages, size = counts(grid, ranks)
    seconds = cells * per_cell + (messages + 2 * math.log2(ranks)) * LATENCY + size / BANDWIDTH
    return grid.size * per_cell / ranks / seconds


def main():
    per_cell = bench((512, 512), 32, 1, 12)[0]["seconds"] / (512 * 512 * 32)
    print(f"One core takes {1e9 * per_cell:.1f} ns a cell for an iteration.\n")
    heading = ["Grid", "Ranks", "Layout", "Messages: most (mean)", "MiB sent", "MiB of state", "Reductions"]
    table([*heading, "The model's messages, MiB"], measured_rows())
    sizes = {
        "strong, 1024²x256": [Grid(cells=(1024, 1024), steps=256)] * len(RANKS),
        "strong, 4096²x1024": [Grid(cells=(4096, 4096), steps=1024)] * len(RANKS),
        "weak, from 256²x64, refining all axes": [
            Grid(cells=[round(256 * r ** (1 / 3))] * 2, steps=round(64 * r ** (1 / 3))) for r in RANKS
        ],
    }
    curves = {
        name: [efficiency(*each, per_cell) for each in zip(grids, RANKS, strict=True)] for name, grids in sizes.items()
    }
    table(
        ["Modelled efficiency, by ranks", *map(str, RANKS)],
        ([name, *[f"{v:.2f}" for v in values]] for name, values in curves.items()),
    )
