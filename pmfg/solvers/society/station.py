"""A society's fields and scalars on one grid of Newton's path."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.postprocessing.outputs import Outputs
from pmfg.scheme.motion import with_proximal
from pmfg.scheme.residual import Residuals, measure
from pmfg.scheme.system.point import Point
from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.scheme.system.system import System
from pmfg.solvers.method import Answer, Read
from pmfg.solvers.newton.controller import Course
from pmfg.solvers.newton.crowd import Crowd, Means
from pmfg.solvers.newton.fields import iterate_of
from pmfg.solvers.newton.homotopy import Schedule
from pmfg.solvers.newton.step import Step
from pmfg.solvers.newton.trust_region import Search
from pmfg.solvers.society.step import Holding, JointNewton, with_accounts

_MOST_SETTLING = 30  # steps


class JointAnswer(NamedTuple):
    game: System
    parts: list[Answer]
    scalars: np.ndarray
    residuals: Residuals
    balance: ScalarDefects

    def outputs(self) -> Outputs:
        """It is collective."""
        models = [with_proximal(part.game.model, part.anchors) for part in self.parts]
        rho, phi = [part.rho for part in self.parts], [part.phi for part in self.parts]
        point = self.game.update_couplings(rho, phi, self.scalars, models)
        return Outputs(self.game, point, list(map(Answer.outputs, self.parts, self.game.gauges(phi))))

    def guess_for(self, system: System) -> "Guess":
        """On its slab. It is collective."""
        fields = [part.guess_for(member) for part, member in zip(self.parts, system.members, strict=True)]
        return Guess(fields, self.scalars)


class Guess(NamedTuple):
    fields: list[tuple[np.ndarray, np.ndarray]]  # each population's rho and phi
    scalars: np.ndarray


class Attempt(NamedTuple):
    clock: Clock
    is_roomy: bool
    is_viscous: bool
    raises_order: bool = False
    fixed: np.ndarray | None = None  # by unknown and step: the value of a price that is not to clear its market, or NaN


def in_steps(scalars: np.ndarray, steps: int) -> np.ndarray:
    """On another grid of time."""
    old, new = ((np.arange(count) + 0.5) / count for count in (scalars.shape[1], steps))
    return np.reshape([np.interp(new, old, each) for each in scalars], (-1, steps))


class _Schedules:
    """The populations' together. A brief one keeps its first amount up to the problem's own grid, and then has none."""

    def __init__(self, schedules: list[Schedule], may_be_brief: bool) -> None:
        self._schedules, self.names = schedules, list(dict.fromkeys(name for each in schedules for name in each.names))
        self.inviscid, self.warm = min(each.inviscid for each in schedules), min(each.warm for each in schedules)
        self.handover = max(each.handover for each in schedules)
        self.is_brief = may_be_brief and not self.handover
        if self.is_brief:
            self.warm = self.handover = 1.0

    def least_amount(self, failures: int) -> float:
        return 1.0 if self.is_brief else min(each.least_amount(failures) for each in self._schedules)


class Crowds:
    """A `Station`. The equations of prices that are fixed, or pinned at a bound, do not count in its residuals."""

    def __init__(self, attempt: Attempt, game: System, course: Course) -> None:
        self._attempt, self.game, self._course = attempt, game, course
        self._crowds = [
            Crowd(
                Means(scales, attempt.clock, attempt.is_roomy, attempt.raises_order, attempt.is_viscous), member, course
            )
            for member, scales in zip(game.members, game.scales, strict=True)
        ]
        # Policy iteration needs no path, unless the costs of staying for ever are not finite.
        is_plain = not (attempt.is_viscous or attempt.raises_order)
        is_finite = all(member.discount.later + member.discount.rate for member in game.members)
        self.schedule = _Schedules([each.schedule for each in self._crowds], is_plain and is_finite)
        self.has_jumps = any(each.has_jumps for each in self._crowds)
        self.is_lipschitz = all(each.is_lipschitz for each in self._crowds)
        self.closes_by_mean = any(each.closes_by_mean for each in self._crowds)
        self._newton: JointNewton | None = None
        self._stage: tuple[float, ...] = ()  # what the eased models went by in the last step
        scalars = game.first_scalars()
        self._fixed = (
            np.full_like(scalars, np.nan) if attempt.fixed is None else in_steps(attempt.fixed, game.grid.steps)
        )
        self._take(scalars)

    def _take(self, scalars: np.ndarray) -> None:
        scalars = np.clip(in_steps(scalars, self.game.grid.steps), *self.game.equations.bounds)
        scalars = np.where(np.isnan(self._fixed), scalars, self._fixed)
        self.search = Search.at(scalars)

    @property
    def fields(self) -> dict[str, np.ndarray]:
        return {f"{name}.{p}": values for p, crowd in enumerate(self._crowds) for name, values in crowd.fields.items()}

    def begin(self, target: System, guess: Guess | None) -> None:
        for p, crowd in enumerate(self._crowds):
            crowd.begin(target.members[p], guess.fields[p] if guess else None)
        if guess:
            self._take(guess.scalars)
        elif not self._attempt.is_viscous:
            for crowd in self._crowds:
                crowd.stand_still()

    def restart_prices(self, factor: float) -> None:
        """After `begin`, move each price that lacks a bound to a multiple of its distance from the other, or from 0."""
        scalars, prices = self.search.scalars.copy(), self.game.equations.prices
        lower, upper = self.game.equations.bounds[:, prices]
        anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        moved = anchor + factor * np.where(scalars[prices] == anchor, 1.0, scalars[prices] - anchor)
        scalars[prices] = np.where(np.isfinite(upper - lower), scalars[prices], moved)
        self._take(scalars)

    def follow(self, coarse: "Crowds") -> None:
        for crowd, other in zip(self._crowds, coarse._crowds, strict=True):
            crowd.follow(other)
        self._take(coarse.search.scalars)

    def restore(self, read: Read, is_bare: bool) -> None:
        for p, crowd in enumerate(self._crowds):
            crowd.restore(partial(lambda p, name, *where: read(f"{name}.{p}", *where), p), is_bare)

    def step(self, tolerance: float, pause: Callable[[], None]) -> Step:
        system, course, search, attempt = self.game, self._course, self.search, self._attempt
        options = [crowd.options(tolerance) for crowd in self._crowds]
        self._newton = self._newton or JointNewton(system, attempt.clock, course.careful, attempt.is_roomy)
        stage = course.easing, course.failures, course.softness, course.solved, course.holds_phi
        if stage != self._stage:
            self._stage = stage
            self._forget()
        is_fixed = ~np.isnan(self._fixed)
        can_move = ~is_fixed & (np.arange(system.equations.count) < len(system.equations.named))[:, None]
        search.enter(0.0 if self.schedule.is_brief else course.easing)
        settles = bool(search.settling and can_move.any())
        is_held = is_fixed | can_move & (settles or course.holds_phi)
        step = self._newton.step(
            options, [iterate_of(each.fields) for each in self._crowds], search, Holding(is_held, is_fixed), pause
        )
        if settles and search.settling > _MOST_SETTLING:
            return step._replace(length=0.0)
        return step._replace(is_interim=settles and step.length > 0)

    def _forget(self) -> None:
        if self._newton:
            self._newton.reached = None

    def _settle(self, prefix: str, is_eased: bool) -> Point:
        self._forget()
        rho, phi = ([crowd.fields[prefix + name] for crowd in self._crowds] for name in ("rho", "phi"))
        models = [crowd.model() for crowd in self._crowds] if is_eased else None
        return self.game.update_couplings(rho, phi, self.search.good if prefix else self.search.scalars, models)

    def _joined(self, system: System, point: Point, parts: list[Answer]) -> JointAnswer:
        balance, is_excused = system.equations.defects(point), ~np.isnan(self._fixed) | self.search.is_pinned
        residuals = with_accounts(
            [part.residuals for part in parts], balance, system.grid == self.game.grid and is_excused
        )
        return JointAnswer(system, parts, point.scalars.copy(), residuals, balance)

    def judge(self, step: Step) -> Residuals:
        is_near = step.residuals.worst <= self.game.problem.solver.tolerance
        if not (is_near or any(crowd.is_eased for crowd in self._crowds)):
            return step.residuals
        with self._attempt.clock("residual"):
            return self.answer("", self.game).residuals

    def rounding(self) -> float:
        assert self._newton is not None
        options = [each.options(0.0) for each in self._crowds]
        iterates = [iterate_of(each.fields) for each in self._crowds]
        return self._newton.rounding(options, iterates, self.search.scalars)

    def keep(self) -> None:
        for crowd in self._crowds:
            crowd.keep()
        self.search.good = self.search.scalars.copy()

    def go_back(self) -> None:
        self._forget()
        for crowd in self._crowds:
            crowd.go_back()
        self._take(self.search.good)

    def drop_solver(self) -> None:
        self._newton = None

    def move_anchors(self) -> None:
        self._settle("", True)
        for crowd in self._crowds:
            if crowd.has_jumps:
                crowd.move_anchors()

    def round_phi(self) -> None:
        self._forget()
        for crowd in self._crowds:
            if not crowd.is_lipschitz:
                crowd.round_phi()

    def answer(self, prefix: str, target: System) -> JointAnswer:
        self._forget()
        system = target if self._course.level else self.game
        pairs = [crowd.on_grid_of(prefix, member) for crowd, member in zip(self._crowds, target.members, strict=True)]
        scalars = in_steps(self.search.good if prefix else self.search.scalars, system.grid.steps)
        point = system.update_couplings([rho for rho, _ in pairs], [phi for _, phi in pairs], scalars)
        parts = [
            Answer(member, *pair, measure(member, *pair, system.slab.field()))
            for member, pair in zip(system.members, pairs, strict=True)
        ]
        return self._joined(system, point, parts)

    def anchored_answer(self) -> JointAnswer:
        point = self._settle("", True)
        parts = [each.anchored_answer() if each.has_jumps else each.answer("", each.game) for each in self._crowds]
        return self._joined(self.game, point, parts)

    def answer_with_flux(self) -> JointAnswer:
        point = self._settle("good_", False)
        parts = [
            each.answer("good_", each.game) if each.is_lipschitz else each.answer_with_flux() for each in self._crowds
        ]
        return self._joined(self.game, point, parts)
