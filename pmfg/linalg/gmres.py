"""Restarted GMRES, preconditioned on the right, for vectors that are spread over ranks.

SciPy's solvers cannot take a distributed inner product. The vectors may be in single precision, for half the memory
and half the traffic. Two things make that safe. Rounded vectors are not quite orthogonal, so each projection goes
through their measured Gram matrix, and the error does not grow from one to the next. And every cycle ends by computing
the true residual, which is what the next one starts from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.lanes import flush_subnormals, restore_subnormals
from pmfg.compiled.rows import ROW, add, at, copy, dot, fill, scratch
from pmfg.parallel.communicator import Communicator

_STAGNANT = 0.9  # A cycle that leaves this share of the residual is the last.
_CANCELLED = 1e-8  # A product with less of its square outside the basis is projected a second time.


class System(Protocol):
    """A x = b, whose residual is measured after multiplying by `weights`. These are 0 for entries that do not count."""

    weights: np.ndarray

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = A x, for a sum of multiples of what `precondition` gave."""

    def precondition(self, right: np.ndarray, out: np.ndarray, room: np.ndarray) -> None:
        """out = M right, for a fixed linear M that makes A M nearly a multiple of the identity. It may use `room`."""


class _Run(NamedTuple):
    """Some neighbouring vectors."""

    vectors: np.ndarray
    parts: np.ndarray  # where each run of entries that counts begins and ends

    @property
    def variant(self) -> str:
        return self.vectors.dtype.char


class _Fit:
    """The least-squares problem of a cycle, kept triangular by Givens's rotations."""

    def __init__(self, length: int, size: float) -> None:
        self._rotation, self._triangle = np.eye(length + 1), np.zeros((length, length))
        self._size, self._count = size, 0

    def add(self, column: np.ndarray) -> float:
        """Take the next column of Hessenberg's matrix, and return the residual that is then left."""
        j, rotation = self._count, self._rotation
        column = rotation[: j + 2, : j + 2] @ column
        if radius := math.hypot(column[j], column[j + 1]):
            cosine, sine = column[j:] / radius
            rotation[j : j + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ rotation[j : j + 2]
        self._triangle[: j + 1, j], self._count = [*column[:j], radius], j + 1
        return float(abs(self._size * rotation[j + 1, 0]))

    def mix(self) -> np.ndarray:
        n = self._count
        return np.linalg.lstsq(self._triangle[:n, :n], self._size * self._rotation[:n, 0], rcond=1e-15)[0]


class Gmres:
    """It works in the flat `vectors` that it is handed, and only during `solve`. It touches only their `parts`.

    The first cycle's basis takes all but two of them. Later ones have one less, since the last holds the solution.
    """

    def __init__(self, system: System, comm: Communicator, vectors: np.ndarray, parts: np.ndarray) -> None:
        self._system, self._comm = system, comm
        self.start = math.nan  # the size of the last b
        self._vectors, self._parts, self._inverse_gram = vectors, parts, np.zeros((len(vectors), len(vectors)))

    def solve(self, reduction: float, most_products: int, pause: Callable[[], None]) -> float:
        """Solve for the b in the first vector, and leave x in the last. Returns the reduction reached.

        `pause` is called between products, and may raise.
        """
        start = size = self.size()
        self.start, last, products = start, len(self._vectors) - 1, 0
        if not 0 < start < math.inf:
            self._vectors[last] = 0
            return start
        wanted = reduction * start
        while products < most_products:
            self._combine(0, np.array([1 / size]), 0)
            top = last - (products > 0)
            if not (taken := self._cycle(top, most_products - products, size, wanted, pause)):
                return math.inf
            if products:
                self._combine(top, np.ones(2), last)
            self._system.multiply(self._vectors[top], self._vectors[1])
            self._combine(0, np.array([size, -1.0]), 0)
            before, size, products = size, self.size(), products + taken
            if not wanted < size <= _STAGNANT * before:
                break
        return size / start

    def size(self) -> float:
        """The weighted norm of the first vector."""
        return math.sqrt(self._inner_products(0)[0, 0])

    def _cycle(self, last: int, most: int, size: float, wanted: float, pause: Callable[[], None]) -> int:
        """Leave the correction for a residual of `size` times vector 0 in the `last`.

        Returns the products that it took, or 0 if it is not finite.
        """
        vectors, fit = self._vectors, _Fit(last - 1, size)
        for j in range(min(last - 1, most)):
            pause()
            # While the far end is free it keeps the images, which saves a last preconditioning.
            keeps_images = last - j > j + 1
            image = vectors[last - j if keeps_images else last]
            self._system.precondition(vectors[j], image, vectors[j + 1])
            self._system.multiply(image, vectors[j + 1])
            column = self._extend(j + 1)
            if not np.isfinite(column).all():
                return 0
            if self._comm.max(fit.add(column) <= wanted or column[-1] == 0)[0]:
                break
        mix = fit.mix()
        if keeps_images:
            self._combine(last - j, mix[::-1].copy(), last)
        else:
            self._combine(0, mix, 1)
            self._system.precondition(vectors[1], vectors[last], vectors[2])
        return j + 1

    def _combine(self, first: int, mix: np.ndarray, target: int) -> None:
        _combine(_Run(self._vectors[first : first + len(mix)], self._parts), mix, self._vectors[target])

    def _inner_products(self, j: int) -> np.ndarray:
        sums = np.zeros((2, j + 1))
        _inner_products(_Run(self._vectors[: j + 1], self._parts), self._system.weights, sums)
        return self._comm.sum(sums)

    def _extend(self, j: int) -> np.ndarray:
        """Keep of vector j its part outside the vectors before. Returns its parts along them all.

        Pythagoras gives the length of that part, which saves a pass and a reduction, unless it is lost in rounding.
        """
        sums = self._inner_products(j)
        if not np.isfinite(sums).all():
            return np.full(j + 1, math.nan)
        # The Gram matrix gains a row, and its inverse is updated by bordering.
        inverse, new = self._inverse_gram[:j, :j], sums[1, :j]
        inverse[-1] = inverse[:, -1] = 0
        border = np.append(inverse[:-1, :-1] @ new[:-1], -1.0)
        inverse += np.outer(border, border / (new[-1] - border[:-1] @ new[:-1]))
        parts = inverse @ sums[0, :j]
        outside = sums[0, j] - parts @ sums[0, :j]
        earlier = np.zeros(j)
        # BLAS may round differently on different processors, and the ranks must not part ways.
        if self._comm.max(not outside > _CANCELLED * sums[0, j])[0]:
            self._combine(0, np.append(-parts, 1.0), j)
            rounding = 100 * float(np.finfo(self._vectors.dtype).eps) ** 2 * sums[0, j]
            earlier, sums = parts, self._inner_products(j)
            parts = inverse @ sums[0, :j]
            outside = sums[0, j] - parts @ sums[0, :j]
            if not outside > rounding:
                return np.append(earlier + parts, 0.0)
        self._combine(0, np.append(-parts, 1.0) / math.sqrt(outside), j)
        return np.append(earlier + parts, math.sqrt(outside))


@kernel
def _combine(run: _Run, mix: np.ndarray, out: np.ndarray) -> None:
    """out = a combination of the vectors, of which it may be one."""
    before, row = flush_subnormals(), scratch()
    for part in range(len(run.parts)):
        for start in range(run.parts[part, 0], run.parts[part, 1], ROW):
            n = min(ROW, run.parts[part, 1] - start)
            fill(n, row, 0.0)
            for j in range(len(mix)):
                add(n, row, mix[j], at(run.vectors, (j, start)))
            copy(n, at(out, (start,)), row)
    restore_subnormals(before)


@kernel
def _inner_products(run: _Run, weights: np.ndarray, out: np.ndarray) -> None:
    """Those of the last vector with each, and of the one before it with each."""
    before, vectors, newest, newer = flush_subnormals(), run.vectors, scratch(), scratch()
    for part in range(len(run.parts)):
        for start in range(run.parts[part, 0], run.parts[part, 1], ROW):
            n, weight = min(ROW, run.parts[part, 1] - start), at(weights, (start,))
            a, b = at(vectors, (len(vectors) - 1, start)), at(vectors, (max(len(vectors) - 2, 0), start))
            for i in range(n):
                square = np.float64(weight[i]) * weight[i]
                newest[i], newer[i] = square * a[i], square * b[i]
            for j in range(len(vectors)):
                out[0, j] += dot(n, newest, at(vectors, (j, start)))
                out[1, j] += dot(n, newer, at(vectors, (j, start)))
    restore_subnormals(before)
