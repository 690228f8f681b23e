"""The linear system of a Newton step, solved by GMRES with multigrid."""

import weakref
from collections.abc import Callable

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.multigrid import finest_level
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion, Jacobian
from pmfg.scheme.model import Fields, Model

# Restarts stall on the hardest games, so coarse and small grids get the longer basis that fits.
_FEWEST_VECTORS, _MOST_VECTORS = 13, 120
_SMALL_BASIS = 2**27  # bytes, over all ranks, that any grid may use


class LinearSolver:
    """`work` is two vectors (phi, rho) that it is handed. It uses them only during `solve`."""

    def __init__(self, game: DiscreteGame, work: np.ndarray, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._multigrid = finest_level(game.slab)
        self._jacobian = Jacobian(game, self._multigrid.stencil)
        self.weights = self._jacobian.weights
        room = max(_FEWEST_VECTORS * game.problem.grid.size, _SMALL_BASIS // 8)
        # Without a cycle of references, the memory is freed as soon as the solver is dropped.
        self._gmres = Gmres(weakref.proxy(self), game.team, work, min(room // game.grid.size, _MOST_VECTORS))

    def linearise(self, model: Model, fields: Fields, expansion: Expansion) -> None:
        self._jacobian.linearise(model, fields, expansion)
        self._multigrid.prepare(model.nu * model.units.time)

    def solve(self, defects: np.ndarray, out: np.ndarray, reduction: float, pause: Callable[[], None]) -> float:
        """Set `out` to the change of (phi, rho) that cancels the defects, which are overwritten.

        Returns the reduction that was reached.
        """
        units = np.array([self._jacobian.value, self._game.units.density])[:, None, None]
        defects *= self._game.units.time / units
        reached = self._gmres.solve(defects, out, reduction, pause)
        out *= units
        return reached

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._jacobian.multiply(x, out)

    def precondition(self, right: np.ndarray, out: np.ndarray) -> None:
        with self._clock("multigrid"):
            self._multigrid.cycle(right, out)
