"""A system's unknown scalars, of which there is a set in each step, and the equations that fix them.

    an aggregate           less its integral
    a price                its clearing condition
    an ergodic constant    phi's mean over the crowd, in a group that neither discounts nor leaves
    a rate of death        the mass less its due, in a stationary group that none leaves

The last is 0 in any solution, since mass is conserved. It only makes Newton's equations regular. An ergodic phi
is free by a constant, so it is brought near 0 where the crowd is: there its digits count, whatever it is on a barrier.
That is no equation of the game, and is not judged.
An aggregate of the state is that at the step's end, and so is a condition on such aggregates alone.
"""

from typing import NamedTuple

import numpy as np

from pmfg.problem.economy import Economy
from pmfg.problem.formula import evaluate, names_in
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.motion import control_field
from pmfg.scheme.residual import Residuals, worst_of
from pmfg.scheme.system.point import Point, at_middles

_LEAST_SIZE = 1e-3  # of its nominal one, for an aggregate whose integrand vanishes where the crowd is
_MOST_CLEARINGS = 20  # steps of Newton's method
STEP = 1e-7  # of a value's size, in a finite difference


class ScalarDefects(NamedTuple):
    defects: np.ndarray  # by unknown and step
    sizes: np.ndarray  # beside which each unknown's are judged
    is_one_signed: np.ndarray  # It is an aggregate, whose integrand has one sign.
    is_judged: np.ndarray

    @property
    def relative(self) -> np.ndarray:
        return self.defects / self.sizes[:, None]

    def judged(self, is_excused: np.ndarray | bool) -> np.ndarray:
        return np.where(self.is_judged[:, None], np.where(is_excused, 0.0, self.relative), 0.0)

    def residuals_with(self, populations: list[Residuals], is_excused: np.ndarray | bool = False) -> Residuals:
        """The whole system's. These equations count with continuity, by their worst step."""
        return worst_of([*populations, Residuals(float(np.abs(self.judged(is_excused)).max(initial=0.0)), 0.0, 0.0)])


class ScalarEquations:
    """Each method that takes a point is collective."""

    def __init__(self, members: list[DiscreteGame], economy: Economy, nominal: dict[str, float]) -> None:
        self._members, self._economy, self._nominal, self._grid = members, economy, nominal, members[0].grid
        self.aggregates = [name for name in economy.aggregates if name in economy.felt]
        self.named = [*self.aggregates, *economy.markets]  # these come first
        self.prices = range(len(self.aggregates), len(self.named))
        is_closed = self._grid.is_stationary and not members[0].problem.exits
        self.closed = dict(enumerate(economy.groups if is_closed else [], len(self.named)))  # groups, by unknown
        ergodic = [group for group in self.closed.values() if not members[group[0]].discount.rate]
        self.ergodic = dict(enumerate(ergodic, len(self.named) + len(self.closed)))
        self.count = len(self.named) + len(self.closed) + len(self.ergodic)
        self.is_at_end = np.zeros(self.count, bool)  # an unknown
        self.is_at_end[: len(self.aggregates)] = [economy.aggregates[name].is_of_state for name in self.aggregates]
        self.holds_at_end = self.is_at_end.copy()  # its equation
        self.holds_at_end[self.prices] = [market.is_of_state for market in economy.markets.values()]
        self.bounds = np.full((2, self.count, 1), np.inf) * [[[-1]], [[1]]]  # the lower and the upper
        for index, market in zip(self.prices, economy.markets.values(), strict=True):
            self.bounds[:, index, 0] = market.lower, market.upper
        self.is_named = np.arange(self.count) < len(self.named)
        self._times = [np.arange(self._grid.steps) * self._grid.dt + self._grid.time_of(0, lag) for lag in (0, 1)]
        self.initial = np.zeros(self.count)  # the aggregates of the state at time 0

    def in_step(self, scalars: np.ndarray, initial: np.ndarray | float) -> np.ndarray:
        """Their values during each step. At second order that is its middle, or in the last step its end."""
        if self._grid.order == 1:
            return scalars
        return np.where(self.is_at_end[:, None], at_middles(scalars, initial), scalars)

    def controls(
        self, point: Point, p: int, names: list[str], nudge: tuple[int, float] = (0, 0.0)
    ) -> dict[str, np.ndarray]:
        """Those of a population's that some of the aggregates use."""
        member, nodes = self._members[p], [self._economy.aggregates[name].integrands.get(p) for name in names]
        used = set().union(*[names_in(node) for node in nodes if node])
        known = point.controls[p] if point.controls else {}
        return known | {
            name: control_field(member.slab, point.models[p], point.fields[p], self._grid.axes.index(keys.axis), nudge)
            for name, keys in member.problem.controls.items()
            if name in used and name not in known
        }

    def integrand(self, point: Point, name: str, p: int, given: dict[str, np.ndarray]) -> np.ndarray:
        """A population's, in the slab's own cells. `given` has its controls, and any other values to use."""
        is_of_state, integrands = self._economy.aggregates[name]
        usual = (point.at_end if is_of_state else point.in_step)[p]
        return self._members[p].formulas.sample(integrands[p], usual | given, int(is_of_state))

    def integrals(self, point: Point, names: list[str]) -> np.ndarray:
        """Of some aggregates' integrands and of their magnitudes, by name and step."""
        slab, sums = self._members[0].slab, np.zeros((2, len(names), self._grid.steps))
        for p in range(len(self._members)):
            controls = self.controls(point, p, names)
            for index, name in enumerate(names):
                if p in self._economy.aggregates[name].integrands and slab.active:
                    values = slab.weighed(self.integrand(point, name, p, controls)).reshape(self._grid.steps, -1)
                    sums[:, index] += values.sum(axis=1), np.abs(values).sum(axis=1)
        return slab.comm.sum(sums) * self._grid.cell_volume

    def _excess(self, name: str, values: dict[str, np.ndarray]) -> np.ndarray:
        market = self._economy.markets[name]
        times = self._times[market.is_of_state]
        return evaluate(market.clears, self._members[0].problem.parameters | values | {"t": times}) + 0 * times

    @np.errstate(all="ignore")
    def cleared(self, scalars: np.ndarray) -> np.ndarray:
        """At first order: with the prices that clear the markets at these aggregates, by Newton's method in each step.

        They are NaN if it finds none within the bounds, as where a condition has only aggregates in it.
        """

        def excesses(values: np.ndarray) -> np.ndarray:
            known = dict(zip(self.named, values, strict=True))
            return np.array([self._excess(name, known) for name in self._economy.markets]).T

        scalars, prices = scalars.copy(), list(self.prices)
        for _ in range(_MOST_CLEARINGS if prices else 0):
            excess, sizes = excesses(scalars), np.abs(scalars[prices]).max(axis=1)
            nudges = STEP * np.where(sizes > 0, sizes, 1.0)
            moved = [
                scalars + nudge * np.eye(self.count)[:, [index]] for index, nudge in zip(prices, nudges, strict=True)
            ]
            slopes = np.stack([excesses(each) - excess for each in moved], axis=-1) / nudges
            if not np.all(np.abs(np.linalg.det(slopes)) > 0):
                break
            change = np.linalg.solve(slopes, excess[..., None])[..., 0]
            scalars[prices] -= change.T
            if (np.abs(change) <= nudges).all():
                return np.where((self.bounds[0] <= scalars) & (scalars <= self.bounds[1]), scalars, np.nan)
        scalars[prices] = np.nan
        return scalars

    def defects(self, point: Point) -> ScalarDefects:
        """A clearing condition's size is the sum of what each of its aggregates' sizes would change it by."""
        defects, sizes, count = np.zeros_like(point.scalars), np.ones(self.count), len(self.aggregates)
        is_one_signed = np.zeros(self.count, bool)
        if count:
            totals, magnitudes = self.integrals(point, self.aggregates)
            is_one_signed[:count] = (np.abs(totals) == magnitudes).all(axis=1)
            defects[:count] = point.scalars[:count] - totals
            sizes[:count] = magnitudes.mean(axis=1) + [_LEAST_SIZE * self._nominal[name] for name in self.aggregates]
        spans = dict(zip(self.named, [*sizes[:count], *np.abs(point.scalars[self.prices]).mean(axis=1)], strict=True))
        for index, (name, market) in zip(self.prices, self._economy.markets.items(), strict=True):
            values = (point.at_end if market.is_of_state else point.in_step)[0]
            defects[index] = excess = self._excess(name, values)
            moved = [
                values | {each: values[each] + STEP * spans[each]}
                for each in sorted(names_in(market.clears) & set(spans))
            ]
            sizes[index] = sum(np.abs(self._excess(name, each) - excess).mean() for each in moved) / STEP
        if self.closed:
            slab = self._members[0].slab
            sums = [[slab.weighed(slab.own(each)).sum() for each in (f.rho, f.rho * f.phi)] for f in point.fields]
            rho, values = slab.comm.sum(sums).T
            for index, group in self.closed.items():
                sizes[index] = sum(self._members[p].mass for p in group)
                defects[index] = rho[group].sum() * self._grid.cell_volume - sizes[index]
            for index, group in self.ergodic.items():
                defects[index] = values[group].sum() / rho[group].sum()
                sizes[index] = min(self._members[p].units.cost for p in group)
        return ScalarDefects(
            defects, np.where(sizes > 0, sizes, 1.0), is_one_signed, ~np.isin(range(self.count), list(self.ergodic))
        )
