"""The ranks that solve one problem together."""

import contextlib
import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from pmfg.errors import InputError, RunError
from pmfg.parallel import mpi

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
else:
    Intracomm = Any

__all__ = ["Communicator", "Intracomm"]
T = TypeVar("T")
Parcel = tuple[int, int, np.ndarray]  # the other rank, a tag, and the values
_UNSHAPED = 6  # the tag of `send`


@dataclass
class Traffic:
    """What this rank has sent."""

    messages: int = 0
    bytes: int = 0
    reductions: int = 0


class Communicator:
    """A private copy of an MPI communicator, with the collectives pmfg needs. Closing it frees what it owns.

    On one rank it needs no MPI.
    """

    def __init__(self, comm: Intracomm | None = None, *, is_alone: bool = False) -> None:
        library = mpi.loaded()
        if comm is not None and not (library and isinstance(comm, library.Intracomm) and comm != library.COMM_NULL):
            raise InputError("comm: this is no communicator. Give an mpi4py one of which this rank is a member.")
        self.parent: Any = mpi.world() if comm is None and not is_alone else comm
        self.mpi_comm: Any = self.parent.Dup() if self.parent and self.parent.size > 1 else None
        self.rank: int = self.mpi_comm.rank if self.mpi_comm else 0
        self.size: int = self.mpi_comm.size if self.mpi_comm else 1
        self._mpi, self.traffic = mpi.loaded(), Traffic()
        self._groups: dict[Any, Intracomm] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for comm in (*self._groups.values(), self.mpi_comm):
            if comm:
                comm.Free()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def group(self, name: Any, colour: int | None) -> Any:
        """The communicator of the ranks that give one colour. It is made, collectively, at the first use of a name."""
        if name not in self._groups and self.mpi_comm:
            self._groups[name] = self.mpi_comm.Split(self._mpi.UNDEFINED if colour is None else colour, self.rank)
        return self._groups.get(name)

    def sleep_until_all_come(self) -> None:
        waiting = self.mpi_comm and self.mpi_comm.Ibarrier()
        while waiting and not waiting.Test():
            time.sleep(0.01)

    def node_size(self) -> int:
        """How many of the ranks share this one's memory."""
        if not self.mpi_comm:
            return 1
        node = self.mpi_comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        size = node.size
        node.Free()
        return size

    def _reduce(self, values: Any, operation: str) -> np.ndarray:
        result = np.array(values, dtype=float, ndmin=1)
        self.traffic.reductions += 1
        if self.size > 1:
            self.mpi_comm.Allreduce(self._mpi.IN_PLACE, result, getattr(self._mpi, operation))
        return result

    def sum(self, values: Any) -> np.ndarray:
        """Each of the values, summed over the ranks."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> np.ndarray:
        return self._reduce(values, "MAX")

    def collect(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self.mpi_comm.allgather(value) if self.mpi_comm else [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on rank 0 alone."""
        return (self.mpi_comm.gather(value) or []) if self.mpi_comm else [value]

    def starts(self, count: int) -> np.ndarray:
        """For items that are numbered rank by rank: where each rank's begin, and where the last's end."""
        return np.cumsum([0, *self.collect(count)])

    def exchange(self, sends: list[Parcel], receives: list[Parcel]) -> None:
        """Send and receive contiguous arrays."""
        self.wait(self.start_exchange(sends, receives))

    def start_exchange(self, sends: list[Parcel], receives: list[Parcel]) -> list[Any]:
        """The arrays must be left alone until its requests have been waited for."""
        requests = [self.mpi_comm.Irecv(array, rank, tag) for rank, tag, array in receives]
        requests += [self.mpi_comm.Isend(array, rank, tag) for rank, tag, array in sends]
        self.count(len(sends), sum(array.nbytes for _, _, array in sends))
        return requests

    def wait(self, requests: list[Any]) -> None:
        if requests:
            self._mpi.Request.Waitall(requests)

    def send(self, rank: int, *arrays: np.ndarray) -> None:
        """To a rank that need not know their shapes."""
        self.count(1, sum(array.nbytes for array in arrays))
        self.mpi_comm.send(arrays, rank, _UNSHAPED)

    def receive(self, rank: int) -> tuple[np.ndarray, ...]:
        arrays: tuple[np.ndarray, ...] = self.mpi_comm.recv(source=rank, tag=_UNSHAPED)
        return arrays

    def count(self, messages: int, size: int) -> None:
        self.traffic.messages += messages
        self.traffic.bytes += size

    @contextlib.contextmanager
    def agree(self) -> Iterator[None]:
        """If the block, which must not communicate, fails on any rank, it fails on all."""
        error: Exception | None = None
        try:
            yield
        except MemoryError:
            error = RunError(f"rank {self.rank} ran out of memory. Use more nodes, or reduce grid.cells.")
        except Exception as caught:
            error = caught
        if error and not self.mpi_comm:
            raise error
        first = self.size - int(self.max(self.size - self.rank if error else 0)[0])
        if first < self.size:
            shared = self.mpi_comm.bcast(_portable(error) if self.rank == first else None, first)
            raise error if self.rank == first and error else shared

    def from_root(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone, and share its result or its error."""
        result: Any = None
        with self.agree():
            if self.is_root:
                result = action()
        shared: T = self.mpi_comm.bcast(result) if self.mpi_comm else result
        return shared


def _portable(error: Exception | None) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return copy
