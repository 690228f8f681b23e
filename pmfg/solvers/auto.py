"""The default method: relaxed Douglas-Rachford splitting while it is fast, and Newton's method once it is not."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.parallel.transfer import resample
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals, measure
from pmfg.scheme.scales import Scales, estimate
from pmfg.solvers.method import SPLITTING, Answer, Logger, Read, Report, State
from pmfg.solvers.newton.continuation import Continuation, even_crowd
from pmfg.solvers.splitting.iteration import Splitting, Variant

_RELAXATION = 1.3  # theta; anything below 2 converges
_DENSITY_STEP = 1 / 8  # of the step for rho that would match the one for w
_NONLOCAL_MARGIN = 3  # The forward step for a nonlocal cost is stable while sigma times its norm is below 1 / this.
_CHECK_EVERY = 50  # iterations between measurements of the whole residual
_MOST_MISSES = 4  # measurements that find it above the tolerance
_WINDOW = 4  # iterations over which the rate is taken
_NEWTON_COST = 70  # about as many iterations as a Newton solve costs
_NEAR = 1e-3  # Newton starts from splitting's fields if continuity's residual is below this.
_RETURNS = (300, 2000)  # the iterations that splitting gets after each failure of Newton's


def _variant(game: DiscreteGame, scales: Scales) -> Variant:
    """Each step is the ratio of an unknown to its multiplier: w to the slope, and rho to a running cost."""
    flux = scales.density * scales.mobility
    density = 1 / (scales.aversion + (scales.length / game.grid.horizon) ** 2 / (_DENSITY_STEP * flux))
    return Variant((1 / (1 / density + _NONLOCAL_MARGIN * game.nonlocal_norm), flux), 1.0, _RELAXATION)


class Phases(NamedTuple):
    """Those that can be used."""

    splitting: bool
    newton: bool


@dataclass
class _Notes:
    scales: list[float] = field(default_factory=list)  # kept, since sums round differently on other ranks
    recent: list[float] = field(default_factory=list)  # continuity residuals
    count: int = 0
    ratio: float = 1.0  # of the full residual to continuity's, at the last check
    misses: int = 0  # checks that found the full residual above the tolerance
    warm: bool = False  # The solve began from another solution.
    failures: int = 0  # of Newton's method
    best: list[float] | None = None  # the residuals of the best fields
    newton: dict[str, Any] | None = None


class Auto:
    """Converged means that both equations hold in every cell, judged from rho and phi alone."""

    def __init__(self, game: DiscreteGame, clock: Clock, log: Logger, phases: Phases) -> None:
        self._game, self._clock, self._log, self._phases = game, clock, log, phases
        self._notes = _Notes()
        self._best: Answer | None = None
        self._phase: Splitting | Continuation | None = None

    @property
    def _scales(self) -> Scales:
        return Scales(*self._notes.scales)

    def _splitting(self) -> Splitting:
        self._phase = None  # Free the old phase before the new one is made.
        self._phase = Splitting(self._game, _variant(self._game, self._scales), self._clock)
        return self._phase

    def _continuation(self) -> Continuation:
        self._phase = Continuation(self._game, self._scales, self._clock, self._log)
        return self._phase

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        self._notes = _Notes(list(estimate(self._game)), warm=guess is not None)
        if guess or not self._phases.splitting:
            first = guess or even_crowd(self._game.slab, self._scales)
            self._offer(Answer(self._game, *first, measure(self._game, *first, self._game.slab.field())))
        (self._splitting() if self._phases.splitting else self._continuation()).start(guess)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes, slab = _Notes(**notes), self._game.slab
        if self._notes.newton and not self._phases.newton:
            raise InputError(
                "grid.cells: the checkpoint is in Newton's phase, which does not fit here. Use more nodes."
            )
        if self._notes.best:
            self._best = Answer(self._game, slab.field(), slab.field(), Residuals(*self._notes.best))
            read("best_rho", slab, self._best.rho)
            read("best_phi", slab, self._best.phi)
            if math.isnan(self._best.residuals.worst):
                self._best = self._best._replace(
                    residuals=measure(self._game, self._best.rho, self._best.phi, slab.field())
                )
        if self._notes.newton:
            self._continuation().restore(self._notes.newton, read)
        else:
            self._splitting().restore(read)

    def state(self) -> State:
        assert self._phase is not None
        fields = {name: (self._phase.game.slab, values) for name, values in self._phase.fields.items()}
        self._notes.newton = self._phase.state().notes if isinstance(self._phase, Continuation) else None
        if best := self._best:
            self._notes.best = list(best.residuals)
            fields |= {"best_rho": (best.game.slab, best.rho), "best_phi": (best.game.slab, best.phi)}
        return State(asdict(self._notes), fields)

    def answer(self) -> Answer:
        if isinstance(self._phase, Splitting):
            latest = Answer(self._game, self._phase.state.rho, self._phase.state.phi, self._measure(self._phase))
            if not self._best or not self._best.residuals.worst <= latest.residuals.worst:
                return latest
        assert self._best is not None
        return self._best

    def step(self, pause: Callable[[], None]) -> Report:
        if self._best and self._best.residuals.worst <= self._game.problem.solver.tolerance:
            return Report(SPLITTING, self._best.residuals, self._best.residuals.worst, Outcome.CONVERGED)
        return self._step_splitting() if isinstance(self._phase, Splitting) else self._step_newton(pause)

    def _measure(self, splitting: Splitting) -> Residuals:
        with self._clock("residual"):
            return measure(self._game, splitting.state.rho, splitting.state.phi, splitting.balance)

    def _offer(self, answer: Answer) -> None:
        if (
            not self._best
            or answer.residuals.worst < self._best.residuals.worst
            or math.isnan(self._best.residuals.worst)
        ):
            self._best = None
            self._best = answer._replace(rho=answer.rho.copy(), phi=answer.phi.copy())

    def _step_splitting(self) -> Report:
        notes, tolerance = self._notes, self._game.problem.solver.tolerance
        assert isinstance(self._phase, Splitting)
        residuals = Residuals(continuity := self._phase.iterate())
        notes.count += 1
        notes.recent = [*notes.recent[-_WINDOW:], continuity]
        if continuity * notes.ratio <= tolerance or notes.count % _CHECK_EVERY == 0:
            residuals = self._measure(self._phase)
            if residuals.worst <= tolerance:
                return Report(SPLITTING, residuals, residuals.worst, Outcome.CONVERGED)
            notes.ratio = max(residuals.worst / max(continuity, 1e-300), 1.0)
            notes.misses += 1
        report = Report(SPLITTING, residuals, continuity * notes.ratio)
        if reason := self._reason_to_leave(report.estimate / tolerance):
            if self._phases.newton:
                self._leave_splitting(reason)
            elif self._phase.is_at_rest():
                return report._replace(outcome=Outcome.STALLED)
        return report

    def _reason_to_leave(self, distance: float) -> str | None:
        notes = self._notes
        if notes.failures:
            return "Splitting has had its turn" if notes.count >= _RETURNS[notes.failures - 1] else None
        if notes.misses >= _MOST_MISSES:
            return "Splitting satisfies continuity but not the whole scheme"
        if notes.count < 2 * _WINDOW:
            return None
        rate = (notes.recent[-1] / max(notes.recent[0], 1e-300)) ** (1 / _WINDOW)
        if rate >= 1 or rate**_NEWTON_COST * distance > 1:
            return f"Splitting has slowed to a factor of {rate:.2f} an iteration"
        return None

    def _leave_splitting(self, reason: str) -> None:
        game, notes = self._game, self._notes
        assert isinstance(self._phase, Splitting)
        guess, residuals = (self._phase.state.rho, self._phase.state.phi), self._measure(self._phase)
        self._phase = None
        self._offer(Answer(game, *guess, residuals))
        near = residuals.continuity <= _NEAR
        if notes.warm and not notes.failures and self._best:
            guess = (self._best.rho, self._best.phi)
        direct = near or notes.warm or notes.failures
        self._log(f"{reason}: changing to Newton's method, from {'these fields' if direct else 'a coarse grid'}")
        self._continuation().start(guess if direct else None)

    def _step_newton(self, pause: Callable[[], None]) -> Report:
        path, notes = self._phase, self._notes
        assert isinstance(path, Continuation)
        report = path.step(pause, self._offer)
        # Splitting cannot help where the game itself has no solution.
        may_split = self._phases.splitting and notes.failures < len(_RETURNS) and path.schedule.ends_at_zero
        if report.outcome != Outcome.STALLED or not may_split:
            return report
        notes.failures += 1
        notes.count, notes.recent, notes.ratio = 0, [], 1.0
        self._log(f"Newton's method has failed: returning to splitting for {_RETURNS[notes.failures - 1]} iterations")
        slab = path.game.slab
        guess = (
            resample(slab, path.fields["rho"], self._game.slab, 1),
            resample(slab, path.fields["phi"], self._game.slab, 0),
        )
        del path
        self._splitting().start(guess)
        return report._replace(outcome=None)
