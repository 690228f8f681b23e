"""Some sixty games of every kind, on which any change of the solver is judged.

Each is compared with the figures of the last release in `panel.json`. Steps and cycles do not depend on the machine.
Seconds do, so for those run this study in a checkout of that release first, and copy its results/benchmarks/panel.json.
"""

import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import spoilt
from cases import FEATURES, lopsided
from hard_games import ring_road
from systems import huggett, system

import pmfg
from benchmarks import dynamics, games, hard, random_economies, rooms
from benchmarks.tools import RESULTS, table

RELEASED = Path(__file__).with_name("panel.json")
MOST_ITERATIONS = 400  # Some of the games fail, and this keeps their failures short.


def example(name, cells, steps=None, **keys):
    return pmfg.read_problem(name, {"grid.cells": cells} | ({"grid.steps": steps} if steps else {}) | keys)


def at_order_2(make, *arguments):
    return pmfg.read_problem(make(*arguments), {"grid.order": 2})


def economy(seed):
    return random_economies.random_game(seed)[1]


def ergodic_wall():
    game = {"viscosity": 0.05, "running_cost": "rho + 1e9*(abs(x - 0.5) < 0.1)"}
    return pmfg.Problem(grid={"cells": [64], "horizon": np.inf}, game=game)


PANEL: dict[str, Callable[[], pmfg.Problem]] = {
    "paper": partial(example, "paper", [64, 64], 32),
    "paper, inviscid": partial(example, "paper", [48, 48], 24, **{"game.viscosity": 0}),
    "paper, singular": partial(example, "paper", [32, 32], 20, **{"game.viscosity": 0, "hamiltonian.epsilon": 0}),
    **{name: partial(hard.game, name, 3) for name in ("hall", "swarm", "pictures", "aversion", "bottleneck")},
    **{name: partial(hard.game, name, 4) for name in ("discs", "gaussians")},
    "entropy": partial(hard.game, "entropy", 2),
    "maze": partial(example, "maze", [47, 47], 32),
    "evacuation": partial(example, "evacuation", [160, 96], 8),
    "parking": partial(example, "parking", [48, 32], 16),
    "traffic": partial(pmfg.read_problem, "traffic"),
    "ring road": ring_road,
    "bridge": spoilt.bridge,
    **{f"random {seed}": partial(games.random_game, seed) for seed in (1, 4, 9, 13, 22)},
    **{
        f"random {feature}": partial(games.random_game, 100 + 12 * index, feature)
        for index, feature in enumerate(games.FEATURES)
    },
    "random 126": partial(games.random_game, 126, "kernel"),
    **{kind: partial(dynamics.random_game, seed) for seed, kind in enumerate(dynamics.KINDS)},
    **{kind: partial(rooms.random_plan, seed) for seed, kind in enumerate(rooms.KINDS) if kind != "maze"},
    **{kind.__name__: partial(economy, seed) for seed, kind in enumerate(random_economies.KINDS)},
    "aiyagari example": partial(pmfg.read_problem, "aiyagari"),
    "counterflow": partial(example, "counterflow", [48, 16], 16),
    "ergodic wall": ergodic_wall,
    "hall, order 2": partial(at_order_2, hard.game, "hall", 4),
    "discs, order 2": partial(at_order_2, hard.game, "discs", 4),
    "windy room, order 2": lambda: lopsided(**FEATURES["windy room"], cells=[33, 24], order=2, tolerance=1e-6),
    "huggett, order 2": partial(at_order_2, huggett, 500),
    "pair, order 2": partial(system, "pair", 2, cells=[33, 24], tolerance=1e-6),
}


class Row(NamedTuple):
    outcome: str
    steps: int  # of Newton's method
    cycles: float  # of multigrid, each as a share of one on the problem's own grid
    seconds: float


def play(name):
    with hard.counting_cycles() as cycles, warnings.catch_warnings(action="ignore"):
        problem = pmfg.read_problem(PANEL[name](), {"solver.max_iterations": MOST_ITERATIONS})
        solution = pmfg.solve(problem)
    work = sum(count * grid.size for grid, count in cycles) / problem.grid.size
    return Row(str(solution.outcome), len(cycles), round(work, 1), round(solution.solve_seconds, 3))


def main():
    released = {name: Row(*row) for name, row in json.loads(RELEASED.read_text()).items()} if RELEASED.exists() else {}
    rows = {}

    def compared(name):
        new, old = rows.setdefault(name, play(name)), released.get(name)
        pairs = zip(new[:3], (old or new)[:3], strict=True)
        changes = [f"{now}" if now == before else f"{now} ({before})" for now, before in pairs]
        return [name, *changes, new.seconds, new.seconds / old.seconds if old else ""]

    print("Where the release differs, its figure is in brackets.\n")
    table(["Game", "Outcome", "Newton steps", "Cycles", "Seconds", "Against the release"], map(compared, PANEL))
    lines = [f" {json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items()]
    (RESULTS / RELEASED.name).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    solved = [name for name, row in (released or rows).items() if row.outcome == "converged" and name in rows]
    for label, each in (("Now", rows), ("The release", released))[: 1 + bool(released)]:
        count = sum(row.outcome == "converged" for row in each.values())
        steps, cycles, seconds = (sum(each[name][column] for name in solved) for column in (1, 2, 3))
        print(f"{label}: {count} of {len(each)} converge. Those that the release solves take", end=" ")
        print(f"{steps} steps, {cycles:.0f} cycles and {seconds:.1f} s.")
