"""Plain optimal transport against POT, on two translations whose cost and midway density are known. One core each."""

import subprocess
from pathlib import Path

import numpy as np

import pmfg
from benchmarks.hard import BELL, DISC, game
from benchmarks.tools import RESULTS, peer_python, table

EXACT = {"discs": (0.08, DISC.format(0.5)), "gaussians": (0.16, BELL.format(0.5))}
BLURS = [0.02, 0.01, 0.005, 0.002, 0.001]  # With half the last, its kernel underflows.


def row(python, name):
    cost, middle = EXACT[name]
    ours = pmfg.solve(game(name))
    wanted = pmfg.solve(
        pmfg.Problem(grid=ours.problem.grid.model_copy(update={"steps": 1}), game={"initial_density": middle})
    ).rho[0]
    np.savez(RESULTS / "ends.npz", ends=ours.rho[[0, -1]], x=ours.x, blurs=BLURS)
    script = Path(__file__).with_name("transport_script.py")
    subprocess.run([python, "-W", "ignore", script, RESULTS / "ends.npz", RESULTS / "pot.npz"], check=True)
    theirs, error = np.load(RESULTS / "pot.npz"), np.abs(ours.rho[len(ours.t) // 2] - wanted).mean()
    errors = np.nan_to_num(np.abs(theirs["middles"] - wanted).mean(axis=(1, 2)), nan=np.inf)
    # The most blur that is as accurate as pmfg, or else the most accurate.
    index = np.argmax(errors <= error) if errors.min() <= error else errors.argmin()
    own = [ours.solve_seconds, ours.kinetic_cost / cost - 1, float(error)]
    barycentre = [BLURS[index], float(theirs["seconds"][index]), float(errors[index])]
    return [name, *own, *barycentre, float(theirs["cost_seconds"]), float(theirs["cost"] / cost - 1)]


def main():
    python = peer_python("pot", "pot==0.9.7.post1")
    heading = ["Game", "Our seconds", "Error in the cost", "In the midway density", "POT's blur", "Seconds", "Error"]
    table([*heading, "Its simplex, seconds", "Error in the cost"], (row(python, name) for name in EXACT))
