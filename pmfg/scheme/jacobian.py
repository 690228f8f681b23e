"""The derivative of the two discrete equations in (phi, rho), applied without a matrix."""

import math
import weakref
from collections.abc import Callable

import numpy as np

from pmfg.compiled.cache import inline, kernel
from pmfg.compiled.clock import Clock
from pmfg.compiled.rows import at, fill, scratch
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.multigrid import finest_level
from pmfg.linalg.stencil import CARRY_DOWN, CARRY_UP, EDGE, PER_AXIS, RATE_DOWN, RATE_UP, subtract_product
from pmfg.parallel.slab import Frame
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Laws, ceiling, clip, flat_square, hjb_weight, is_pinned
from pmfg.scheme.operators import descents, send
from pmfg.scheme.residual import hjb_excess, smooth_minimum

# Where rho is held at a bound, its HJB equation keeps this weight, so that phi stays determined.
_LEAST_WEIGHT = 1e-4
_FEWEST_VECTORS, _MOST_VECTORS = 13, 120
_SMALL_BASIS = 2**27  # bytes, over all ranks, that any grid may use


class Jacobian:
    """The system for minus a Newton step, in units that single precision can hold.

    Time is in horizons, rho in mean densities, and phi in the `value` given to `linearise`. The HJB rows are
    those of the unweighted equation; `weights` turn them into the defect's derivative.
    """

    def __init__(self, game: DiscreteGame, clock: Clock) -> None:
        self.game, self._clock, slab = game, clock, game.slab
        self._level = finest_level(slab)
        self.weights = slab.field(2, dtype=np.float32)
        slab.own(self.weights[1])[...] = 1
        self._bend = slab.field(dtype=np.float32)
        self._frozen = False
        self._value = 1.0
        self.work = slab.field(2, 2)  # for GMRES during a solve, and for the caller between solves
        # Restarts stall on the hardest games, so coarse and small grids get the longer basis that fits.
        room = max(_FEWEST_VECTORS * game.problem.grid.size, _SMALL_BASIS // 8)
        self._gmres = Gmres(weakref.proxy(self), game.team, self.work, min(room // game.grid.size, _MOST_VECTORS))

    def linearise(
        self,
        laws: Laws,
        rho: np.ndarray,
        phi: np.ndarray,
        earlier_phi: np.ndarray,
        sizes: tuple[float, float],
        frozen: bool,
    ) -> None:
        """`earlier_phi` is the iterate before, and `sizes` a typical phi and |grad phi|.

        `frozen` uncouples the equations.
        """
        self._frozen, self._value = frozen, sizes[0]
        game, slab, level = self.game, self.game.slab, self._level
        slab.fill(phi)
        slab.fill(earlier_phi)
        coefficients, behind = level.stencil.coefficients, slab.field(game.grid.dimension, dtype=np.float32)
        fields = (coefficients, behind, self.weights[0], self._bend)
        _linearise(slab.frame, laws, rho, phi, earlier_phi, game.interaction(rho), sizes, *fields)
        slab.fill(behind, mirror=False)
        for axis, stride in enumerate(slab.frame.strides):
            edge = coefficients[PER_AXIS * axis + EDGE]
            edge[:, :-stride] += behind[axis, :, stride:]
            edge *= level.is_open(axis)
        if frozen:
            coefficients[EDGE::PER_AXIS] = coefficients[-1] = 0
        level.prepare(laws.nu * game.units.time)

    def solve(self, defects: np.ndarray, out: np.ndarray, reduction: float, pause: Callable[[], None]) -> float:
        """Set `out` to the change of (phi, rho) that cancels the defects, which are overwritten."""
        units = np.array([self._value, self.game.units.density])[:, None, None]
        defects *= self.game.units.time / units
        reached = self._gmres.solve(defects, out, reduction, pause)
        out *= units
        return reached

    def precondition(self, right: np.ndarray, out: np.ndarray) -> None:
        with self._clock("multigrid"):
            self._level.cycle(right, out)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = -J x, for an x with filled ghosts."""
        game, slab, stencil = self.game, self.game.slab, self._level.stencil
        subtract_product(slab.frame, stencil, x, 0.0, x, out)
        if self._frozen:
            return
        if game.laws.beta != 2.0 and game.grid.dimension > 1:
            slab.clear_ghosts(out[1])
            _add_cross_terms(slab.frame, stencil.coefficients, self._bend, x[0], out[1])
            slab.fold(out[1])
        if game.kernels:
            cost = game.interaction(x[1])
            cost *= game.units.density * game.units.time / self._value
            out[0] += cost


@inline
def _single(x: float) -> float:
    return clip(x, -1e30, 1e30)


@kernel
def _linearise(
    frame: Frame, laws: Laws, density: np.ndarray, phi: np.ndarray, earlier_phi: np.ndarray, interaction: np.ndarray,
    sizes: tuple[float, float], coefficients: np.ndarray, behind: np.ndarray, weights: np.ndarray, bends: np.ndarray,
) -> None:  # fmt: skip
    """The Hessian of H in q is m (1 - (2 - beta) u u*) for the direction u of q.

    For beta < 2, Newton's method overshoots where the slope passes near 0. So the second term is
    trusted only as far as the slope stood still in the last step; without it, m is a secant.
    """
    square, m, c, dc, df, excess = scratch(), scratch(), scratch(), scratch(), scratch(), scratch()
    top, moved, turn, slowing, crowd = scratch(), scratch(), scratch(), scratch(), scratch()
    flat, level_square, time = sizes[1] ** (laws.beta - 2.0), flat_square(laws), laws.units.time
    price = sizes[0] / laws.units.density  # the unit of phi over that of rho
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            rho, value, earlier = at(density, (k, start)), at(phi, (k, start)), at(earlier_phi, (k, start))
            hjb_excess(frame, laws, k, start, n, rho, phi, interaction, square, m, c, dc, df, excess)
            fill(n, moved, 0.0)
            if laws.beta < 2.0:
                for axis in range(len(frame.strides)):
                    s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
                    for i in range(n):
                        now, before = descents(value, i, s, inverse_h), descents(earlier, i, s, inverse_h)
                        moved[i] += (now[0] - before[0]) ** 2 + (now[1] - before[1]) ** 2

            ceiling(frame, laws, k, start, n, top)
            pinned = is_pinned(frame, laws, k)
            coupling, weight = at(coefficients, (len(coefficients) - 1, k, start)), at(weights, (k, start))
            bend = at(bends, (k, start))
            for i in range(n):
                inverse_square = 1.0 / (square[i] + level_square)
                turn[i] = (
                    (2.0 - laws.beta) * clip(1.0 - math.sqrt(moved[i] * inverse_square), 0.0, 1.0) * inverse_square
                )
                crowd[i] = rho[i] * (m[i] if square[i] > level_square else flat / c[i])
                bend[i] = _single(turn[i] * rho[i] / m[i] * (price / time))
                slowing[i] = 1.0 - rho[i] * dc[i] / c[i] if rho[i] > 0.0 else 1.0
                df[i] += m[i] * square[i] * dc[i] / (laws.beta * c[i])
            for i in range(n):
                free = 1.0
                if pinned or laws.capped:
                    least = _LEAST_WEIGHT * clip(top[i] / laws.units.density, 1e-10, 1.0)
                    gap = laws.gap_price * (top[i] - rho[i])
                    free = least if pinned else clip(smooth_minimum(excess[i], gap, laws.smoothing)[1], least, 1.0)
                share = free * (1.0 if pinned else clip(hjb_weight(laws, rho[i], c[i]), 1e-20, 1.0))
                weight[i] = share
                coupling[i] = _single((df[i] + laws.gap_price * (1.0 - free) / share) * (time / price))

            for axis in range(len(frame.strides)):
                s, inverse_h, first = frame.strides[axis], frame.inverse_h[axis], PER_AXIS * axis
                for side in range(2):
                    step = -s if side else s
                    rate = at(coefficients, (first + (RATE_DOWN if side else RATE_UP), k, start))
                    carry = at(coefficients, (first + (CARRY_DOWN if side else CARRY_UP), k, start))
                    edge = at(behind, (axis, k, start)) if side else at(coefficients, (first + EDGE, k, start))
                    for i in range(n):
                        q = (value[i] - value[i + step]) * inverse_h
                        # On level ground the two cells share the edge.
                        active = 1.0 if q > 0.0 else (0.5 if q == 0.0 else 0.0)
                        speed = m[i] * q * (inverse_h * time) if q > 0.0 else 0.0
                        rate[i], carry[i] = _single(speed), _single(speed * slowing[i])
                        edge[i] = _single(active * crowd[i] * (1.0 - turn[i] * q * q) * (inverse_h**2 * time * price))


@kernel
def _add_cross_terms(
    frame: Frame, coefficients: np.ndarray, bends: np.ndarray, phi: np.ndarray, out: np.ndarray
) -> None:
    """Subtract the part of the Hessian that joins one direction's slope to another's flux; the stencil has the rest."""
    along, ahead, behind = scratch(), scratch(), scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            value, bend = at(phi, (k, start)), at(bends, (k, start))
            fill(n, along, 0.0)
            for sending in range(2):
                for axis in range(len(frame.strides)):
                    s, h = frame.strides[axis], 1.0 / frame.inverse_h[axis]
                    if h == math.inf:
                        continue
                    up = at(coefficients, (PER_AXIS * axis + RATE_UP, k, start))
                    down = at(coefficients, (PER_AXIS * axis + RATE_DOWN, k, start))
                    if sending:
                        for i in range(n):
                            ahead[i] = h * bend[i] * up[i] * (along[i] - up[i] * (value[i] - value[i + s]))
                            behind[i] = h * bend[i] * down[i] * (along[i] - down[i] * (value[i] - value[i - s]))
                        send(frame, 0.0, axis, n, along, ahead, behind, at(out, (k, start)))
                    else:
                        for i in range(n):
                            along[i] += up[i] * (value[i] - value[i + s]) + down[i] * (value[i] - value[i - s])
