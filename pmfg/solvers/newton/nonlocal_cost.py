"""A coarse correction for a nonlocal cost K rho, which multigrid's stencil A leaves out.

    (A_c - K_c) x_c = R b,    x = V(b + P K_c v_c)

K acts on smooth changes alone, so a coarse level foretells the change of the cost. That level is solved by GMRES. The
cost then joins the right-hand side of HJB, and the V-cycle has only a local problem left.
"""

import math
import weakref

import numpy as np

from pmfg.compiled.lanes import zeros_with_slack
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.multigrid import BoxLevel
from pmfg.linalg.stencil import multiply
from pmfg.parallel.slab import steps_of
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.terms.term import AddCost

_SMALLER = 16  # The coarse level has at most one in so many of the cells.
_FEWEST_CELLS = 2**19  # in space and time. With fewer, the coarse level's many products cost what they save.
_VECTORS, _REDUCTION = 50, 0.01


class CoarseCost:
    """It is the `System` of its own GMRES. Making it, and each method, is collective."""

    def __init__(self, levels: list[BoxLevel], costs: list[AddCost], dtype: type) -> None:
        *self._finer, self._level = levels
        slab, self._costs, self.unit = self._level.slab, costs, 1.0  # The unit turns a cost of v into HJB's defect.
        self._shape, self._cost = (2, len(slab.times) + 2, slab.size), slab.field()
        self._sum = levels[0].slab.field(2, dtype=dtype)
        self._volumes = self._level.stencil.mass / slab.grid.steps
        with slab.comm.agree():
            self._vectors = zeros_with_slack((_VECTORS, math.prod(self._shape)), dtype)
        weights = slab.field(2, dtype=dtype)
        steps_of(weights)[...] = self._volumes > 0
        self.weights, parts = weights.ravel(), np.array([[0, weights.size]])
        self._gmres = Gmres(weakref.proxy(self), slab.comm, self._vectors, parts)

    @classmethod
    def of(cls, game: DiscreteGame, finest: BoxLevel, dtype: type) -> "CoarseCost | None":
        """If the game has a nonlocal cost that a coarse level can show, and it is large enough to gain."""
        levels = [finest]
        while levels[-1].slab.grid.size * _SMALLER > game.grid.size and levels[-1].coarser:
            levels.append(levels[-1].coarser)
        if not (game.is_nonlocal and game.grid.size >= _FEWEST_CELLS and levels[-1].coarser):
            return None
        costs = [term.coarse_cost(levels[-1].slab) for term in game.terms if term.is_nonlocal]
        return cls(levels, list(filter(None, costs)), dtype) if all(costs) else None

    def _cost_of(self, x: np.ndarray) -> np.ndarray:
        self._cost[:] = 0
        for add_cost in self._costs:
            add_cost(x.reshape(self._shape)[1], self._cost)
        return self.unit * self._cost

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        multiply(self._level.stencil, x.reshape(self._shape), out.reshape(self._shape))
        out.reshape(self._shape)[0] -= self._volumes * self._cost_of(x)

    def precondition(self, right: np.ndarray, out: np.ndarray, room: np.ndarray) -> None:
        self._level.cycle(right.reshape(self._shape), out.reshape(self._shape))

    def added_to(self, right: np.ndarray) -> np.ndarray:
        """A right-hand side, plus the change of the cost that it will bring about. It lasts until the next call."""
        coarse, rooms = right, [self._sum]
        for level in self._finer:
            coarse, room = level.restrict(coarse)
            rooms.append(room)
        self._vectors[0] = coarse.ravel()
        is_found = self._gmres.solve(_REDUCTION, _VECTORS - 2, lambda: None) < 1
        rooms[-1][:] = 0
        if is_found:
            rooms[-1][0] = self._cost_of(self._vectors[-1])
        for level, room in zip(self._finer[::-1], rooms[-2::-1], strict=True):
            assert level.coarser is not None
            level.coarser.slab.fill(rooms.pop(), mirror=False)
            level.prolong(room, adds=False)
        steps_of(self._sum)[...] += steps_of(right)
        return self._sum
