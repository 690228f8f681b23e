"""Formulas evaluated on a slab's cells."""

import itertools
import math
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.slab import Slab
from pmfg.problem.data import cell_averages
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.model import Problem, tree


class Sampler:
    """The values of the names in formulas, over one slab."""

    def __init__(self, problem: Problem, slab: Slab) -> None:
        self.problem, self.slab = problem, slab
        grid = slab.grid
        self._nodes = [grid.nodes(axis) for axis in range(grid.dimension)]
        self._nodes[0] = self._nodes[0][slab.xs.start : slab.xs.stop]
        maps = {name: cell_averages(values, grid, slab.xs) for name, values in problem.data.items()}
        self._values: dict[str, Any] = problem.parameters | maps | self._coordinates(self._nodes)

    def _coordinates(self, points: list[np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self.slab.grid.axes, np.meshgrid(*points, indexing="ij", sparse=True), strict=True))

    def tabulate(self, node: Node, lag: int = 0) -> np.ndarray:
        """A formula without rho as a number, a slice, or a field whose step k has the time t[k + lag]."""
        slab, names = self.slab, names_in(node)
        if names <= set(self.problem.parameters):
            return np.array(evaluate(node, self._values))
        if "t" not in names:
            values = np.zeros(slab.size)
            slab.inner(values)[...] = evaluate(node, self._values)
            return values
        values = np.zeros((len(slab.times) + 2, slab.size))
        for k, step in enumerate(slab.times):
            slab.own(values)[k] = evaluate(node, self._values | {"t": slab.grid.times[step + lag]})
        return values

    def density(self, key: str) -> np.ndarray:
        """A density as a slice, before it is scaled. Faults are raised on the rank that meets them."""
        node, grid = tree(self.problem, key), self.slab.grid
        averaged = self.problem.game.sampling == "average" and names_in(node) & set(grid.axes)
        # An even number of Gauss points keeps clear of the seam, where a periodic axis's first cell is centred.
        orders = [(6 if count < 64 else 4 if count < 256 else 2) if averaged else 1 for count in grid.cells]
        rules = [list(zip(*np.polynomial.legendre.leggauss(order), strict=True)) for order in orders]
        total = np.zeros(self.slab.size)
        for rule in itertools.product(*rules):
            points = [
                nodes + offset * h / 2 for nodes, (offset, _), h in zip(self._nodes, rule, grid.widths, strict=True)
            ]
            points = [
                np.where(p < low, p + side, p) for p, low, side in zip(points, grid.lower, grid.sides, strict=True)
            ]
            values = evaluate(node, self._values | self._coordinates(points))
            with np.errstate(all="ignore"):
                self.slab.inner(total)[...] += math.prod(weight / 2 for _, weight in rule) * values
        self.require(np.isfinite(total), key, "the density is not finite", "Change the formula there.")
        self.require(
            total >= 0, key, "the density is negative", "Use a formula that is nowhere below 0, such as max(0, ...)."
        )
        return total

    def require(self, holds: np.ndarray, key: str, fault: str, fix: str) -> None:
        """Refuse the problem, naming the place, unless a condition holds all over a slice."""
        inside = self.slab.inner(holds)
        if not inside.all():
            raise InputError(f"{key}: {fault} at {self.place(np.argwhere(~inside)[0])}. {fix}")

    def place(self, index: np.ndarray) -> str:
        names = self.slab.grid.axes
        return ", ".join(f"{name} = {nodes[i]:.6g}" for name, nodes, i in zip(names, self._nodes, index, strict=True))
