"""An approximate inverse of the forward-backward stencil: multigrid in space, exact in time.

Each level merges pairs of cells, down to a single cell, where one line solve is exact. Pairs are
counted from the start of the whole axis, so the result does not depend on the number of ranks.
The unit of time is its whole span.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.rows import ROW, at
from pmfg.linalg.stencil import (
    CARRY_DOWN,
    EDGE,
    PER_AXIS,
    RATE_DOWN,
    Jacobi,
    Stencil,
    compliance,
    relax,
    subtract_product,
)
from pmfg.parallel.layout import whole_time_layout
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.parallel.transfer import Window

_DAMPING = 0.8  # the best for Jacobi's method on a Laplacian in 2D
_FEWEST_CELLS_PER_RANK = 4096  # With fewer, a level's messages cost more than its work.
_STRETCH = 1.5  # Only axes whose cells are within this factor of the finest are merged, which evens out the cells.


class _Transfer(NamedTuple):
    restricts: bool  # or else prolongs
    weighted: int  # the component that goes by the weights, or -1


class Level:
    """`sizes` gives, along each axis, how many of the finest cells make up each of this level's."""

    def __init__(self, slab: Slab, sizes: list[np.ndarray], widths: tuple[float, ...]) -> None:
        self.slab, self._sizes = slab, sizes
        grid = slab.grid
        self._spare = slab.field(2)
        self._weights = slab.field(dtype=np.float32)
        self._lines = np.zeros((len(slab.times) + 1, 4 * ROW))
        volume = reduce(np.multiply, [self._along(axis, size) for axis, size in enumerate(sizes)])
        # 1 over the distance to the next cell; 0 where there is none.
        self._nearness = [2 / (size + np.roll(size, -1)) for size in sizes]
        for nearness, wall in zip(self._nearness, grid.walls, strict=True):
            nearness[-1] *= not wall and len(nearness) > 1
        self._conductance = np.array(
            [volume * self._along(axis, self._nearness[axis] / sizes[axis]) / h**2 for axis, h in enumerate(widths)]
        )
        coefficients = slab.field(PER_AXIS * grid.dimension + 1, dtype=np.float32)
        self.stencil = Stencil(coefficients, volume * grid.steps, np.zeros_like(self._conductance))

        self.coarser: Level | None = None
        spacings = [side / count if count > 1 else math.inf for side, count in zip(grid.sides, grid.cells, strict=True)]
        if min(spacings) < math.inf:
            self._ratios = [2 if spacing <= _STRETCH * min(spacings) else 1 for spacing in spacings]
            merged = [np.add.reduceat(s, np.arange(0, len(s), r)) for s, r in zip(sizes, self._ratios, strict=True)]
            coarse = grid.model_copy(update={"cells": tuple(map(len, merged))})
            ranks = max(1, min(slab.team.size, coarse.size // _FEWEST_CELLS_PER_RANK))
            self.coarser = Level(Slab(slab.team, coarse, whole_time_layout(coarse, ranks)), merged, widths)
            self._link(self.coarser.slab)
            self._coarse_right, self._coarse_x = self.coarser.slab.field(2, 2)

    def _along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Values along an axis as a slice, whose ghosts wrap round."""
        slab = self.slab
        index = np.arange(slab.padded[axis]) - 1 + (slab.xs.start if axis == 0 else 0)
        column = values.take(index, mode="wrap").reshape(-1, *[1] * (len(slab.padded) - axis - 1))
        return np.broadcast_to(column, slab.padded).ravel()

    def _link(self, coarse: Slab) -> None:
        slab, ratio = self.slab, self._ratios[0]
        xs = range(slab.xs.start // ratio, -(-slab.xs.stop // ratio))
        self._window = Window(coarse, (slab.times, xs))
        self._buffer = np.zeros((2, *self._window.shape))
        indices = [np.arange(count) // r + 1 for count, r in zip(slab.grid.cells, self._ratios, strict=True)]
        indices[0] -= xs.start + 1
        strides = coarse.frame.strides
        self._parent = np.sum([self._along(axis, index * strides[axis]) for axis, index in enumerate(indices)], axis=0)

    def prepare(self, nu: float) -> None:
        """Complete this level's stencil from its own cells' coefficients, and derive the coarser ones."""
        self.stencil.diffusion[:] = nu * self._conductance
        for axis, nearness in enumerate(self._nearness):
            self.stencil.coefficients[PER_AXIS * axis + EDGE] *= self._along(axis, nearness > 0)
        self.slab.fill(self.stencil.coefficients, mirror=False)
        if self.coarser is None:
            return
        self._find_weights(self.coarser)
        for index, values in enumerate(self.stencil.coefficients):
            axis, kind = divmod(index, PER_AXIS)
            is_coupling = axis == len(self._sizes)
            np.multiply(values, self._weights if is_coupling else self._crossing(axis, kind), out=self._spare[0])
            self._restrict(self._spare[:1], self.coarser._spare[:1], weighted=kind != EDGE)
            np.clip(
                self.coarser._spare[0], -1e37, 1e37, out=self.coarser.stencil.coefficients[index], casting="same_kind"
            )
        self.coarser.prepare(nu)

    def _find_weights(self, coarser: "Level") -> None:
        """Set the weights that share a merged cell's v among its parts: by how freely each one's can change.

        Equal weights fail where c varies by orders of magnitude.
        """
        freedom, total = self._spare[:1], self._spare[1:]
        compliance(self.slab.frame, self.stencil, freedom[0])
        np.multiply(freedom, self.stencil.mass, out=total)
        self._restrict(total, coarser._spare[:1], weighted=False)
        coarser._spare[0] /= coarser.stencil.mass
        total[:] = 0
        self._prolong(coarser._spare[:1], total)
        np.divide(freedom[0], total[0], out=self._weights, where=total[0] > 0, casting="same_kind")

    def _crossing(self, axis: int, kind: int) -> np.ndarray:
        """What of a coefficient crosses a face of the merged cell. An edge's is thinned by the greater distance."""
        assert self.coarser is not None
        count, ratio, nearness = len(self._sizes[axis]), self._ratios[axis], self.coarser._nearness[axis]
        cells = np.arange(count)
        if kind in (RATE_DOWN, CARRY_DOWN):
            return self._along(axis, (cells % ratio == 0) * (nearness[cells // ratio - 1] > 0))
        share = ((cells % ratio == ratio - 1) | (cells == count - 1)) * nearness[cells // ratio]
        return self._along(axis, share / np.maximum(self._nearness[axis], 1e-30) if kind == EDGE else share > 0)

    def _restrict(self, fine: np.ndarray, coarse: np.ndarray, weighted: bool) -> None:
        """Sum over each merged cell; if `weighted`, the first component counts by the weights."""
        window = self._buffer[: len(fine)]
        window[:] = coarse[:] = 0
        _transfer(self.slab.frame, self._parent, self._weights, _Transfer(True, 0 if weighted else -1), fine, window)
        self._window.add(window, coarse)

    def _prolong(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        """Add each merged cell's value to its parts; the second component goes by the weights."""
        window = self._window.read(coarse, self._buffer[: len(fine)])
        _transfer(self.slab.frame, self._parent, self._weights, _Transfer(False, 1), fine, window)

    def cycle(self, right: np.ndarray, x: np.ndarray) -> None:
        """A V-cycle: set x to about the solution for `right`, with its ghosts filled."""
        self._relax(right, None, x)
        if self.coarser:
            subtract_product(self.slab.frame, self.stencil, right, 1.0, x, self._spare)
            self._restrict(self._spare, self._coarse_right, weighted=True)
            self.coarser.cycle(self._coarse_right, self._coarse_x)
            self._prolong(self._coarse_x, x)
            self.slab.fill(x)
            self._relax(right, x, self._spare)
            self._relax(right, self._spare, x)

    def _relax(self, right: np.ndarray, x: np.ndarray | None, out: np.ndarray) -> None:
        jacobi = Jacobi(_DAMPING if self.coarser else 1.0, x is None, self._lines)
        relax(self.slab.frame, self.stencil, jacobi, right, out if x is None else x, out)
        self.slab.fill(out)


def finest_level(slab: Slab) -> Level:
    return Level(slab, [np.ones(count) for count in slab.grid.cells], slab.grid.widths)


@kernel
def _transfer(
    frame: Frame, parent: np.ndarray, weights: np.ndarray, how: _Transfer, fine: np.ndarray, window: np.ndarray
) -> None:
    """Add each cell to its parent in the window, or the parent to each of its cells."""
    for component in range(len(fine)):
        is_weighted = component == how.weighted
        for k in range(1, frame.slices + 1):
            coarse = at(window, (component, k - 1, 0, 0))
            for row in range(len(frame.rows)):
                _, start, n = span_of(frame, k, row)
                values, parents, weight = at(fine, (component, k, start)), at(parent, (start,)), at(weights, (k, start))
                if how.restricts:
                    for i in range(n):
                        coarse[parents[i]] += values[i] * weight[i] if is_weighted else values[i]
                else:
                    for i in range(n):
                        values[i] += coarse[parents[i]] * weight[i] if is_weighted else coarse[parents[i]]
