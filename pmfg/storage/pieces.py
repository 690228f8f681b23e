"""Cutting a rank's part of a dataset into transfers, and a checksum that does not depend on the cuts."""

import math
from collections.abc import Iterator

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.parallel.slab import Slab

# Far below the 2 GiB at which many MPI-IO builds fail, and small beside a rank's fields.
PIECE_BYTES = 2**22


def pieces(slab: Slab, components: tuple[int, ...], times: range) -> Iterator[tuple[range, range]]:
    """Boxes of (times, x indices) that cover this rank's part: several small slices, or a part of a large one."""
    rows = max(1, PIECE_BYTES // (8 * math.prod((*components, *slab.cells[1:]))))
    slices = max(1, rows // max(len(slab.xs), 1))
    for time in range(0, len(times), slices):
        for x in range(0, len(slab.xs), rows):
            yield times[time : time + slices], slab.xs[x : x + rows]


def checksum(block: np.ndarray, shape: tuple[int, ...], axis: int, box: tuple[range, range]) -> int:
    """A piece's share of its dataset's checksum: the sum, modulo 2^64, of a hash of each value and its place.

    `axis` is that of time.
    """
    words = block.view(np.uint64).reshape(-1, len(box[0]), math.prod(block.shape[axis + 1 :]))
    plane = math.prod(shape[axis + 1 :])
    first = box[0].start * plane + box[1].start * math.prod(shape[axis + 2 :])
    return int(_hash(words, first, plane, plane * shape[axis]))


@kernel
def _hash(words: np.ndarray, first: int, plane: int, component: int) -> np.uint64:
    """SplitMix64's finaliser: a bijection, so any change in one value changes the sum."""
    total = np.uint64(0)
    for c in range(words.shape[0]):
        for k in range(words.shape[1]):
            for i in range(words.shape[2]):
                h = words[c, k, i] + np.uint64(first + c * component + k * plane + i) * np.uint64(0x9E3779B97F4A7C15)
                h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                total += h ^ (h >> np.uint64(31))
    return total
