"""Motion that nobody chooses: the drift b, and the walls that stop it.

    upwinded by itself       s_j += max(b_j, 0),    H += max(b_j, 0) q_j
    within the velocity      s_j = max(b_j + q_j / c, 0),    H = c/2 sum of (s_j^2 - max(b_j, 0)^2)

Where a drift joins a steered velocity, it is best taken on the face. With each cell's own, two neighbours would begin
to send at different slopes, between which neither does: a false friction, on which Newton's method labours.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import positive
from pmfg.compiled.function import evaluate
from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Dual, Row, Span, at, scratch, side
from pmfg.problem.formula import Node
from pmfg.problem.keys import keys_by_axis, tree, varies_in_space
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.resolution import Threshold, warn_of_thin_features
from pmfg.scheme.laws.law import Cells, Motion, Response

_NOTICEABLE = 0.1  # of the speed that crosses the box in time


class DriftKernel(NamedTuple):
    tables: np.ndarray  # one for each axis, or none
    passable: np.ndarray  # for each side of a cell, a slice that is 0 where a wall lies beyond it, and else 1
    is_on_faces: bool  # The tables hold the faces too, and the scheme is of first order.


@inline
def passable_on(drift: DriftKernel, span: Span, j: int) -> Row:
    return at(drift.passable, (j, span.start % drift.passable.shape[1]))


@helper
def drift_towards(drift: DriftKernel, span: Span, j: int, out: Row) -> None:
    evaluate(drift.tables[j // 2], span, out, Dual(out, scratch()))
    for i in range(span.n if j % 2 else 0):
        out[i] = -out[i]


@helper
def drift_through(drift: DriftKernel, span: Span, j: int, out: Row) -> None:
    """Likewise, on the face."""
    drift_towards(
        drift, Span(span.k, span.start + drift.is_on_faces * (j + 1) * drift.passable.shape[1], span.n), j, out
    )


@helper
def add_drift(drift: DriftKernel, span: Span, j: int, factor: float, out: Row) -> None:
    """out += factor times the speed at which the drift alone leads out through a side."""
    speed, passable = scratch(), passable_on(drift, span, j)
    drift_towards(drift, span, j, speed)
    for i in range(span.n):
        out[i] += factor * positive(speed[i]) * passable[i]


@helper
def carry_along(drift: DriftKernel, span: Span, j: int, cells: Cells, out: Motion) -> None:
    """Add one side's drift to a motion, upwinded by itself."""
    wind, passable = scratch(), passable_on(drift, span, j)
    drift_towards(drift, span, j, wind)
    slope, speed, hamiltonian = side(cells.slopes, j), side(out.speeds, j), out.hamiltonian
    for i in range(span.n):
        own = positive(wind[i]) * passable[i]
        speed[i] += own
        hamiltonian[i] += own * slope[i]


@helper
def steer_in_drift(drift: DriftKernel, span: Span, cells: Cells, c: Row, out: Motion) -> None:
    """Set the motion for the cost c |v - drift|^2 / 2, with the whole velocity v upwinded."""
    wind, hamiltonian = scratch(), out.hamiltonian
    for j in range(cells.sides):
        slope, speed, passable = side(cells.slopes, j), side(out.speeds, j), passable_on(drift, span, j)
        drift_through(drift, span, j, wind)
        for i in range(span.n):
            own, b = slope[i] / c[i], wind[i]
            resting = 0.5 * c[i] * b * b  # It is counted so that H is 0 on level ground.
            gain = slope[i] * (0.5 * own + b) if own + b > 0.0 else -resting
            hamiltonian[i] = (hamiltonian[i] if j else 0.0) + (gain if b > 0.0 else gain + resting)
            speed[i] = positive(own + b) * passable[i]


@helper
def respond_in_drift(drift: DriftKernel, span: Span, cells: Cells, c: Dual, out: Response) -> None:
    """The derivatives of that motion."""
    wind, hamiltonian, rho = scratch(), out.hamiltonian, cells.rho
    for j in range(cells.sides):
        slope, passable = side(cells.slopes, j), passable_on(drift, span, j)
        carry, stiffness = side(out.carry, j), side(out.stiffness, j)
        drift_through(drift, span, j, wind)
        for i in range(span.n):
            m, b = 1.0 / c.value[i], wind[i]
            own = m * slope[i]
            in_c = -0.5 * (own * own if own + b > 0.0 else b * b) + (0.0 if b > 0.0 else 0.5 * b * b)
            hamiltonian[i] = (hamiltonian[i] if j else 0.0) + in_c * c.derivative[i]
            slowing = rho[i] * m * c.derivative[i] if rho[i] > 0.0 else 0.0
            carry[i] = passable[i] * (own * (1.0 - slowing) + b) if own + b > 0.0 else 0.0
            stiffness[i] = passable[i] * rho[i] * m * (1.0 if own + b > 0.0 else (0.5 if own + b == 0.0 else 0.0))


class Drift:
    """On one slab. Making it, and each method, is collective. `speeds` are the mean ones, by axis."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas, slab, self._keys = formulas, formulas.slab, keys_by_axis(formulas.problem, "game.drift")
        self.trees: list[Node] = [tree(formulas.problem, key) for key in self._keys]
        varies = any(varies_in_space(formulas.problem, node) for node in self.trees)
        tables = [formulas.compile_on_faces(node, at_any_order=varies).table for node in self.trees]
        passable = np.zeros((0, 1))
        if tables or formulas.problem.controls:
            passable = np.minimum(formulas.reach, 1)
        self.kernel = DriftKernel(np.array(tables, np.int64).reshape(-1, 2), passable, varies and slab.grid.order == 1)
        sums = np.zeros((2, slab.grid.dimension))
        with slab.comm.agree():
            for axis, (key, table) in enumerate(zip(self._keys, tables, strict=True)):
                for k in formulas.slices_of(key):
                    values = formulas.evaluate(table, k, 0.0)[0]
                    fault = f"it is not finite{formulas.when(key, k)}"
                    formulas.require(np.isfinite(values), key, fault, "Change the formula there.")
                    sums[:, axis] += slab.inner(np.abs(values) * formulas.free).sum(), slab.inner(formulas.free).sum()
        totals, counts = slab.comm.sum(sums)
        self.speeds: np.ndarray = totals / np.maximum(counts, 1)

    def thin_features(self) -> list[str]:
        grid = self._formulas.slab.grid
        return [
            text
            for key, node, length in zip(self._keys, self.trees, grid.sides, strict=False)
            for text in warn_of_thin_features(
                self._formulas, key, [node], Threshold(_NOTICEABLE * length / grid.horizon)
            )
        ]
