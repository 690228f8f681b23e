"""Fifty SIGKILLs at seeded random moments. Each run must resume, and end on the very bits of the unbroken one."""

import tempfile
from pathlib import Path

import numpy as np
from commands import pmfg
from kills import GAME, kill_and_resume

from benchmarks.tools import table
from pmfg import load


def main():
    with tempfile.TemporaryDirectory() as name:
        pmfg("run", "-o", Path(name, "whole"), *GAME, ranks=2)
        whole, same, in_write = load(Path(name, "whole")), 0, 0
        for seed in range(50):
            solution, cut_short = kill_and_resume(Path(name, str(seed)), seed)
            same += np.array_equal(solution.rho, whole.rho) and np.array_equal(solution.phi, whole.phi)
            in_write += cut_short
    table(["Kills", "During a write", "Finished bit for bit"], [[50, in_write, same]])
    if same < 50:
        raise SystemExit(1)
