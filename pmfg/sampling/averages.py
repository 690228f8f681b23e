"""A formula's averages over cells and time steps.

A product whose factors depend on different axes is averaged factor by factor, and a sum term by term. So a box that
is open for a while costs a few integrals along lines, and its corners come out as well as its edges.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pmfg.problem.formula import Node, names_in, reciprocal
from pmfg.problem.grid import Grid
from pmfg.sampling.boxes import Axis, Boxes, axes_of
from pmfg.sampling.quadrature import gauss, gauss_orders, refine


class Region(NamedTuple):
    """A rank's cells and steps."""

    grid: Grid
    nodes: Sequence[np.ndarray]
    steps: range
    values: Mapping[str, Any]  # of the parameters, and of the maps in each cell
    greatest: Callable[[float], float] = float  # of a value over all ranks, on which the quadrature's error is measured

    def axes_in(self, node: Node) -> set[str]:
        """Those along which a formula varies."""
        names = names_in(node)
        has_map = any(np.ndim(self.values[name]) for name in names - {"t", *self.grid.axes})
        return names & {"t", *self.grid.axes} | (set(self.grid.axes) if has_map else set())


class Averages:
    """Making it is collective, if the region's `greatest` is."""

    def __init__(self, node: Node, region: Region) -> None:
        self._shape = tuple(map(len, region.nodes))
        self._terms = [[_Factor(factor, region) for factor in _factors(term, region)] for term in _terms(node)]

    @np.errstate(all="ignore")
    def at(self, step: int) -> np.ndarray:
        total = np.zeros(self._shape)
        for term in self._terms:
            total += math.prod(factor.at(step) for factor in term)
        return total


def _terms(node: Node) -> list[Node]:
    return [term for part in node.arguments for term in _terms(part)] if node.operation == "add" else [node]


def _factors(node: Node, region: Region) -> list[Node]:
    """No two of them depend on the same axis."""
    factors: list[Node] = []
    for factor in _multiplied(node):
        sharing = [other for other in factors if region.axes_in(other) & region.axes_in(factor)]
        factors = [other for other in factors if other not in sharing]
        factors.append(reduce(lambda a, b: Node("multiply", (a, b)), [*sharing, factor]))
    return factors


def _multiplied(node: Node) -> list[Node]:
    if node.operation == "multiply":
        return [factor for part in node.arguments for factor in _multiplied(part)]
    if node.operation == "divide":
        return [*_multiplied(node.arguments[0]), reciprocal(node.arguments[1])]
    return [node]


class _Factor:
    """It is averaged along its own axes alone. One of both time and space is averaged a step at a time."""

    def __init__(self, node: Node, region: Region) -> None:
        self._node, self._region, grid, own = node, region, region.grid, region.axes_in(node)
        self._is_timed, self._space = "t" in own, [index for index, name in enumerate(grid.axes) if name in own]
        self._orders = gauss_orders([grid.steps] * self._is_timed + [grid.cells[index] for index in self._space])
        self._shape = [len(nodes) if index in self._space else 1 for index, nodes in enumerate(region.nodes)]
        is_mixed, peak = self._is_timed and bool(self._space), 0.0
        for steps in [range(step, step + 1) for step in region.steps] if is_mixed else [region.steps]:
            centres = np.abs(self._at_centres(self._boxes(steps)))
            peak = centres.max(initial=peak, where=np.isfinite(centres))
        self._peak = region.greatest(peak)
        self._whole = None if is_mixed else self._average(region.steps)

    def _boxes(self, steps: range) -> Boxes:
        grid, nodes, _, values, _ = self._region
        axes = [Axis("t", grid.dt)] * self._is_timed + [axes_of(grid)[index] for index in self._space]
        centres = [(np.array(steps) + 0.5) * grid.dt] * self._is_timed + [nodes[index] for index in self._space]
        others = {name: values[name] for name in names_in(self._node) - {"t", *grid.axes}}
        return Boxes.of_cells(axes, centres, others) if axes else Boxes([], [], [], others, np.zeros((), int))

    def _at_centres(self, boxes: Boxes) -> np.ndarray:
        return boxes.evaluate(self._node, [0.0] * len(boxes.axes))

    def _average(self, steps: range) -> np.ndarray:
        boxes = self._boxes(steps)
        if not (boxes.cell.size and any(axis.name in names_in(self._node) for axis in boxes.axes)):
            return self._at_centres(boxes)
        rule = gauss(self._node, boxes, self._orders)
        return refine(self._node, boxes, self._orders, rule, self._peak, is_signed=True)[0]

    def at(self, step: int) -> np.ndarray:
        if self._whole is None:
            return self._average(range(step, step + 1)).reshape(self._shape)
        return np.reshape(self._whole[step - self._region.steps.start] if self._is_timed else self._whole, self._shape)
