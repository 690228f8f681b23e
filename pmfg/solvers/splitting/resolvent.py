"""The resolvent (I + sigma K)^-1, a row of cells at a time. It needs no communication.

For an argument (y, z), let p be z projected on the cone. Then w is parallel to p, and the slope r
and the density rho solve

    rho r^(beta - 1) / c + sigma_w r = |p|
    rho - y + sigma_rho (f - r^beta / (beta c)) = 0

unless rho rests on 0 or on its ceiling. With r eliminated, the second equation increases in rho.
A whole row takes Newton steps together, in vector instructions, from the last density. The few
cells that have not settled go one by one to a bracketed search, which always ends.
"""

import math

from pmfg.compiled.cache import helper, inline
from pmfg.compiled.elementary import exp, log
from pmfg.compiled.function import evaluate
from pmfg.compiled.rows import Row, scratch, shift
from pmfg.parallel.slab import Frame
from pmfg.scheme.model import Laws, ceiling, clip, cost, empty_density, is_pinned, least_congestion

# Newton's error after a relative step this small is about its square.
_SETTLED = 1e-6
_ROUNDING = 1e-15
_ROW_STEPS = 8
_LEAST_SQUARE = 1e-250

Steps = tuple[float, float]  # sigma for rho, and for w


@inline
def _has_settled(rho: float, new: float, defect: float, y: float) -> bool:
    return (abs(new - rho) <= _SETTLED * rho) | (abs(defect) <= _ROUNDING * abs(y))


@inline
def _linearise(
    beta: float, sigma: Steps, y: float, p: float, rho: float, log_r: float, c: float, dc: float, f: float, df: float
) -> tuple[float, float, float, float, float]:
    """Newton's terms in (rho, log r): the defect and its slope once r is eliminated, the speed, and the
    change of log r as (a constant, a multiple of the change of rho).

    The logarithm of the first equation is used: it is convex in log r and nearly linear.
    """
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
def resolve(
    frame: Frame,
    laws: Laws,
    sigma: Steps,
    k: int,
    start: int,
    n: int,
    y: Row,
    square: Row,
    guess: Row,
    rho: Row,
    kept: Row,
) -> None:
    """Update `rho`, and set `kept` so that w = kept p. `square` is |p|^2; `guess` estimates r^2 if beta is not 2."""
    c, dc, f, df, top, log_r, p, pending = (
        scratch(), scratch(), scratch(), scratch(), scratch(), scratch(), scratch(), scratch(),
    )  # fmt: skip
    beta, least = laws.beta, empty_density(laws)
    pinned = is_pinned(frame, laws, k)
    # Newton recovers slowly from near a singularity at 0, so there it may only approach.
    shrink = 1.0 if pinned else (0.1 if laws.singular else 0.0)
    ceiling(frame, laws, k, start, n, top)
    for i in range(n):
        top[i] = clip(top[i], least, math.inf)
        rho[i] = top[i] if pinned else clip(rho[i], least, top[i])
    if beta != 2.0:
        for i in range(n):
            p[i] = math.sqrt(square[i] + _LEAST_SQUARE)
            most = (p[i] / sigma[1]) ** 2
            log_r[i] = 0.5 * log(guess[i] if (guess[i] > 0.0) & (guess[i] < most) else most)

    left = n
    for step in range(_ROW_STEPS):
        evaluate(laws.congestion, k, start, n, rho, c, dc)
        cost(frame, laws, k, start, n, rho, f, df)
        left = 0
        if beta == 2.0:
            for i in range(n):
                old = rho[i]
                inverse = 1.0 / (old + sigma[1] * c[i])
                scale = 0.5 * square[i] * inverse * inverse
                bend = (dc[i] * (old - sigma[1] * c[i]) - 2.0 * c[i]) * inverse
                defect = old - y[i] + sigma[0] * (f[i] - scale * c[i])
                slope = clip(1.0 + sigma[0] * (df[i] - scale * bend), 0.5, math.inf)
                new = clip(old - defect / slope, clip(shrink * old, least, math.inf), top[i])
                unsettled = not (_has_settled(old, new, defect, y[i]) & (slope < math.inf))
                rho[i] = new
                kept[i] = (new - old * (1.0 + sigma[1] * dc[i]) * inverse * (new - old)) * inverse
                pending[i] = 1.0 if unsettled else 0.0
                left += unsettled
        else:
            for i in range(n):
                old = rho[i]
                defect, slope, speed, constant, multiple = _linearise(
                    beta, sigma, y[i], p[i], old, log_r[i], c[i], dc[i], f[i], df[i]
                )
                new = clip(old - defect / clip(slope, 0.5, math.inf), clip(shrink * old, least, math.inf), top[i])
                change = constant + multiple * (new - old)
                unsettled = not (_has_settled(old, new, defect, y[i]) & (abs(change) <= _SETTLED) & (slope < math.inf))
                rho[i] = new
                log_r[i] += change
                kept[i] = new * speed / p[i] * (1.0 + (beta - 1.0) * change - dc[i] / c[i] * (new - old))
                pending[i] = 1.0 if unsettled else 0.0
                left += unsettled
        if left == 0 or (step >= 3 and 64 * left <= n):
            break

    if left:
        for i in range(n):
            if pending[i]:
                low = top[i] if pinned else least
                kept[i] = _search(frame, laws, sigma, k, start + i, y[i], square[i], low, top[i], shift(rho, i))
    if not laws.singular:
        for i in range(n):
            empty = rho[i] <= least
            rho[i] = 0.0 if empty else rho[i]
            kept[i] = 0.0 if empty else kept[i]


@helper
def _search(
    frame: Frame,
    laws: Laws,
    sigma: Steps,
    k: int,
    cell: int,
    y: float,
    square: float,
    low: float,
    high: float,
    rho: Row,
) -> float:
    """Solve one cell by Newton's method inside a bracket, and return `kept`.

    Where a law is NaN the root is sought below. If it is not there, nor within rounding of a barrier's
    edge, rho becomes NaN.
    """
    c, dc, f, df = scratch(), scratch(), scratch(), scratch()
    p = math.sqrt(square + _LEAST_SQUARE)
    log_most = math.log(p / sigma[1])
    hint, x, moved, kept, blocked = rho[0], low, math.inf, 0.0, False
    kept_at_edge = math.nan
    for attempt in range(400):
        rho[0] = x
        evaluate(laws.congestion, k, cell, 1, rho, c, dc)
        cost(frame, laws, k, cell, 1, rho, f, df)
        c[0] = clip(c[0], least_congestion(laws), math.inf)
        log_r = min(log_most, (math.log(p) + math.log(c[0]) - math.log(x)) / (laws.beta - 1.0))
        defect = slope = 0.0
        for _ in range(60):
            defect, slope, speed, change, _ = _linearise(laws.beta, sigma, y, p, x, log_r, c[0], dc[0], f[0], df[0])
            kept = x * speed * (1.0 + (laws.beta - 1.0) * change) / p
            log_r += change
            if not abs(change) > 1e-8:
                break
        new = x - defect / slope
        if defect < 0.0 or (attempt == 0 and defect != defect):
            low, kept_at_edge = x, (kept if 0.0 <= new - x <= _SETTLED * x else math.nan)
        else:
            high, blocked = x, defect != defect
        if high - low <= _ROUNDING * low or (abs(new - x) <= _ROUNDING * x and slope < math.inf):
            if blocked and high - low <= _ROUNDING * low:
                break
            return kept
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
    rho[0] = low if kept_at_edge == kept_at_edge else math.nan
    return kept_at_edge
