"""Warnings of peaks, wells and barriers that are thinner than a cell, in formulas that are sampled at the nodes.

Bounds on the formula say where to look, but a warning always rests on a value at an actual point.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.parallel.maps import on_cells
from pmfg.problem.data import cell_averages, cell_extremes
from pmfg.problem.formula import ZERO, Node, evaluate, names_in, reciprocal, substitute
from pmfg.problem.keys import tree
from pmfg.problem.model import map_of
from pmfg.sampling.boxes import Axis, Boxes, axes_of
from pmfg.sampling.formulas import Formulas

_FEWEST_CELLS = 8  # An axis with fewer is not meant to resolve anything.
_TIMES = 8  # at which a formula of t is examined
_REACH = 32  # cells around 0 in which a formula of a displacement is examined
_MOST_BOXES = 8192
_MOST_HALVINGS = 30
_OFF_CENTRE = (0.236, 0.382, 0.146, 0.090)  # Round numbers would land on the very point at which a formula is singular.
_BESIDE = (0.25, 0.21, 0.17, 0.13)  # about an eighth of a cell from a node, along no simple diagonal


class Threshold(NamedTuple):
    """The least height that matters: so much, plus a share of the values nearby."""

    absolute: float
    share: float = 0.5
    is_integrated: bool = False  # Then only what the averaging of a map hides is looked for.


class _Patch(NamedTuple):
    """Cells to examine. The nodes, and the maps' (average, least, greatest), have a neighbour at either end."""

    axes: Sequence[Axis]
    nodes: Sequence[np.ndarray]
    numbers: Mapping[str, float]
    maps: Mapping[str, np.ndarray]


def too_thin(key: str, place: str) -> str:
    what, fix = ("time step", "grid.steps") if place.startswith("t =") else ("cell", "grid.cells")
    return (
        f"{key}: it has a peak or barrier thinner than a {what} near {place}, which the grid misses or widens. "
        f"Make it wider, or raise {fix}."
    )


def warn_of_thin_features(
    formulas: Formulas, key: str, forms: Sequence[Node], threshold: Threshold, rho: float = 0.0
) -> list[str]:
    """This rank's warning, if any of the forms of a key's formula has such a feature. It is collective."""
    return _warn(formulas, key, forms, _own_cells(formulas, formulas.names(key), rho), threshold)


def warn_of_thin_factors(formulas: Formulas, key: str) -> list[str]:
    """For a positive formula, whose narrow dips matter as much as its peaks."""
    node = tree(formulas.problem, key)
    return warn_of_thin_features(formulas, key, [node, reciprocal(node)], Threshold(0.0))


def warn_of_thin_core(formulas: Formulas, key: str, threshold: Threshold) -> list[str]:
    """For a formula of a displacement."""
    grid = formulas.slab.grid
    reach = [min(count if wall else count // 2, _REACH) + 1 for count, wall in zip(grid.cells, grid.walls, strict=True)]
    nodes = [h * np.arange(-count, count + 1) for h, count in zip(grid.widths, reach, strict=True)]
    patch = _Patch([axis._replace(period=None) for axis in axes_of(grid)], nodes, formulas.problem.parameters, {})
    return _warn(formulas, key, [tree(formulas.problem, key)], patch, threshold)


def _warn(formulas: Formulas, key: str, forms: Sequence[Node], patch: _Patch, threshold: Threshold) -> list[str]:
    with formulas.slab.comm.agree(), np.errstate(all="ignore"):
        place = next((place for form in forms for place in _places(formulas, form, patch, threshold)), None)
    return [too_thin(key, place)] if place else []


def _own_cells(formulas: Formulas, names: set[str], rho: float) -> _Patch:
    problem, slab, grid = formulas.problem, formulas.slab, formulas.slab.grid
    indices = [grid.around(axis, span, 1) for axis, span in enumerate(slab.spans)]

    def three(*arguments: Any) -> list[np.ndarray]:
        return [cell_averages(*arguments), *cell_extremes(*arguments)]

    maps = {name: on_cells(slab, map_of(problem, name), three, halo=1) for name in sorted(names & set(problem.data))}
    nodes = [grid.nodes(axis)[index] for axis, index in enumerate(indices)]
    return _Patch(axes_of(grid), nodes, formulas.numbers | {"rho": rho}, maps)


def _places(formulas: Formulas, node: Node, patch: _Patch, threshold: Threshold) -> Iterator[str]:
    grid, slab, names = formulas.slab.grid, formulas.slab, names_in(node)
    searched = [name in names and count >= _FEWEST_CELLS for name, count in zip(grid.axes, grid.cells, strict=True)]
    steps = set(np.linspace(0, grid.steps - 1, _TIMES).round().astype(int).tolist()) if "t" in names else {0}
    for step in sorted(steps.intersection(slab.times)) if any(searched) or patch.maps else ():
        now = patch._replace(numbers={**patch.numbers, "t": grid.times[step]})
        yield from _search(node, now, [wanted and not threshold.is_integrated for wanted in searched], threshold)
    if slab.is_first and grid.steps >= _FEWEST_CELLS and not threshold.is_integrated:
        times = _Patch(
            [Axis("t", grid.dt)], [grid.times[np.clip(np.arange(-1, grid.steps + 2), 0, grid.steps)]], patch.numbers, {}
        )
        for part in _parts_of_time(node, set(formulas.numbers)):
            size = np.nanmax(np.abs(evaluate(part, {**patch.numbers, "t": grid.times})), initial=0.0)
            yield from _search(_within(part, grid.horizon), times, [True], Threshold(0.1 * size, 0.0))


def _within(node: Node, horizon: float) -> Node:
    """The formula with t held between 0 and the horizon, beyond which the first and last boxes reach."""
    held = Node("min", (Node("max", (Node("name", value="t"), ZERO)), Node("number", value=horizon)))
    return substitute(node, "t", held)


def _parts_of_time(node: Node, parameters: set[str]) -> list[Node]:
    """The largest parts of a formula that depend on t alone."""
    if names_in(node) - parameters == {"t"}:
        return [node]
    return [part for argument in node.arguments for part in _parts_of_time(argument, parameters)]


def _search(node: Node, patch: _Patch, searched: list[bool], threshold: Threshold) -> Iterator[str]:
    inside: Any = (slice(1, -1),) * len(patch.axes)
    averages = {name: values[0] for name, values in patch.maps.items()}
    padded = Boxes.of_cells(patch.axes, patch.nodes, {**patch.numbers, **averages})
    sampled = low = high = padded.evaluate(node, [0.0] * len(patch.axes))
    for axis in range(len(patch.axes)):
        views = [(*[slice(None)] * axis, slice(start, start - 2 or None)) for start in range(3)]
        low, high = np.minimum.reduce([low[view] for view in views]), np.maximum.reduce([high[view] for view in views])
    least = threshold.absolute + threshold.share * np.minimum(np.abs(low), np.abs(high))
    values = {**patch.numbers, **{name: values[inside] for name, values in averages.items()}}
    axes = [axis if wanted else axis._replace(width=0.0) for axis, wanted in zip(patch.axes, searched, strict=True)]
    cells = Boxes.of_cells(axes, [nodes[1:-1] for nodes in patch.nodes], values)
    # What lies between the nodes may exceed the neighbours' values by about as much as they differ, and no more.
    band = _Band(low.ravel(), high.ravel(), (high - low + least).ravel())
    for name, three in patch.maps.items():
        yield from _lost_in_averaging(node, cells, band, name, three[(slice(None), *inside)])
    if any(searched):
        yield from _between_nodes(node, cells, band)
        for edge in (low, high):
            extreme = np.flatnonzero((sampled[inside] == edge) & (high - low > least))
            yield from _on_nodes(node, cells.take(extreme), edge.ravel()[extreme], (low + high).ravel()[extreme] / 2)


class _Band(NamedTuple):
    """For each cell, the range of the values at its own and the neighbouring nodes, and the excess that counts."""

    low: np.ndarray
    high: np.ndarray
    margin: np.ndarray

    def excess(self, cell: np.ndarray, low: Any, high: Any) -> np.ndarray:
        """How far values lie outside it, in margins."""
        return np.nan_to_num(np.maximum(high - self.high[cell], self.low[cell] - low) / self.margin[cell]).ravel()


def _between_nodes(node: Node, boxes: Boxes, band: _Band) -> Iterator[str]:
    """Halve the boxes in which something may hide. A thinner feature must be that much higher to count."""
    along = sum(1 << index for index, axis in enumerate(boxes.axes) if axis.width)
    for halvings in range(1, _MOST_HALVINGS):
        possible = band.excess(boxes.cell, *boxes.enclose(node)[:2])
        index = np.flatnonzero(possible > 2.0**halvings)
        if not len(index):
            return
        index = index[np.argsort(-possible[index], kind="stable")[:_MOST_BOXES]]
        boxes = boxes.take(index).halved(np.full(len(index), along))
        values = boxes.evaluate(node, offsets := _OFF_CENTRE[: len(boxes.axes)])
        if (found := band.excess(boxes.cell, values, values)).max() > 2.0**halvings:
            yield _place(boxes, int(found.argmax()), offsets)
            return


def _on_nodes(node: Node, extremes: Boxes, values: np.ndarray, halfway: np.ndarray) -> Iterator[str]:
    """A node may sit on a spike, which then fills its whole cell."""
    is_spike = np.ones(len(values), bool)
    for offsets in itertools.product(*[(-offset, offset) for offset in _BESIDE[: len(extremes.axes)]]):
        is_spike &= (extremes.evaluate(node, offsets) - halfway) * (values - halfway) < 0
    if is_spike.any():
        yield _place(extremes, int(is_spike.argmax()), [0.0] * len(extremes.axes))


def _lost_in_averaging(node: Node, cells: Boxes, band: _Band, name: str, three: np.ndarray) -> Iterator[str]:
    """A map is averaged before a formula sees it, so in 1000*(plan < 0.5) a thin line of the plan is lost."""
    centre = [0.0] * len(cells.axes)
    ends = [cells._replace(values={**cells.values, name: end}).evaluate(node, centre) for end in three[1:]]
    mixed = ends[0] + (three[0] - three[1]) / (three[2] - three[1]) * (ends[1] - ends[0])
    if (found := band.excess(cells.cell, mixed, mixed)).max() > 1:
        yield _place(cells, int(found.argmax()), centre)


def _place(boxes: Boxes, index: int, offsets: Sequence[float]) -> str:
    return ", ".join(
        f"{name} = {point[0]:.4g}" for name, point in boxes.take(np.array([index])).points(offsets).items()
    )
