"""The game's pointwise laws, a row of cells at a time."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, inline
from pmfg.compiled.elementary import exp, log
from pmfg.compiled.function import evaluate
from pmfg.compiled.rows import Row, add, fill, scratch
from pmfg.parallel.slab import Frame
from pmfg.scheme.units import Units

# In the game's units, this stands for 0 wherever a law or its derivative may be singular there.
TINY = 1e-100


class Laws(NamedTuple):
    """The game as kernels see it. The arrays are tables of compiled functions of (t, x, rho)."""

    nu: float
    beta: float
    units: Units
    congestion: np.ndarray  # c, in H = |q|^beta / (beta c)
    running: np.ndarray  # f
    terminal: np.ndarray  # g
    cap: np.ndarray
    final: np.ndarray
    capped: bool
    planning: bool
    singular: bool  # some law is not finite at rho = 0, so no cell may be quite empty
    weighted: bool  # c(0) = 0, so the HJB defect is weighted by min(1, c in its unit)
    sparse: float  # the HJB defect is also weighted by min(1, rho / sparse), unless this is 0
    gap_price: float  # turns a distance from the cap or the final density into a running cost
    # Newton's continuation eases the game with these; the defaults are the game itself.
    background: float = 0.0  # added to rho inside c
    dilution: float = 0.0  # the share of the final density that is spread evenly over the box
    smoothing: float = 0.0  # rounds off the corner of complementarity at the cap


@inline
def positive(x: float) -> float:
    return x if x > 0.0 else 0.0


@inline
def clip(x: float, low: float, high: float) -> float:
    """NaN passes through."""
    x = low if x < low else x
    return high if x > high else x


@inline
def empty_density(laws: Laws) -> float:
    return TINY * laws.units.density


@inline
def least_congestion(laws: Laws) -> float:
    return TINY * TINY * laws.units.congestion


@inline
def flat_square(laws: Laws) -> float:
    """The |q|^2 of level ground."""
    return TINY * (laws.units.cost / laws.units.length) ** 2


@inline
def hjb_weight(laws: Laws, rho: float, c: float) -> float:
    weight = c * (1.0 / laws.units.congestion) if laws.weighted & (c < laws.units.congestion) else 1.0
    return weight * rho / laws.sparse if rho < laws.sparse else weight


@helper
def cost(frame: Frame, laws: Laws, k: int, start: int, n: int, rho: Row, f: Row, df: Row) -> None:
    """f and its derivative, with g / dt added on the last slice."""
    evaluate(laws.running, k, start, n, rho, f, df)
    if k == frame.last:
        g, dg = scratch(), scratch()
        evaluate(laws.terminal, k, start, n, rho, g, dg)
        add(n, f, frame.inverse_dt, g)
        add(n, df, frame.inverse_dt, dg)


@inline
def is_pinned(frame: Frame, laws: Laws, k: int) -> bool:
    return laws.planning and k == frame.last


@helper
def ceiling(frame: Frame, laws: Laws, k: int, start: int, n: int, top: Row) -> None:
    """The most that rho may be: the final density where that is given, or the cap."""
    if is_pinned(frame, laws, k):
        evaluate(laws.final, k, start, n, top, top, scratch())
        for i in range(n):
            top[i] += laws.dilution * (laws.units.density - top[i])
    elif laws.capped:
        evaluate(laws.cap, k, start, n, top, top, scratch())
    else:
        fill(n, top, math.inf)


@helper
def mobility(laws: Laws, k: int, start: int, n: int, rho: Row, square: Row, m: Row, c: Row, dc: Row) -> None:
    """m = |q|^(beta - 2) / c from `square` = |q|^2, so that the velocity is -m q and H = m |q|^2 / beta."""
    empty, least, flat = empty_density(laws), least_congestion(laws), flat_square(laws)
    for i in range(n):
        m[i] = clip(rho[i] + laws.background, empty, math.inf)
    evaluate(laws.congestion, k, start, n, m, c, dc)
    for i in range(n):
        c[i] = clip(c[i], least, math.inf)
        m[i] = 1.0 / c[i]
    if laws.beta != 2.0:
        for i in range(n):
            m[i] *= exp((0.5 * laws.beta - 1.0) * log(square[i] if square[i] > flat else flat))
