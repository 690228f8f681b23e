"""Factorising a sparse matrix on many ranks, by nested dissection.

The grid is halved again and again, into a part for each rank. A rank eliminates the unknowns I that only its own part
touches, which leaves a dense Schur complement on the part's boundary B:

    S = A_BB - A_BI A_II^-1 A_IB

Pairs of ranks then add up their complements and eliminate the separator between them, and so on up the tree. A solve
passes up the tree and down again.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.linalg.direct import Entries, Factors
from pmfg.parallel.communicator import Communicator

# A part's complement takes several times the work of its factors, so fewer ranks gain nothing.
_FEWEST_PARTS = 8
_SMALLEST_PART = 64  # cells


def halvings(shape: Sequence[int], ranks: int) -> list[int]:
    """The axis of each, which is the longest at the time. There are none if it does not pay."""
    lengths, axes = np.array(shape, float), list[int]()
    while 2 ** (len(axes) + 1) <= ranks and lengths.prod() >= 2 * _SMALLEST_PART and lengths.max() >= 2:
        axes.append(int(lengths.argmax()))
        lengths[axes[-1]] /= 2
    return axes if 2 ** len(axes) >= _FEWEST_PARTS else []


def parts_of(shape: Sequence[int], axes: list[int]) -> np.ndarray:
    """Each cell's part. Its binary digits say on which side of each cut it lies."""
    parts, indices = np.zeros(shape, np.int64), np.indices(shape, sparse=True)
    for level, axis in enumerate(axes):
        parts = 2 * parts + indices[axis] * 2 ** axes[: level + 1].count(axis) // shape[axis] % 2
    return parts


class _Front(NamedTuple):
    """One elimination. Its unknowns are those that are left by the front before, and by a partner's last."""

    partner: int | None
    own: np.ndarray  # where those left by the front before are among its unknowns
    partners: np.ndarray  # and the partner's
    is_inner: np.ndarray
    inner: np.ndarray  # the unknowns I
    solve: Callable[[np.ndarray], np.ndarray]  # by A_II
    felt: Any  # A_BI
    responses: np.ndarray  # A_II^-1 A_IB


class Dissected:
    """Every rank has the whole matrix and each unknown's part, and holds the solution at the unknowns `own`.

    Making it, and each method, is collective.
    """

    has_pivots = False  # None are sought across a cut.

    def __init__(self, comm: Communicator, parts: np.ndarray, entries: Entries) -> None:
        self._comm, self._fronts, rank, count = comm, list[_Front](), comm.rank, int(parts.max()) + 1
        # An entry belongs to the later of its row's and its column's parts.
        holders, latest = np.maximum(parts[entries.rows], parts[entries.columns]), parts.copy()
        for ends in entries[:2]:
            crosses = holders != parts[ends]
            np.maximum.at(latest, ends[crosses], holders[crosses])
        self._parent = rank - (rank & -rank) if 0 < rank < count else None
        if rank < count:
            self._eliminate(Entries(*[each[holders == rank] for each in entries]), parts ^ latest, count)
        self.own = np.concatenate([np.zeros(0, int), *[front.inner for front in self._fronts]])

    def _eliminate(self, entries: Entries, apart: np.ndarray, count: int) -> None:
        """An unknown is eliminated by the first group of ranks whose size is more than its `apart`."""
        from scipy.sparse import csr_array

        unknowns, ends = np.unique(entries[:2], return_inverse=True)
        matrix = csr_array((entries.values, tuple(ends.reshape(2, -1))), shape=(len(unknowns),) * 2)
        none = np.zeros(0, int)
        left, complement = self._add_front(unknowns, matrix, apart[unknowns] == 0, (None, none, none))
        rank, step = self._comm.rank, 1
        while step < count and not rank & step:
            theirs, their_complement = self._comm.receive(rank + step)
            unknowns = np.union1d(left, theirs)
            own, partners = np.searchsorted(unknowns, left), np.searchsorted(unknowns, theirs)
            matrix = np.zeros((len(unknowns), len(unknowns)))
            matrix[np.ix_(own, own)] = complement
            matrix[np.ix_(partners, partners)] += their_complement
            left, complement = self._add_front(
                unknowns, matrix, apart[unknowns] < 2 * step, (rank + step, own, partners)
            )
            step *= 2
        if self._parent is not None:
            self._comm.send(self._parent, left, complement)

    def _add_front(
        self, unknowns: np.ndarray, matrix: Any, is_inner: np.ndarray, origin: tuple[int | None, np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the unknowns that are left, and their Schur complement."""
        inner, outer = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
        top, bottom = matrix[inner], matrix[outer]
        solve, felt = _solver(top[:, inner]), bottom[:, inner]
        responses = solve(_dense(top[:, outer]))
        self._fronts.append(_Front(*origin, is_inner, unknowns[inner], solve, felt, responses))
        return unknowns[outer], _dense(bottom[:, outer]) - felt @ responses

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For one or several right-hand sides, which every rank has whole."""
        comm, partial, passed = self._comm, [], right[:0]
        for front in self._fronts:
            sums = np.zeros((len(front.is_inner), *right.shape[1:]))
            sums[front.own] = passed
            if front.partner is not None:
                sums[front.partners] += comm.receive(front.partner)[0]
            partial.append(front.solve(right[front.inner] + sums[front.is_inner]))
            passed = sums[~front.is_inner] - front.felt @ partial[-1]
        if self._parent is not None:
            comm.send(self._parent, passed)
            (passed,) = comm.receive(self._parent)
        for front, values in zip(reversed(self._fronts), reversed(partial), strict=True):
            values -= front.responses @ passed
            x = np.empty((len(front.is_inner), *right.shape[1:]))
            x[front.is_inner], x[~front.is_inner] = values, passed
            if front.partner is not None:
                comm.send(front.partner, x[front.partners])
            passed = x[front.own]
        return np.concatenate([right[:0], *partial])

    def total(self, values: np.ndarray) -> np.ndarray:
        return self._comm.sum(values)


def _dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.linalg import lapack

    solve: Callable[[np.ndarray], np.ndarray]
    if not matrix.shape[0]:
        return np.copy
    if isinstance(matrix, np.ndarray):
        factors, pivots, _ = lapack.dgetrf(matrix)

        def solve(right: np.ndarray) -> np.ndarray:
            return np.asarray(lapack.dgetrs(factors, pivots, right)[0])
    else:
        coo = matrix.tocoo()
        solve = Factors(matrix.shape[0], Entries(coo.row.astype(int), coo.col.astype(int), coo.data)).solve
    return lambda right: solve(right) if right.size else right.copy()
