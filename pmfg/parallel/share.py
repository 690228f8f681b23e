"""Numbered items, of which each rank owns a run and borrows some others."""

from typing import NamedTuple

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.post import Post

_TAG = 5


class Share(NamedTuple):
    """One rank's. Its arrays have the items on their last axis but one: its own, the borrowed, and one that stays 0."""

    own: range
    borrowed: np.ndarray  # rising
    lends: list[tuple[int, np.ndarray]]  # to each rank, which of its own
    borrows: list[tuple[int, np.ndarray]]  # from each rank, which of its array

    @property
    def size(self) -> int:
        return len(self.own) + len(self.borrowed) + 1

    def local(self, items: np.ndarray) -> np.ndarray:
        """Where items are in this rank's arrays. Item -1 is the one that stays 0."""
        is_own = (self.own.start <= items) & (items < self.own.stop)
        places = np.where(is_own, items - self.own.start, len(self.own) + np.searchsorted(self.borrowed, items))
        return np.where(items < 0, self.size - 1, places).astype(np.int64)

    def fill(self, comm: Communicator, array: np.ndarray) -> None:
        """Copy the borrowed items from their owners."""
        parcels = [(rank, _TAG, array.take(places, -2)) for rank, places in self.borrows]
        comm.exchange([(rank, _TAG, array.take(places, -2)) for rank, places in self.lends], parcels)
        for (_, places), (_, _, parcel) in zip(self.borrows, parcels, strict=True):
            array[..., places, :] = parcel

    def extended(self, comm: Communicator, own: np.ndarray, absent: float) -> np.ndarray:
        """A value or a row for each own item, followed by those of the borrowed items and of item -1."""
        values = np.full((self.size, *own.shape[1:]), absent, own.dtype)
        values[: len(own)] = own
        self.fill(comm, values.reshape(self.size, -1))
        return values

    def fold(self, comm: Communicator, array: np.ndarray) -> None:
        """The adjoint of `fill`: add the borrowed items to their owners'."""
        parcels = [(rank, _TAG, array.take(places, -2)) for rank, places in self.lends]
        comm.exchange([(rank, _TAG, array.take(places, -2)) for rank, places in self.borrows], parcels)
        for (_, places), (_, _, parcel) in zip(self.lends, parcels, strict=True):
            array[..., places, :] += parcel


def owners(starts: np.ndarray, items: np.ndarray) -> np.ndarray:
    """`starts` is where each rank's run begins, and where the last ends."""
    return np.searchsorted(starts, items, "right") - 1


def share_of(comm: Communicator, starts: np.ndarray, wanted: np.ndarray, within: Share | None = None) -> Share:
    """This rank's share, given the items that it reads. It is collective. One `within` another has the same arrays."""
    own = range(starts[comm.rank], starts[comm.rank + 1])
    borrowed = np.unique(wanted[(wanted >= 0) & ((wanted < own.start) | (wanted >= own.stop))]).astype(np.int64)
    share, post = within or Share(own, borrowed, [], []), Post(comm, owners(starts, borrowed))

    def by_rank(places: np.ndarray, counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
        ends = np.cumsum([0, *counts])
        return [(rank, places[ends[rank] : ends[rank + 1]]) for rank in np.flatnonzero(counts).tolist()]

    lends = by_rank(post.send(borrowed) - own.start, post.received)
    return share._replace(lends=lends, borrows=by_rank(share.local(borrowed), post.sent))
