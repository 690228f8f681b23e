"""The local costs f(t, x, rho) and g(x, rho)."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfg.compiled.function import evaluate
from pmfg.compiled.kernels import helper
from pmfg.compiled.rows import Dual, Row, Span, add, scratch_dual
from pmfg.parallel.slab import Frame
from pmfg.problem.formula import split_constant
from pmfg.problem.keys import tree
from pmfg.problem.model import ignores_constants
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.resolution import Threshold, warn_of_thin_features
from pmfg.scheme.laws.law import NOT_ASSURED
from pmfg.scheme.units import HUGE, Spectrum, Stakes, Survey

NOTICEABLE = 0.1  # the share of the unit of cost from which a thin feature is warned of
_ROUNDING = 1e-13  # of a cost: steps below this share of it are no features
_LOWERED = 200  # A huge cost is at first lowered to this many times the largest modest stake.


class Costs(NamedTuple):
    """The tables of f and g."""

    running: np.ndarray
    terminal: np.ndarray
    later: float  # what g is multiplied by in the last step
    ceilings: tuple[float, float] = (math.inf, math.inf)  # a regularisation


@helper
def _lower(n: int, ceiling: float, cost: Dual) -> None:
    for i in range(n if ceiling < math.inf else 0):
        cost.derivative[i] = 0.0 if cost.value[i] > ceiling else cost.derivative[i]
        cost.value[i] = ceiling if cost.value[i] > ceiling else cost.value[i]


@helper
def local_cost(frame: Frame, costs: Costs, span: Span, rho: Row, out: Dual) -> None:
    """f, with g / dt added on the last slice."""
    evaluate(costs.running, span, rho, out)
    _lower(span.n, costs.ceilings[0], out)
    if span.k == frame.last:
        g = scratch_dual()
        evaluate(costs.terminal, span, rho, g)
        _lower(span.n, costs.ceilings[1], g)
        add(span.n, out.value, costs.later, g.value)
        add(span.n, out.derivative, costs.later, g.derivative)


class _Barrier(NamedTuple):
    lowest: float  # of the table. The others are above that.
    lowered: float
    full: float


class LocalCost:
    """One of the two on a slab. Making it, and each method, is collective; `settle` or `follow` completes it."""

    def __init__(self, formulas: Formulas, key: str, duration: float, densities: tuple[float, float]) -> None:
        """It is paid for a `duration`, which is 1 for g. `densities` are the mean and the peak."""
        self._formulas, self.key, self._duration, self._densities = formulas, key, duration, densities
        self._constant, self._rest = split_constant(tree(formulas.problem, key), formulas.problem.parameters)
        with formulas.slab.comm.agree():
            self._function = formulas.compile(self._rest, shiftable=True, at_end=key == "game.terminal_cost")
        self.table = self._function.table
        self.level = self._shift = self.lowest = 0.0
        self._barrier: _Barrier | None = None
        self.is_huge_in_places = False

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self._formulas, self.key, self.table, self._densities)

    @np.errstate(all="ignore")
    def spectrum(self) -> Spectrum:
        """Beside exits, what is paid everywhere is at stake too. It must be asked before `settle`."""
        everywhere = abs(self._constant + self._survey.lowest) * self._duration * bool(self._formulas.problem.exits)
        return self._survey.spectrum(self._duration, everywhere)

    @np.errstate(all="ignore")  # A cost that is not finite is refused by `check`.
    def settle(self, limit: float) -> Stakes:
        """Put the constant back, or make it the level if it is large. Stakes up to `limit` are modest."""
        survey = self._survey
        stakes, is_large = survey.stakes(self._duration, limit, self._constant + survey.lowest)
        self.lowest = self._constant + survey.lowest
        self.is_huge_in_places = stakes.largest > HUGE * limit and stakes.largest > HUGE * self.spectrum().low()
        # Agents who leave stop paying, so beside exits a constant is a cost like any other.
        if is_large and math.isfinite(self._constant) and ignores_constants(self._formulas.problem):
            self.level, self._shift = self._constant + survey.lowest, -survey.lowest
        else:
            self._shift = self._constant
        self._function.shift(self._shift)
        if stakes.are_mostly_modest and stakes.largest > HUGE * limit:
            self._barrier = _Barrier(
                survey.lowest + self._shift, _LOWERED * limit / self._duration, stakes.largest / self._duration
            )
        return stakes

    def ceiling(self, parameter: float) -> float:
        """The value at which a huge cost, such as an obstacle's, is cut off for a homotopy parameter."""
        return self._barrier.lowest + self._barrier.lowered / parameter**2 if self._barrier and parameter else math.inf

    @property
    def barrier(self) -> float:
        """The height of a huge cost; 0 if there is none."""
        return self._barrier.full if self._barrier else 0.0

    @property
    def negligible_parameter(self) -> float:
        """Below this the ceiling is above the whole cost."""
        return math.sqrt(self._barrier.lowered / self._barrier.full) if self._barrier else math.inf

    def follow(self, original: "LocalCost") -> None:
        """Take the level that the same cost has on another grid."""
        self.level, self._shift, self._barrier = original.level, original._shift, original._barrier
        self._function.shift(self._shift)

    def is_singular(self) -> bool:
        formulas = self._formulas
        values = (formulas.evaluate(self.table, k, 0.0)[0] for k in formulas.slices_of(self.key))
        return bool(formulas.slab.comm.max(any(not np.isfinite(each).all() for each in values))[0])

    def check(self) -> list[str]:
        """Refuse a cost that is not finite, and warn of one that falls as the crowd grows."""
        formulas, key, (mean, peak) = self._formulas, self.key, self._densities
        is_crowded, falls = "rho" in formulas.names(key), False
        with formulas.slab.comm.agree():
            for k in formulas.slices_of(key):
                fault = f"the cost is not finite{formulas.when(key, k)}" + (
                    f" for rho = {mean:.6g}" if is_crowded else ""
                )
                finite = np.isfinite(formulas.evaluate(self.table, k, mean)[0])
                formulas.require(finite, key, fault, "Change the formula there, with where() or max() for instance.")
                before = np.full(formulas.slab.size, -np.inf)
                for rho in np.geomspace(1e-3 * mean, 4 * peak, 9) if is_crowded else ():
                    value, derivative = formulas.evaluate(self.table, k, rho)
                    with np.errstate(invalid="ignore"):
                        slack = 1e-12 * np.abs(value)
                        falls |= bool(((derivative * rho < -slack) | (value < before - slack)).any())
                    before = value
        return [f"{key}: it decreases in rho somewhere, {NOT_ASSURED}"] if falls else []

    def thin_features(self, cost_unit: float) -> list[str]:
        threshold = Threshold(NOTICEABLE * cost_unit / self._duration, share=_ROUNDING)
        return warn_of_thin_features(self._formulas, self.key, [self._rest], threshold, self._densities[0])
