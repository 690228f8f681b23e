"""The densities that a problem gives, as averages over the cells."""

from typing import NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.keys import tree
from pmfg.sampling.floor import UNNOTICED
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.quadrature import gauss, gauss_orders, refine
from pmfg.sampling.resolution import Threshold, too_thin, warn_of_thin_features

_UNSURE = 0.2  # If the error of the mass may be this share of it, the quadrature is not trusted.
LEAST_PEAK = 1e-3  # A missed peak matters if it is this share of the highest.


class Density(NamedTuple):
    key: str
    values: np.ndarray  # a slice
    mass: float
    least: float
    peak: float
    formula_peak: float  # before any scaling
    error: float  # of the quadrature, as a share of the mass
    worst_place: str  # of that error, on the ranks that hold it
    dropped: float = 0.0  # the mass that the formula puts outside the free cells

    def scaled(self, mass: float) -> "Density":
        if not self.mass:
            return self
        factor = mass / self.mass
        scaled = {name: getattr(self, name) * factor for name in ("values", "least", "peak", "dropped")}
        return self._replace(mass=mass, **scaled)

    def check(self) -> list[str]:
        return left_out(self.key, self.dropped, self.mass)

    def thin_features(self, formulas: Formulas) -> list[str]:
        is_integrated = formulas.problem.game.sampling == "average"
        if is_integrated and self.error > _UNSURE:
            return [too_thin(self.key, self.worst_place)] if self.worst_place else []
        threshold = Threshold(LEAST_PEAK * self.formula_peak, is_integrated=is_integrated)
        return warn_of_thin_features(formulas, self.key, [tree(formulas.problem, self.key)], threshold)


def left_out(key: str, dropped: float, kept: float) -> list[str]:
    """A warning of people who are placed where nobody can be."""
    if dropped <= UNNOTICED * kept:
        return []
    return [
        f"{key}: {100 * dropped / (dropped + kept):.3g}% of it lies in solid cells or exits, and is left out. "
        "If that is not meant, make the formula 0 there."
    ]


def read_density(formulas: Formulas, key: str, adaptive: bool, may_be_empty: bool = False) -> Density:
    """It is collective. Without `adaptive`, Gauss's rule alone is used, as in format 1."""
    node, slab, grid, comm = tree(formulas.problem, key), formulas.slab, formulas.slab.grid, formulas.slab.comm
    averaged = formulas.problem.game.sampling == "average" and bool(formulas.names(key) & set(grid.axes))
    orders = gauss_orders(grid.cells) if averaged else [1] * grid.dimension
    values, errors = np.zeros((2, slab.size))
    with comm.agree():
        rule = gauss(node, cells := formulas.cells(node), orders)
        slab.inner(values)[...] = rule.average if averaged else slab.inner(formulas.slice_at(node, 0.0))
        formulas.require(np.isfinite(values), key, "the density is not finite", "Change the formula there.")
        fix = "Use a formula that is nowhere below 0, such as max(0, ...)."
        formulas.require(values >= 0, key, "the density is negative", fix)
    peak = float(comm.max(values.max(initial=0.0, where=formulas.free > 0))[0])
    with comm.agree():
        if averaged and adaptive:
            slab.inner(values)[...], slab.inner(errors)[...] = refine(node, cells, orders, rule, peak)
    with np.errstate(over="ignore"):
        outside = np.where(np.isfinite(values) & (values > 0) & (formulas.free == 0), values, 0.0)
        values[formulas.free == 0] = errors[formulas.free == 0] = 0
        mass, error, dropped = (slab.integral(each, slab.is_first) for each in (values, errors, outside))
    if not (1e-200 < mass < 1e200 or (may_be_empty and mass == 0)):
        where = "outside the solid cells and exits" if dropped else "on this grid"
        fault = f"has no mass {where}" if mass < 1 else "is too large to add up"
        raise InputError(f"{key}: the density {fault}. Change the formula, or refine grid.cells.")
    least = slab.inner(values).min(initial=np.inf, where=slab.inner(formulas.free) > 0)
    peak, worst, minus_least = comm.max([values.max(), errors.max(), -least]).tolist()
    places = np.argwhere((slab.inner(errors) == worst) & (worst > 0))
    return Density(
        key,
        values,
        mass,
        -minus_least,
        peak,
        peak,
        error / (mass or 1),
        formulas.place(places[0]) if len(places) else "",
        dropped,
    )
