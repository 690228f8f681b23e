"""The derivative of the two discrete equations in (phi, rho), as a stencil and the little that does not fit in one.

    | A* + s . D              dH/drho - df/drho - K |  | change of phi |
    | D* rho (ds/dq) D        A + D* d(rho s)/drho  |  | change of rho |

D takes phi to its slopes q, and s = dH/dq are the speeds.

Its units are such that single precision can hold it: time is in horizons, rho in mean densities, and phi in a
typical value. The HJB rows are those of the unweighted equation, and `weights` turn them into the defect's derivative.
Where a uniform source makes even the thinnest crowd count, they also weigh continuity by the root of the density.

On a graded grid the stencil's rows are multiplied by the cells' volumes, and the product is divided by them again.
The weights then have the factors of the merit too: `merit_weights` for HJB, and a cell's volume for continuity.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip
from pmfg.compiled.kernels import inline, kernel
from pmfg.compiled.rows import add, at, copy, fill, scratch, scratch_sides, shift, side
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_DOWN, RATE_UP, Stencil, multiply
from pmfg.parallel.slab import Frame, span_of, steps_of
from pmfg.sampling.walls import EXIT
from pmfg.scheme.bounds import Linearised, held_on, linearise_bound
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jams import share_carries
from pmfg.scheme.laws.law import NO_MEMORY, Earlier, scratch_response
from pmfg.scheme.model import (
    Fields,
    Model,
    evaluate_local,
    exit_factor,
    face_of,
    has_faces,
    scale_fluxes,
    scratch_local,
)
from pmfg.scheme.operators import Outflow, axis_of, send, slopes
from pmfg.scheme.residual import merit_weights
from pmfg.scheme.second_order.faces import scratch_face
from pmfg.scheme.second_order.middle import fill_ghosts
from pmfg.scheme.second_order.tangent import Extra, Tangent, keep_coupling, keep_cross_terms
from pmfg.scheme.walls import keep_free, scale_by_reach

_LEAST_WEIGHT = 1e-20  # The preconditioner divides by it.


class Expansion(NamedTuple):
    """What the linearisation needs beside the fields."""

    last_change: np.ndarray  # of phi; NO_FIELD if the law does not need it
    value: float  # a typical phi
    slope: float  # a typical |grad phi|
    uncoupled: bool = False  # Each equation is differentiated in its own unknown alone.
    barrier: float = 0.0  # mu: c gains mu / (rho + the uniform source's)^2 before a mean closing step
    memory: tuple[np.ndarray, np.ndarray] = NO_MEMORY
    contrast: float = math.inf  # K, for the solver to soften the ties of thin cells by


class _Coefficients(NamedTuple):
    stencil: np.ndarray
    weight: np.ndarray
    cross: np.ndarray  # empty if the law has no cross terms, and at second order
    steered: np.ndarray  # for those, each side's rate, if the stencil's has a drift or noise in it; else empty
    extra: Extra | None  # at second order

    @property
    def variant(self) -> str:
        return self.stencil.dtype.char


class Jacobian:
    """It keeps its coefficients in the stencil's array, and its weights in a pair of fields."""

    def __init__(self, game: DiscreteGame, coefficients: np.ndarray, weights: np.ndarray) -> None:
        self._game, slab, dtype = game, game.slab, coefficients.dtype.type
        self.weights = weights
        has_cross_terms = game.law.has_cross_terms
        self._tangent = Tangent(slab, dtype, has_cross_terms) if game.grid.order == 2 else None
        cross = slab.field(dtype=dtype) if has_cross_terms and not self._tangent else np.zeros((0, 0), dtype)
        extra = self._tangent.extra if self._tangent else None
        is_mixed = len(cross) > 0 and (game.problem.game.drift is not None or game.noise.is_uneven)
        steered = slab.field(2 * slab.grid.dimension * is_mixed, dtype=dtype)
        self._coefficients = _Coefficients(coefficients, self.weights, cross, steered, extra)
        # The second order's product needs the coefficients without the noise's surplus and the metric.
        is_changed = game.noise.is_uneven or slab.is_graded
        self._plain = slab.field(len(coefficients), dtype=dtype) if self._tangent and is_changed else None
        self.value, self._uncoupled = 1.0, False
        self._lagged_surplus: list[np.ndarray] = []

    def linearise(self, model: Model, fields: Fields, expansion: Expansion) -> None:
        slab, stencil = self._game.slab, self._coefficients.stencil
        self.value, self._uncoupled = expansion.value, expansion.uncoupled
        if len(expansion.last_change):
            slab.fill(expansion.last_change)
        edges = stencil[EDGE::PER_AXIS]
        slab.clear_ghosts(edges)
        if self._tangent and fields.middle:
            self._tangent.move_to(fields.rho, fields.phi, fields.middle, model)
        _linearise(slab.frame, model, fields, expansion, self._coefficients)
        for axis, edge in enumerate(edges if slab.active else ()):
            slab.fold_along(edge, axis, mirror=False)
        self.merit_weights = merit_weights(slab, model)
        if slab.is_graded:
            steps_of(self.weights)[...] *= np.array([[self.merit_weights], [slab.volumes]])
        if len(fields.jams.shares):
            share_carries(slab, fields.jams, stencil)
        if expansion.uncoupled:
            edges[:, 1:-1] = stencil[-1, 1:-1] = 0
            for values in self._tangent.extra if self._tangent else ():
                values[:] = 0

    def complete_stencil(self) -> None:
        if self._plain is not None:
            self._plain[:] = self._coefficients.stencil
            fill_ghosts(self._game.slab, self._plain[EDGE::PER_AXIS])
        if self._game.slab.is_graded:
            self._apply_metric()
        self._add_surplus_noise()

    def _apply_metric(self) -> None:
        slab, (stencil, _, cross, steered, _) = self._game.slab, self._coefficients
        for axis, back in np.ndindex(slab.grid.dimension, 2):
            own, j = steps_of(stencil[PER_AXIS * axis :]), 2 * axis + back
            for rates in (own[RATE_UP + back], *steps_of(steered[j : j + 1])):
                rates *= slab.volumes * slab.over_gaps(j)
            own[CARRY_UP + back] *= slab.areas(axis)
            if not back:
                own[EDGE] *= slab.areas(axis) * slab.over_gaps(j)
        steps_of(stencil[-1])[...] *= slab.volumes
        if len(cross):
            steps_of(cross)[...] /= slab.volumes

    def _add_surplus_noise(self) -> None:
        """A lagged step would apply it to the wrong slice, so it gets none."""
        game, slab, stencil = self._game, self._game.slab, self._coefficients.stencil
        self._lagged_surplus = []
        for j in range(2 * slab.grid.dimension * game.noise.is_uneven):
            rates = game.noise.surplus(j)
            rates = np.broadcast_to(rates[1:-1] if len(rates) > 1 else rates, (len(slab.times), *slab.cells))
            steps = len(rates) - game.model.closes_by_mean
            for kind in (RATE_UP, CARRY_UP):
                slab.own(stencil[PER_AXIS * (j // 2) + kind + j % 2])[:steps] += rates[:steps]
            if steps < len(rates) and slab.active and not self._tangent:
                self._lagged_surplus.append(np.pad(rates[-1], 1).ravel())

    def _add_lagged_surplus(self, x: np.ndarray, out: np.ndarray) -> None:
        (u, v), slab = x[:, -2], self._game.slab
        for j, rates in enumerate(self._lagged_surplus):
            offset = slab.offsets[j]
            out[0, -2] += rates * (u - np.roll(u, -offset))
            out[1, -2] += rates * v - np.roll(rates * v, offset)
        slab.fold(out[1, -3:], mirror=False)

    def moving(self, x: np.ndarray) -> np.ndarray:
        """The change of the density that moves in each step, for the x of the last product."""
        return self._tangent.changes.rho if self._tangent else x[1]

    def multiply(self, stencil: Stencil, x: np.ndarray, out: np.ndarray) -> None:
        """out = J x, for an x whose ghosts are filled, except beyond walls."""
        game, slab = self._game, self._game.slab
        if self._tangent:
            self._tangent.multiply(stencil.coefficients if self._plain is None else self._plain, x, out)
        else:
            multiply(stencil, x, out)
        if self._lagged_surplus:
            self._add_lagged_surplus(x, out)
        has_cross_terms = len(self._coefficients.cross) and not self._uncoupled
        if has_cross_terms:
            _add_cross_terms(slab.frame, self._coefficients, x[0], out[1])
            slab.fold(out[1], mirror=not game.floor)
        if slab.is_graded and not self._tangent:
            steps_of(out)[...] /= slab.volumes
        if game.is_nonlocal and not self._uncoupled:
            cost = game.nonlocal_cost(self.moving(x))
            cost *= game.units.density * game.units.time / self.value
            out[0] -= cost
        if self._tangent or has_cross_terms or game.is_nonlocal:
            game.keep_free(out)


@inline
def _single(x: float) -> float:
    return clip(x, -1e25, 1e25)


@kernel
def _linearise(frame: Frame, model: Model, fields: Fields, expansion: Expansion, out: _Coefficients) -> None:
    room, response, faces, on_face = scratch_local(), scratch_response(), scratch_face(), scratch_response()
    earlier = Earlier(scratch_sides(), expansion.slope, expansion.memory)
    time, unit_ratio = model.units.time, expansion.value / model.units.density  # the unit of phi over that of rho
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            cells, motion, cost, _ = local = evaluate_local(frame, model, span, fields, room)
            if len(expansion.last_change):
                slopes(frame, span, at(expansion.last_change, (k, start)), earlier.changes)
                scale_by_reach(model.walls, span, earlier.changes, EXIT)
            for j in range(0 if len(expansion.last_change) else cells.sides):
                fill(n, side(earlier.changes, j), 0.0)
            model.law.compute_response(span, cells, earlier, response)

            hjb = Linearised(motion.weight, cost.derivative)
            for i in range(n):
                hjb.weight[i] = clip(hjb.weight[i], _LEAST_WEIGHT, 1.0)
                hjb.coupling[i] -= response.hamiltonian[i]
            keep_free(model.walls, span, hjb.coupling)
            keep_free(model.walls, span, response.hamiltonian)
            keep_coupling(out.extra, span, hjb.coupling, time / unit_ratio)
            rho, thin = at(fields.rho, (k, start)), model.uniform_source * model.units.density
            for i in range(n if expansion.barrier and k == fields.closing.before else 0):
                hjb.coupling[i] += expansion.barrier / (rho[i] + thin) ** 2 if rho[i] > 0.0 else 0.0
            # A mean closing step has half of its own H, and answers by half to the density before it.
            share = 0.5 if k == fields.closing.last else 1.0
            for j in range(cells.sides if has_faces(fields, fields.middle) else 0):
                face = face_of(frame, model, fields, (span, j), local, faces)
                model.law.compute_response(face.span, face.cells, earlier, on_face)
                copy(n, side(response.carry, j), side(on_face.carry, j))
                copy(n, side(response.stiffness, j), side(on_face.stiffness, j))
                keep_cross_terms(
                    frame, fields.middle, out.extra, (span, j), (on_face, face.cells.slopes), unit_ratio * time
                )
            if k == fields.closing.last:
                fill(n, hjb.coupling, 0.0)
                before = at(out.stencil, (len(out.stencil) - 1, k - 1, start))
                add(n if k > 1 else 0, before, -0.25 * time / unit_ratio, response.hamiltonian)
            linearise_bound(
                frame,
                model.bounds,
                span,
                held_on(span, fields.rho, fields.multiplier),
                unit_ratio * frame.inverse_dt,
                hjb,
            )
            copy(n, at(out.weight, (0, k, start)), hjb.weight)
            weight = at(out.weight, (1, k, start))
            fill(n, weight, 1.0)
            for i in range(n if model.uniform_source else 0):
                weight[i] = 1.0 / math.sqrt(cells.rho[i] / model.units.density + model.uniform_source)
            for component in range(2):
                keep_free(model.walls, span, at(out.weight, (component, k, start)))
            # At second order the product doubles an exit's slope itself, and multigrid can do without.
            for sides in (motion.speeds, response.stiffness):
                scale_by_reach(model.walls, span, sides, exit_factor(fields.middle))
            for sides in (response.carry, response.stiffness):
                scale_fluxes(frame, model.walls, fields.middle, span, sides)
            if len(out.steered):
                scale_by_reach(model.walls, span, response.steered, EXIT)
            coupling, cross = at(out.stencil, (len(out.stencil) - 1, k, start)), at(out.cross, (k, start))
            for i in range(n):
                coupling[i] = _single(hjb.coupling[i] * (time / unit_ratio))
            for i in range(n if len(out.cross) else 0):
                cross[i] = _single(response.cross[i] * (unit_ratio / time / share**2))

            for j in range(cells.sides):
                axis, is_backward = divmod(j, 2)
                first, per_cell = PER_AXIS * axis, frame.inverse_h[axis] * time * share
                rate = at(out.stencil, (first + RATE_UP + is_backward, k, start))
                carry = at(out.stencil, (first + CARRY_UP + is_backward, k, start))
                edge = at(out.stencil, (first + EDGE, k, start))
                speed, carried, stiffness = side(motion.speeds, j), side(response.carry, j), side(response.stiffness, j)
                per_edge = frame.inverse_h[axis] ** 2 * time * unit_ratio
                for i in range(n):
                    rate[i], carry[i] = _single(speed[i] * per_cell), _single(carried[i] * per_cell)
                steered = at(out.steered, (j, k, start))
                for i in range(n if len(out.steered) else 0):
                    steered[i] = _single(side(response.steered, j)[i] * per_cell)
                if is_backward:
                    behind = shift(edge, -frame.strides[axis])
                    for i in range(n):
                        behind[i] += _single(stiffness[i] * per_edge)
                else:
                    for i in range(n):
                        edge[i] = _single(stiffness[i] * per_edge)


@kernel
def _add_cross_terms(frame: Frame, given: _Coefficients, phi: np.ndarray, out: np.ndarray) -> None:
    """Add the part of the Hessian that joins one side's slope to another's flux; the stencil has the rest."""
    (rates, apart), crosses = (given.steered, 2) if len(given.steered) else (given.stencil, PER_AXIS), given.cross
    along, flux = scratch(), Outflow(scratch(), scratch())
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            value, cross = at(phi, (k, start)), at(crosses, (k, start))
            fill(n, along, 0.0)
            for sending in range(2):
                for axis in range(len(frame.strides)):
                    s, h = frame.strides[axis], -1.0 / frame.inverse_h[axis]
                    up = at(rates, (apart * axis + RATE_UP, k, start))
                    down = at(rates, (apart * axis + RATE_DOWN, k, start))
                    if not sending:
                        for i in range(n):
                            along[i] += up[i] * (value[i] - value[i + s]) + down[i] * (value[i] - value[i - s])
                    elif h > -math.inf:
                        for i in range(n):
                            flux.ahead[i] = h * cross[i] * up[i] * (along[i] - up[i] * (value[i] - value[i + s]))
                            flux.behind[i] = h * cross[i] * down[i] * (along[i] - down[i] * (value[i] - value[i - s]))
                        send(axis_of(frame, axis), 0.0, n, along, flux, at(out, (k, start)))
