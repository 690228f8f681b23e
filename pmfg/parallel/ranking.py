"""Statistics of weighted values that lie on any ranks. Each function is collective, and gathers none of them."""

import math

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.post import Post

_HALVINGS = 64
_SAMPLES = 32  # from each rank, by which the values are dealt to the ranks


def quantile(comm: Communicator, lows: np.ndarray, highs: np.ndarray, masses: np.ndarray, share: float) -> float:
    """The least value that has a share of the mass at or below it. Each mass lies evenly from low to high."""
    top, minus_bottom = comm.max([highs.max(initial=-np.inf), -lows.min(initial=np.inf)])
    low, high, missing = -minus_bottom, top, share * comm.sum(masses.sum())[0]
    if not (0 < share < 1 and low < high):
        return float(high if share else low) if low <= high else math.nan
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = np.divide(middle - lows, highs - lows, out=1.0 * (lows <= middle), where=highs > lows).clip(0, 1)
        if comm.sum(masses @ below)[0] >= missing:
            high, is_open = middle, lows <= middle
        else:
            low, is_open = middle, highs > middle
            missing -= comm.sum(masses[~is_open].sum())[0]
        lows, highs, masses = lows[is_open], highs[is_open], masses[is_open]
    top = comm.max(highs.max(initial=-np.inf))[0]  # It is the answer itself, if a mass sits there.
    return float(top if low <= top < high else high)


def mean_difference(comm: Communicator, values: np.ndarray, masses: np.ndarray) -> float:
    """The sum of m_i m_j |v_i - v_j| over all pairs, by a sample sort."""
    samples = np.sort(np.concatenate(comm.collect(np.sort(values)[:: len(values) // _SAMPLES + 1])))
    splitters = samples[len(samples) * np.arange(1, comm.size) // comm.size] if len(samples) else samples
    post = Post(comm, np.searchsorted(splitters, values))
    values, masses = post.send(values), post.send(masses)
    order, totals = np.argsort(values), np.array(comm.collect(masses.sum()))
    below = totals[: comm.rank].sum() + np.cumsum(masses[order]) - masses[order] / 2
    return 2 * float(comm.sum((values * masses)[order] @ (2 * below - totals.sum()))[0])
