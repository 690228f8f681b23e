"""Restarted GMRES, preconditioned on the right, for vectors that are spread over ranks.

SciPy's solvers cannot take a distributed inner product. The basis spans residuals, which need few digits, so it
is kept in single precision: half the memory and half the traffic. Two things make that safe. Rounded vectors are
not quite orthogonal, so each projection goes through their measured Gram matrix, and the error does not grow from
one to the next. And every cycle ends by computing the true residual, which is what the next one starts from.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.rows import ROW, Row, add, at, copy, dot, fill, scratch
from pmfg.parallel.team import Team

_MOST_PRODUCTS = 100
_STAGNANT = 0.9  # A cycle that leaves this share of the residual is the last.
_IN_SPAN = 1e-12  # A product with less of its square outside the basis adds only rounding to it.


class System(Protocol):
    """A x = b, whose residual is measured after multiplying by `weights`. These are 0 for entries that do not count."""

    weights: np.ndarray

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = A x, for a sum of multiples of what `precondition` gave."""

    def precondition(self, right: np.ndarray, out: np.ndarray) -> None:
        """out = M right, for a fixed linear M that makes A M nearly a multiple of the identity."""


class Gmres:
    """`work` is two float64 vectors, which the caller may use between solves. `length` is that of a cycle."""

    def __init__(self, system: System, team: Team, work: np.ndarray, length: int) -> None:
        self._system, self._team, self._work, self._length = system, team, work, length
        with team.agree():
            self._basis = np.zeros((length + 1, work[0].size), np.float32)
            self._right = np.zeros(work[0].size, np.float32)
        self._gram = np.eye(length + 1)

    def solve(self, right: np.ndarray, out: np.ndarray, reduction: float, pause: Callable[[], None]) -> float:
        """Solve for `right` = weights b, which may be one of the work vectors. Returns the reduction reached.

        `pause` is called between products, and may raise.
        """
        weights, basis = self._system.weights.ravel(), self._basis
        out[...] = 0
        start = math.sqrt(self._team.sum(_square(right.ravel(), weights))[0])
        if not 0 < start < math.inf:
            return start
        _store(right.ravel(), weights, 1 / start, self._right)
        basis[0], size = self._right, 1.0
        for _ in range(-(-_MOST_PRODUCTS // self._length)):
            if not self._cycle(size, reduction, out, pause):
                return math.inf
            self._system.multiply(out, self._work[0])
            product = self._work[0].ravel()
            before, size = size, math.sqrt(self._team.sum(_subtract(product, weights, self._right, basis[0]))[0])
            if not reduction < size <= _STAGNANT * before:
                break
            basis[0] /= size
        out *= start
        return size

    def _cycle(self, size: float, wanted: float, solution: np.ndarray, pause: Callable[[], None]) -> bool:
        """Improve the solution, whose residual is `size` times vector 0. False if a product was not finite."""
        basis, (product, image) = self._basis, self._work
        hessenberg, right = np.zeros((self._length + 1, self._length)), np.zeros(self._length + 1)
        right[0] = size
        kept = []
        for j in range(self._length):
            pause()
            self._precondition(j, np.ones(1))
            # While the far end of the basis is free it keeps the images, which saves a last preconditioning.
            if (place := len(basis) - 2 * (j + 1)) > j + 1:
                kept.append(basis[place : place + 2].reshape(-1).view(float).reshape(image.shape))
                kept[j][...] = image
            self._system.multiply(image, product)
            hessenberg[: j + 2, j] = self._extend(j + 1)
            if not np.isfinite(hessenberg).all():
                return False
            mix = np.linalg.lstsq(hessenberg[: j + 2, : j + 1], right[: j + 2], rcond=None)[0]
            left = np.linalg.norm(right[: j + 2] - hessenberg[: j + 2, : j + 1] @ mix)
            # LAPACK may round differently on different processors, and the ranks must not part ways.
            if self._team.max(left <= wanted or hessenberg[j + 1, j] == 0)[0]:
                break
        if len(kept) < len(mix):
            self._precondition(0, mix)
            kept, mix = [image], np.ones(1)
        for vector, share in zip(kept, mix, strict=True):
            vector *= share
            solution += vector
        return True

    def _precondition(self, first: int, mix: np.ndarray) -> None:
        """Apply M to a combination of basis vectors, from one work vector into the other."""
        _expand(self._basis[first : first + len(mix)], mix, self._system.weights.ravel(), self._work[0].ravel())
        self._system.precondition(*self._work)

    def _extend(self, j: int) -> np.ndarray:
        """Make vector j from the product's part outside the vectors before. Returns its parts along them all.

        Pythagoras gives the length of that part, which saves a pass and a reduction.
        """
        weights, product, sums = self._system.weights.ravel(), self._work[0].ravel(), np.zeros((2, j + 1))
        _products(product, weights, self._basis[:j], sums)
        sums = self._team.sum(sums)
        if not np.isfinite(sums).all():
            return sums[0]
        self._gram[j - 1, :j] = self._gram[:j, j - 1] = sums[1, :j]
        parts = np.linalg.solve(self._gram[:j, :j], sums[0, :j])
        outside = sums[0, j] - parts @ sums[0, :j]
        if not outside > _IN_SPAN * sums[0, j]:
            return np.append(parts, 0.0)
        _project(product, weights, self._basis[:j], parts, 1 / math.sqrt(outside), self._basis[j])
        return np.append(parts, math.sqrt(outside))


@helper
def _weighted(n: int, values: Row, weights: Row, out: Row) -> None:
    """An entry that does not count may hold anything, even NaN."""
    for i in range(n):
        value = values[i] * weights[i]
        out[i] = value if weights[i] != 0.0 else 0.0


@kernel
def _square(vector: np.ndarray, weights: np.ndarray) -> float:
    row, total = scratch(), 0.0
    for start in range(0, len(vector), ROW):
        n, values, counts = min(ROW, len(vector) - start), at(vector, (start,)), at(weights, (start,))
        for i in range(n):
            row[i] = values[i] if counts[i] != 0.0 else 0.0
        total += dot(n, row, row)
    return total


@kernel
def _store(vector: np.ndarray, weights: np.ndarray, factor: float, out: np.ndarray) -> None:
    for i in range(len(vector)):
        value = factor * vector[i]
        out[i] = value if weights[i] != 0.0 else 0.0


@kernel
def _subtract(product: np.ndarray, weights: np.ndarray, right: np.ndarray, out: np.ndarray) -> float:
    """out = right - weights product. Returns its square."""
    row, total = scratch(), 0.0
    for start in range(0, len(product), ROW):
        n, first = min(ROW, len(product) - start), at(right, (start,))
        _weighted(n, at(product, (start,)), at(weights, (start,)), row)
        for i in range(n):
            row[i] = first[i] - row[i]
        total += dot(n, row, row)
        copy(n, at(out, (start,)), row)
    return total


@kernel
def _expand(basis: np.ndarray, mix: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = a combination of the vectors, divided by the weights."""
    row = scratch()
    for start in range(0, len(out), ROW):
        n, factor, target = min(ROW, len(out) - start), at(weights, (start,)), at(out, (start,))
        fill(n, row, 0.0)
        for j in range(len(mix)):
            add(n, row, mix[j], at(basis, (j, start)))
        for i in range(n):
            value = row[i] / factor[i]
            target[i] = value if factor[i] != 0.0 else 0.0


@kernel
def _products(product: np.ndarray, weights: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """The weighted product's inner product with each vector and itself, and the last vector's with each."""
    row, last = scratch(), scratch()
    for start in range(0, len(product), ROW):
        n = min(ROW, len(product) - start)
        _weighted(n, at(product, (start,)), at(weights, (start,)), row)
        copy(n, last, at(basis, (len(basis) - 1, start)))
        out[0, len(basis)] += dot(n, row, row)
        for j in range(len(basis)):
            out[0, j] += dot(n, row, at(basis, (j, start)))
            out[1, j] += dot(n, last, at(basis, (j, start)))


@kernel
def _project(
    product: np.ndarray, weights: np.ndarray, basis: np.ndarray, parts: np.ndarray, factor: float, out: np.ndarray
) -> None:
    """out = factor (weights product - its parts along the basis)."""
    row = scratch()
    for start in range(0, len(product), ROW):
        n, target = min(ROW, len(product) - start), at(out, (start,))
        _weighted(n, at(product, (start,)), at(weights, (start,)), row)
        for j in range(len(parts)):
            add(n, row, -parts[j], at(basis, (j, start)))
        for i in range(n):
            target[i] = factor * row[i]
