"""The derivative of the two discrete equations in (phi, rho), as a stencil and the little that does not fit in one.

Its units are such that single precision can hold it: time is in horizons, rho in mean densities, and phi in a
typical value. The HJB rows are those of the unweighted equation, and `weights` turn them into the defect's derivative.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import inline, kernel
from pmfg.compiled.elementary import clip
from pmfg.compiled.rows import at, fill, scratch, scratch_sides, side
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_DOWN, RATE_UP, Stencil, subtract_product
from pmfg.parallel.slab import Frame, span_of
from pmfg.scheme.bounds import Linearised, linearise_bound
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.law import Earlier, scratch_response
from pmfg.scheme.model import Fields, Model, evaluate_local, scratch_local
from pmfg.scheme.operators import Outflow, axis_of, send, slopes

_LEAST_WEIGHT = 1e-20  # The preconditioner divides by it.


class Expansion(NamedTuple):
    """What the linearisation needs beside the fields."""

    earlier_phi: np.ndarray  # the iterate before
    value: float  # a typical phi
    slope: float  # a typical |grad phi|
    uncoupled: bool = False  # Each equation is differentiated in its own unknown alone.


class _Coefficients(NamedTuple):
    stencil: np.ndarray
    behind: np.ndarray  # each cell's share of the edge before it, by axis
    weight: np.ndarray
    cross: np.ndarray


class Jacobian:
    """It keeps its coefficients in the stencil that it is given."""

    def __init__(self, game: DiscreteGame, stencil: Stencil) -> None:
        self._game, self._stencil, slab = game, stencil, game.slab
        self.weights = slab.field(2, dtype=np.float32)
        slab.own(self.weights[1])[...] = 1
        self._cross = slab.field(dtype=np.float32)
        self.value, self._uncoupled = 1.0, False

    def linearise(self, model: Model, fields: Fields, expansion: Expansion) -> None:
        slab, coefficients = self._game.slab, self._stencil.coefficients
        self.value, self._uncoupled = expansion.value, expansion.uncoupled
        slab.fill(expansion.earlier_phi)
        behind = slab.field(slab.grid.dimension, dtype=np.float32)
        _linearise(
            slab.frame, model, fields, expansion, _Coefficients(coefficients, behind, self.weights[0], self._cross)
        )
        slab.fill(behind, mirror=False)
        for axis, stride in enumerate(slab.frame.strides):
            coefficients[PER_AXIS * axis + EDGE, :, :-stride] += behind[axis, :, stride:]
        if expansion.uncoupled:
            coefficients[EDGE::PER_AXIS] = coefficients[-1] = 0

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = -J x, for an x with filled ghosts."""
        game, slab = self._game, self._game.slab
        subtract_product(slab.frame, self._stencil, x, 0.0, x, out)
        if self._uncoupled:
            return
        if game.law.has_cross_terms:
            slab.clear_ghosts(out[1])
            _add_cross_terms(slab.frame, self._stencil.coefficients, self._cross, x[0], out[1])
            slab.fold(out[1])
        if game.is_nonlocal:
            cost = game.nonlocal_cost(x[1])
            cost *= game.units.density * game.units.time / self.value
            out[0] += cost


@inline
def _single(x: float) -> float:
    return clip(x, -1e30, 1e30)


@kernel
def _linearise(frame: Frame, model: Model, fields: Fields, expansion: Expansion, out: _Coefficients) -> None:
    room, response, earlier = scratch_local(), scratch_response(), Earlier(scratch_sides(), expansion.slope)
    time, price = model.units.time, expansion.value / model.units.density  # the unit of phi over that of rho
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            cells, motion, cost, excess = evaluate_local(frame, model, span, fields, room)
            slopes(frame, n, at(expansion.earlier_phi, (k, start)), earlier.slopes)
            model.law.compute_response(span, cells, earlier, response)

            hjb = Linearised(motion.weight, cost.derivative)
            for i in range(n):
                excess[i] *= hjb.weight[i]
                hjb.weight[i] = clip(hjb.weight[i], _LEAST_WEIGHT, 1.0)
                hjb.coupling[i] -= response.hamiltonian[i]
            linearise_bound(frame, model.bounds, span, cells.rho, excess, hjb)
            weight, cross = at(out.weight, (k, start)), at(out.cross, (k, start))
            coupling = at(out.stencil, (len(out.stencil) - 1, k, start))
            for i in range(n):
                weight[i] = hjb.weight[i]
                coupling[i] = _single(hjb.coupling[i] * (time / price))
                cross[i] = _single(response.cross[i] * (price / time))

            for j in range(cells.sides):
                axis, is_backward = divmod(j, 2)
                first, per_cell = PER_AXIS * axis, frame.inverse_h[axis] * time
                rate = at(out.stencil, (first + RATE_UP + is_backward, k, start))
                carry = at(out.stencil, (first + CARRY_UP + is_backward, k, start))
                edge = at(out.behind, (axis, k, start)) if is_backward else at(out.stencil, (first + EDGE, k, start))
                speed, carried, stiffness = side(motion.speeds, j), side(response.carry, j), side(response.stiffness, j)
                per_edge = per_cell * frame.inverse_h[axis] * price
                for i in range(n):
                    rate[i], carry[i] = _single(speed[i] * per_cell), _single(carried[i] * per_cell)
                    edge[i] = _single(stiffness[i] * per_edge)


@kernel
def _add_cross_terms(
    frame: Frame, coefficients: np.ndarray, crosses: np.ndarray, phi: np.ndarray, out: np.ndarray
) -> None:
    """Subtract the part of the Hessian that joins one side's slope to another's flux; the stencil has the rest."""
    along, flux = scratch(), Outflow(scratch(), scratch())
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            value, cross = at(phi, (k, start)), at(crosses, (k, start))
            fill(n, along, 0.0)
            for sending in range(2):
                for axis in range(len(frame.strides)):
                    s, h = frame.strides[axis], 1.0 / frame.inverse_h[axis]
                    up = at(coefficients, (PER_AXIS * axis + RATE_UP, k, start))
                    down = at(coefficients, (PER_AXIS * axis + RATE_DOWN, k, start))
                    if not sending:
                        for i in range(n):
                            along[i] += up[i] * (value[i] - value[i + s]) + down[i] * (value[i] - value[i - s])
                    elif h < math.inf:
                        for i in range(n):
                            flux.ahead[i] = h * cross[i] * up[i] * (along[i] - up[i] * (value[i] - value[i + s]))
                            flux.behind[i] = h * cross[i] * down[i] * (along[i] - down[i] * (value[i] - value[i - s]))
                        send(axis_of(frame, axis), 0.0, n, along, flux, at(out, (k, start)))
