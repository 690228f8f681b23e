"""The game as kernels see it, and its local terms on a row of cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, macro
from pmfg.compiled.rows import Dual, Row, Span, add, at, scratch, scratch_dual, scratch_sides
from pmfg.parallel.slab import Frame
from pmfg.scheme.bounds import Bounds
from pmfg.scheme.costs import Costs, local_cost
from pmfg.scheme.laws.law import Cells, Motion, scratch_motion
from pmfg.scheme.operators import adjoint_a, slopes
from pmfg.scheme.units import Units

NO_FIELD = np.zeros((0, 0))


class Model(NamedTuple):
    nu: float
    law: Any  # a LawKernel. A method that supports one law alone may use what that one has besides.
    costs: Costs
    bounds: Bounds
    units: Units
    is_singular: bool  # The law or a cost is not finite at rho = 0, so no cell may be quite empty.
    sparse: float = 0.0  # The HJB defect is weighted by min(1, rho / sparse), unless this is 0.


class Easing(NamedTuple):
    """One way to make a game easier, by an amount from 0, for the game itself, to about 1."""

    name: str
    apply: Callable[[Model, float], Model]
    # If the game has no solution without this easing: the amount at which it no longer shows in the residual.
    indispensable_to: float | None = None


class Fields(NamedTuple):
    """Where the equations are evaluated. phi's ghosts must be filled."""

    rho: np.ndarray
    phi: np.ndarray
    given_cost: np.ndarray  # paid beside the local costs; NO_FIELD if there is none


class Local(NamedTuple):
    """Everything local on a row."""

    cells: Cells
    motion: Motion
    cost: Dual
    excess: Row  # A* phi + H - f; the HJB defect is this times the motion's weight


@macro
def scratch_local() -> Local:
    return Local(Cells(0, scratch_sides(), scratch()), scratch_motion(), scratch_dual(), scratch())


@helper
def evaluate_local(frame: Frame, model: Model, span: Span, fields: Fields, room: Local) -> Local:
    """Fill the rows of `room`, and return them with the cells that they belong to."""
    (k, start, n), (_, motion, cost, excess) = span, room
    rho, phi = at(fields.rho, (k, start)), at(fields.phi, (k, start))
    cells = Cells(2 * len(frame.strides), room.cells.slopes, rho)
    slopes(frame, n, phi, cells.slopes)
    model.law.compute_motion(span, cells, motion)
    local_cost(frame, model.costs, span, rho, cost)
    if len(fields.given_cost):
        add(n, cost.value, 1.0, at(fields.given_cost, (k, start)))
    adjoint_a(frame, model.nu, n, phi, at(fields.phi, (k + 1, start)), excess)
    for i in range(n):
        excess[i] = excess[i] + motion.hamiltonian[i] - cost.value[i]
    if model.sparse:
        for i in range(n):
            motion.weight[i] *= rho[i] / model.sparse if rho[i] < model.sparse else 1.0
    return Local(cells, motion, cost, excess)
