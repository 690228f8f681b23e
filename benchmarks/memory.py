"""The peak memory of whole runs, against what `pmfg check` foretells."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import pmfg
from benchmarks import economies, hard
from benchmarks.random_economies import diffusive_income
from benchmarks.tools import RESULTS, table, timed_run
from pmfg.problem.file import to_toml
from pmfg.solvers import memory
from pmfg.solvers.methods import layout_for


def sized(name, cells, steps, **keys):
    return pmfg.read_problem(name, {"grid.cells": cells, "grid.steps": steps} | keys)


def settled(cells):
    """A stationary crowd that minds its own density."""
    game = {"viscosity": 0.02, "running_cost": "rho + 3*(x - 0.3)^2 + x*sin(5*y)", "discount": 0.5}
    return pmfg.Problem(grid={"cells": cells, "horizon": np.inf, "boundary": "wall"}, game=game)


def two_states(cells):
    return pmfg.Problem(**diffusive_income(np.random.default_rng(0), cells))


GAMES = {
    "paper, viscosity 0.02": lambda: sized("paper", [256, 256], 64, **{"game.viscosity": 0.02}),
    "hall": lambda: hard.game("hall"),
    "hall, larger": lambda: sized("hall", [512, 256], 128),
    "hall, small": lambda: hard.game("hall", 2),
    "hall, order 2": lambda: sized("hall", [192, 96], 72, **{"grid.order": 2}),
    "swarm": lambda: sized("swarm", [48, 48, 48], 24),
    "bottleneck": lambda: hard.game("bottleneck"),
    "aversion": lambda: sized("aversion", [128, 128], 48),
    "evacuation": lambda: sized("evacuation", [320, 192], 40),
    "traffic": lambda: sized("traffic", [2048], 512),
    "discs": lambda: hard.game("discs"),
    "trading": lambda: sized("trading", [2048], 256),
    "parking": lambda: pmfg.read_problem("parking"),
    "docking": lambda: pmfg.read_problem("docking"),
    "hall, graded": lambda: sized("hall", [256, 128], 48, **{"grid.grading": "s^2"}),
    "two crowds": lambda: economies.crowds(2),
    "aiyagari": lambda: pmfg.read_problem("aiyagari", {"grid.cells": [100_000]}),
    "stationary crowd": lambda: settled([512, 512]),
    "stationary crowd, larger": lambda: settled([1448, 1448]),
    "wealth and income": lambda: two_states([1024, 256]),
    "wealth and income, larger": lambda: two_states([3072, 512]),
}


def peak(problem, ranks=1):
    """Of all the ranks together."""
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        for name, values in problem.data.items():
            np.save(Path(folder, f"{name}.npy"), values)
        text = to_toml(problem.model_copy(update={"data": {}}))
        data = "".join(f'{name} = "{name}.npy"\n' for name in problem.data)
        (path := Path(folder, "game.toml")).write_text(text + "[data]\n" * bool(data) + data)
        return timed_run(None, None, ranks=ranks, problem=path).memory


def main():
    interpreter, problems = peak(sized("hall", [16, 8], 4)), [game() for game in GAMES.values()]
    print(f"A tiny game takes {interpreter / 2**20:.0f} MiB.\n")

    def row(name, problem):
        found, cells = peak(problem), problem.grid.size * max(len(problem.populations), 1)
        foretold = memory.needed(problem, layout_for(problem, 1), 1).newton
        return [name, problem.grid, round(found / 2**20), round((found - interpreter) / cells), foretold / found]

    with ThreadPoolExecutor(2) as pool:
        heading = ["Game", "Grid", "Peak, MiB", "Bytes a cell and population beyond that", "Foretold over measured"]
        table(heading, pool.map(row, GAMES, problems))
