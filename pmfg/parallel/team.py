"""The ranks that solve one problem together."""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from pmfg.errors import InputError, RunError
from pmfg.parallel.launcher import launched_as, without_inherited_step

try:
    with without_inherited_step():
        from mpi4py import MPI
except (ImportError, RuntimeError, OSError) as failure:
    raise InputError(
        f"MPI cannot be loaded ({str(failure).splitlines()[0]}). Install Open MPI, or load your cluster's MPI module."
    ) from None

T = TypeVar("T")
Communicator = MPI.Intracomm


@dataclass
class Traffic:
    """What this rank has sent."""

    messages: int = 0
    bytes: int = 0
    reductions: int = 0


class Team:
    """A private copy of a communicator, with the collectives pmfg needs. Closing it frees what it owns."""

    def __init__(self, comm: Communicator | None = None) -> None:
        self.parent = MPI.COMM_WORLD if comm is None else comm
        if comm is None:
            check_launcher()
        if not isinstance(self.parent, MPI.Intracomm) or self.parent == MPI.COMM_NULL:
            raise InputError("comm: this is no communicator. Give an mpi4py one of which this rank is a member.")
        self.comm = self.parent.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.traffic = Traffic()
        self._groups: dict[Any, Communicator] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for comm in (*self._groups.values(), self.comm):
            if comm != MPI.COMM_NULL:
                comm.Free()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def group(self, name: Any, colour: int | None) -> Communicator:
        """The ranks that give the same colour. It is made, collectively, at the first use of its name."""
        if name not in self._groups:
            self._groups[name] = MPI.Intracomm(self.comm.Split(MPI.UNDEFINED if colour is None else colour, self.rank))
        return self._groups[name]

    def node_size(self) -> int:
        """How many of the ranks share this one's memory."""
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        size = node.size
        node.Free()
        return size

    def _reduce(self, values: Any, operation: MPI.Op) -> np.ndarray:
        result = np.array(values, dtype=float, ndmin=1)
        self.traffic.reductions += 1
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def sum(self, values: Any) -> np.ndarray:
        """Each of the values, summed over the ranks."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> np.ndarray:
        return self._reduce(values, MPI.MAX)

    def collect(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on rank 0 alone."""
        return self.comm.gather(value) or []

    def exchange(self, sends: list[tuple[int, int, np.ndarray]], receives: list[tuple[int, int, np.ndarray]]) -> None:
        """Send and receive contiguous arrays, each given as (rank, tag, array)."""
        requests = [self.comm.Irecv(array, rank, tag) for rank, tag, array in receives]
        requests += [self.comm.Isend(array, rank, tag) for rank, tag, array in sends]
        self.count(len(sends), sum(array.nbytes for _, _, array in sends))
        MPI.Request.Waitall(requests)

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
        first = self.size - int(self.max(self.size - self.rank if error else 0)[0])
        if first < self.size:
            shared = self.comm.bcast(_portable(error) if self.rank == first else None, first)
            raise error if self.rank == first and error else shared

    def from_root(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone, and share its result or its error."""
        result = None
        with self.agree():
            if self.is_root:
                result = action()
        shared: T = self.comm.bcast(result)
        return shared

    def deal(self, part_for: Callable[[int], T]) -> T:
        """Make each rank's part on rank 0, and hand it over."""
        parts = None
        with self.agree():
            if self.is_root:
                parts = [part_for(rank) for rank in range(self.size)]
        mine: T = parts[0] if parts and self.size == 1 else self.comm.scatter(parts)
        return mine


def _portable(error: Exception | None) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return copy


def library() -> str:
    """The MPI library's name and version."""
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def check_launcher() -> None:
    """Under another MPI's launcher every process is rank 0 of 1, and all would write the same files."""
    size = launched_as()[1]
    if size > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} processes, but they cannot see each other: it does not match mpi4py's MPI, "
            f"which is {library()}. Use that MPI's mpirun (or srun --mpi=pmix), or rebuild mpi4py for this one."
        )
