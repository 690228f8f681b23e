"""Against mfgsolver 0.4.4, which solves the same scheme by policy iteration. One core each."""

import subprocess
import time
from pathlib import Path
from statistics import median

import numpy as np

import pmfg
from benchmarks.tools import RESULTS, peer_python, table, timed_run

ROUNDS = 3


def one_round(python, cells, steps):
    started = time.perf_counter()
    line = [
        python,
        "-W",
        "ignore",
        Path(__file__).with_name("peer_script.py"),
        str(cells),
        str(steps),
        RESULTS / "peer.npz",
    ]
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
    process = time.perf_counter() - started
    ours, theirs = (
        timed_run((cells, cells), steps, {"game.sampling": "point"}, keep=RESULTS / "ours"),
        np.load(RESULTS / "peer.npz"),
    )
    with pmfg.load(RESULTS / "ours") as solution:
        pairs = (solution.rho[1:], theirs["rho"]), (solution.phi[:-1], theirs["phi"])
    difference = max(np.abs(a.ravel() - b.ravel()).max() for a, b in pairs)
    solve = float(theirs["seconds"])
    return solve, ours.solve, solve / ours.solve, process, ours.process, process / ours.process, difference


def main():
    python = peer_python("peer", "mfgsolver==0.4.4", "numpy<2")
    timed_run((8, 8), 4)
    rows = (
        [f"{cells}²x{steps}", *map(median, zip(*[one_round(python, cells, steps) for _ in range(ROUNDS)], strict=True))]
        for cells, steps in ((64, 40), (128, 64))
    )
    table(["Grid", "Its solve, s", "Ours", "Ratio", "Its process, s", "Ours", "Ratio", "Largest difference"], rows)
