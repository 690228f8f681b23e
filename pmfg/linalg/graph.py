"""Multigrid's coarse levels for a grid with closed faces, as graphs.

Cells are merged block by block as on a plain grid, but only those that are joined within their block. So no level
opens a wall or shuts a door, and the last has one node for each room. Each rank makes the nodes of the blocks that it
holds on that level.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.linalg.multigrid import coarse_layout
from pmfg.linalg.plan import Merging, Plan, merged_grid, owners_of
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.components import local_components
from pmfg.parallel.layout import Layout
from pmfg.parallel.post import Post
from pmfg.parallel.share import Share, owners, share_of
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import FREE, SOLID
from pmfg.problem.grid import Grid

_OVERSHOOT = 1.25  # on a node's own resistance, since a correction falls short where nodes are of odd shapes
_THINNEST = 0.25  # A weak link inside a node need not lie on the way through it.


class _Graph(NamedTuple):
    """A rank's nodes, and the links that leave them. Each link leads one way, and they rise with their sources."""

    nodes: Share
    blocks: np.ndarray  # the index of each node's, by axis
    volumes: np.ndarray  # in mean cells
    sources: np.ndarray  # among the own nodes
    targets: np.ndarray  # among all; -1 for a link to a value that is held at 0
    sides: np.ndarray
    conductances: np.ndarray


class Piece(NamedTuple):
    """A rank's part of one level, in its own numbers and in those of its part of the finer level."""

    nodes: Share
    neighbours: Share  # of the nodes, without those that only the finer level needs
    links: Share
    blocks: np.ndarray
    volumes: np.ndarray
    offsets: np.ndarray  # where each own node's links begin
    ends: np.ndarray  # each own link's target and twin
    conductances: np.ndarray
    axes: np.ndarray  # of each own link
    thinning: np.ndarray
    parents: np.ndarray
    crossings: np.ndarray  # four rows: the finer links that leave their node, their sources, sides and bundles
    is_halved: bool = True  # Some axis was merged whole, and not just where its cells are thin.


def graph_layout(finer: Layout, blocks: Grid, merging: Merging, finer_nodes: int, steps: int) -> Layout:
    """In a maze a block has many nodes."""
    least_nodes = finer_nodes >> sum(map(bool, merging))
    return coarse_layout(finer, blocks, max(math.prod(blocks.cells), least_nodes) * steps)


def coarse_graphs(slab: Slab, kinds: np.ndarray, plan: Plan, steps: int, thins: bool) -> list[Piece]:
    """This rank's piece of each level. It is collective. `kinds` is a slice of a floor plan, whose exits are held at 0.

    Unless it `thins` the links, its corrections are never too large. They must not be where v is held at the end.
    """
    comm, grid, layout, pieces = slab.comm, slab.grid, slab.layout, []
    graph = _graph_of(slab, kinds)
    for merging in plan or [((),) * grid.dimension]:
        blocks = np.array(list(map(np.take, map(owners_of, grid.cells, merging), graph.blocks)))
        is_halved = any(pairs == (range(count),) for pairs, count in zip(merging, grid.cells, strict=True))
        grid = merged_grid(grid, merging)
        layout = graph_layout(layout, grid, merging, int(comm.sum(len(graph.volumes))[0]), steps)
        graph, piece = _merge(
            comm, graph._replace(blocks=blocks), grid.cells, layout.holders(grid.cells, blocks), thins
        )
        pieces.append(piece._replace(is_halved=is_halved))
    return pieces


def _graph_of(slab: Slab, kinds: np.ndarray) -> _Graph:
    """Of the free cells."""
    comm, grid, cells = slab.comm, slab.grid, np.array(np.nonzero(slab.inner(kinds) == FREE))
    places = np.ravel_multi_index(tuple(cells + 1), slab.padded)
    starts, numbers = comm.starts(len(places)), np.full(slab.size, -1)
    numbers[places] = starts[comm.rank] + np.arange(len(places))
    beside = places[:, None] + slab.offsets
    sources, sides = np.nonzero((kinds[beside] != SOLID) & np.repeat(np.array(grid.cells) > 1, 2))
    targets = slab.filled(numbers)[beside[sources, sides]]
    conductances = (1 + (targets < 0)) / np.array(grid.widths)[sides // 2] ** 2
    by_side = np.array([(slab.areas(j // 2) * slab.over_gaps(j))[places] for j in range(beside.shape[1])])
    conductances *= by_side[sides, sources]
    nodes, blocks = share_of(comm, starts, targets), cells + slab.corner[:, None]
    return _Graph(nodes, blocks, slab.volumes[places], sources, targets, sides.astype(np.int8), conductances)


def _merge(
    comm: Communicator, fine: _Graph, counts: tuple[int, ...], holders: np.ndarray, thins: bool
) -> tuple[_Graph, Piece]:
    """Merge the nodes that are joined within a block, of which there are `counts`. `holders` has each node's rank."""
    sources, targets, axes, d = fine.sources, fine.nodes.local(fine.targets), fine.sides // 2, len(counts)
    blocks = fine.nodes.extended(comm, np.ravel_multi_index(tuple(fine.blocks), counts), -1)
    within = blocks[sources] == blocks[targets]

    # A block's nodes, and the links among them, go to the rank that holds it.
    nodes, links = Post(comm, holders), Post(comm, holders[sources[within]])
    numbers = nodes.send(np.arange(fine.nodes.own.start, fine.nodes.own.stop))
    ends = np.searchsorted(
        numbers, [links.send(each[within]) for each in (fine.nodes.own.start + sources, fine.targets)]
    )
    count, labels = local_components(len(numbers), ends)
    starts, merged_blocks = comm.starts(count), np.zeros(count, np.int64)
    first, parents = starts[comm.rank], nodes.reply(starts[comm.rank] + labels)
    merged_blocks[labels] = nodes.send(blocks[: len(holders)])
    volumes = np.bincount(labels, nodes.send(fine.volumes), count).astype(float)
    inside = np.bincount(
        d * labels[ends[0]] + links.send(axes[within]), links.send(fine.conductances[within]), d * count
    )

    def key(source: np.ndarray, target: np.ndarray, axis: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index((source, target + 1, axis), (starts[-1], starts[-1] + 1, d))

    # The other links make bundles, one for each pair of merged nodes and axis.
    crossing = np.flatnonzero(~within)
    links, beyond = Post(comm, holders[sources[crossing]]), fine.nodes.extended(comm, parents, -1)[targets[crossing]]
    keys, bundles = np.unique(links.send(key(parents[sources[crossing]], beyond, axes[crossing])), return_inverse=True)
    faces, link_starts = (
        np.bincount(bundles, links.send(fine.conductances[crossing]), len(keys)),
        comm.starts(len(keys)),
    )
    bundles = links.reply(link_starts[comm.rank] + bundles)
    source, target, axis = keys // d // (starts[-1] + 1), keys // d % (starts[-1] + 1) - 1, keys % d
    twins, is_open = np.full(len(keys), -1), target >= 0
    opposites = Post(comm, owners(starts, target[is_open]))
    asked = opposites.send(key(target[is_open], source[is_open], axis[is_open]))
    twins[is_open] = opposites.reply(link_starts[comm.rank] + np.searchsorted(keys, asked))
    node_share = share_of(comm, starts, np.append(parents, target))
    link_share = share_of(comm, link_starts, np.append(bundles, twins))

    # The way from one node's middle to the next is the faces between them, in series with half of each one's inside.
    # That about halves the conductance of a plain grid, and takes little from a door between two halls.
    resistance = np.divide(1, inside, out=np.zeros(len(inside)), where=inside > 0).reshape(-1, d)
    resistance, source, near = node_share.extended(comm, resistance, 0), source - first, node_share.local(target)
    series = thins * _OVERSHOOT * faces * (resistance[source, axis] + resistance[near, axis])
    thinning = np.maximum(1 / (1 + series), _THINNEST)
    indices = np.array(np.unravel_index(merged_blocks, counts))
    return _Graph(node_share, indices, volumes, source, target, 2 * axis, faces * thinning), Piece(
        node_share,
        share_of(comm, starts, target, node_share),
        link_share,
        indices,
        volumes,
        np.searchsorted(source, np.arange(count + 1)),
        np.column_stack([near, link_share.local(twins)]),
        faces * thinning,
        axis,
        thinning,
        node_share.local(parents),
        np.array([crossing, sources[crossing], fine.sides[crossing], link_share.local(bundles)]),
    )
