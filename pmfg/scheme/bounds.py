"""Bounds on rho. Where one holds, a condition on the gap takes the place of the HJB equation.

The excess A* phi + H - f is then the bound's price. Under an upper bound it must be 0 wherever there is room, and
never negative: min(excess, gap) = 0. Where rho is given exactly, gap = 0 and the price is free.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, inline
from pmfg.compiled.elementary import clip
from pmfg.compiled.function import evaluate
from pmfg.compiled.rows import Dual, Row, Span, fill, scratch
from pmfg.parallel.slab import Frame

NONE, UPPER, EXACT = range(3)
# Where rho is held at a bound, its HJB equation keeps this weight in the Jacobian, so that phi stays determined.
_LEAST_WEIGHT = 1e-4


class Bound(NamedTuple):
    """Its value is the table's, mixed with a share `dilution` of the mean density."""

    kind: int
    table: np.ndarray
    dilution: float = 0.0


UNBOUNDED = Bound(NONE, np.zeros(0, np.int64))


class Bounds(NamedTuple):
    mean_density: float
    price: float  # turns the distance from a bound into the gap, a running cost
    during: Bound = UNBOUNDED
    last: Bound = UNBOUNDED  # at the end of the last step
    rounding: float = 0.0  # of the corner of the minimum

    @property
    def exist(self) -> bool:
        return self.last.kind != NONE

    def removed(self) -> "Bounds":
        return Bounds(self.mean_density, self.price)


@helper
def bound_on(frame: Frame, bounds: Bounds, span: Span, value: Row) -> int:
    """Set the value of the bound on a row, infinite if there is none, and return its kind."""
    bound = bounds.last if span.k == frame.last else bounds.during
    if bound.kind == NONE:
        fill(span.n, value, math.inf)
    else:
        evaluate(bound.table, span, value, Dual(value, scratch()))
    if bound.dilution:
        for i in range(span.n):
            value[i] += bound.dilution * (bounds.mean_density - value[i])
    return bound.kind


@inline
def _rounded_minimum(a: float, b: float, mu: float) -> tuple[float, float]:
    """min(a, b), rounded off so that it is 0 where a b = mu^2, and its derivative in a."""
    root = math.sqrt((a - b) ** 2 + 4.0 * mu * mu) + 1e-300
    dip = 2.0 * mu * mu / (root + abs(a - b))
    return (b if b < a else a) - dip, (dip / root if b < a else 1.0 - dip / root)


@helper
def constrain(frame: Frame, bounds: Bounds, span: Span, rho: Row, defect: Row) -> None:
    """Turn the weighted excess into the defect of the condition that holds in its place."""
    if bounds.last.kind == NONE:
        return
    value = scratch()
    kind = bound_on(frame, bounds, span, value)
    if kind == EXACT:
        for i in range(span.n):
            defect[i] = bounds.price * (value[i] - rho[i])
    elif kind == UPPER:
        for i in range(span.n):
            defect[i] = _rounded_minimum(defect[i], bounds.price * (value[i] - rho[i]), bounds.rounding)[0]


class Linearised(NamedTuple):
    """The HJB defect changes by weight (the change of A* phi + H at fixed rho - coupling times the change of rho)."""

    weight: Row
    coupling: Row


@helper
def linearise_bound(frame: Frame, bounds: Bounds, span: Span, rho: Row, excess: Row, rows: Linearised) -> None:
    """Turn the derivative of the weighted excess into that of what `constrain` makes of it."""
    value, (weight, coupling) = scratch(), rows
    kind = bound_on(frame, bounds, span, value)
    for i in range(0 if kind == NONE else span.n):
        least = _LEAST_WEIGHT * clip(value[i] / bounds.mean_density, 1e-10, 1.0)
        gap = bounds.price * (value[i] - rho[i])
        free = least if kind == EXACT else clip(_rounded_minimum(excess[i], gap, bounds.rounding)[1], least, 1.0)
        weight[i] = free if kind == EXACT else free * weight[i]
        coupling[i] += bounds.price * (1.0 - free) / weight[i]
