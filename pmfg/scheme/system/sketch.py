"""What must be known before the populations' games can be made: their sizes, first guesses, and a unit of time."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.slab import Slab
from pmfg.problem.economy import Economy, Market
from pmfg.problem.formula import CONTROL, Node
from pmfg.problem.grid import steady
from pmfg.problem.keys import densities, keys_by_axis, tree
from pmfg.problem.model import Problem
from pmfg.problem.polynomial import affine_parts
from pmfg.problem.populations import OTHERS, blaming
from pmfg.sampling.density import read_density
from pmfg.sampling.floor import Floor
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.source import Source
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.discount import discount_of
from pmfg.scheme.laws import law_of
from pmfg.scheme.units import HUGE, Spectrum

_SETTLED, _MOST_ROUNDS = 0.01, 40  # for the unit of time, on which a law's survey itself depends a little
# First guesses of a price, for when agents have no feasible control at the earlier ones.
_BETWEEN_BOUNDS = 0.5, 0.1, 0.9, 0.3, 0.7, 0.01, 0.99, 0.001, 0.999
_FROM_A_BOUND = 1, 1e-2, 1e2, 0.3, 1.1, 3, 1e-4, 10, 1e4
_UNBOUNDED = 0.0, 1.0, -1.0, 1e-2, -1e-2, 1e2, -1e2, 1e-4, 1e4
_OTHER_MASS = 1e-6  # A mass that differs from its data's by more is warned of.


def with_start(member: Problem) -> Problem:
    """With an initial density, if it needs none. Where a stationary crowd comes from a source, it starts empty."""
    is_open = member.grid.is_stationary and bool(member.exits)
    if member.game.initial_density is not None and not is_open:
        return member
    keys = {"initial_density": "0" if is_open else "1", "normalize": True}
    return member.model_copy(update={"game": member.game.model_copy(update=keys)})


class Sketch:
    """One population, apart from the others. Making it, and each method, is collective."""

    def __init__(
        self, problem: Problem, slab: Slab, floor: Floor | None, may_be_empty: bool, conventions: Conventions
    ) -> None:
        self.problem, self.slab, self.floor, among = problem, slab, floor, problem._among
        self.formulas = formulas = Formulas(problem, slab, floor)
        self.volume = math.prod(slab.grid.sides) * (floor.plan.volume_share if floor else 1)
        self.mass: float | None = among.keys.mass if among else None  # to which its start is scaled
        self.warnings: list[str] = []
        with blaming(among):
            source = None if problem.game.source is None else Source(formulas, conventions.averages_source)
            self.arrivals = float(source.arrivals.sum()) if source else 0.0
            start = read_density(formulas, "game.initial_density", True, may_be_empty or self.arrivals > 0)
        has_own_map = among and formulas.names("game.initial_density") & among.own_names & set(problem.data)
        if self.mass is None and problem.game.normalize and not has_own_map:
            self.mass = 1 / len(among.populations) if among else 1.0
        elif among and has_own_map and self.mass is not None and abs(start.mass - self.mass) > _OTHER_MASS * self.mass:
            self.warnings.append(
                f"populations.{among.name}.mass: it scales a density whose data give it the mass {start.mass:.6g}. "
                "To start from the data as they are, remove the key."
            )
        self.start = start if self.mass is None else start.scaled(self.mass)

    def in_unit(self, slab: Slab) -> "Sketch":
        """For a stationary game in another unit of time."""
        other = copy.copy(self)
        other.slab, other.arrivals = slab, self.arrivals * slab.grid.horizon / self.slab.grid.horizon
        return other

    @property
    def total(self) -> float:
        """All who take part."""
        return self.start.mass + self.arrivals

    def first_step(self, node: Node, given: Mapping[str, float | np.ndarray]) -> np.ndarray:
        """A formula in the slab's own cells, for numbers and slices."""
        fields = {name: np.broadcast_to(values, (3, self.slab.size)) for name, values in given.items()}
        return self.formulas.sample(node, fields, 0, steps=1)

    def mean(self, values: np.ndarray) -> float:
        """Over the free cells where they are finite."""
        total = self.slab.weighed(np.nan_to_num(values, posinf=0.0, neginf=0.0)).sum() * self.slab.grid.cell_volume
        return float(self.slab.comm.sum(total)[0]) / self.volume

    def usual_controls(self, given: Mapping[str, float | np.ndarray]) -> dict[str, float | np.ndarray]:
        """The amounts that would cross the box in time."""
        grid, usual = self.slab.grid, dict[str, float | np.ndarray]()
        for name, keys in self.problem.controls.items():
            gain = self.mean(np.abs(self.first_step(self._velocity(name)[1], given)))
            usual[name] = grid.sides[grid.axes.index(keys.axis)] / grid.horizon / (gain or 1.0)
        return usual

    def _velocity(self, control: str) -> tuple[Node, Node]:
        return affine_parts(tree(self.problem, f"controls.{control}.velocity"), CONTROL.value)

    @np.errstate(all="ignore")
    def pace(self, guesses: dict[str, float], density: float) -> float:
        """The discount, plus how often noise, drift or the costs would take an agent across the box."""
        problem, grid, given = self.problem, self.slab.grid, {**guesses, "rho": density}

        def size(node: Node) -> float:
            return self.mean(np.abs(self.first_step(node, given)))

        rates = np.zeros(grid.dimension)
        for key, power in (("game.viscosity", 2), ("game.drift", 1)):
            sizes = [size(tree(problem, each)) for each in keys_by_axis(problem, key)]
            rates += np.divide(sizes or (problem.game.viscosity if power == 2 else 0), np.power(grid.sides, power))
        for name, keys in problem.controls.items():
            rates[grid.axes.index(keys.axis)] += size(self._velocity(name)[0]) / grid.sides[grid.axes.index(keys.axis)]
        pace = discount_of(problem, grid, guesses).rate + float(rates[grid.open_axes].max())
        cost = tree(problem, "game.running_cost")
        values, denser = (self.first_step(cost, given | {"rho": factor * density}) for factor in (1, 2))
        free, length = self.slab.inner(self.formulas.free) > 0, max(grid.sides[a] for a in grid.open_axes)
        crowding = np.abs(denser - values)

        def stake_within(cells: np.ndarray) -> float:
            """The mean one, or 0 if it is lost in rounding."""
            share = self.mean(1.0 * cells) or 1.0
            level = 0.0 if problem.exits else self.mean(values * cells) / share
            stake = self.mean((np.abs(values - level) + crowding) * cells) / share
            return stake if stake > 1e-12 * abs(level) else 0.0

        if not stake_within(free + np.zeros(values.shape, bool)):
            return pace
        with blaming(problem._among):
            law = law_of(problem)(Formulas(problem, self.slab, self.floor, guesses), density)
        # A barrier is left out, since the crowd stays away from it and its own pace is not the crowd's.
        lowest = (
            0.0
            if problem.exits
            else -self.slab.comm.max(-values.min(initial=np.inf, where=free & np.isfinite(values)))[0]
        )
        stakes = np.abs(values - lowest) + crowding
        ordinary = max(
            Spectrum(self.slab.comm, lambda: [stakes[:, free]]).low(), pace * length * law.typical_slope(pace * length)
        )
        is_ordinary = free & (stakes <= (HUGE * ordinary if pace or self.mean(crowding) else math.inf))
        stake = stake_within(is_ordinary)
        return pace + (law.typical_speed(law.balancing_slope(stake)) / length if stake else 0.0)


def group_totals(sketches: list[Sketch], groups: list[list[int]]) -> list[float]:
    """For each population, the mean size of those in its group."""
    totals = [0.0] * len(sketches)
    for group in groups:
        for p in group:
            totals[p] = sum(sketches[each].total for each in group) / len(group)
            if not totals[p]:
                key = f"populations.{among.name}.mass" if (among := sketches[p].problem._among) else "game.source"
                raise InputError(f"{key}: nobody ever belongs to this crowd. Give it a mass or a source, or remove it.")
    return totals


def even_densities(sketches: list[Sketch], groups: list[list[int]]) -> list[float]:
    return [total / each.volume for total, each in zip(group_totals(sketches, groups), sketches, strict=True)]


def other_densities(sketches: list[Sketch], own: list[float] | list[np.ndarray], p: int) -> dict[str, np.ndarray]:
    """What a population's names of densities stand for."""
    among, names = sketches[p].problem._among, densities(sketches[p].problem)
    named = {f"rho_{name}": own[q] for q, name in enumerate(among.populations if among else ())}
    given = {name: values for name, values in named.items() if name in names}
    given |= {"rho": own[p], OTHERS: sum(own[:p]) + sum(own[p + 1 :])}
    return {name: np.asarray(values) for name, values in given.items()}


def _prices(market: Market) -> list[float]:
    """First guesses, the likeliest first."""
    lower, upper = market.lower, market.upper
    if upper - lower < math.inf:
        return [lower + share * (upper - lower) for share in _BETWEEN_BOUNDS]
    if lower > -math.inf:
        return [lower + (abs(lower) or 1.0) * factor for factor in _FROM_A_BOUND]
    return [upper - (abs(upper) or 1.0) * factor for factor in _FROM_A_BOUND] if upper < math.inf else list(_UNBOUNDED)


@np.errstate(all="ignore")
def integrals(sketches: list[Sketch], economy: Economy, scalars: dict[str, float], nominal: bool) -> dict[str, float]:
    """The aggregates of the starts, with controls of 0, for given prices.

    Their `nominal` sizes are instead the integrals of their magnitudes for even crowds and usual controls.
    """
    evens, found = even_densities(sketches, economy.groups), dict[str, float]()
    is_even = nominal or not any(each.start.mass for each in sketches)
    own = evens if is_even else [each.start.values for each in sketches]
    for name, aggregate in economy.aggregates.items():
        found[name] = 0.0
        for p, node in aggregate.integrands.items():
            sketch = sketches[p]
            given: dict[str, float | np.ndarray] = {**found, **scalars, **other_densities(sketches, own, p)}
            if nominal and not aggregate.is_of_state:
                given |= sketch.usual_controls(given)
            values = sketch.first_step(node, dict.fromkeys(sketch.problem.controls, 0.0) | given)
            found[name] += sketch.mean(np.abs(values) if nominal else values) * sketch.volume
    return found


def first_guesses(sketches: list[Sketch], economy: Economy) -> Iterator[dict[str, float]]:
    """Of the prices and the aggregates. The later ones are for a game that has no meaning with the earlier."""
    rounds = [range(3), range(3, len(_UNBOUNDED))] if economy.markets else [range(1)]
    for choices, nominal in itertools.product(rounds, (False, True)[: 1 + bool(economy.felt)]):
        for choice in choices:
            prices = {name: _prices(market)[choice] for name, market in economy.markets.items()}
            scalars = prices | integrals(sketches, economy, prices, False)
            yield scalars | integrals(sketches, economy, scalars, True) if nominal else scalars


def guesses_for(sketches: list[Sketch], economy: Economy, scalars: dict[str, float]) -> list[dict[str, float]]:
    """For each population's `Formulas`. To be surveyed as a crowd by itself, it is taken for the whole of rho_total."""
    evens = even_densities(sketches, economy.groups)
    named = [other_densities(sketches, evens, p) for p in range(len(sketches))]
    return [scalars | {name: float(own[name]) for name in own if name != "rho"} | {OTHERS: 0.0} for own in named]


def sketch_all(
    members: list[Problem], slab: Slab, floor: Floor | None, groups: list[list[int]], conventions: Conventions
) -> list[Sketch]:
    joined = {p for group in groups if len(group) > 1 for p in group}
    return [Sketch(member, slab, floor, p in joined, conventions) for p, member in enumerate(members)]


def steady_slab(sketches: list[Sketch], economy: Economy, scalars: dict[str, float]) -> tuple[Slab, list[Sketch]]:
    """A stationary game's unit of time is one over its fastest population's pace. Returns the sketches in that unit."""
    for _ in range(_MOST_ROUNDS):
        slab, evens = sketches[0].slab, even_densities(sketches, economy.groups)
        pace = max(map(Sketch.pace, sketches, guesses_for(sketches, economy, scalars), evens))
        if not 0 < pace < math.inf or abs(pace * slab.grid.horizon - 1) < _SETTLED:
            break
        slab = Slab(slab.comm, steady(slab.grid, 1 / pace), slab.layout)
        sketches = [each.in_unit(slab) for each in sketches]
    return slab, sketches
