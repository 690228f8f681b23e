"""The default method for a society: attempts along Newton's path, at first order and then at second."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.postprocessing.remarks.walls import held_back
from pmfg.scheme.system.system import System
from pmfg.solvers.method import EASED_NEWTON, Logger, Read, Report, State
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.society.station import Attempt, Crowds, Guess, JointAnswer
from pmfg.solvers.society.step import with_accounts

# From a guess; without added viscosity; with it; with prices fixed at a bound; from the first order's solution.
_WARM, _PLAIN, _VISCOUS, _LOWER, _UPPER, _RAISING = "warm", "plain", "viscous", "lower", "upper", "raising"
# Far from its solution a supply may not answer to the price at all. One that has no two bounds then starts anew, at
# these multiples of its first distance from its bound, or from 0.
_RESTARTS = {"nearer": 1e-2, "further": 1e2}


@dataclass
class _Notes:
    tried: list[str] = field(default_factory=list)  # The last is under way.
    doubted: list[list[bool]] = field(default_factory=list)  # by unknown and step: prices that may not be able to clear
    excesses: dict[str, list[list[float]]] = field(default_factory=dict)  # with those at each bound
    paths: dict[str, dict[str, Any]] = field(default_factory=dict)
    walls: dict[str, str] = field(default_factory=dict)  # with those at a bound: a wall that holds the crowd back


class Attempts:
    """Beside the path that is under way, one is kept to answer with if no later one does better."""

    _path: Continuation[JointAnswer]

    def __init__(self, system: System, clock: Clock, log: Logger, is_roomy: bool) -> None:
        self._system, self._clock, self._log, self._is_roomy = system, clock, log, is_roomy
        self._tolerance, self._notes = system.problem.solver.tolerance, _Notes()
        self._kept: tuple[str, Continuation[JointAnswer]] | None = None

    @cached_property
    def _first(self) -> System:
        return self._system if self._system.grid.order == 1 else self._system.at_first_order()

    def _new_path(self, stage: str) -> Continuation[JointAnswer]:
        fixed, system = None, self._system if stage in (_WARM, _RAISING) else self._first
        if stage in (_LOWER, _UPPER):
            fixed = np.where(self._notes.doubted, system.equations.bounds[int(stage == _UPPER)], np.nan)
        is_viscous = stage == _VISCOUS or system.is_crowded
        attempt = Attempt(self._clock, self._is_roomy, is_viscous, stage == _RAISING, fixed)
        return Continuation(system, partial(Crowds, attempt), self._log)

    def _begin(self, stage: str, guess: Guess | None = None) -> None:
        self._notes.tried.append(stage)
        self._path = self._new_path(stage)
        self._path.start(guess)
        if stage in _RESTARTS:
            _station(self._path).restart_prices(_RESTARTS[stage])

    def start(self, guess: Guess | None) -> None:
        self._begin(_WARM if guess else _VISCOUS if self._system.is_crowded else _PLAIN, guess)

    def state(self) -> State:
        paths = {"": (self._notes.tried[-1], self._path)} | ({"kept_": self._kept} if self._kept else {})
        self._notes.paths = {}
        fields: dict[str, Any] = {}
        for prefix, (stage, path) in paths.items():
            course, own = path.state()
            self._notes.paths[prefix] = {"stage": stage, "course": course, "search": _station(path).search.notes()}
            fields |= {prefix + name: each for name, each in own.items()}
        return State(asdict(self._notes), fields)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes = _Notes(**notes)
        for prefix, own in self._notes.paths.items():
            path = self._new_path(own["stage"])
            path.restore(own["course"], partial(lambda prefix, name, *where: read(prefix + name, *where), prefix))
            _station(path).search.read(own["search"])
            if prefix:
                self._kept = own["stage"], path
            else:
                self._path = path

    def answer(self) -> JointAnswer:
        """Until the second order has converged, a first-order answer is the better one."""
        latest = _judged(self._path)
        if self._kept is None or latest.residuals.worst <= self._tolerance:
            return latest
        kept = _judged(self._kept[1])
        return latest if self._notes.tried[-1] != _RAISING and latest.residuals.worst < kept.residuals.worst else kept

    def step(self, pause: Callable[[], None]) -> Report:
        stage, report = self._notes.tried[-1], self._path.step(pause)
        course, search = self._path.course, _station(self._path).search
        if stage in (_LOWER, _UPPER) or self._path.station.game.grid.order < self._system.grid.order:
            report = report._replace(phase=EASED_NEWTON)
        if stage in (_LOWER, _UPPER):
            is_over = self._after_bound(stage, report.outcome) if report.outcome else False
            return report._replace(outcome=Outcome.STALLED if is_over else None)
        if report.outcome == Outcome.CONVERGED and not search.is_pinned.any():
            if stage in (_WARM, _RAISING) or self._system.grid.order == 1:
                return report
            self._log("Order 1 has converged: raising the order by stages")
            self._kept = stage, self._path
            self._begin(_RAISING, self._path.answer().guess_for(self._system))
        elif stage == _RAISING:
            return report._replace(outcome=report.outcome and Outcome.FIRST_ORDER)
        elif report.outcome == Outcome.ROUND_OFF and not search.is_pinned.any():
            return report
        elif report.outcome or (course.failures and stage != _VISCOUS):
            return report._replace(outcome=None if self._try_again(stage) else Outcome.STALLED)
        return report._replace(outcome=None)

    def _try_again(self, stage: str) -> bool:
        """After an attempt that has failed."""
        notes, (lower, upper) = self._notes, self._first.equations.bounds
        is_pinned = _station(self._path).search.is_pinned
        if stage == _WARM:
            self._log("Newton made no headway from the given start: beginning afresh")
            self.start(None)
            return True
        self._path.station.drop_solver()
        self._kept = self._kept or (stage, self._path)
        is_pinned = np.zeros((len(lower), 1), bool) if self._path.course.level else is_pinned
        doubted = is_pinned if is_pinned.any() else np.isfinite(upper - lower) & self._first.grid.is_stationary
        if doubted.any() and not notes.doubted:
            notes.doubted = np.broadcast_to(doubted, (len(lower), self._first.grid.steps)).tolist()
            self._log("A market has not cleared: trying its price at the bounds")
        return self._go_on()

    def _go_on(self) -> bool:
        notes, bounds = self._notes, self._first.equations.bounds
        for stage, bound in zip((_LOWER, _UPPER), bounds, strict=True) if notes.doubted else ():
            if stage not in notes.tried and np.isfinite(bound[np.any(notes.doubted, axis=1)]).all():
                self._begin(stage)
                return True
        self._refuse_if_uncleared()
        for stage in _RESTARTS if np.isinf(np.ptp(bounds, axis=0)[self._first.equations.prices]).any() else ():
            if stage not in notes.tried:
                self._log("A market has not cleared: starting from other prices")
                self._begin(stage)
                return True
        if _VISCOUS in notes.tried:
            return False
        self._log("Newton made no headway: beginning afresh, with added viscosity")
        self._begin(_VISCOUS)
        return True

    def _after_bound(self, stage: str, outcome: Outcome) -> bool:
        """Whether nothing is left to try."""
        if outcome in (Outcome.CONVERGED, Outcome.ROUND_OFF):
            answer = self._path.answer()
            self._notes.excesses[stage] = answer.balance.defects.tolist()
            if walls := [each.fact for each in held_back(answer.outputs().parts) if each.warning]:
                self._notes.walls[stage] = walls[0]
        return not self._go_on()

    def _refuse_if_uncleared(self) -> None:
        """If a market's excess has one sign at each bound that its price has."""
        notes, equations, grid = self._notes, self._first.equations, self._first.grid
        for index, step in np.argwhere(notes.doubted).tolist():
            bounds = {stage: each[index, 0] for stage, each in zip((_LOWER, _UPPER), equations.bounds, strict=True)}
            found = {stage: values[index][step] for stage, values in notes.excesses.items()}
            if (
                len(found) == np.isfinite(list(bounds.values())).sum()
                and len({value > 0 for value in found.values()}) == 1
            ):
                name, market = equations.named[index], self._first.economy.markets[equations.named[index]]
                when = "" if grid.is_stationary else f" at t = {grid.time_of(step, market.is_of_state):.6g}"
                sides = ", and ".join(
                    f"{value:.6g} at the {stage} bound, {bounds[stage]:g}" for stage, value in found.items()
                )
                walls = [
                    f"At the {stage} bound {fact}, so the box may be too small. Move that wall outwards first."
                    for stage, fact in notes.walls.items()
                ]
                advice = f"{walls[-1]} If that does not help, widen" if walls else "Widen"
                raise InputError(
                    f"prices.{name}: no price within its bounds clears the market{when}. The excess is {sides}. "
                    f"{advice} the bounds, or check prices.{name}.clears."
                )


def _station(path: Continuation[JointAnswer]) -> Crowds:
    assert isinstance(path.station, Crowds)
    return path.station


def _judged(path: Continuation[JointAnswer]) -> JointAnswer:
    """By all of its equations."""
    answer = path.answer()
    return answer._replace(residuals=with_accounts([part.residuals for part in answer.parts], answer.balance, False))
