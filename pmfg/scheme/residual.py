"""How far the discrete equations are from holding."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, inline, kernel
from pmfg.compiled.rows import Row, add, at, copy, dot, fill, scratch
from pmfg.parallel.slab import Frame
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws import Laws, ceiling, clip, cost, hjb_weight, is_pinned, mobility
from pmfg.scheme.operators import accumulate, adjoint_a, descents, send, upwind_square

NO_FIELD = np.zeros((0, 0))
NO_FLUX = np.zeros((0, 0, 0))


class Residuals(NamedTuple):
    """Root-mean-square defects over all cells. NaN stands for one that was not measured."""

    continuity: float
    hjb: float = math.nan
    flux: float = math.nan

    @property
    def worst(self) -> float:
        return float(np.max(self))


def measure(
    game: DiscreteGame,
    rho: np.ndarray,
    phi: np.ndarray,
    balance: np.ndarray,
    hjb: np.ndarray = NO_FIELD,
    laws: Laws | None = None,
) -> Residuals:
    """Both equations in every cell, from rho and phi alone. The defects are left in `balance` and `hjb`."""
    return _measure(game, laws or game.laws, rho, phi, NO_FLUX, balance, hjb)


def measure_inclusion(game: DiscreteGame, u: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """The paper's inclusion for u = (rho, w): HJB need only be an inequality where rho = 0."""
    return _measure(game, game.laws, u[0], phi, u, balance, NO_FIELD)


def _measure(
    game: DiscreteGame,
    laws: Laws,
    rho: np.ndarray,
    phi: np.ndarray,
    u: np.ndarray,
    balance: np.ndarray,
    hjb: np.ndarray,
) -> Residuals:
    frame = game.slab.frame
    game.slab.fill(phi)
    squares = _defects(frame, laws, rho, phi, game.interaction(rho), u, balance, hjb)
    game.close_balance(rho, balance)
    continuity, value, flux = game.root_mean(sum_squares(frame, balance), *squares)
    return Residuals(continuity / game.density_unit, value, flux / game.density_unit)


@kernel
def sum_squares(frame: Frame, field: np.ndarray) -> float:
    total = 0.0
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            values = at(field, (k, frame.rows[row, 0]))
            total += dot(frame.rows[row, 1], values, values)
    return total


@inline
def smooth_minimum(a: float, b: float, mu: float) -> tuple[float, float]:
    """min(a, b), rounded off so that it is 0 where a b = mu^2, and its derivative in a."""
    root = math.sqrt((a - b) ** 2 + 4.0 * mu * mu) + 1e-300
    dip = 2.0 * mu * mu / (root + abs(a - b))
    return (b if b < a else a) - dip, (dip / root if b < a else 1.0 - dip / root)


@helper
def hjb_excess(
    frame: Frame, laws: Laws, k: int, start: int, n: int, rho: Row, phi: np.ndarray, interaction: np.ndarray,
    square: Row, m: Row, c: Row, dc: Row, df: Row, excess: Row,
) -> None:  # fmt: skip
    """excess = A* phi + H - f, weighted by min(1, c) if c(0) = 0. The rows before it are set on the way."""
    f = scratch()
    upwind_square(frame, n, at(phi, (k, start)), square)
    mobility(laws, k, start, n, rho, square, m, c, dc)
    cost(frame, laws, k, start, n, rho, f, df)
    if len(interaction):
        add(n, f, 1.0, at(interaction, (k, start)))
    adjoint_a(frame, laws.nu, n, at(phi, (k, start)), at(phi, (k + 1, start)), excess)
    for i in range(n):
        excess[i] = hjb_weight(laws, rho[i], c[i]) * (excess[i] + m[i] * square[i] * (1.0 / laws.beta) - f[i])


@kernel
def slice_excess(
    frame: Frame, laws: Laws, k: int, rho: np.ndarray, phi: np.ndarray, interaction: np.ndarray, out: np.ndarray
) -> None:
    square, m, c, dc, df = scratch(), scratch(), scratch(), scratch(), scratch()
    for row in range(len(frame.rows)):
        start, n = frame.rows[row, 0], frame.rows[row, 1]
        hjb_excess(
            frame, laws, k, start, n, at(rho, (k, start)), phi, interaction, square, m, c, dc, df, at(out, (start,))
        )


@kernel
def _defects(
    frame: Frame, laws: Laws, density: np.ndarray, phi: np.ndarray, interaction: np.ndarray,
    u: np.ndarray, balance: np.ndarray, hjb: np.ndarray,
) -> tuple[float, float]:  # fmt: skip
    """The summed squares of the HJB defect and, given u, of w + rho grad H. The balance takes u's w, or phi's."""
    square, m, c, dc, df = scratch(), scratch(), scratch(), scratch(), scratch()
    defect, top, ahead, behind = scratch(), scratch(), scratch(), scratch()
    hjb_total = flux_total = 0.0
    for k in range(1, frame.slices + 1):
        fill(balance.shape[1], at(balance, (k, 0)), 0.0)
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            rho, value = at(density, (k, start)), at(phi, (k, start))
            hjb_excess(frame, laws, k, start, n, rho, phi, interaction, square, m, c, dc, df, defect)
            ceiling(frame, laws, k, start, n, top)
            if is_pinned(frame, laws, k):
                for i in range(n):
                    defect[i] = laws.gap_price * (top[i] - rho[i])
            elif laws.capped:
                # The excess is the pressure, which must vanish wherever the cap leaves room.
                for i in range(n):
                    defect[i] = smooth_minimum(defect[i], laws.gap_price * (top[i] - rho[i]), laws.smoothing)[0]
            if len(u):
                for i in range(n):
                    defect[i] = clip(defect[i], -rho[i], math.inf)
            hjb_total += dot(n, defect, defect)
            if len(hjb):
                copy(n, at(hjb, (k, start)), defect)

            accumulate(frame, k, start, n, density, at(balance, (k, start)))
            for axis in range(len(frame.strides)):
                s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
                for i in range(n):
                    up, down = descents(value, i, s, inverse_h)
                    ahead[i], behind[i] = rho[i] * m[i] * up, rho[i] * m[i] * down
                if len(u):
                    forward, backward = at(u, (1 + 2 * axis, k, start)), at(u, (2 + 2 * axis, k, start))
                    for i in range(n):
                        flux_total += (ahead[i] - forward[i]) ** 2 + (behind[i] + backward[i]) ** 2
                        ahead[i], behind[i] = forward[i], -backward[i]
                send(frame, laws.nu, axis, n, rho, ahead, behind, at(balance, (k, start)))
    return hjb_total, flux_total
