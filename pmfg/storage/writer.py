"""The one writer of solutions and checkpoints: write under a temporary name, sync, rename.

Rank 0 lays the file out alone, since parallel HDF5 cannot write variable-length metadata, and
reserves its space, so that a full disk shows before any collective call. Then every rank writes
its own slab: together through MPI-IO, or else in turn.
"""

import contextlib
import ctypes
import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pmfg.errors import RunError
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.series import Series
from pmfg.storage.pieces import checksum, pieces

# This format checksums its own metadata, and does not mark a file as open when its writer dies.
_OPTIONS: dict[str, Any] = {"libver": ("v108", "v110"), "locking": False}
_METADATA_ROOM = 2**16


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


class Description(NamedTuple):
    """What rank 0 adds to a file beside the fields, and about how many bytes that is."""

    write: Callable[[h5py.File], None]
    size: int


class Writer:
    def __init__(self, comm: Communicator, in_turn: bool) -> None:
        self.comm = comm
        self.is_collective = comm.size > 1 and has_parallel_hdf5() and not in_turn

    def write(self, path: Path, series: dict[str, Series], rest: Description, make_way: Callable[[], None]) -> None:
        """On rank 0, `make_way` runs just before the rename."""
        comm, draft = self.comm, path.with_name(".writing.h5")
        try:
            comm.from_root(lambda: _lay_out(draft, series, rest))
            sums = self._together(draft, series) if self.is_collective else self._in_turn(draft, series)
            totals = {
                name: sum(part[name] for part in parts) % 2**64 for parts in [comm.collect(sums)] for name in series
            }
            comm.from_root(lambda: _commit(draft, path, totals, make_way))
        except OSError as error:
            if comm.is_root:
                with contextlib.suppress(OSError):
                    draft.unlink()
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise RunError(
                f"{path} could not be written: {cause}. Earlier files are untouched. "
                "Free some space or mend the directory, then run the same command again."
            ) from None

    def _together(self, path: Path, series: dict[str, Series]) -> dict[str, int]:
        transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        counts = self.comm.max([len(list(pieces(s.slab, s.components, s.times))) for s in series.values()])
        with self.comm.agree():
            file = h5py.File(path, "r+", driver="mpio", comm=self.comm.mpi_comm, **_OPTIONS)
        sums, failure = {}, None
        for (name, values), count in zip(series.items(), counts, strict=True):
            sums[name] = 0
            dataset, blocks = file[name], _blocks(values)
            # Every rank makes every call, with or without data, and even after a failure of its own.
            for _ in range(int(count)):
                corner, block, share = next(blocks, (None, np.zeros(1), 0))
                try:
                    _put(dataset, corner, block, transfer)
                except OSError as error:
                    failure = error
                sums[name] += share
        with self.comm.agree():
            try:
                file.flush()
            finally:
                file.close()
            if failure:
                raise failure
        return sums

    def _in_turn(self, path: Path, series: dict[str, Series]) -> dict[str, int]:
        sums = dict.fromkeys(series, 0)
        for turn in range(max(values.slab.layout.ranks for values in series.values())):
            with self.comm.agree():
                if turn == self.comm.rank:
                    with h5py.File(path, "r+", **_OPTIONS) as file:
                        for name, values in series.items():
                            for corner, block, share in _blocks(values):
                                _put(file[name], corner, block, None)
                                sums[name] += share
                    _sync(path)
        return sums


def _blocks(series: Series) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    """Each piece's corner in the dataset, its values and its checksum."""
    slab, axis = series.slab, len(series.components)
    lead = (slice(None),) * axis
    slices: list[np.ndarray] = []
    for box in pieces(slab, series.components, series.times):
        (times, xs, *_), first = box, slab.spans[0].start
        if xs.start == first:
            slices = [series.at(k) for k in times]
        rows = (*lead, slice(xs.start - first, xs.stop - first))
        block = np.ascontiguousarray(np.stack([values[rows] for values in slices], axis))
        corner = (*[0] * axis, *[span.start for span in box])
        share = checksum(block, (*series.components, series.length, *slab.grid.cells), box)
        yield series.as_seen(corner), block.reshape(series.as_seen(block.shape)), share


def _put(dataset: h5py.Dataset, corner: tuple[int, ...] | None, block: np.ndarray, transfer: Any) -> None:
    """h5py's own assignment skips an empty selection, which would leave the other ranks waiting."""
    memory, target = h5py.h5s.create_simple(block.shape), dataset.id.get_space()
    if corner is None:
        memory.select_none()
        target.select_none()
    else:
        target.select_hyperslab(corner, block.shape)
    dataset.id.write(memory, target, block, dxpl=transfer)


def _lay_out(path: Path, series: dict[str, Series], rest: Description) -> None:
    path.unlink(missing_ok=True)  # The ranks of a killed run may still have the old file open.
    with open(path, "wb") as probe:  # HDF5 cannot recover from a full disk, so the space is tried first.
        fields = sum(8 * int(np.prod(values.shape)) for values in series.values())
        _reserve(probe.fileno(), _METADATA_ROOM + rest.size + fields)
    # Through a Python file, a disk that fills up all the same raises an ordinary exception.
    with open(path, "w+b") as stream:
        with h5py.File(stream, "w", libver=_OPTIONS["libver"]) as file:
            for name, values in series.items():
                creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                file.create_dataset(name, values.shape, "<f8", dcpl=creation).attrs["checksum"] = np.uint64(0)
            rest.write(file)
        stream.flush()
        _reserve(stream.fileno(), os.fstat(stream.fileno()).st_size)
        os.fsync(stream.fileno())


def _reserve(descriptor: int, size: int) -> None:
    """Where a file system cannot reserve space, `os.posix_fallocate` would write to every block, so it is not used."""
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
        return
    if fallocate and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))
    disk = os.fstatvfs(descriptor)
    if disk.f_blocks and disk.f_bavail * disk.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _commit(draft: Path, path: Path, sums: dict[str, int], make_way: Callable[[], None]) -> None:
    with h5py.File(draft, "r+", **_OPTIONS) as file:
        for name, total in sums.items():
            file[name].attrs.modify("checksum", np.uint64(total))
    _sync(draft)
    make_way()
    draft.replace(path)
    with contextlib.suppress(OSError):  # Some file systems cannot sync a directory.
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
