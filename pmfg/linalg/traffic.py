"""What each rank does and sends in a multigrid cycle that smooths on the way up, worked out without running it."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from pmfg.linalg.graph import Piece, graph_layout
from pmfg.linalg.multigrid import Design, coarse_layout
from pmfg.linalg.plan import Plan, merged_grid, owners_of, parents_of
from pmfg.linalg.smoother import overlaps
from pmfg.linalg.walled import more_smoothing
from pmfg.parallel.layout import Layout, share
from pmfg.problem.grid import Grid

_TRANSFERS = 2  # A level's restriction and prolongation take about as long as so many smoothing steps.


class Load(NamedTuple):
    """One level's, by rank."""

    work: np.ndarray  # cells times smoothing steps
    messages: np.ndarray
    bytes: np.ndarray
    overlapped: np.ndarray  # those of the bytes that travel during work


def _by_rank(values: list[np.ndarray], ranks: int) -> np.ndarray:
    """The product of a factor for each axis, by the place along it."""
    product = reduce(np.kron, values)
    return np.pad(product, [(0, ranks - length) for length in product.shape])


def _on_grid(grid: Grid, layout: Layout, ranks: int, design: Design, more_exchanges: int) -> Load:
    """Smoothing. It has an exchange before each step and one after all, and the level may have more."""
    steps, parts = len(design.smoothing.dampings), layout[1 : 1 + grid.dimension]
    lengths = [np.array([len(share(n, p, i)) for i in range(p)]) for n, p in zip(grid.cells, parts, strict=True)]
    swept = _by_rank([lengths[0], *[each + 2 for each in lengths[1:]]], ranks)
    faces = np.zeros((2, grid.dimension, ranks))  # their number and their cells
    for axis, (count, wall) in enumerate(zip(parts, grid.walls, strict=True)):
        sides = (2 - wall * np.isin(range(count), (0, count - 1))) * (count > 1)
        for out, others in zip(faces, ([each**0 for each in lengths], lengths), strict=True):
            out[axis] = _by_rank([*others[:axis], sides, *others[axis + 1 :]], ranks)
    size, is_halved = faces[1].sum(axis=0) * 2 * grid.steps * _size(design), overlaps(grid, layout)
    messages = (steps + 1 + more_exchanges) * faces[0].sum(axis=0) + is_halved * (steps + 1) * faces[0, 1:].sum(axis=0)
    work = (steps + _TRANSFERS) * swept * grid.steps
    return Load(work, messages, (steps + 1 + more_exchanges) * size, is_halved * (steps - 1) * size)


def _size(design: Design) -> int:
    return np.dtype(design.dtype).itemsize


def on_boxes(grid: Grid, layout: Layout, design: Design, plan: Plan) -> Iterator[Load]:
    ranks = layout.ranks
    for merging in plan:
        coarse = merged_grid(grid, merging)
        next_layout, shared = coarse_layout(layout, coarse, coarse.size), []
        for axis, owners in enumerate(map(owners_of, grid.cells, merging)):
            fine, held = (
                [share(each.cells[axis], its[axis + 1], i) for i in range(its[axis + 1])]
                for each, its in ((grid, layout), (coarse, next_layout))
            )
            wanted = [parents_of(span, owners) for span in fine]
            shared.append(np.array([[len(range(max(a[0], b[0]), min(a.stop, b.stop))) for b in held] for a in wanted]))
        # The merged cells that one rank's own make up, and another holds. u and v go down, and come up with slopes.
        common = _by_rank(shared, ranks)
        np.fill_diagonal(common, 0)
        values = 2 * common.sum(axis=1) + (2 + 2 * grid.dimension) * common.sum(axis=0)
        work, messages, size, overlapped = _on_grid(grid, layout, ranks, design, 0)
        messages += (common > 0).sum(axis=1) + (common > 0).sum(axis=0)
        yield Load(work, messages, size + values * grid.steps * _size(design), overlapped)
        grid, layout = coarse, next_layout


def on_graphs(
    grid: Grid, layout: Layout, design: Design, plan: Plan, whole: tuple[np.ndarray, list[Piece]]
) -> Iterator[Load]:
    """`whole` has the free cells' indices by axis, and the levels as one rank alone would hold them."""
    ranks, (cells, pieces), smoothing = layout.ranks, whole, design.smoothing
    yield _on_grid(grid, layout, ranks, design, 1)
    finer = layout.holders(grid.cells, cells)
    for merging, piece in zip(plan or [((),) * grid.dimension], pieces, strict=True):
        grid = merged_grid(grid, merging)
        layout = graph_layout(layout, grid, merging, len(finer), grid.steps)
        holders, steps = layout.holders(grid.cells, piece.blocks), len(smoothing.dampings)
        sources, targets = np.repeat(holders, np.diff(piece.offsets)), piece.ends[:, 0]
        beside = _borrowed(sources, targets, holders, ranks)
        borrowed = _borrowed(np.append(sources, finer), np.append(targets, piece.parents), holders, ranks)
        sent = [
            (steps + 1) * each(beside).sum(axis=0) + each(borrowed).sum(axis=0) + each(borrowed).sum(axis=1)
            for each in (np.sign, np.abs)
        ]
        work = np.bincount(holders, minlength=ranks) * grid.steps * (steps + _TRANSFERS)
        yield Load(work, sent[0], sent[1] * 2 * (grid.steps + 2) * _size(design), 0 * work)
        finer, smoothing = holders, more_smoothing(smoothing, piece)


def _borrowed(readers: np.ndarray, nodes: np.ndarray, holders: np.ndarray, ranks: int) -> np.ndarray:
    """How many nodes each rank reads of each other's. Those beyond the last stand for a value that is held."""
    is_foreign = (nodes < len(holders)) & (np.append(holders, 0)[nodes] != readers)
    readers, nodes = np.unique([readers[is_foreign], nodes[is_foreign]], axis=1)
    return np.bincount(readers * ranks + holders[nodes], minlength=ranks**2).reshape(ranks, ranks)
