"""Formulas evaluated on a slab's cells."""

from functools import partial
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.maps import deal
from pmfg.parallel.slab import Slab
from pmfg.problem.data import cell_averages
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.model import Problem, formula_keys, tree
from pmfg.scheme.sampling.boxes import Boxes, axes_of
from pmfg.scheme.sampling.quadrature import gauss, gauss_orders, refine


class Sampler:
    """The values of the names in formulas, over one slab. Made collectively."""

    def __init__(self, problem: Problem, slab: Slab) -> None:
        self.problem, self.slab = problem, slab
        grid = slab.grid
        self._nodes = [grid.nodes(axis) for axis in range(grid.dimension)]
        self._nodes[0] = self._nodes[0][slab.xs.start : slab.xs.stop]
        used = set().union(*[names_in(tree(problem, key)) for key in formula_keys(problem)])
        maps = {
            name: deal(slab, partial(cell_averages, values, grid))
            for name, values in sorted(problem.data.items())
            if name in used
        }
        coordinates = dict(zip(grid.axes, np.meshgrid(*self._nodes, indexing="ij", sparse=True), strict=True))
        self._values: dict[str, Any] = problem.parameters | maps | coordinates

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

    def density(self, key: str, adaptive: bool) -> tuple[np.ndarray, np.ndarray]:
        """A density before it is scaled, and the likely error of its quadrature, as slices. It is collective."""
        node, slab, grid = tree(self.problem, key), self.slab, self.slab.grid
        averaged = self.problem.game.sampling == "average" and bool(names_in(node) & set(grid.axes))
        orders = gauss_orders(grid.cells) if averaged else [1] * grid.dimension
        values, errors = np.zeros((2, slab.size))
        with slab.team.agree():
            others = {name: self._values[name] for name in names_in(node) - set(grid.axes)}
            cells = Boxes.of_cells(axes_of(grid), self._nodes, others)
            rule = gauss(node, cells, orders)
            slab.inner(values)[...] = rule.average
            self.require(np.isfinite(values), key, "the density is not finite", "Change the formula there.")
            fix = "Use a formula that is nowhere below 0, such as max(0, ...)."
            self.require(values >= 0, key, "the density is negative", fix)
        peak = float(slab.team.max(values.max())[0])
        with slab.team.agree():
            if averaged and adaptive:
                slab.inner(values)[...], slab.inner(errors)[...] = refine(node, cells, orders, rule, peak)
        return values, errors

    def require(self, holds: np.ndarray, key: str, fault: str, fix: str) -> None:
        """Refuse the problem, naming the place, unless a condition holds all over a slice."""
        inside = self.slab.inner(holds)
        if not inside.all():
            raise InputError(f"{key}: {fault} at {self.place(np.argwhere(~inside)[0])}. {fix}")

    def place(self, index: np.ndarray) -> str:
        names = self.slab.grid.axes
        return ", ".join(f"{name} = {nodes[i]:.6g}" for name, nodes, i in zip(names, self._nodes, index, strict=True))
