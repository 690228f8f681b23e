"""A problem on one slab of a grid: its law, its costs and its terms, put together as a model."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.model import Problem
from pmfg.sampling.density import read_density
from pmfg.sampling.floor import Floor
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.source import Source
from pmfg.scheme import laws
from pmfg.scheme.bounds import EXACT, Bounds
from pmfg.scheme.closing import carrier_of, close_by_mean
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.costs import Costs, LocalCost
from pmfg.scheme.discount import discount_of
from pmfg.scheme.jams import with_jams
from pmfg.scheme.model import NO_FIELD, Fields, Model
from pmfg.scheme.noise import Noise
from pmfg.scheme.second_order.middle import ends_of, limits_for, new_reconstructed, reconstruct
from pmfg.scheme.second_order.values import Middle
from pmfg.scheme.terms import terms_of
from pmfg.scheme.terms.term import Setting, Term
from pmfg.scheme.units import CROSSING_SHARE, Level, Stakes, Units, cost_unit, largest_ordinary

_LEFT_BEHIND = 0.4  # of a uniform source: the share that is added to a final density, and so need not be gathered in


class Place(NamedTuple):
    """What a population takes from the system that it belongs to."""

    mass: float | None  # to which its start is scaled
    least_total: float = 0.0  # It may grow to about this by switching.
    guesses: dict[str, float] | None = None  # for `Formulas`
    floor: Floor | None = None  # one with the same plan


class DiscreteGame:
    """Made collectively.

    The slab's grid may be coarser than the problem's; the game on the problem's own is then the `original`, whose
    mass, units and conventions this one shares. A system sets `outside`: fields that are added to the running cost,
    and to the defect of continuity.
    """

    mass: float
    units: Units
    costs: tuple[LocalCost, LocalCost]

    def __init__(
        self,
        problem: Problem,
        slab: Slab,
        original: "DiscreteGame | None" = None,
        conventions: Conventions | None = None,
        place: Place | None = None,
    ) -> None:
        self.place: Place = original.place if original else place or Place(1.0 if problem.game.normalize else None)
        self.outside: np.ndarray | None = None
        self.problem, self.slab, self.grid, self.comm = problem, slab, slab.grid, slab.comm
        self.floor: Floor | None = None
        if has_floor_plan(problem):
            self.floor = Floor(problem, slab, original.floor if original else self.place.floor)
        self.formulas = formulas = Formulas(problem, slab, self.floor, self.place.guesses)
        self.noise, self.discount = Noise(formulas), discount_of(problem, self.grid, formulas.numbers)
        self.conventions: Conventions = original.conventions if original else conventions or Conventions()
        self.source = None if problem.game.source is None else Source(formulas, self.conventions.averages_source)
        self.arrivals = np.cumsum(self.source.arrivals) if self.source else np.zeros(self.grid.steps)
        may_be_empty = bool(self.arrivals[-1] or self.place.least_total)
        start = read_density(formulas, "game.initial_density", self.conventions.adaptive, may_be_empty)
        mass = original.mass if original else self.place.mass
        self.start = start if mass is None else start.scaled(mass)
        self.mass = self.start.mass
        self.total = self.mass + float(self.arrivals[-1])  # all who ever take part
        mean = max(self.total, self.place.least_total) / (
            math.prod(self.grid.sides) * (self.floor.plan.volume_share if self.floor else 1)
        )

        self.law = laws.law_of(problem)(formulas, mean)
        setting = Setting(formulas, self.start, mass is not None, self.conventions, mean, self.arrivals, None)
        self.terms: list[Term] = [
            term(setting._replace(original=original.terms[index] if original else None))
            for index, term in enumerate(terms_of(problem))
        ]
        # The crowd spread evenly, within each room.
        self.even: np.ndarray | float = self.floor.evened(self._people()) if self.floor else mean
        if self.floor and self.place.least_total:
            self.even = mean * self.floor.free
        self._peak = max([self.start.peak, mean, *[term.peak_density for term in self.terms]])
        self.costs = running, terminal = (
            LocalCost(formulas, "game.running_cost", self.discount.duration, (mean, self._peak)),
            LocalCost(formulas, "game.terminal_cost", 1.0, (mean, self._peak)),
        )
        if original:
            self.units = original.units
            running.follow(original.costs[0])
            terminal.follow(original.costs[1])
        else:
            self.units = self._find_units(mean)
        levels = [Level(running.level, terminal.level), *[term.level for term in self.terms]]
        self.level = Level(*np.sum(levels, axis=0).tolist())

        self.model = Model(
            nu=self.noise.even,
            noise=self.noise.maps,
            discount=self.discount,
            law=self.law.kernel(),
            costs=Costs(running.table, terminal.table, self.discount.later),
            bounds=Bounds(mean, penalty=self.units.cost / self.units.time / mean),
            units=self.units,
            stretch=self.law.stretch,
            is_singular=any([self.law.is_singular, running.is_singular(), terminal.is_singular()]),
            walls=formulas.walls,
        )
        for term in self.terms:
            self.model = term.extend(self.model)
        # The upwind scheme follows a jam only if the viscosity is large for the cells.
        widest = [h * self.grid.spacing(axis).widths.max() for axis, h in enumerate(self.grid.widths)]
        self.lacking_noise = self.law.jam_speeds(self._peak) * widest / 2 - self.noise.least
        may_follow = self.conventions.follows_jams and not self.model.closes_by_mean
        self.follows_jams = may_follow and bool((self.lacking_noise > 0).any())
        self.is_nonlocal = any(term.is_nonlocal for term in self.terms)
        self.nonlocal_norm = sum(term.norm for term in self.terms)
        self._nonlocal_cost = slab.field() if self.is_nonlocal else NO_FIELD

    def on(self, slab: Slab) -> "DiscreteGame":
        """The same game on another grid, or in another layout."""
        return DiscreteGame(self.problem, slab, self)

    @cached_property
    def _middle(self) -> Middle | None:
        slab = self.slab
        if self.grid.order == 1:
            return None
        ends = ends_of(slab, self.model.walls, self.start.values, self.model.closes_by_mean)
        length, time, _, cost = self.units
        crossing = self.law.least_slope(length / (self.conventions.time_unit or time)) or cost / (
            CROSSING_SHARE * length
        )
        return Middle(
            new_reconstructed(slab), limits_for(slab, self.units, crossing, self.law.stretch), ends, self.law.stretch
        )

    def _people(self) -> np.ndarray:
        """The density of all who join the game within this slab's steps."""
        return self.start.values * self.slab.is_first + (self.source.total if self.source else 0.0)

    def _find_units(self, mean_density: float) -> Units:
        length, time = max(self.grid.sides[axis] for axis in self.grid.open_axes), self.grid.horizon
        length = self.floor.plan.length if self.floor else length
        limit = CROSSING_SHARE * length * self.law.least_slope(length / time) or self._largest_stake()
        stakes = [cost.settle(limit) for cost in self.costs] + [term.stakes(limit, self._peak) for term in self.terms]
        if self.floor and self.floor.exit_costs:  # Leaving saves the cost of staying to the end.
            saving = float(
                np.ptp([*self.floor.exit_costs, self.costs[0].lowest * self.discount.duration + self.costs[1].lowest])
            )
            stakes.append(Stakes(min(saving, limit), saving))
        return Units(length, time, mean_density, cost_unit(limit, stakes))

    def _largest_stake(self) -> float:
        """What stands for the cost of crossing, where moving is free."""
        stakes = [term.stakes(0.0, self._peak).largest for term in self.terms]
        stakes += map(abs, self.floor.exit_costs if self.floor and self.floor.exit_costs else ())
        return CROSSING_SHARE * largest_ordinary([cost.spectrum() for cost in self.costs], stakes) or 1.0

    def check(self) -> list[str]:
        """Refuse a game that has no meaning, and return warnings about one that the theory does not cover."""
        warnings = [self.law.check(self._peak), self._unfollowed_jams(), *[cost.check() for cost in self.costs]]
        warnings += [self.start.check(), self.source.check() if self.source else []]
        warnings.append(self.floor.sealed_rooms(self._people()) if self.floor else [])
        return self._gather(warnings + [term.check(self.model) for term in self.terms])

    def _unfollowed_jams(self) -> list[str]:
        if not self.model.closes_by_mean or self.lacking_noise.max() <= 0:
            return []
        axis = int(self.lacking_noise.argmax())
        wanted = 2 * (self.lacking_noise + self.noise.least)[axis]
        return [
            "game.viscosity: a denser crowd may carry less, so that jams travel backwards. Towards a final density "
            f"that is nearly 0 in places, the scheme follows them only with noise. Raise it to {wanted:.2g} along "
            f"{self.grid.axes[axis]}."
        ]

    def thin_features(self) -> list[str]:
        """Warnings of what the grid is too coarse for."""
        warnings = [self.start.thin_features(self.formulas), self.law.thin_features(), self.noise.thin_features()]
        warnings += [cost.thin_features(self.units.cost) for cost in self.costs]
        warnings += [self.source.thin_features() if self.source else [], self.lost_walls()]
        return self._gather(warnings + [term.thin_features(self.model) for term in self.terms])

    def lost_walls(self) -> list[str]:
        """A warning of a wall or a door that the grid misses."""
        return self.floor.plan.thin_features if self.floor else []

    def keep_free(self, *fields: np.ndarray) -> None:
        """Set fields or slices to 0 outside the free cells."""
        for field in fields if self.floor else ():
            np.copyto(field, 0, where=self.formulas.free == 0)

    def _gather(self, warnings: list[list[str]]) -> list[str]:
        """Every rank's warnings, one for each key."""
        by_key: dict[str, str] = {}
        for texts in self.comm.collect([text for group in warnings for text in group]):
            by_key = {text.split(":")[0]: text for text in texts} | by_key
        return [by_key[key] for key in sorted(by_key)]

    def nonlocal_cost(self, rho: np.ndarray) -> np.ndarray:
        """A field that is valid until the next call; NO_FIELD if there is no such cost."""
        self._nonlocal_cost[:] = 0
        for term in self.terms:
            term.add_cost(rho, self._nonlocal_cost)
        return self._nonlocal_cost

    def fields(
        self, rho: np.ndarray, phi: np.ndarray, model: Model | None = None, fine_phi: np.ndarray = NO_FIELD
    ) -> Fields:
        """Make ready to evaluate the equations at rho and phi, under the game's own model or a regularised one.

        The result is valid until the next call.
        """
        self.slab.fill(phi)
        if len(fine_phi):
            self.slab.fill(fine_phi)
        model, middle = model or self.model, self._middle
        if middle:
            middle = middle._replace(limits=middle.limits._replace(share=model.share))
            reconstruct(self.slab, middle, model.walls, rho, phi, fine_phi)
        fields = Fields(rho, phi, NO_FIELD, fine_phi=fine_phi, middle=middle)
        given = self.nonlocal_cost(fields.moving)
        if self.outside is not None:
            given = np.add(given, self.outside[0], out=given) if self.is_nonlocal else self.outside[0]
        fields = fields._replace(given_cost=given)
        if self.follows_jams:
            return with_jams(self.slab, self.formulas.is_open, model, fields)
        if not model.closes_by_mean:
            return fields
        left = self.left_behind * model.uniform_source * self.even
        carrier = carrier_of(self.slab, self.start.values, rho, left)
        return fields._replace(closing=close_by_mean(self.slab, model.law, model.walls, carrier, phi))

    def still(self) -> Model:
        """The model in which controls stay at rest."""
        if not self.problem.controls:
            return self.model
        return self.model._replace(law=self.model.law._replace(limits=np.zeros(self.grid.dimension)))

    def levels(self, rho: np.ndarray) -> np.ndarray:
        """What the user's phi has more than the solver's, at each time."""
        return self.level.by_time(self.slab.integrals(rho), self.discount)

    def standing_cost(self, running: float, terminal: float) -> np.ndarray:
        """What costs that are the same everywhere and always add to phi, at each time."""
        return Level(running, terminal).by_time(np.zeros(self.grid.steps), self.discount)

    def remove_level(self, rho: np.ndarray, phi: np.ndarray) -> None:
        phi[1:-1] -= self.levels(rho)[self.slab.times, None]

    @property
    def left_behind(self) -> float:
        """The share of a uniform source that is added to the final density."""
        return _LEFT_BEHIND * (self.model.bounds.last.kind == EXACT)

    def close_balance(self, model: Model, rho: np.ndarray, balance: np.ndarray) -> None:
        """Complete A rho + B w with what crosses the slab's faces, rho_0 and arrivals included."""
        slab = self.slab
        slab.fold(balance, mirror=not self.floor)
        if not self.grid.is_stationary:
            before = slab.before(rho)
            left = self.left_behind * model.uniform_source
            first = (1 - model.uniform_source + left) * self.start.values if before is None else before
            slab.inner(balance[1])[...] -= slab.inner(first) / self.grid.dt
            if left and slab.is_last:
                balance[-2] += left * self.even / self.grid.dt
        elif model.turnover or model.uniform_source:
            leaving = (model.turnover + model.uniform_source) * rho[1:-1] - model.turnover * self.start.values
            balance[1:-1] += leaving / model.units.time
        if self.outside is not None:
            balance[1:-1] += self.outside[1, 1:-1]
        for k in range(1, len(slab.times) + 1):
            if model.uniform_source:
                balance[k] -= model.uniform_source / model.units.time * self.even
            if self.source:
                balance[k] -= self.source.rate(k)
            if self.floor:
                balance[k] *= self.floor.free
