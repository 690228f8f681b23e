"""Sending items to any ranks, and getting an answer for each."""

import numpy as np

from pmfg.parallel.communicator import Communicator


class Post:
    """Item i goes to `ranks[i]`. Items arrive in order: of their senders, and then of i. It is collective."""

    def __init__(self, comm: Communicator, ranks: np.ndarray) -> None:
        self._comm = comm.mpi_comm
        self.sent = self.received = np.bincount(ranks, minlength=comm.size)  # by rank
        if self._comm:
            self._order, self.received = np.argsort(ranks, kind="stable"), np.empty_like(self.sent)
            self._comm.Alltoall(self.sent, self.received)

    def send(self, values: np.ndarray) -> np.ndarray:
        """One value for each item. Returns those of the items that arrive here."""
        return self._pass(values[self._order], self.sent, self.received) if self._comm else values

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """One for each item that arrived. Returns those to this rank's own items."""
        if not self._comm:
            return answers
        found = np.empty(len(self._order), answers.dtype)
        found[self._order] = self._pass(np.ascontiguousarray(answers), self.received, self.sent)
        return found

    def _pass(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        arrived = np.empty(received.sum(), values.dtype)
        self._comm.Alltoallv([values, sent], [arrived, received])
        return arrived
