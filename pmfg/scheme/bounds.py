"""Bounds on rho. Where one holds, a condition on the gap takes the place of the HJB equation.

The excess A* phi + H - f is then the bound's multiplier. Under an upper bound it must be 0 wherever there is room, and
never negative: min(excess, gap) = 0. Where rho is given exactly, gap = 0 and the multiplier is free.

Newton's method stays clear of the minimum's corner by an interior path: the multiplier p of an upper bound is an
unknown of its own, and p (bound - rho) = mu, where the barrier parameter mu falls along the homotopy.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip
from pmfg.compiled.function import evaluate
from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Dual, Row, Span, at, copy, fill, scratch
from pmfg.parallel.metric import THINNESS, scale_by
from pmfg.parallel.slab import Frame
from pmfg.scheme.units import TINY

NONE, UPPER, EXACT = range(3)
# Where rho is given, its HJB equation keeps this weight in the Jacobian, so that phi stays determined.
_LEAST_WEIGHT = 1e-4
# rho may overstep the bound on the way. The room is then taken for this share of the one that would suit p,
_LEAST_ROOM = 0.1
_STEEPEST = 1e6  # and p never rises with rho more steeply than this many times the penalty.
# Where the bound is 0, any p will do that keeps agents out. The least would leave phi level at the edge, where its
# upwind directions would never settle, so p is at least this many times the penalty for a mean density.
_SHUT = 30.0
_MOST_FALL, _MOST_RISE = 0.1, 10.0  # of p in a step; it may also rise by the penalty for a mean density


class Bound(NamedTuple):
    kind: int
    table: np.ndarray


UNBOUNDED = Bound(NONE, np.zeros(0, np.int64))


class Bounds(NamedTuple):
    mean_density: float
    penalty: float  # turns the distance from a bound into the gap, a running cost
    during: Bound = UNBOUNDED
    last: Bound = UNBOUNDED  # at the end of the last step
    barrier: float = 0.0  # p times the room, over the lesser of the bound and the mean density
    slack: float = 0.0  # added to an upper bound

    @property
    def exist(self) -> bool:
        return self.last.kind != NONE

    def removed(self) -> "Bounds":
        return Bounds(self.mean_density, self.penalty)


@helper
def bound_on(frame: Frame, bounds: Bounds, span: Span, value: Row) -> int:
    """Set the value of the bound on a row, infinite if there is none, and return its kind."""
    bound = bounds.last if span.k == frame.last else bounds.during
    if bound.kind == NONE:
        fill(span.n, value, math.inf)
    else:
        evaluate(bound.table, span, value, Dual(value, scratch()))
    return bound.kind


class Held(NamedTuple):
    """A row of what is bounded."""

    rho: Row
    multiplier: Row
    has_multiplier: bool


@inline
def held_on(span: Span, rho: np.ndarray, multiplier: np.ndarray) -> Held:
    return Held(at(rho, (span.k, span.start)), at(multiplier, (span.k, span.start)), len(multiplier) > 0)


@inline
def _interior(bounds: Bounds, bound: float, rho: float, p: float) -> tuple[float, float]:
    """Linearise p (bound - rho) = mu. Returns the p that it asks for if rho stays, and that p's slope in rho."""
    bound += bounds.slack
    shut = _SHUT * bounds.penalty * bounds.mean_density * bounds.slack**2 / bound
    mu, gap = bounds.barrier * clip(bound, 0.0, bounds.mean_density) + shut, bound - rho
    room = clip(clip(gap, _LEAST_ROOM * mu / p, math.inf), p / (_STEEPEST * bounds.penalty), math.inf)
    return (mu + p * (room - gap)) / room, p / room


@helper
def constrain(frame: Frame, bounds: Bounds, span: Span, held: Held, weight: Row, defect: Row) -> None:
    """Turn the weighted excess into the defect of the condition that holds in its place."""
    if bounds.last.kind == NONE:
        return
    value, (rho, multiplier, has_multiplier) = scratch(), held
    kind = bound_on(frame, bounds, span, value)
    if kind == EXACT:
        for i in range(span.n):
            defect[i] = bounds.penalty * (value[i] - rho[i])
    elif kind == UPPER and has_multiplier:
        for i in range(span.n):
            paid, slope = _interior(bounds, value[i], rho[i], multiplier[i])
            defect[i] = (defect[i] - weight[i] * paid) * bounds.penalty / (bounds.penalty + weight[i] * slope)
    elif kind == UPPER:
        for i in range(span.n):
            gap = bounds.penalty * (value[i] - rho[i])
            defect[i] = gap if gap < defect[i] else defect[i]


class Linearised(NamedTuple):
    """The HJB defect changes by weight (the change of A* phi + H at fixed rho - coupling times the change of rho)."""

    weight: Row
    coupling: Row


@helper
def linearise_bound(frame: Frame, bounds: Bounds, span: Span, held: Held, pin: float, rows: Linearised) -> None:
    """Turn the derivative of the weighted excess into that of what `constrain` makes of it, given a multiplier.

    Where rho is given, it is taken to be there already, and `pin` takes the place of the penalty.
    """
    value, (weight, coupling) = scratch(), rows
    kind = bound_on(frame, bounds, span, value)
    for i in range(span.n if kind == EXACT else 0):
        weight[i] = _LEAST_WEIGHT * clip(value[i] / bounds.mean_density, 1e-10, 1.0)
    for _ in range(2 if kind == EXACT else 0):  # HJB is stiffer in a thin cell, by the square of its thinness.
        scale_by(frame.metric, THINNESS, span, weight)
    for i in range(span.n if kind == EXACT else 0):
        coupling[i] += pin / weight[i]
    for i in range(span.n if kind == UPPER else 0):
        slope = _interior(bounds, value[i], held.rho[i], held.multiplier[i])[1]
        weight[i] *= bounds.penalty / (bounds.penalty + weight[i] * slope)
        coupling[i] += slope


@helper
def follow_bound(frame: Frame, bounds: Bounds, span: Span, held: Held, new_rho: Row, out: Row) -> None:
    """Set the multiplier that goes with a new rho."""
    value, (rho, p, _) = scratch(), held
    copy(span.n, out, p)
    for i in range(span.n if bound_on(frame, bounds, span, value) == UPPER else 0):
        paid, slope = _interior(bounds, value[i], rho[i], p[i])
        least = clip(_MOST_FALL * p[i], TINY * bounds.barrier, math.inf)
        out[i] = clip(
            paid + slope * (new_rho[i] - rho[i]), least, _MOST_RISE * p[i] + bounds.penalty * bounds.mean_density
        )
