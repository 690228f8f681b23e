"""The cost of a message, measured on the ranks that are running:

seconds = latency + bytes / bandwidth
"""

import math
import time
from typing import NamedTuple

import numpy as np

from pmfg.parallel.communicator import Communicator

_SIZES = 8 ** np.arange(1, 7) * 4  # bytes, up to a MiB
_ROUNDS = 15


class Network(NamedTuple):
    latency: float  # seconds
    bandwidth: float  # bytes a second, for each rank

    def seconds(self, messages: np.ndarray | float, size: np.ndarray | float) -> np.ndarray:
        return np.asarray(messages * self.latency + size / self.bandwidth)

    def reduction(self, ranks: int, size: float = 0.0) -> float:
        """A scatter of partial sums and a gathering of them, each by recursive halving."""
        return float(self.seconds(2 * math.log2(ranks), 2 * size * (1 - 1 / ranks)))

    def __str__(self) -> str:
        return f"{1e6 * self.latency:.3g} µs a message, and {self.bandwidth / 1e9:.3g} GB/s for each rank"


def fit_network(comm: Communicator) -> Network:
    """All the ranks send at once, each to one far away, and copy in and out as for a halo. There must be several."""
    after, before = ((comm.rank + sign * (comm.size // 2)) % comm.size for sign in (1, -1))
    seconds = np.zeros((len(_SIZES), _ROUNDS))
    for size, out in zip(_SIZES, seconds, strict=True):
        values = np.ones(size, np.uint8)
        for index in range(_ROUNDS):
            started, parcel = time.perf_counter(), np.empty_like(values)
            comm.exchange([(after, 0, values.copy())], [(before, 0, parcel)])
            values[:] = parcel
            out[index] = time.perf_counter() - started
    return fitted(_SIZES, comm.max(np.median(seconds, axis=1)))


def fitted(sizes: np.ndarray, seconds: np.ndarray) -> Network:
    """By least squares in the relative errors."""
    from scipy.optimize import nnls

    latency, of_largest = nnls(np.column_stack([sizes**0, sizes / sizes.max()]) / seconds[:, None], sizes**0)[0]
    return Network(float(latency), float(sizes.max() / max(of_largest, 1e-9)))
