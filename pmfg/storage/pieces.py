"""Cutting a rank's part of a dataset into transfers, and a checksum that does not depend on the cuts."""

import math
from collections.abc import Iterator

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.parallel.layout import Box
from pmfg.parallel.slab import Slab

# Far below the 2 GiB at which many MPI-IO builds fail, and small beside a rank's fields.
PIECE_BYTES = 2**22


def pieces(slab: Slab, components: tuple[int, ...], times: range) -> Iterator[Box]:
    """Boxes that cover this rank's part: several small slices, or some of a large one's planes across x."""
    xs, *others = slab.spans
    rows = max(1, PIECE_BYTES // (8 * math.prod((*components, *slab.cells[1:]))))
    slices = max(1, rows // max(len(xs), 1))
    for time in range(0, len(times), slices):
        for x in range(0, len(xs), rows):
            yield times[time : time + slices], xs[x : x + rows], *others


def checksum(block: np.ndarray, shape: tuple[int, ...], box: Box) -> int:
    """A piece's share of its dataset's checksum: the sum, modulo 2^64, of a hash of each value and its place."""
    spans = [*map(range, shape[: -len(box)]), *box[:-1], box[-1][:1]]
    firsts = np.ravel_multi_index(np.ix_(*spans), shape).ravel()
    return int(_hash(block.view(np.uint64).reshape(len(firsts), -1), firsts))


@kernel
def _hash(words: np.ndarray, firsts: np.ndarray) -> np.uint64:
    """SplitMix64's finaliser: a bijection, so any change in one value changes the sum."""
    total = np.uint64(0)
    for row in range(words.shape[0]):
        for i in range(words.shape[1]):
            h = words[row, i] + np.uint64(firsts[row] + i) * np.uint64(0x9E3779B97F4A7C15)
            h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += h ^ (h >> np.uint64(31))
    return total
