"""One Newton step on all of a society's equations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.residual import Defects, Residuals, defects, worst_of
from pmfg.scheme.system.coupling import Origin
from pmfg.scheme.system.point import Point
from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.scheme.system.system import System
from pmfg.solvers.newton.advance import Iterate, Move
from pmfg.solvers.newton.step import Gauge, Mover, Step, StepOptions, forcing, is_acceptable, lengths, trial_names
from pmfg.solvers.newton.trust_region import Search
from pmfg.solvers.society.linear import JointSolver

_MOST_SOLVES = 3  # in a step, as more prices meet their bounds


class Holding(NamedTuple):
    """Each is by unknown and step."""

    is_held: np.ndarray  # It does not change,
    is_excused: np.ndarray  # and its equation does not count.


class _Evaluated(NamedTuple):
    point: Point
    defects: np.ndarray
    found: list[Defects]
    balance: ScalarDefects


def with_accounts(residuals: list[Residuals], balance: ScalarDefects, is_excused: np.ndarray | bool) -> Residuals:
    """The scalars' equations count with continuity, by their worst step."""
    equations = float(np.abs(balance.judged(is_excused)).max(initial=0.0))
    return worst_of([*residuals, Residuals(equations, 0.0, 0.0)])


def _solve(
    linear: JointSolver,
    search: Search,
    bounds: np.ndarray,
    is_held: np.ndarray,
    wanted: float,
    pause: Callable[[], None],
) -> tuple[float, int]:
    """A price that would come too near a bound is held short of it, and the rest is solved for again."""
    given = np.where(is_held | search.is_pinned & (not search.lets_go), 0.0, np.nan)
    cycles, (least, most) = 0, search.room(bounds)
    for _ in range(_MOST_SOLVES):
        reduction, more = linear.solve(given, wanted, pause)
        shift, cycles = linear.change()[1], cycles + more
        is_beyond = np.isnan(given) & ((shift < least) | (shift > most))
        if not (is_beyond.any() and reduction < 1):
            break
        given[is_beyond] = np.clip(shift, least, most)[is_beyond]
    search.is_pinned = np.where(is_held, search.is_pinned, given == 0)
    return reduction, cycles


class JointNewton:
    def __init__(self, system: System, clock: Clock, is_robust: bool, is_roomy: bool) -> None:
        self._system, self._clock, self._is_careful, self._is_roomy = system, clock, is_robust, is_roomy
        self._linear: JointSolver | None = None
        self._movers = list(map(Mover, system.members, system.scales))
        # HJB does not then depend on rho, so this is policy iteration, and continuity is linear. Neither needs care.
        self._is_bold = not system.is_crowded and system.grid.order == 1
        self.reached: _Evaluated | None = None  # It serves the next step, unless anything has changed since.

    def _evaluate(self, options: list[StepOptions], iterates: list[Iterate], scalars: np.ndarray) -> _Evaluated:
        system, models = self._system, [each.model for each in options]
        rho, phi, fine = ([getattr(each, name) for each in iterates] for name in ("rho", "phi", "fine_phi"))
        with self._clock("residual"):
            point, out = system.update_couplings(rho, phi, scalars, models, fine), system.slab.field(len(models), 2)
            for p, iterate in enumerate(iterates):
                point.fields[p] = point.fields[p]._replace(multiplier=iterate.multiplier)
            found = list(map(defects, system.members, models, point.fields, out))
            return _Evaluated(point, out, found, system.equations.defects(point))

    def _judge(self, there: _Evaluated, gauges: list[Gauge], is_excused: np.ndarray) -> tuple[float, Residuals]:
        equations = np.sqrt(np.square(there.balance.judged(is_excused)).mean(axis=1))
        merit = math.hypot(*map(Mover.merit, self._movers, there.found, gauges), *equations)
        return merit, with_accounts([each.residuals for each in there.found], there.balance, is_excused)

    def step(
        self,
        options: list[StepOptions],
        iterates: list[Iterate],
        search: Search,
        holding: Holding,
        pause: Callable[[], None],
    ) -> Step:
        """As for one game. If aggregates or prices move, the search says how far, and any finite result is taken."""
        system, movers, first = self._system, self._movers, options[0]
        is_free = not holding.is_held[: len(system.equations.named)].all()
        gauges = list(map(Mover.begin, movers, [each.model for each in options], iterates))
        start, self.reached = self.reached or self._evaluate(options, iterates, search.scalars), None
        with self._clock("linearisation"):
            linear = self._solver_for(start.point)
            expansions = list(map(Mover.expansion, movers, options, iterates, gauges, start.found))
            if self._is_bold:  # While the scalars are held, rho takes the present policy's flow, and stays positive.
                expansions = [each._replace(uncoupled=not is_free, memory=NO_MEMORY) for each in expansions]
            weights = linear.linearise_each(start.point, expansions)
            linear.couple(Origin(start.point, start.defects, start.balance, expansions, weights), is_free)
        if first.hold_phi:
            start.defects[:, 0] = 0
        wanted = forcing(first.tolerance, self._judge(start, gauges, holding.is_excused)[1].worst)
        with self._clock("Krylov"):
            reduction, cycles = _solve(linear, search, system.equations.bounds, holding.is_held, wanted, pause)
        is_excused, (changes, shift) = holding.is_excused | search.is_pinned, linear.change()
        merit, residuals = self._judge(start, gauges, is_excused)
        untaken = Step(merit, merit, 0.0, math.inf, math.inf, reduction, reduction / wanted, cycles, residuals)
        if not reduction < 1:
            return untaken
        trials = [
            each._replace(**{name: np.zeros_like(getattr(each, name)) for name in trial_names(each)})
            for each in iterates
        ]

        def advance(length: float) -> tuple[list[Move], np.ndarray]:
            moves = [mover.move(options[p].model, changes[p], gauges[p], length) for p, mover in enumerate(movers)]
            moves = [move._replace(kept=0.0) for move in moves] if self._is_bold else moves
            return moves, np.ravel(list(map(Mover.advance, movers, options, iterates, moves, trials)))

        moves, squares = advance(1.0)
        rho_change, phi_change = np.reshape(system.slab.root_mean(*squares), (-1, 2)).T
        phi_change /= [gauge.spread for gauge in gauges]
        untaken = untaken._replace(rho_change=float(rho_change.max()), phi_change=float(phi_change.max()))
        shift[list(system.equations.closed)] = 0
        longest = search.longest(untaken, shift, linear.felt_scales(), start.balance) if is_free else 1.0
        remembers = any(member.law.remembers for member in system.members)
        for length in (longest * share for share in lengths()):
            moves = moves if length == 1 else advance(length)[0]
            there = self._evaluate(options, trials, np.clip(search.scalars + length * shift, *system.equations.bounds))
            merit, residuals = self._judge(there, gauges, is_excused)
            tried = untaken._replace(merit_after=merit, length=length, residuals=residuals)
            if math.isfinite(merit) if is_free or self._is_bold else is_acceptable(first, remembers, untaken, tried):
                for p, mover in enumerate(movers):
                    mover.accept(trials[p], moves[p], iterates[p])
                search.note(tried, there.point.scalars, is_free, self._is_bold)
                self.reached = there
                return tried
        return untaken

    def _solver_for(self, point: Point) -> JointSolver:
        if self._linear is None or not self._linear.suits(point):
            self._linear = None  # Free the old one before the new one is made.
            self._linear = JointSolver(self._system, self._clock, point, self._is_careful, self._is_roomy)
        return self._linear

    def rounding(self, options: list[StepOptions], iterates: list[Iterate], scalars: np.ndarray) -> float:
        self.reached, before = None, self._evaluate(options, iterates, scalars)
        shaken = list(map(Mover.shake, self._movers, iterates, np.zeros_like(before.defects)))
        changes = self._evaluate(options, shaken, scalars).defects - before.defects
        return max(map(Mover.as_judged, self._movers, changes, before.found))
