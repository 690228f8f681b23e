"""The closed classes of a Markov chain on the cells, found by all the ranks together.

Let m(v) be the least number of a state that v can reach. A state r is the least of a closed class if m(v) = r for
all the v that it reaches, and those make up the class.
"""

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.parallel.components import node_numbers
from pmfg.parallel.slab import Slab


def closed_classes(slab: Slab, links: np.ndarray, leaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each state is in one, and whether it is the least of one. It is collective.

    States are the places in some slices, and `leaks` says from which the chain can end. `links` has a row of sources
    and one of targets, with all those that leave or enter this rank's own cells.
    """
    numbers = node_numbers(slab, len(leaks))
    forward, backward = (_by_source(each, numbers.size) for each in (links, links[::-1]))
    least = _least_upstream(slab, backward, np.where(leaks, -1, numbers))
    is_root = (least == numbers) & (-_least_upstream(slab, backward, -least) == numbers)
    return _least_upstream(slab, forward, np.where(is_root, 0, 1)) == 0, is_root


def _by_source(links: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each state's links begin, and their targets."""
    order = np.argsort(links[0], kind="stable")
    return np.searchsorted(links[0, order], np.arange(states + 1)), links[1, order]


def _least_upstream(slab: Slab, links: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
    """For each state, the least value among those that lead to it. Each round goes across one more block."""
    values, lowered = slab.filled(values), np.arange(values.size)
    flat, stack = values.reshape(-1), np.empty(values.size, np.int64)
    while slab.comm.max(len(lowered))[0]:
        _lower(*links, lowered[np.argsort(flat[lowered])], flat, stack)
        theirs = slab.filled(values).ravel()
        lowered = np.flatnonzero(theirs < flat)
        flat[lowered] = theirs[lowered]
    return values


@kernel
def _lower(offsets: np.ndarray, targets: np.ndarray, roots: np.ndarray, values: np.ndarray, stack: np.ndarray) -> None:
    """Pass each root's value on to all that it reaches. Their values rise, so no state is lowered twice."""
    for root in roots:
        stack[0], height = root, 1
        while height:
            height -= 1
            state = stack[height]
            for link in range(offsets[state], offsets[state + 1]):
                if values[targets[link]] > values[root]:
                    values[targets[link]], stack[height] = values[root], targets[link]
                    height += 1
