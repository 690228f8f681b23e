"""Newton's method in blocks: on two real ranks, on 64 that share the cores, and modelled on more."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from commands import ENVIRONMENT, ROOT, command
from PIL import Image

from benchmarks import hard
from benchmarks.memory import sized, two_states
from benchmarks.tools import ALONE, RESULTS, table, timed_run
from pmfg.parallel.network import Network
from pmfg.runtime.forecast import Forecast

ASSUMED = Network(5e-6, 1e9)
RANKS = [4**k for k in range(1, 7)]
MODELLED = {
    "hall": lambda: sized("hall", [1024, 1024], 256),
    "swarm": lambda: sized("swarm", [256, 256, 256], 64),
    "evacuation": lambda: sized("evacuation", [1280, 768], 256),
    "wealth and income": lambda: two_states([16384, 4096]),
}
ON_TWO = {"hall": hard.GRIDS["hall"], "evacuation": ((320, 192), 80)}
PLAN = """
grid = {cells = [2048, 2048], steps = 4, horizon = 80, upper = [40, 40], boundary = "wall", solid = "plan < 0.25"}
data = {plan = "plan.png"}
exits = {west = {where = "x < 0"}}
game = {viscosity = 0.03, initial_density = "plan > 0.25", running_cost = 1}
solver = {max_iterations = 2}
"""


def on_two_ranks(name):
    keys = {"solver.tolerance": 1e-6}
    rounds = [[timed_run(*ON_TWO[name], keys, ranks, problem=name).solve for ranks in (1, 2)] for _ in range(5)]
    gains = [one / two for one, two in rounds]
    return [name, *map(median, zip(*rounds, strict=True)), median(gains), f"{min(gains):.2f} to {max(gains):.2f}"]


def on_many_ranks():
    """The plan is the example's offices, four times over."""
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        offices = np.asarray(Image.open(ROOT / "pmfg/examples/offices.png").convert("L").resize((1024, 1024), 0))
        Image.fromarray(np.tile(offices, (2, 2))).save(Path(folder, "plan.png"))
        Path(folder, "plan.toml").write_text(PLAN)
        line = ["mpirun", "-n", "64", sys.executable, "-m", "benchmarks.many_ranks", folder]
        subprocess.run(line, env=ENVIRONMENT | {"PYTHONPATH": str(ROOT / "tests")}, cwd=ROOT, check=True)


def fitted_here():
    line = command("bench", "--json", "--iterations", 1, ranks=2)
    row = json.loads(subprocess.run(line, env=ALONE, capture_output=True, text=True, check=True).stdout.splitlines()[0])
    return Network(row["latency"], row["bandwidth"])


def modelled(networks):
    for name, game in MODELLED.items():
        forecast = Forecast(problem := game())
        for label, (network, overlaps) in networks.items():
            yield [
                f"{name}, {problem.grid}",
                label,
                *[f"{forecast.efficiency(n, network, overlaps):.2f}" for n in RANKS],
            ]


def main():
    table(["Game", "One rank, s", "Two ranks, s", "Speed-up", "Its range"], map(on_two_ranks, ON_TWO))
    on_many_ranks()
    print(f"Assumed: {ASSUMED}. Fitted here: {(fitted := fitted_here())}.\n")
    networks = {
        "assumed": (ASSUMED, True),
        "assumed, no overlap": (ASSUMED, False),
        "fitted, no overlap": (fitted, False),
    }
    table(["Modelled efficiency", "Network", *map(str, RANKS)], modelled(networks))
