"""A problem's formulas on one slab: tabulated, or compiled as functions of rho."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.function import Function
from pmfg.compiled.function import evaluate as evaluate_row
from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import Dual, at
from pmfg.errors import InputError
from pmfg.parallel.maps import on_cells
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.problem.data import cell_averages
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.keys import formula_keys, tree
from pmfg.problem.model import Problem, map_of
from pmfg.sampling.averages import Averages, Region
from pmfg.sampling.boxes import Boxes, axes_of
from pmfg.sampling.faces import on_face, with_faces
from pmfg.sampling.floor import Floor
from pmfg.sampling.walls import NO_WALLS, open_sides


class _Live(NamedTuple):
    """A map that depends on the aggregates, the prices or other populations."""

    node: Node
    names: set[str]
    values: np.ndarray  # by step, by place in the cell, and then a slice; only the last step if it holds at the end


class Formulas:
    """Made collectively. The tables that it gives are valid while it lives.

    Outside the free cells a table has the values of one that is free, so what a formula does there never counts.
    Aggregates, prices and other populations' densities are the `guesses` until they are given by `follow`.
    """

    def __init__(
        self, problem: Problem, slab: Slab, floor: Floor | None = None, guesses: Mapping[str, float] | None = None
    ) -> None:
        self._guesses, self._live = dict(guesses or {}), list[_Live]()
        self.numbers = problem.parameters | self._guesses
        self.problem, self.slab, self.floor = problem, slab, floor
        self.free = floor.free if floor else np.ones(slab.size)
        self.walls = floor.walls if floor else NO_WALLS
        grid = slab.grid
        self._nodes = [grid.nodes(axis)[index] for axis, index in enumerate(slab.index)]
        self._names = {key: names_in(tree(problem, key)) for key in formula_keys(problem)}
        self.keys = list(self._names)
        used = set().union(*self._names.values())
        maps = {name: on_cells(slab, map_of(problem, name), cell_averages) for name in sorted(used & set(problem.data))}
        coordinates = dict(zip(grid.axes, np.meshgrid(*self._nodes, indexing="ij", sparse=True), strict=True))
        self._values: dict[str, Any] = self.numbers | maps | coordinates
        self._tabulated = dict(self._values)
        for name in [*maps, *coordinates] if floor else ():
            self._tabulated[name] = self._within_free_cells(self._values[name])
        self._functions: list[Function] = []

    def _within_free_cells(self, values: np.ndarray) -> np.ndarray:
        assert self.floor is not None
        slab, cell = self.slab, self.floor.plan.some_cell
        values = np.broadcast_to(values, slab.cells)
        is_own = all(index in span for index, span in zip(cell, slab.spans, strict=True))
        stand_in = slab.comm.max(values[tuple(cell - slab.corner)] if is_own else -np.inf)[0]
        return np.where(slab.inner(self.free), values, stand_in)

    def slice_at(self, node: Node, time: float) -> np.ndarray:
        """A formula without rho in every cell, free or not."""
        values = np.zeros(self.slab.size)
        self.slab.inner(values)[...] = evaluate(node, self._values | {"t": time})
        return values

    def tabulate(self, node: Node, lag: int = 0, on_faces: bool = False, at_end: bool = False) -> np.ndarray:
        """A formula without rho as a number, a slice, or a field with the times of `Grid.time_of`.

        `on_faces`, each slice goes on with its values on each side of the cells.
        """
        slab, names = self.slab, names_in(node)
        if names <= set(self.problem.parameters):
            return np.array(evaluate(node, self._values))
        places, is_live = [self._tabulated, *(self._faces if on_faces else ())], self._is_live(node)
        is_timed = "t" in names or (is_live and not at_end)
        values = np.zeros((len(slab.times) + 2 if is_timed else 1, len(places), slab.size))
        for k, step in enumerate(slab.times, 1) if is_timed else [(0, 0)]:
            for place, out in zip(places, slab.inner(values[k]), strict=True):
                out[...] = evaluate(node, place | {"t": slab.grid.time_of(step, lag)})
        if is_live:
            self._live.append(_Live(node, names, values[1:-1] if is_timed else values))
        return values.reshape(len(values), -1) if is_timed else values.ravel()

    def tabulate_rates(self, key: str, fault: str, fix: str) -> np.ndarray:
        """Likewise for a key, which is refused wherever it is negative or not finite."""
        values = self.tabulate(tree(self.problem, key))
        for k in self.slices_of(key):
            now = values[k] if values.ndim == 2 else values + np.zeros(self.slab.size)
            self.require(np.isfinite(now) & (now >= 0), key, fault + self.when(key, k), fix)
        return values

    def _is_live(self, node: Node) -> bool:
        return not names_in(node).isdisjoint(self._guesses)

    @property
    def live_names(self) -> set[str]:
        """Those of the guesses that the tables depend on."""
        return {name for live in self._live for name in live.names if name in self._guesses}

    def follow(self, given: Mapping[str, np.ndarray], changed: str | None = None) -> None:
        """Bring the tables up to date, or those that use one name, on a slab that has all the steps.

        An aggregate or a price is given by step. A density is a field, whose ghosts are filled at second order.
        """
        for node, names, values in self._live if self.slab.active else ():
            for side in range(-1, values.shape[1] - 1) if changed is None or changed in names else ():
                own = {name: self._spread(given[name], side)[-len(values) :] for name in names if name in given}
                place = self._tabulated if side < 0 else self._faces[side]
                self.slab.inner(values[:, side + 1])[...] = evaluate(node, place | self._now[0] | own)

    def sample(self, node: Node, given: Mapping[str, np.ndarray], lag: int, steps: int | None = None) -> np.ndarray:
        """A formula of such values in the slab's own cells, in all or the first steps; 0 outside the free ones."""
        own = {name: self._spread(given[name]) for name in names_in(node) if name in given}
        times = self._now[lag]["t"][:steps]
        values = np.broadcast_to(evaluate(node, self._tabulated | {"t": times} | own), (len(times), *self.slab.cells))
        if "rho" in own and np.isnan(values).any():  # such as rho*log(rho), where nobody is
            values = np.where(np.isnan(values) & (own["rho"] == 0), 0.0, values)
        return np.where(self.slab.inner(self.free), values, 0.0) if self.floor else values

    @cached_property
    def _now(self) -> list[dict[str, np.ndarray]]:
        grid = self.slab.grid
        return [{"t": self._spread(np.array([grid.time_of(k, lag) for k in range(grid.steps)]))} for lag in (0, 1)]

    def _spread(self, values: np.ndarray, side: int = -1) -> np.ndarray:
        """By step and cell. On an open face a density is the mean of the two cells'."""
        slab = self.slab
        if values.ndim == 1:
            return values[: len(slab.times)].reshape(-1, *[1] * slab.grid.dimension)
        return slab.own(values if side < 0 else on_face(slab, self.is_open, values, side))

    @cached_property
    def is_open(self) -> np.ndarray:
        """For each side of a cell, a slice that is 1 where a free cell lies beyond it."""
        return open_sides(self.slab, self.walls)

    @property
    def reach(self) -> np.ndarray:
        """As in `Walls`, with or without a floor plan."""
        return self.walls.reach if self.floor else self.is_open

    @cached_property
    def _faces(self) -> list[dict[str, Any]]:
        """What the names stand for on each side of the cells. A cell stands in for a face that is not open."""
        slab, grid, is_open = self.slab, self.slab.grid, self.is_open
        faces = [dict(self._tabulated) for _ in is_open]
        for name in sorted(set(self.problem.data) & set(self._tabulated)):
            values = np.zeros(slab.size)
            slab.inner(values)[...] = self._tabulated[name]
            moved = slab.inner(with_faces(slab, is_open, values).reshape(-1, slab.size))
            for face, there in zip(faces, moved[1:], strict=True):
                face[name] = there
        for j, face in enumerate(faces):
            name, low, length = grid.axes[j // 2], grid.lower[j // 2], grid.sides[j // 2]
            along = grid.spacing(j // 2).faces[1 - j % 2 :][slab.index[j // 2]]
            x = np.where(slab.inner(is_open[j]), along.reshape(-1, *[1] * (grid.dimension - j // 2 - 1)), face[name])
            face[name] = np.where(x < low, x + length, x)
        return faces

    def compile_on_faces(self, node: Node, of_control: bool = False, at_any_order: bool = False) -> Function:
        """It is collective. At second order its fixed parts are also tabulated on each side of the cells."""
        tabulate = partial(self.tabulate, on_faces=(at_any_order or self.slab.grid.order == 2) and bool(self._faces))
        with self.slab.comm.agree():
            self._functions.append(Function(node, tabulate, of_control=of_control))
        return self._functions[-1]

    def compile_for_law(self, node: Node) -> Function:
        """It is collective. At second order its maps are moved to each side of the cells by a limiter."""
        if self.slab.grid.order == 1 or self._is_live(node):
            return self.compile_on_faces(node)
        with self.slab.comm.agree():
            function = self.compile(node)
        function.replace_maps(partial(with_faces, self.slab, self.is_open))
        return function

    def compile(self, node: Node, lag: int = 0, shiftable: bool = False, at_end: bool = False) -> Function:
        """One that holds `at_end` takes the last step's aggregates, prices and densities."""
        tabulate = partial(self.tabulate, lag=lag, at_end=at_end)
        self._functions.append(Function(node, tabulate, shiftable))
        return self._functions[-1]

    def table_of(self, values: np.ndarray) -> np.ndarray:
        """The table of a function that is one given slice at all times."""
        self._functions.append(Function(Node("name", value="values"), lambda _: values))
        return self._functions[-1].table

    def evaluate(self, table: np.ndarray, k: int, rho: np.ndarray | float) -> np.ndarray:
        """A function and its derivative on local slice k, for a slice of densities or a single one."""
        out = np.zeros((2, self.slab.size))
        _evaluate_slice(self.slab.frame, table, k, rho + out[0], out)
        return out

    def names(self, key: str) -> set[str]:
        """The names that the formula under a key uses, if there is one."""
        return self._names.get(key, set())

    def slices_of(self, key: str) -> range:
        """The local slices that show all there is to see of a formula."""
        return range(1, 1 + (len(self.slab.times) if "t" in self.names(key) else self.slab.active))

    def cells(self, node: Node) -> Boxes:
        """This rank's cells, with the values that a formula of space needs."""
        grid = self.slab.grid
        return Boxes.of_cells(
            axes_of(grid), self._nodes, {name: self._values[name] for name in names_in(node) - set(grid.axes)}
        )

    def averages(self, node: Node) -> Averages:
        """Of a formula of t and space, over this rank's cells and steps. It is collective."""
        slab = self.slab
        return Averages(node, Region(slab.grid, self._nodes, slab.times, self._values, lambda x: slab.comm.max(x)[0]))

    def when(self, key: str, k: int, lag: int = 0) -> str:
        """For a message, the time of local slice k, if the formula depends on it."""
        return f" when t = {self.slab.grid.time_of(self.slab.times[k - 1], lag):.6g}" if "t" in self.names(key) else ""

    def require(self, holds: np.ndarray, key: str, fault: str, fix: str) -> None:
        """Refuse the problem, naming the place, unless a condition holds in all the free cells of a slice."""
        inside = self.slab.inner(holds | (self.free == 0))
        if not inside.all():
            raise InputError(f"{key}: {fault} at {self.place(np.argwhere(~inside)[0])}. {fix}")

    def place(self, index: np.ndarray) -> str:
        names = self.slab.grid.axes
        return ", ".join(f"{name} = {nodes[i]:.6g}" for name, nodes, i in zip(names, self._nodes, index, strict=True))


@kernel
def _evaluate_slice(frame: Frame, table: np.ndarray, k: int, rho: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(frame.rows)):
        span = span_of(frame, k, row)
        evaluate_row(table, span, at(rho, (span.start,)), Dual(at(out, (0, span.start)), at(out, (1, span.start))))
