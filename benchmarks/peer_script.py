"""The paper's first example in mfgsolver, run by its own Python: peer_script.py CELLS STEPS OUTPUT."""

import sys
import time

import numpy as np
from mfgsolver.base import MfgBase2D


class Game(MfgBase2D):
    def M0_func(self, x, y):
        bumps = [sum(np.exp(-100 * (axis - centre) ** 2) for centre in (0.25, 0.75)) for axis in (x, y)]
        return np.outer(*bumps).ravel()

    def UT_func(self, x, y):
        return 0.1 * np.add.outer(np.sin(np.pi * (x - 0.5)) ** 2, np.sin(2 * np.pi * (y - 0.25)) ** 2).ravel()

    def F1_func(self, m):
        return m + 0.1

    def F2_func(self, m):
        return 0 * m


game = Game(nv=0.1, Nx=int(sys.argv[1]), Nt=int(sys.argv[2]))
started = time.perf_counter()
game.solve(maxit=1)
while max(game.residual_FP_history[-1], game.residual_HJB_history[-1]) >= 1e-5:
    game.solve(maxit=1)
np.savez(sys.argv[3], seconds=time.perf_counter() - started, rho=game.M, phi=game.U)
