"""How far the discrete equations are from holding."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, inline, kernel
from pmfg.compiled.rows import Row, add, at, copy, dot, fill, scratch
from pmfg.parallel.slab import Frame
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Laws, ceiling, clip, cost, hjb_weight, is_pinned, mobility
from pmfg.scheme.operators import accumulate, adjoint_a, descents, send, upwind_square

# Where a cell's own terms dwarf the unit, as under a huge price, its HJB defect is judged beside this share of them.
# At the default tolerance that is some hundreds of roundings.
OWN_SHARE = 1e-7
# For beta < 2 the last digit of phi shakes the flux of a crowd at rest, and rho must take that up. So there the
# defect is also judged beside this share of what the crowd itself adds to the cost.
CROWD_SHARE = 1 / 8
NO_FIELD = np.zeros((0, 0))
NO_FLUX = np.zeros((0, 0, 0))


class Residuals(NamedTuple):
    """Root-mean-square defects over all cells, in the game's units. NaN stands for one that was not measured."""

    continuity: float
    hjb: float = math.nan
    flux: float = math.nan

    @property
    def worst(self) -> float:
        return float(np.max(self))


class Defects(NamedTuple):
    residuals: Residuals
    hjb: float  # the root mean square of the HJB defects as they are, with no allowance for large terms


def measure(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """Both equations in every cell, from rho and phi alone. The defects of continuity are left in `balance`."""
    return _measure(game, game.laws, rho, phi, NO_FLUX, balance, NO_FIELD).residuals


def measure_inclusion(game: DiscreteGame, u: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """The paper's inclusion for u = (rho, w): HJB need only be an inequality where rho = 0."""
    return _measure(game, game.laws, u[0], phi, u, balance, NO_FIELD).residuals


def defects(game: DiscreteGame, laws: Laws, rho: np.ndarray, phi: np.ndarray, out: np.ndarray) -> Defects:
    """As `measure`, under other laws, leaving the defects of HJB and of continuity in `out`."""
    return _measure(game, laws, rho, phi, NO_FLUX, out[1], out[0])


def _measure(
    game: DiscreteGame,
    laws: Laws,
    rho: np.ndarray,
    phi: np.ndarray,
    u: np.ndarray,
    balance: np.ndarray,
    hjb: np.ndarray,
) -> Defects:
    frame, (length, time, density, _, cost) = game.slab.frame, game.units
    game.slab.fill(phi)
    squares = _defects(frame, laws, rho, phi, game.interaction(rho), u, balance, hjb)
    game.close_balance(rho, balance)
    continuity, plain, judged, flux = game.root_mean(sum_squares(frame, balance), *squares)
    return Defects(Residuals(continuity * time / density, judged * time / cost, flux * time / length / density), plain)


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
    """excess = A* phi + H - f, times its weight. The rows before it are set on the way."""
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


@helper
def _own_scale(frame: Frame, laws: Laws, n: int, rho: Row, phi: Row, df: Row, scale: Row) -> None:
    """The size beside which each cell's HJB defect is judged: the game's unit, unless rounding forbids.

    `scale` comes holding H. The cost needs no place among the terms, since it is the sum of the others.
    """
    rate, unit = frame.inverse_dt, laws.units.cost / laws.units.time
    for inverse_h in frame.inverse_h:
        rate += 4.0 * laws.nu * inverse_h**2
    for i in range(n):
        scale[i] = clip(OWN_SHARE * (scale[i] + rate * abs(phi[i])), unit, math.inf)
    if laws.beta < 2.0:
        for i in range(n):
            scale[i] = clip(CROWD_SHARE * clip(rho[i], 0.0, laws.units.density) * abs(df[i]), scale[i], math.inf)


@helper
def _constrain(frame: Frame, laws: Laws, k: int, n: int, rho: Row, top: Row, is_inclusion: bool, defect: Row) -> None:
    """Turn the excess into the defect of the condition that holds in its place."""
    if is_pinned(frame, laws, k):
        for i in range(n):
            defect[i] = laws.gap_price * (top[i] - rho[i])
    elif laws.capped:
        # The excess is the pressure, which must vanish wherever the cap leaves room.
        for i in range(n):
            defect[i] = smooth_minimum(defect[i], laws.gap_price * (top[i] - rho[i]), laws.smoothing)[0]
    if is_inclusion:
        for i in range(n):
            defect[i] = clip(defect[i], -laws.gap_price * rho[i], math.inf)


@kernel
def _defects(
    frame: Frame, laws: Laws, density: np.ndarray, phi: np.ndarray, interaction: np.ndarray,
    u: np.ndarray, balance: np.ndarray, hjb: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """The summed squares of the HJB defect, as it is and as it is judged, and, given u, of w + rho grad H.

    The balance takes u's w, or phi's.
    """
    square, m, c, dc, df = scratch(), scratch(), scratch(), scratch(), scratch()
    defect, judged, top, ahead, behind = scratch(), scratch(), scratch(), scratch(), scratch()
    unit = laws.units.cost / laws.units.time
    hjb_total = judged_total = flux_total = 0.0
    for k in range(1, frame.slices + 1):
        fill(balance.shape[1], at(balance, (k, 0)), 0.0)
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            rho, value = at(density, (k, start)), at(phi, (k, start))
            hjb_excess(frame, laws, k, start, n, rho, phi, interaction, square, m, c, dc, df, defect)
            for i in range(n):
                judged[i] = m[i] * square[i] * hjb_weight(laws, rho[i], c[i])
            _own_scale(frame, laws, n, rho, value, df, judged)
            for i in range(n):
                judged[i] = defect[i] * unit / judged[i]
            ceiling(frame, laws, k, start, n, top)
            _constrain(frame, laws, k, n, rho, top, len(u) > 0, defect)
            _constrain(frame, laws, k, n, rho, top, len(u) > 0, judged)
            hjb_total += dot(n, defect, defect)
            judged_total += dot(n, judged, judged)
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
    return hjb_total, judged_total, flux_total
