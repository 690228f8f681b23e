"""Multigrid's coarse levels for a grid with closed faces, as graphs.

Cells are merged block by block as on a plain grid, but only those that are joined within their block. So no level
opens a wall or shuts a door, and the last has one node for each room.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pmfg.linalg.multigrid import Plan, ranks_for
from pmfg.parallel.share import Share, share_out
from pmfg.problem.floor_plan import FREE, SOLID, neighbours
from pmfg.problem.grid import Grid

_OVERSHOOT = 1.25  # on a node's own resistance, since a correction falls short where nodes are of odd shapes
_THINNEST = 0.25  # A weak link inside a node need not lie on the way through it.


class _Graph(NamedTuple):
    """Nodes rise along x. Each link leads one way, and they rise with their sources."""

    columns: np.ndarray  # the x index at which each node's block begins
    volumes: np.ndarray  # in cells
    sources: np.ndarray
    targets: np.ndarray  # -1 for a link to a value that is held at 0
    sides: np.ndarray
    conductances: np.ndarray


class _Merge(NamedTuple):
    """How one graph comes from a finer one."""

    parents: np.ndarray  # of the finer nodes
    bundles: np.ndarray  # of the finer links; -1 for one within a node
    thinning: np.ndarray  # each link's conductance, over that of its finer ones together
    twins: np.ndarray  # each link's opposite, or -1


class Piece(NamedTuple):
    """A rank's part of one level, in its own numbers and in those of its part of the finer level."""

    nodes: Share
    links: Share
    volumes: np.ndarray
    offsets: np.ndarray  # where each own node's links begin
    ends: np.ndarray  # each own link's target and twin
    conductances: np.ndarray
    axes: np.ndarray  # of each own link
    thinning: np.ndarray
    parents: np.ndarray
    crossings: np.ndarray  # four rows: the finer links that leave their node, their sources, sides and bundles


def _graph_of(grid: Grid, kinds: np.ndarray) -> tuple[_Graph, np.ndarray]:
    """The free cells, and their indices."""
    free = kinds[(slice(1, -1),) * grid.dimension] == FREE
    numbers = np.pad(np.where(free, free.cumsum(dtype=np.int32).reshape(free.shape) - 1, -1), 1, "wrap")
    sides = range(2 * grid.dimension)
    beyond, targets = (np.stack([neighbours(each, j)[free] for j in sides], 1) for each in (kinds, numbers))
    is_linked = (beyond != SOLID) & np.repeat(np.array(grid.cells) > 1, 2)
    (sources, side), is_held, cells = np.nonzero(is_linked), beyond[is_linked] != FREE, np.array(np.nonzero(free))
    conductances = (1 + is_held) / np.array(grid.widths)[side // 2] ** 2
    targets = np.where(is_held, -1, targets[is_linked])
    return _Graph(cells[0], np.ones(free.sum()), sources, targets, side.astype(np.int8), conductances), cells


def _merge(graph: _Graph, blocks: np.ndarray, width: int, thins: bool) -> tuple[_Graph, _Merge]:
    """`blocks` numbers each node's block, which is `width` cells long in x."""
    from scipy import sparse

    size, sources, targets, axes = len(blocks), graph.sources, graph.targets, graph.sides // 2
    within = (targets >= 0) & (blocks[sources] == blocks[targets])
    joins = sparse.coo_array((np.ones(within.sum(), bool), (sources[within], targets[within])), shape=(size, size))
    count, parents = sparse.csgraph.connected_components(joins, directed=False)
    parents = np.append(parents, -1).astype(np.int64)

    def key(source: np.ndarray, target: np.ndarray, axis: np.ndarray) -> np.ndarray:
        return (source * (count + 1) + target + 1) * 3 + axis

    bundles = np.full(len(sources), -1)
    keys, bundles[~within] = np.unique(key(parents[sources], parents[targets], axes)[~within], return_inverse=True)
    source, target, axis = keys // 3 // (count + 1), keys // 3 % (count + 1) - 1, keys % 3
    # The way from one node's middle to the next is the faces between them, in series with half of each one's inside.
    # That about halves the conductance of a plain grid, and takes little from a door between two halls.
    faces = np.bincount(bundles[~within], graph.conductances[~within], len(keys))
    inside = np.bincount((3 * parents[sources] + axes)[within], graph.conductances[within], 3 * count + 3)
    resistance = np.divide(1, inside, out=np.zeros(len(inside)), where=inside > 0).reshape(-1, 3)
    series = thins * _OVERSHOOT * faces * (resistance[source, axis] + resistance[target, axis])
    thinning = np.maximum(1 / (1 + series), _THINNEST)
    twins = np.where(target < 0, -1, np.searchsorted(keys, key(target, source, axis)))
    columns = np.zeros(count, int)
    columns[parents[:-1]] = graph.columns // width * width
    volumes = np.bincount(parents[:-1], graph.volumes)
    return _Graph(columns, volumes, source, target, 2 * axis, faces * thinning), _Merge(
        parents[:-1], bundles, thinning, twins
    )


class Hierarchy:
    """All the levels, whole. `kinds` is as in a floor plan, whose exits are held at 0.

    Unless it `thins` the links, its corrections are never too large. They must not be where v is held at the end.
    """

    def __init__(self, grid: Grid, kinds: np.ndarray, plan: Plan, thins: bool) -> None:
        graph, blocks = _graph_of(grid, kinds)
        self._graphs, self._merges, counts, width = [graph], list[_Merge](), np.array(grid.cells), 1
        for ratios in np.array(plan or [grid.cells]):
            blocks, counts, width = blocks // ratios[:, None], -(-counts // ratios), width * ratios[0]
            graph, merge = _merge(graph, np.ravel_multi_index(tuple(blocks), tuple(counts)), width, thins)
            blocks = blocks[:, np.unique(merge.parents, return_index=True)[1]]
            self._graphs.append(graph)
            self._merges.append(merge)

    def cut(self, boxes: list[range], steps: int, ranks: int) -> list[list[Piece]]:
        """For each rank, its piece of each coarse level. `boxes` are the x indices that the active ones hold."""
        holders = np.repeat(np.arange(len(boxes)), [len(xs) for xs in boxes])
        starts = []
        for level, graph in enumerate(self._graphs):
            count = ranks_for(len(graph.volumes) * steps, len(boxes)) if level else len(boxes)
            nodes = np.searchsorted(holders[graph.columns] * count // len(boxes), np.arange(ranks + 1))
            starts.append((nodes, np.searchsorted(graph.sources, nodes)))
        levels = zip(itertools.pairwise(self._graphs), self._merges, itertools.pairwise(starts), strict=True)
        return [list(pieces) for pieces in zip(*[_cut(*level) for level in levels], strict=True)]


def _cut(graphs: tuple[_Graph, _Graph], merge: _Merge, starts: tuple[tuple[np.ndarray, ...], ...]) -> list[Piece]:
    finer, graph = graphs
    (fine_nodes, fine_links), (own_nodes, own_links) = (
        [[slice(*pair) for pair in itertools.pairwise(each)] for each in level] for level in starts
    )
    ranks = range(len(own_nodes))
    nodes = share_out(
        starts[1][0], [np.append(merge.parents[fine_nodes[r]], graph.targets[own_links[r]]) for r in ranks]
    )
    links = share_out(starts[1][1], [np.append(merge.bundles[fine_links[r]], merge.twins[own_links[r]]) for r in ranks])
    pieces = []
    for rank, own, fine in zip(ranks, own_links, fine_links, strict=True):
        crossing = np.flatnonzero(merge.bundles[fine] >= 0)
        sources, bundles = finer.sources[fine][crossing] - fine_nodes[rank].start, merge.bundles[fine][crossing]
        pieces.append(
            Piece(
                nodes[rank],
                links[rank],
                graph.volumes[own_nodes[rank]],
                np.searchsorted(graph.sources[own], np.arange(own_nodes[rank].start, own_nodes[rank].stop + 1)),
                np.column_stack([nodes[rank].local(graph.targets[own]), links[rank].local(merge.twins[own])]),
                graph.conductances[own],
                graph.sides[own] // 2,
                merge.thinning[own],
                nodes[rank].local(merge.parents[fine_nodes[rank]]),
                np.array([crossing, sources, finer.sides[fine][crossing], links[rank].local(bundles)]),
            )
        )
    return pieces
