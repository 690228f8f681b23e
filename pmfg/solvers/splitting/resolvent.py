"""The resolvent (I + sigma K)^-1 of the power law, a row of cells at a time. It needs no communication.

For an argument (y, z), let p be z projected on the cone. Then w is parallel to p, and the slope r
and the density rho solve

    rho r^(beta - 1) / c + sigma_w r = |p|
    rho - y + sigma_rho (f - r^beta / (beta c)) = 0

unless rho rests on 0 or on its ceiling. With r eliminated, the second equation increases in rho.
A whole row takes Newton steps together, in vector instructions, from the last density. The few
cells that have not settled go one by one to a bracketed search, which always ends.
"""

import math
from typing import NamedTuple

from pmfg.compiled.elementary import clip, exp, log, positive
from pmfg.compiled.function import evaluate
from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Span, fill, scratch, scratch_dual, shift
from pmfg.parallel.slab import Frame
from pmfg.scheme.bounds import EXACT, bound_on
from pmfg.scheme.costs import local_cost
from pmfg.scheme.model import Model
from pmfg.scheme.operators import axis_of

# Newton's error after a relative step this small is about its square.
_SETTLED = 1e-6
_ROUNDING = 1e-15
_ROW_STEPS = 8  # the most that a whole row takes
_LEAST_SQUARE = 1e-250  # keeps log |p| finite
_LEAST_SLOPE = 0.5  # of the equation in rho. It is 1 or more unless the game is not monotone.

Steps = tuple[float, float]  # sigma for rho, and for w


class Rows(NamedTuple):
    """The resolvent's argument and its result."""

    y: Row
    square: Row  # |p|^2
    rho: Row  # comes holding the last density
    ratio: Row  # w = ratio p


class _Cell(NamedTuple):
    """One cell's argument, and the point that its search has reached."""

    y: float
    p: float
    rho: float
    log_r: float


class _Laws(NamedTuple):
    """c and f at that point, with their derivatives in rho."""

    c: float
    dc: float
    f: float
    df: float


def without_flux(model: Model) -> Model:
    """A model for arguments with p = 0, where beta does not matter and so may be the one that is fastest."""
    return model._replace(law=model.law._replace(beta=2.0), bounds=model.bounds.removed())


@inline
def _has_settled(rho: float, new: float, defect: float, y: float) -> bool:
    return (abs(new - rho) <= _SETTLED * rho) | (abs(defect) <= _ROUNDING * abs(y))


@inline
def _linearise(beta: float, sigma: Steps, cell: _Cell, laws: _Laws) -> tuple[float, float, float, float, float]:
    """Newton's terms in (rho, log r): the defect and its slope once r is eliminated, the speed, and the
    change of log r as (a constant, a multiple of the change of rho).

    The logarithm of the first equation is used: it is convex in log r and nearly linear.
    """
    (y, p, rho, log_r), (c, dc, f, df) = cell, laws
    inverse_c = 1.0 / c
    r, speed = exp(log_r), exp((beta - 1.0) * log_r) * inverse_c
    total = rho * speed + sigma[1] * r
    inverse = 1.0 / ((beta - 1.0) * rho * speed + sigma[1] * r)
    constant = -total * log(total / p) * inverse
    multiple = -speed * (1.0 - rho * dc * inverse_c) * inverse
    work = speed * r
    defect = rho - y + sigma[0] * (f - work * (1.0 / beta + constant))
    slope = 1.0 + sigma[0] * (df + work * (dc * inverse_c * (1.0 / beta) - multiple))
    return defect, slope, speed, constant, multiple


@helper
def _guess_slope(frame: Frame, n: int, phi: Row, square: Row) -> None:
    """r^2 as phi gives it."""
    fill(n, square, 0.0)
    for axis in range(len(frame.strides)):
        s, inverse_h = axis_of(frame, axis)
        for i in range(n):
            ahead, behind = positive(phi[i] - phi[i + s]) * inverse_h, positive(phi[i] - phi[i - s]) * inverse_h
            square[i] += ahead * ahead + behind * behind


@helper
def resolve(frame: Frame, model: Model, sigma: Steps, span: Span, phi: Row, rows: Rows) -> None:
    """phi only gives the first guess of r."""
    law = model.law
    congestion, cost = scratch_dual(), scratch_dual()
    top, log_r, p, pending = scratch(), scratch(), scratch(), scratch()
    (c, dc), (f, df), (y, square, rho, ratio) = congestion, cost, rows
    n, beta, least = span.n, law.beta, law.least_density
    pinned = bound_on(frame, model.bounds, span, top) == EXACT
    # Newton recovers slowly from near a singularity at 0, so there it may only approach.
    shrink = 1.0 if pinned else (0.1 if model.is_singular else 0.0)
    for i in range(n):
        top[i] = clip(top[i], least, math.inf)
        rho[i] = top[i] if pinned else clip(rho[i], least, top[i])
    if beta != 2.0:
        _guess_slope(frame, n, phi, log_r)
        for i in range(n):
            p[i] = math.sqrt(square[i] + _LEAST_SQUARE)
            guess, most = log_r[i], (p[i] / sigma[1]) ** 2
            log_r[i] = 0.5 * log(guess if (guess > 0.0) & (guess < most) else most)

    left = n
    for step in range(_ROW_STEPS):
        evaluate(law.congestion, span, rho, congestion)
        local_cost(frame, model.costs, span, rho, cost)
        left = 0
        if beta == 2.0:
            for i in range(n):
                old = rho[i]
                inverse = 1.0 / (old + sigma[1] * c[i])
                scale = 0.5 * square[i] * inverse * inverse
                curvature = (dc[i] * (old - sigma[1] * c[i]) - 2.0 * c[i]) * inverse
                defect = old - y[i] + sigma[0] * (f[i] - scale * c[i])
                slope = clip(1.0 + sigma[0] * (df[i] - scale * curvature), _LEAST_SLOPE, math.inf)
                new = clip(old - defect / slope, clip(shrink * old, least, math.inf), top[i])
                unsettled = not (_has_settled(old, new, defect, y[i]) & (slope < math.inf))
                rho[i] = new
                ratio[i] = (new - old * (1.0 + sigma[1] * dc[i]) * inverse * (new - old)) * inverse
                pending[i] = 1.0 if unsettled else 0.0
                left += unsettled
        else:
            for i in range(n):
                old = rho[i]
                defect, slope, speed, constant, multiple = _linearise(
                    beta, sigma, _Cell(y[i], p[i], old, log_r[i]), _Laws(c[i], dc[i], f[i], df[i])
                )
                new = clip(
                    old - defect / clip(slope, _LEAST_SLOPE, math.inf), clip(shrink * old, least, math.inf), top[i]
                )
                change = constant + multiple * (new - old)
                unsettled = not (_has_settled(old, new, defect, y[i]) & (abs(change) <= _SETTLED) & (slope < math.inf))
                rho[i] = new
                log_r[i] += change
                ratio[i] = new * speed / p[i] * (1.0 + (beta - 1.0) * change - dc[i] / c[i] * (new - old))
                pending[i] = 1.0 if unsettled else 0.0
                left += unsettled
        if left == 0 or (step >= 3 and 64 * left <= n):
            break

    if left:
        for i in range(n):
            if pending[i]:
                cell = Rows(shift(y, i), shift(square, i), shift(rho, i), shift(ratio, i))
                bracket = top[i] if pinned else least, top[i]
                ratio[i] = _search(frame, model, sigma, Span(span.k, span.start + i, 1), cell, bracket)
    if not model.is_singular:
        for i in range(n):
            empty = rho[i] <= least
            rho[i] = 0.0 if empty else rho[i]
            ratio[i] = 0.0 if empty else ratio[i]


@helper
def _search(frame: Frame, model: Model, sigma: Steps, span: Span, cell: Rows, bracket: tuple[float, float]) -> float:
    """Solve one cell by Newton's method inside a bracket, and return `ratio`.

    Where a law is NaN the root is sought below. If it is not there, nor within rounding of a barrier's
    edge, rho becomes NaN.
    """
    law, congestion, cost, (low, high) = model.law, scratch_dual(), scratch_dual(), bracket
    y, p, rho = cell.y[0], math.sqrt(cell.square[0] + _LEAST_SQUARE), cell.rho
    log_most = math.log(p / sigma[1])
    hint, x, moved, ratio, blocked = rho[0], low, math.inf, 0.0, False
    ratio_at_edge = math.nan
    for attempt in range(400):
        rho[0] = x
        evaluate(law.congestion, span, rho, congestion)
        local_cost(frame, model.costs, span, rho, cost)
        c = clip(congestion.value[0], law.least_congestion, math.inf)
        laws = _Laws(c, congestion.derivative[0], cost.value[0], cost.derivative[0])
        log_r = min(log_most, (math.log(p) + math.log(c) - math.log(x)) / (law.beta - 1.0))
        defect = slope = 0.0
        for _ in range(60):
            defect, slope, speed, change, _ = _linearise(law.beta, sigma, _Cell(y, p, x, log_r), laws)
            ratio = x * speed * (1.0 + (law.beta - 1.0) * change) / p
            log_r += change
            if not abs(change) > 1e-8:
                break
        new = x - defect / slope
        if defect < 0.0 or (attempt == 0 and defect != defect):
            low, ratio_at_edge = x, (ratio if 0.0 <= new - x <= _SETTLED * x else math.nan)
        else:
            high, blocked = x, defect != defect
        if high - low <= _ROUNDING * low or (abs(new - x) <= _ROUNDING * x and slope < math.inf):
            if blocked and high - low <= _ROUNDING * low:
                break
            return ratio
        if attempt == 0 and low < hint < high:
            new = hint
        elif attempt <= 1 and defect < 0.0 and high < math.inf and not new < high:
            new = high
        elif not (low < new < high and abs(new - x) <= 0.5 * moved):
            if high == math.inf:
                new = max(16.0 * low, abs(y))
            else:
                new = math.sqrt(low) * math.sqrt(high) if high > 4.0 * low else 0.5 * (low + high)
        moved, x = (abs(new - x) if attempt else math.inf), new
    rho[0] = low if ratio_at_edge == ratio_at_edge else math.nan
    return ratio_at_edge
