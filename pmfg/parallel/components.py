"""Connected components of a graph on the cells, found by all the ranks together.

A rank's nodes are the places in some slices, ghosts included. A component is named by the least number of a node in it.
"""

import math

import numpy as np

from pmfg.parallel.slab import Slab


def node_numbers(slab: Slab, slices: int = 1) -> np.ndarray:
    """Each place's index in an array of so many whole slices. Ghosts wrap round."""
    cells = slab.grid.cells
    indices = np.ix_(*[np.arange(span.start - 1, span.stop + 1) for span in slab.spans])
    return np.ravel_multi_index(indices, cells, "wrap").ravel() + math.prod(cells) * np.arange(slices)[:, None]


def local_components(size: int, links: np.ndarray) -> tuple[int, np.ndarray]:
    """Their count, and each node's. `links` has a row of sources and one of targets."""
    from scipy.sparse import coo_array, csgraph

    if not size:
        return 0, np.zeros(0, np.int64)
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels.astype(np.int64)


def least_in_each(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By label."""
    least = np.full(labels.max(initial=0) + 1, np.iinfo(np.int64).max)
    np.minimum.at(least, labels.ravel(), values.ravel())
    return least


def joined(slab: Slab, labels: np.ndarray, is_node: np.ndarray) -> np.ndarray:
    """Each place's component, or -1, from the labels of those that the rank sees by itself. It is collective.

    A ghost and the cell that it stands for are one node. Only the pairs of names that this equates are gathered.
    """
    least = least_in_each(labels, node_numbers(slab, len(labels)))
    own = np.where(is_node, least[labels], -1)
    theirs = slab.filled(own)
    differs = is_node & (own != theirs)
    pairs = np.hstack(slab.comm.collect(np.unique([own[differs], theirs[differs]], axis=1)))
    if not pairs.size:
        return own
    names, links = np.unique(pairs, return_inverse=True)
    parts = local_components(len(names), links.reshape(2, -1))[1]
    found = np.searchsorted(names, least).clip(max=len(names) - 1)
    least = np.where(names[found] == least, least_in_each(parts, names)[parts[found]], least)
    return np.where(is_node, least[labels], -1)
