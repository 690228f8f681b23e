"""All of a game's equations: for each population p, and in each step a vector s of scalar unknowns,

    HJB_p(phi, rho, s) = 0,    continuity_p(phi, rho, s) = 0,    G(phi, rho, s) = 0.

Most games have one population and no scalar unknowns.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.slab import Slab
from pmfg.problem.economy import Economy, economy_of
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.grid import steady
from pmfg.problem.keys import densities
from pmfg.problem.model import Problem, at_order, is_joint
from pmfg.problem.populations import OTHERS, blaming, members, named_for
from pmfg.sampling.floor import Floor
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.discount import rate_of
from pmfg.scheme.game import DiscreteGame, Place
from pmfg.scheme.model import NO_FIELD, Model
from pmfg.scheme.scales import Scales, estimate
from pmfg.scheme.system import sketch
from pmfg.scheme.system.checks import check_integrands, check_markets, naming_trial, rivalries
from pmfg.scheme.system.point import Point, halfway
from pmfg.scheme.system.scalars import ScalarEquations
from pmfg.scheme.system.steadiness import check_rooms
from pmfg.scheme.system.switching import Switching


class System:
    """Making it, and each method, is collective. An `original` is as for a `DiscreteGame`.

    Couplings need a slab that has all the steps.
    """

    members: list[DiscreteGame]
    economy: Economy

    def __init__(
        self, problem: Problem, slab: Slab, original: "System | None" = None, conventions: Conventions | None = None
    ) -> None:
        self.conventions: Conventions = original.conventions if original else conventions or Conventions()
        self.problem, self.comm, self._original = problem, slab.comm, original
        self.guesses: dict[str, float] = original.guesses if original else {}  # of the aggregates and the prices
        self._nominal: dict[str, float] = original._nominal if original else {}
        self._warnings: list[str] | None = None
        self._scales: list[Scales] = []
        self.updates = 0  # of the couplings
        if original:
            self.economy, self.members = original.economy, [member.on(slab) for member in original.members]
        elif is_joint(problem):
            self._found(slab)
        else:  # There is nothing to guess beforehand.
            self.economy = economy_of([problem])
            self.members = [DiscreteGame(problem, slab, conventions=self.conventions)]
        first = self.members[0]
        self.slab, self.grid, self.floor = first.slab, first.grid, first.floor
        self.switching = Switching(self.members)
        self.equations = ScalarEquations(self.members, self.economy, self._nominal)
        self.calibrated = [p for p, member in enumerate(self.members) if member.formulas.names("game.discount")]
        self._has_outside = bool(self.switching.rates or self.equations.ergodic or self.calibrated)
        for member in self.members:
            member.outside = self.slab.field(2) if self._has_outside else None
        self.names = [f"rho_{name}" for name in problem.populations]
        self._uses = [self._densities_used(p) for p in range(len(self.members))]
        if self.grid.order == 2 and self.grid.steps > 1:
            self.equations.initial[: len(self.equations.aggregates)] = [
                self.initial[name] for name in self.equations.aggregates
            ]

    def _found(self, slab: Slab) -> None:
        posed = members(self.problem)
        problems = [sketch.with_start(member) for member in posed]
        self.economy = economy = economy_of(problems)
        if slab.grid.is_stationary:
            slab = Slab(slab.comm, steady(slab.grid, 1.0), slab.layout)
        floor = Floor(problems[0], slab, None) if has_floor_plan(self.problem) else None
        sketches, refusals = sketch.sketch_all(problems, slab, floor, economy.groups, self.conventions), []
        check_integrands(sketches, economy)
        for self.guesses in sketch.first_guesses(sketches, economy):
            try:
                check_markets(problems[0], economy, self.guesses)
                if slab.grid.is_stationary:
                    slab, sketches = sketch.steady_slab(sketches, economy, self.guesses)
                self._make_members(sketches, slab, floor)
                break
            except InputError as error:
                refusals.append(naming_trial(error, problems, self.guesses))
        else:
            raise refusals[0]
        if any(member.game.initial_density is None for member in posed):  # An even start needs no warning of walls.
            self._warnings = [text for text in self.check() if not text.startswith("game.initial_density")]
        self._warnings = self.check() + rivalries(sketches, economy, self.guesses)
        self._nominal = sketch.integrals(sketches, economy, self.guesses, nominal=True)
        self._scales = list(map(estimate, self.members))  # while the tables hold the first guesses

    def _make_members(self, sketches: list[sketch.Sketch], slab: Slab, floor: Floor | None) -> None:
        totals = sketch.group_totals(sketches, self.economy.groups)
        joined = {p for group in self.economy.groups if len(group) > 1 for p in group}
        self.members = []
        for p, guesses in enumerate(sketch.guesses_for(sketches, self.economy, self.guesses)):
            problem, place = sketches[p].problem, Place(sketches[p].mass, totals[p] * (p in joined), guesses, floor)
            with blaming(problem._among):
                self.members.append(DiscreteGame(problem, slab, conventions=self.conventions, place=place))
        self._warnings = self._check_members() + [text for each in sketches for text in each.warnings]
        check_rooms(self.members)
        laws = [member.law for member in self.members]
        if any(law.has_jumps for law in laws) and any(not (law.has_jumps or law.is_lipschitz) for law in laws):
            raise InputError(
                "hamiltonian.beta: below 2 it cannot be solved beside a population whose speeds jump, since their "
                "last stages differ. Add a small square to that control's cost."
            )

    def _check_members(self) -> list[str]:
        texts = []
        for member in self.members:
            with blaming(member.problem._among):
                texts += [named_for(member.problem._among, text) for text in member.check()]
        return list(dict.fromkeys(texts))

    def check(self) -> list[str]:
        """Refuse a game that has no meaning, and return warnings about one that the theory does not cover."""
        if self._warnings is None:
            self._warnings = self._check_members()
        return self._warnings

    @property
    def scales(self) -> list[Scales]:
        """Each population's, from the problem's own grid."""
        if not self._scales:
            self._scales = self._original.scales if self._original else list(map(estimate, self.members))
        return self._scales

    @property
    def closes_by_mean(self) -> bool:
        return any(member.model.closes_by_mean for member in self.members)

    @property
    def needs_thin_crowd(self) -> bool:
        """Whether the equations need somebody in every cell, however few."""
        return any(each.model.is_singular or each.model.closes_by_mean for each in self.members)

    @property
    def is_bordered(self) -> bool:
        """Whether the Jacobian is more than one population's forward-backward problem in time."""
        return bool(len(self.members) > 1 or self.equations.count or self.grid.is_stationary)

    def thin_features(self) -> list[str]:
        texts = [named_for(each.problem._among, text) for each in self.members for text in each.thin_features()]
        return list(dict.fromkeys(texts))

    def lost_walls(self) -> list[str]:
        return self.members[0].lost_walls()

    def on(self, slab: Slab) -> "System":
        return System(self.problem, slab, self)

    def at_first_order(self) -> "System":
        """The system that the problem would be with grid.order = 1."""
        slab = Slab(self.comm, self.grid.model_copy(update={"order": 1}), self.slab.layout)
        return System(at_order(self.problem, 1), slab, None, self.conventions._replace(may_empty=self.closes_by_mean))

    def _densities_used(self, p: int) -> dict[str, int]:
        """The names of other densities in a population's tables and integrands, and whose each is; -1 for all."""
        member = self.members[p]
        used = member.formulas.live_names.union(
            *[member.formulas.names(f"aggregates.{name}") for name in self.economy.aggregates]
        )
        owners = {name: q for q, name in enumerate(self.names) if name in densities(member.problem)} | {OTHERS: -1}
        return {name: q for name, q in owners.items() if name in used}

    def uses(self, p: int) -> dict[str, int]:
        return self._uses[p]

    @cached_property
    def is_crowded(self) -> bool:
        """Whether anybody answers to the density nearby, and not only to aggregates and prices."""
        keys = "game.running_cost", "game.terminal_cost", "hamiltonian.congestion"
        return any(
            member.terms
            or member.law.may_jam
            or member.problem.hamiltonian.alpha
            or any("rho" in member.formulas.names(key) for key in keys)
            or member.formulas.live_names & set(self._uses[p])
            for p, member in enumerate(self.members)
        )

    def first_scalars(self) -> np.ndarray:
        scalars = np.zeros((self.equations.count, self.grid.steps))
        scalars[: len(self.equations.named)] = np.reshape(
            [self.guesses[name] for name in self.equations.named], (-1, 1)
        )
        return scalars

    @cached_property
    def initial(self) -> dict[str, float]:
        """The aggregates of the state at time 0, and 0 for the others."""
        found, slab = dict.fromkeys(self.economy.aggregates, 0.0), self.slab
        given = self._with_densities([np.broadcast_to(each.start.values, (3, slab.size)) for each in self.members], {})
        for name, (is_of_state, integrands) in self.economy.aggregates.items():
            known = {each: np.array([value]) for each, value in found.items()} | {"t": np.zeros(1)}
            parts = [
                self.members[p].formulas.sample(node, given[p] | known, 0, 1)
                for p, node in integrands.items()
                if is_of_state
            ]
            own = sum(slab.weighed(part).sum() for part in parts)
            found[name] = float(self.comm.sum(own)[0]) * self.grid.cell_volume
        return found

    def _with_densities(self, rho: Sequence[np.ndarray], scalars: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        total = sum(rho) if any(OTHERS in names for names in self._uses) else 0.0
        return [
            scalars | {"rho": own} | {name: rho[q] if q >= 0 else total - own for name, q in names.items()}
            for own, names in zip(rho, self._uses, strict=True)
        ]

    def gauges(self, phi: Sequence[np.ndarray]) -> list[float]:
        """For each population, the mean of phi over the cells of its group if that is ergodic, and otherwise 0."""
        slab, gauges = self.slab, np.zeros(len(phi))
        means = self.comm.sum([slab.weighed(slab.own(each)).sum() for each in phi]) / slab.counted_volume
        for group in self.equations.ergodic.values():
            gauges[group] = means[group].mean()
        return gauges.tolist()

    def added_discount(self, p: int, scalars: np.ndarray) -> float:
        """A discount that is a formula of prices, less its first guess, which the population's own game has."""
        member = self.members[p]
        rate = rate_of(member.problem, dict(zip(self.equations.named, scalars, strict=False)))
        return rate - member.discount.rate if rate > 0 else math.nan

    def update_couplings(
        self,
        rho: Sequence[np.ndarray],
        phi: Sequence[np.ndarray],
        scalars: np.ndarray,
        models: list[Model] | None = None,
        fine_phi: Sequence[np.ndarray] = (),
    ) -> Point:
        """Give each population its surroundings, so that it can be treated as a game by itself."""
        equations, models = self.equations, models or [member.model for member in self.members]
        self.updates += 1
        outside = [member.outside for member in self.members if member.outside is not None]
        for values in outside:
            values[:, 1:-1] = 0
        if self.switching.rates:
            moved = [halfway(each) for each in phi] if self.grid.order == 2 else phi
            self.switching.add_costs(moved, [values[0] for values in outside])
        for index, group in equations.ergodic.items():
            for p in group:
                outside[p][0, 1:-1] -= scalars[index, 0]
        for p in self.calibrated:
            outside[p][0, 1:-1] -= self.added_discount(p, scalars) * phi[p][1:-1]
        arguments = list(zip(rho, phi, models, itertools.chain(fine_phi, itertools.repeat(NO_FIELD)), strict=False))
        fields = [member.fields(*each) for member, each in zip(self.members, arguments, strict=True)]
        moving, during = [each.moving for each in fields], equations.in_step(scalars, equations.initial)
        self.switching.add_losses(moving, [values[1] for values in outside])
        at_end = in_step = self._with_densities(rho, dict(zip(equations.named, scalars, strict=False)))
        if self.grid.order == 2:
            in_step = self._with_densities(moving, dict(zip(equations.named, during, strict=False)))
        for p, member in enumerate(self.members):
            member.formulas.follow(in_step[p])
            # That step's H is part of the fields, and so is the choice of Godunov's flux.
            if (member.model.closes_by_mean or member.follows_jams) and member.formulas.live_names:
                fields[p] = member.fields(*arguments[p])
        return Point(models, fields, scalars, in_step, at_end)
