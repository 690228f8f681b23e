"""The multigrid V-cycle for A x = b, on levels of any kind.

    x = S(0)                       only if the level smooths on the way down; otherwise x = 0
    x = x + P V(R (b - A x))       V is this cycle on the coarser level
    x = S(x)

S is a few damped Jacobi steps, R the restriction and P the prolongation. The coarsest level is solved exactly.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Smoothing(NamedTuple):
    dampings: tuple[float, ...]  # of the Jacobi steps on each level, an even number
    smooths_first: bool = False  # on the way down too
    keeps_monotone: bool = True  # Merged cells get more c where their rates and carries differ.


class Level(ABC):
    """Each method is collective."""

    coarser: "Level | None"
    smoothing: Smoothing

    def cycle(self, right: np.ndarray, x: np.ndarray) -> None:
        """Set x to about the solution for `right`, with the ghosts beside its faces filled, except beyond walls."""
        if self.coarser is None:
            self.solve(right, x)
            return
        residual = right
        if self.smoothing.smooths_first:
            self.clear(x)
            self.smooth(right, x)
            residual = self.residual(right, x)
        self.coarser.cycle(*self.restrict(residual))
        self.prolong(x, adds=self.smoothing.smooths_first)
        self.smooth(right, x)

    def clear(self, x: np.ndarray) -> None:
        x[:] = 0

    @abstractmethod
    def solve(self, right: np.ndarray, x: np.ndarray) -> None:
        """On the coarsest level, where no cell has a neighbour."""

    @abstractmethod
    def smooth(self, right: np.ndarray, x: np.ndarray) -> None: ...

    @abstractmethod
    def residual(self, right: np.ndarray, x: np.ndarray) -> np.ndarray:
        """It lasts until the next `prolong` or `smooth`."""

    @abstractmethod
    def restrict(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coarser level's right-hand side, and room for its solution."""

    @abstractmethod
    def prolong(self, x: np.ndarray, adds: bool) -> None:
        """Interpolate that solution into x, or add it to x."""
