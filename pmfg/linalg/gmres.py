"""Restarted GMRES for a Newton step, preconditioned on the right by multigrid.

SciPy's solvers cannot take a distributed inner product. The basis spans scaled residuals, which
need few digits, so it is kept in single precision: half the memory and half the traffic.
"""

import math
from collections.abc import Callable

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.rows import ROW, add, at, copy, dot, scratch
from pmfg.scheme.jacobian import Jacobian
from pmfg.solvers.clock import Clock

_FEWEST_VECTORS, _MOST_VECTORS = 14, 120
_SMALL_BASIS = 2**27  # bytes, over all ranks, that any grid may use
_MOST_PRODUCTS = 100


class Krylov:
    def __init__(self, jacobian: Jacobian, clock: Clock) -> None:
        self._jacobian, self._clock, self._slab = jacobian, clock, jacobian.game.slab
        # Restarts stall on the hardest games, so coarse and small grids get the longer basis that fits.
        room = max(_FEWEST_VECTORS * jacobian.game.problem.grid.size, _SMALL_BASIS // 8)
        self._length = min(room // self._slab.grid.size, _MOST_VECTORS)
        self._basis = self._slab.field(self._length + 1, 2, dtype=np.float32)
        self._inside = np.zeros(self._slab.size)
        self._slab.inner(self._inside)[...] = 1
        self.solution = self._slab.field(2)

    def solve(
        self, defect: np.ndarray, units: tuple[float, float], reduction: float, pause: Callable[[], None]
    ) -> float:
        """Solve J solution = -defect, weighing the two parts by `units`. Return the reduction reached.

        `defect` may be the multigrid's own `spare`. `pause` is called between products, and may raise.
        """
        scales = np.array([1 / units[0], 1 / units[1]])
        with self._clock("Krylov"):
            self.solution[:] = 0
            _weigh(defect, self._jacobian.weight, False, self._inside, -scales, self._basis[0])
            start = size = float(self._orthogonalise(0)[0])
            if not 0 < start < math.inf:
                return start
            for _ in range(-(-_MOST_PRODUCTS // self._length)):
                before, size = size, self._cycle(size, reduction * start, scales, pause)
                if size <= reduction * start or size > 0.9 * before:
                    break
        return size / start

    def _cycle(self, size: float, wanted: float, scales: np.ndarray, pause: Callable[[], None]) -> float:
        """Improve the solution, whose residual is `size` times vector 0, and leave the new residual likewise."""
        level, basis = self._jacobian.level, self._basis
        hessenberg, right = np.zeros((self._length + 1, self._length)), np.zeros(self._length + 1)
        right[0] = size
        kept = []
        for j in range(self._length):
            pause()
            self._precondition(j, np.ones(1), scales)
            # While the basis's far end is free it keeps these vectors, which saves a last multigrid cycle.
            if (place := len(basis) - 2 * (j + 1)) > j + 1:
                kept.append(basis[place : place + 2].reshape(-1).view(float).reshape(level.x.shape))
                kept[j][:] = level.x
            self._jacobian.negative_product(level.x, level.spare)
            _weigh(level.spare, self._jacobian.weight, True, self._inside, -scales, basis[j + 1])
            hessenberg[: j + 2, j] = self._orthogonalise(j + 1)
            if not np.isfinite(hessenberg).all():
                return math.inf
            mix = np.linalg.lstsq(hessenberg[: j + 2, : j + 1], right[: j + 2], rcond=None)[0]
            left = right[: j + 2] - hessenberg[: j + 2, : j + 1] @ mix
            # LAPACK may round differently on different processors, and the ranks must not part ways.
            size = float(self._slab.team.max(np.linalg.norm(left))[0])
            if size <= wanted:
                break
        if len(kept) < len(mix):
            self._precondition(0, mix, scales)
            kept, mix = [level.x], np.ones(1)
        for vector, share in zip(kept, mix, strict=True):
            vector *= share
            self.solution += vector
        if size > wanted:
            _combine(basis, left / size, 0)
        return size

    def _precondition(self, first: int, mix: np.ndarray, scales: np.ndarray) -> None:
        level = self._jacobian.level
        _unweigh(self._basis[first : first + len(mix)], mix, self._jacobian.weight, 1 / scales, level.right)
        with self._clock("multigrid"):
            level.cycle()

    def _orthogonalise(self, j: int) -> np.ndarray:
        """Make vector j a unit vector normal to those before; return its parts along them all.

        Pythagoras gives the length that is left, which saves a pass. Where little is, the pass is repeated.
        """
        total = np.append(np.zeros(j), 1.0)
        for _ in range(3):
            parts = np.zeros(j + 1)
            _products(self._basis[: j + 1], parts)
            parts = self._slab.team.sum(parts)
            if not 0 < parts[-1] < math.inf:
                return np.append(total[:-1], parts[-1])
            share = max(1 - math.fsum(parts[:-1] ** 2) / parts[-1], 1e-10)
            length = math.sqrt(share * parts[-1])
            _combine(self._basis, np.append(-parts[:-1], 1.0) / length, j)
            total = np.append(total[:-1] + total[-1] * parts[:-1], total[-1] * length)
            if share > 0.01:
                break
        return total


@kernel
def _weigh(
    vector: np.ndarray, weight: np.ndarray, weighted: bool, inside: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    for part in range(2):
        for k in range(1, vector.shape[1] - 1):
            source, factor, target = at(vector, (part, k, 0)), at(weight, (k, 0)), at(out, (part, k, 0))
            use, scale = weighted and part == 0, scales[part]
            for i in range(len(inside)):
                value = scale * source[i] * (factor[i] if use else 1.0)
                target[i] = value if inside[i] else 0.0


@kernel
def _unweigh(basis: np.ndarray, mix: np.ndarray, weight: np.ndarray, units: np.ndarray, out: np.ndarray) -> None:
    total = scratch()
    for part in range(2):
        for k in range(1, out.shape[1] - 1):
            for start in range(0, out.shape[2], ROW):
                n, factor, target = min(ROW, out.shape[2] - start), at(weight, (k, start)), at(out, (part, k, start))
                for i in range(n):
                    total[i] = 0.0
                for j in range(len(mix)):
                    add(n, total, units[part] * mix[j], at(basis, (j, part, k, start)))
                if part == 0:
                    for i in range(n):
                        total[i] = total[i] / factor[i] if factor[i] > 0.0 else 0.0
                copy(n, target, total)


@kernel
def _products(basis: np.ndarray, out: np.ndarray) -> None:
    """The last vector's product with each."""
    last = scratch()
    for part in range(2):
        for k in range(1, basis.shape[2] - 1):
            for start in range(0, basis.shape[3], ROW):
                n = min(ROW, basis.shape[3] - start)
                copy(n, last, at(basis, (len(basis) - 1, part, k, start)))
                for j in range(len(basis)):
                    out[j] += dot(n, last, at(basis, (j, part, k, start)))


@kernel
def _combine(basis: np.ndarray, mix: np.ndarray, target: int) -> None:
    """Replace one of the vectors by a combination of them all."""
    total = scratch()
    for part in range(2):
        for k in range(1, basis.shape[2] - 1):
            for start in range(0, basis.shape[3], ROW):
                n = min(ROW, basis.shape[3] - start)
                for i in range(n):
                    total[i] = 0.0
                for j in range(len(mix)):
                    add(n, total, mix[j], at(basis, (j, part, k, start)))
                copy(n, at(basis, (target, part, k, start)), total)
