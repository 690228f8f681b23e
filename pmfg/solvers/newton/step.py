"""One inexact Newton step on all of a system's equations F(x) = 0:

    |F(x) + F'(x) d| <= eta |F(x)|,    x <- x + alpha d,

with the forcing term eta, and the length alpha from a backtracking line search.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.model import Model
from pmfg.scheme.residual import Defects, Residuals, defects
from pmfg.scheme.system.point import Point
from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.scheme.system.system import System
from pmfg.scheme.units import TINY
from pmfg.solvers.newton.advance import NOTES, Iterate, Move
from pmfg.solvers.newton.line_search import Step, is_acceptable, lengths
from pmfg.solvers.newton.linear import LinearSolver
from pmfg.solvers.newton.trust_region import TrustRegion
from pmfg.solvers.newton.update import Scaling, Update
from pmfg.solvers.settings import NEWTON, TRUST_REGION


class Task(NamedTuple):
    """What a step is to solve. Its arrays go by scalar unknown and step."""

    models: list[Model]  # the same list for as long as they stay the same
    tolerance: float  # There is no need to go below this residual.
    number: int  # of the step within its stage, from 1
    holds_phi: bool  # Solve the continuity equation alone.
    product_budget: float  # of a linear solve
    is_free: bool  # Some aggregate or price may move.
    is_held: np.ndarray  # The unknown does not change,
    is_excused: np.ndarray  # and its equation does not count.


class _Evaluation(NamedTuple):
    point: Point
    defects: np.ndarray  # by population
    found: list[Defects]
    scalar_defects: ScalarDefects
    updates: int  # of the system's couplings, up to this one


class _Direction(NamedTuple):
    linear: LinearSolver  # which holds it
    scalings: list[Scaling]
    expansions: list[Expansion]
    scalar_defects: ScalarDefects
    untaken: Step


class Newton:
    """Each method is collective."""

    def __init__(self, system: System, clock: Clock, is_robust: bool, is_double: bool) -> None:
        self._system, self._clock, self._is_robust, self._is_double = system, clock, is_robust, is_double
        self._updates = list(map(Update, system.members, system.scales))
        # HJB does not then depend on rho, and continuity is linear. Neither needs a line search.
        self._is_policy_iteration = not system.is_crowded and system.grid.order == 1
        self._linear: LinearSolver | None = None
        self._last: _Evaluation | None = None

    def step(self, task: Task, iterates: list[Iterate], region: TrustRegion, pause: Callable[[], None]) -> Step:
        """Nothing changes before the last call of `pause`, so an interrupted step can be taken again."""
        with self._clock("linearisation"):
            scalings = list(map(Update.begin, self._updates, task.models, iterates))
            linear, start = self._start(task.models, iterates, region.scalars)
            expansions = list(map(partial(self._expansion, task), self._updates, task.models, iterates, scalings))
            if task.holds_phi:
                start.defects[:, 0] = 0
            linear.linearise(start.point, start.defects, start.scalar_defects, expansions, task.is_free)
        worst = self._judge(start, scalings, task.is_excused)[1].worst
        forcing = max(NEWTON.forcing, NEWTON.margin * min(task.tolerance / max(worst, TINY), 1.0))
        with self._clock("Krylov"):
            reduction, cycles = self._solve(linear, region, task, forcing, pause)
        task = task._replace(is_excused=task.is_excused | region.is_pinned)
        merit, residuals = self._judge(start, scalings, task.is_excused)
        untaken = Step(merit, merit, 0.0, math.inf, math.inf, reduction / forcing, cycles, residuals)
        untaken = untaken._replace(met_budget=task.product_budget <= min(cycles, linear.most_products - 1))
        if not reduction < 1:
            return untaken
        direction = _Direction(linear, scalings, expansions, start.scalar_defects, untaken)
        with self._clock("residual"):
            return self._search(task, iterates, region, direction)

    def _expansion(self, task: Task, update: Update, model: Model, iterate: Iterate, scaling: Scaling) -> Expansion:
        expansion = update.expansion(model, iterate, scaling, task.number)
        if self._is_policy_iteration:  # While the prices are held, rho takes the flow of the present policy.
            return expansion._replace(uncoupled=not task.is_free, memory=NO_MEMORY)
        return expansion._replace(uncoupled=task.holds_phi)

    def _search(self, task: Task, iterates: list[Iterate], region: TrustRegion, direction: _Direction) -> Step:
        """Backtrack along the direction, and move the iterates if a length is accepted."""
        system, updates = self._system, self._updates
        linear, scalings, expansions, scalar_defects, untaken = direction
        (changes, shift), (room, trials) = linear.change(), self._lend(linear, iterates)
        shift[list(system.equations.closed)] = 0

        def advance(length: float) -> tuple[list[Move], list[tuple[float, float]]]:
            moves = list(map(partial(Update.move, length=length), updates, task.models, changes, scalings))
            moves = [move._replace(kept=0.0) for move in moves] if self._is_policy_iteration else moves
            squares = list(map(Update.advance, updates, task.models, iterates, moves, trials))
            if not task.holds_phi:
                for p, update in enumerate(updates):
                    update.limit(task.models[p], iterates[p], moves[p], trials[p], expansions[p].contrast)
            return moves, squares

        moves, squares = advance(1.0)
        rho_change, phi_change = np.reshape(system.slab.root_mean(*np.ravel(squares)), (-1, 2)).T
        phi_change /= [scaling.spread for scaling in scalings]
        untaken, longest = untaken._replace(rho_change=float(rho_change.max()), phi_change=float(phi_change.max())), 1.0
        if task.is_free:
            longest = region.longest(untaken, shift, linear.coupling.felt_scales(), scalar_defects.is_one_signed)
        # The fields have yet to settle after a step in the scalar unknowns, so that has the trust region instead.
        needs_descent = not (self._is_policy_iteration or task.holds_phi or task.is_free)
        for length in (longest * share for share in lengths()):
            moves = moves if length == 1 else advance(length)[0]
            scalars = np.clip(region.scalars + length * shift, *system.equations.bounds)
            there = self._evaluate(self._point(task.models, trials, scalars), room)
            merit, residuals = self._judge(there, scalings, task.is_excused)
            tried = untaken._replace(merit_after=merit, length=length, residuals=residuals)
            share_left = partial(linear.share_left, there.defects)
            if is_acceptable(task.number, untaken, tried, share_left) if needs_descent else math.isfinite(merit):
                for update, trial, move, iterate in zip(updates, trials, moves, iterates, strict=True):
                    update.accept(trial, move, iterate)
                region.note(tried, scalars, task.is_free, self._is_policy_iteration)
                self._last = there
                return tried
        return untaken

    def merit(self, task: Task, iterates: list[Iterate], scalars: np.ndarray) -> float:
        """After a step. It is of any point, and costs the next step nothing if that starts there."""
        assert self._linear is not None
        with self._clock("residual"):
            scalings = list(map(Update.begin, self._updates, task.models, iterates))
            self._last = self._evaluate(self._point(task.models, iterates, scalars), self._linear.lend(2))
            return self._judge(self._last, scalings, task.is_excused)[0]

    def _start(
        self, models: list[Model], iterates: list[Iterate], scalars: np.ndarray
    ) -> tuple[LinearSolver, _Evaluation]:
        """A linear solver that suits the iterates, and their defects. The last line search may have found those."""
        last, self._last = self._last, None
        is_valid = last and last.point.models is models and last.updates == self._system.updates
        if last and is_valid and self._linear and self._linear.suits(last.point):
            for p, (rho, phi, _, fine_phi, multiplier, _) in enumerate(iterates):  # The trial's memory was only lent.
                last.point.fields[p] = last.point.fields[p]._replace(
                    rho=rho, phi=phi, fine_phi=fine_phi, multiplier=multiplier
                )
            return self._linear, last
        del last
        with self._clock("residual"):
            point = self._point(models, iterates, scalars)
        if not (self._linear and self._linear.suits(point)):
            self._linear = None  # Free the old one before the new one is made.
            self._linear = LinearSolver(self._system, self._clock, point, self._is_robust, self._is_double)
        with self._clock("residual"):
            return self._linear, self._evaluate(point, self._linear.lend(2))

    def _point(self, models: list[Model], iterates: list[Iterate], scalars: np.ndarray) -> Point:
        rho, phi, fine = ([getattr(each, name) for each in iterates] for name in ("rho", "phi", "fine_phi"))
        point = self._system.update_couplings(rho, phi, scalars, models, fine)
        for p, iterate in enumerate(iterates):
            point.fields[p] = point.fields[p]._replace(multiplier=iterate.multiplier)
        return point

    def _evaluate(self, point: Point, out: np.ndarray) -> _Evaluation:
        found = list(map(defects, self._system.members, point.models, point.fields, out))
        return _Evaluation(point, out, found, self._system.equations.defects(point), self._system.updates)

    def _judge(self, there: _Evaluation, scalings: list[Scaling], is_excused: np.ndarray) -> tuple[float, Residuals]:
        """The merit, and the residuals."""
        of_scalars = np.sqrt(np.square(there.scalar_defects.judged(is_excused)).mean(axis=1))
        merit = math.hypot(*map(Update.merit, self._updates, there.found, scalings), *of_scalars)
        return merit, there.scalar_defects.residuals_with([each.residuals for each in there.found], is_excused)

    @staticmethod
    def _lend(linear: LinearSolver, iterates: list[Iterate]) -> tuple[np.ndarray, list[Iterate]]:
        """Room for the defects, and for trial iterates."""
        names = [
            [name for name, values in each._asdict().items() if len(values) and name not in NOTES] for each in iterates
        ]
        room = linear.lend(max(map(len, names)), from_end=True)
        return linear.lend(2), [
            each._replace(**dict(zip(names[p], room[p], strict=False))) for p, each in enumerate(iterates)
        ]

    def _solve(
        self, linear: LinearSolver, region: TrustRegion, task: Task, forcing: float, pause: Callable[[], None]
    ) -> tuple[float, int]:
        """A price that would come too near a bound is held short of it, and the rest is solved for again."""
        given = np.where(task.is_held | region.is_pinned & (not region.lets_go), 0.0, np.nan)
        cycles, (least, most) = 0, region.room(self._system.equations.bounds)
        for _ in range(TRUST_REGION.active_sets):
            reduction, more = linear.solve(given, forcing, pause, task.product_budget)
            shift, cycles = linear.change()[1], cycles + more
            is_beyond = np.isnan(given) & ((shift < least) | (shift > most))
            if not (is_beyond.any() and reduction < 1):
                break
            given[is_beyond] = np.clip(shift, least, most)[is_beyond]
        region.is_pinned = np.where(task.is_held, region.is_pinned, given == 0)
        return reduction, cycles

    def rounding(self, models: list[Model], iterates: list[Iterate], scalars: np.ndarray) -> float:
        """How much the residual changes when every value moves by its last digit."""
        assert self._linear is not None
        with self._clock("residual"):
            before, after, room = np.split(self._linear.lend(6), 3, axis=1)
            found = self._evaluate(self._point(models, iterates, scalars), before).found
            self._evaluate(self._point(models, list(map(Update.shake, self._updates, iterates, room)), scalars), after)
            return max(map(Update.as_judged, self._updates, models, np.subtract(after, before, out=after), found))
