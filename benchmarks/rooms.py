"""Floor plans: seeded random ones against the empty box, and a hall's evacuation."""

import multiprocessing
import warnings
from statistics import median
from unittest import mock

import numpy as np
from reference import relative_residual

import pmfg
from benchmarks.hard import counting_cycles
from benchmarks.tools import RESULTS, table, timed_run
from pmfg.problem.file import to_toml
from pmfg.sampling.plan import SharedPlan

KINDS = ("offices", "maze", "screens", "sealed rooms", "storeys")
# In metres and seconds: about 1,700 people leave a hall with rows of seats through two doors.
SEATS = "abs(x - 25) < 16 and abs(x - 25) > 1.5 and y > 8 and y < 26 and mod(y, 3) < 0.6"
HALL = pmfg.Problem(
    grid={"cells": [250, 150], "steps": 100, "horizon": 600, "upper": [50, 30], "boundary": "wall", "solid": SEATS},
    exits={"west": {"where": "x < 0 and abs(y - 3) < 1"}, "east": {"where": "x > 50 and abs(y - 3) < 0.6"}},
    hamiltonian={"alpha": 1.5, "epsilon": 1},
    game={
        "viscosity": 0.05,
        "normalize": False,
        "initial_density": "3.5*(abs(x - 25) < 16 and y > 8 and y < 26)",
        "running_cost": 1,
    },
)


def divide(rng, solid, least, shut_share=0.0):
    """Part a view of the plan by a wall one cell thick, with a door one cell wide, and so on within each part."""
    axis = int(np.argmax(solid.shape))
    view = solid.swapaxes(0, axis)
    if len(view) > 2 * least + 2:
        # Walls stand at odd places and doors at even ones, so no wall blocks a door.
        place = int(rng.integers(least, len(view) - least - 1)) | 1
        view[place] = 1
        view[(place, *[2 * rng.integers((count + 1) // 2) for count in view.shape[1:]])] = rng.random() < shut_share
        for part in (view[:place], view[place + 1 :]):
            divide(rng, part.swapaxes(0, axis), least, shut_share)


def maze(rng, cells, pitch):
    """Corridors that are pitch - 1 cells wide, with one way between any two places."""
    solid, counts = np.zeros(cells), [(count + 1) // pitch for count in cells]
    solid[pitch - 1 : pitch * counts[0] - 1 : pitch] = solid[:, pitch - 1 : pitch * counts[1] - 1 : pitch] = 1
    path, seen = [(0, 0)], {(0, 0)}
    while path:
        i, j = path[-1]
        ways = [(i + a, j + b) for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))]
        if not (
            ways := [way for way in ways if way not in seen and 0 <= way[0] < counts[0] and 0 <= way[1] < counts[1]]
        ):
            path.pop()
            continue
        path.append(way := ways[rng.integers(len(ways))])
        seen.add(way)
        solid[
            tuple(slice(pitch * min(a, b), pitch * max(a, b) + pitch - 1) for a, b in zip((i, j), way, strict=True))
        ] = 0
    return solid


def screens(rng, cells):
    """Thin walls at any angle."""
    solid = np.zeros(cells)
    for _ in range(8):
        ends = rng.uniform(0.08, 0.92, (2, 2, 1)) * np.array(cells)[:, None]
        solid[tuple((ends[0] + np.linspace(0, 0.7, 1000) * (ends[1] - ends[0])).astype(int))] = 1
    return solid


def random_plan(seed, is_empty=False):
    """Two games in three have exits, and the others a goal."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    cells = tuple(rng.integers(16, 25, 3) if kind == "storeys" else rng.integers(48, 100, 2))
    solid = np.zeros(cells)
    if kind == "maze":
        solid = maze(rng, cells, int(rng.integers(5, 13)))
    elif kind == "screens":
        solid = screens(rng, cells)
    else:
        divide(rng, solid, 4 if kind == "storeys" else int(rng.integers(6, 16)), 0.25 * (kind == "sealed rooms"))
    width = 1 / max(cells)
    grid = {"cells": cells, "steps": 32, "horizon": rng.uniform(1, 6), "upper": width * np.array(cells)}
    grid |= {"boundary": "wall", "solid": "0" if is_empty else "plan"}
    game = {
        "viscosity": rng.choice([0, 1, 1]) * 10 ** rng.uniform(-3.5, -1.5),
        "initial_density": f"exp(-((x - {rng.uniform(0.2, 0.5):.3f})/0.3)^2)*(1 - {grid['solid']})",
        "running_cost": f"1 + {rng.choice([0, 0.1])}*rho",
    }
    exits = {
        "corner": {"where": f"(x < 0)*(y < {width * rng.integers(1, 4)})"},
        "side": {"where": f"(y < 0)*(abs(x - {grid['upper'][0] / 2}) < {1.6 * width})", "cost": rng.uniform(0, 0.3)},
    }
    if seed % 3 == 2:
        exits, game["terminal_cost"] = {}, "3*(x^2 + y^2)"
    hamiltonian = {"alpha": rng.choice([0, 0.5, 1, 1.5]), "epsilon": 1}
    return pmfg.Problem(grid=grid, exits=exits, hamiltonian=hamiltonian, game=game, data={"plan": solid})


def work(problem):
    """All cycles, each as a share of one on the problem's own grid; infinite unless the answer is right.

    The plan keeps its cells on every grid, so that an empty box is solved on the same grids as one with thin walls.
    """
    keeping = mock.patch.object(SharedPlan, "survives", return_value=False)
    with keeping, counting_cycles() as cycles, warnings.catch_warnings(action="ignore"):
        solution = pmfg.solve(problem, wall_time=120)
    is_right = solution.converged and relative_residual(solution) <= 1.001e-6
    return sum(count * grid.size for grid, count in cycles) / problem.grid.size if is_right else np.inf


def play(seed):
    walled, empty = (work(random_plan(seed, is_empty)) for is_empty in (False, True))
    return [seed, KINDS[seed % len(KINDS)], walled, empty, walled / empty]


def main():
    (path := RESULTS / "hall.toml").write_text(to_toml(HALL))
    idle = timed_run((25, 15), 4, {"grid.solid": 0, "exits.east.where": "x > 50"}, 2, problem=path)
    run = timed_run(None, None, ranks=2, problem=path)
    table(
        ["Converged on two ranks", "Iterations", "Solve, s", "Process, s", "Bytes a cell, less the interpreters"],
        [[run.converged, run.iterations, run.solve, run.process, (run.memory - idle.memory) / HALL.grid.size]],
    )
    compare_plans()


def compare_plans():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = pool.map(play, range(100, 150), chunksize=1)
    ratios = {kind: [row[-1] for row in rows if row[1] == kind] for kind in KINDS}
    table(
        ["Plans", "Cycles against the empty box: median", "most"], ([k, median(r), max(r)] for k, r in ratios.items())
    )
    table(["Seed", "Plan", "Cycles", "In the empty box", "Ratio"], (row for row in rows if not row[-1] <= 2))
