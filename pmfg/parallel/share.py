"""Numbered items, of which each rank owns a run and borrows some others."""

from typing import NamedTuple

import numpy as np

from pmfg.parallel.communicator import Communicator

_TAG = 5


class Share(NamedTuple):
    """One rank's. Its arrays have the items on their last axis but one: its own, the borrowed, and one that stays 0."""

    own: range
    borrowed: np.ndarray  # rising
    lends: list[tuple[int, np.ndarray]]  # to each rank, which of its own
    borrows: list[tuple[int, slice]]  # from each rank, which of its array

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
        parcels = [(rank, _TAG, array[..., places, :].copy()) for rank, places in self.borrows]
        comm.exchange([(rank, _TAG, array.take(places, -2)) for rank, places in self.lends], parcels)
        for (_, places), (_, _, parcel) in zip(self.borrows, parcels, strict=True):
            array[..., places, :] = parcel

    def fold(self, comm: Communicator, array: np.ndarray) -> None:
        """The adjoint of `fill`: add the borrowed items to their owners'."""
        parcels = [(rank, _TAG, array.take(places, -2)) for rank, places in self.lends]
        comm.exchange([(rank, _TAG, array[..., places, :].copy()) for rank, places in self.borrows], parcels)
        for (_, places), (_, _, parcel) in zip(self.lends, parcels, strict=True):
            array[..., places, :] += parcel


def share_out(starts: np.ndarray, wanted: list[np.ndarray]) -> list[Share]:
    """Every rank's share, given where each one's run starts, where the last ends, and the items that each reads."""
    shares = []
    for rank, items in enumerate(wanted):
        own = range(starts[rank], starts[rank + 1])
        shares.append(Share(own, np.unique(items[(items >= 0) & ((items < own.start) | (items >= own.stop))]), [], []))
    for rank, share in enumerate(shares):
        cuts = np.searchsorted(share.borrowed, starts)
        for owner in np.flatnonzero(np.diff(cuts)).tolist():
            share.borrows.append((owner, slice(len(share.own) + cuts[owner], len(share.own) + cuts[owner + 1])))
            shares[owner].lends.append((rank, share.borrowed[cuts[owner] : cuts[owner + 1]] - starts[owner]))
    return shares
