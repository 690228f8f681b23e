"""The default method: relaxed Douglas-Rachford splitting while it is fast, and Newton's method once it is not."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError, RunError
from pmfg.outcome import Outcome
from pmfg.parallel.layout import choose_layout
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals, measure
from pmfg.scheme.scales import Scales, estimate
from pmfg.solvers.method import SPLITTING, Answer, Logger, Read, Report, State
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.crowd import Crowd, Means
from pmfg.solvers.newton.levels import carry, coarsest_level, sound_level
from pmfg.solvers.splitting.iteration import Splitting, Variant

_RELAXATION = 1.3  # theta; anything below 2 converges
_DENSITY_STEP = 1 / 8  # of the step for rho that would match the one for w
_NONLOCAL_MARGIN = 3  # The forward step for a nonlocal cost is stable while sigma times its norm is below 1 / this.
_CHECK_EVERY = 50  # iterations between measurements of the whole residual
_MOST_MISSES = 4  # measurements that find it above the tolerance
_WINDOW = 4  # iterations over which the rate is taken
_NEWTON_COST = 50  # about as many iterations as a Newton solve costs
_TRIAL_FROM = 2**17  # On a grid of more cells than this, splitting is first tried on a coarse one.
_NEAR = 1e-3  # Newton starts from splitting's fields if continuity's residual is below this.
_RETURN = 300  # the iterations that splitting gets after Newton's method has failed


def _variant(game: DiscreteGame, scales: Scales) -> Variant:
    """Each step is the ratio of an unknown to its multiplier: w to the slope, and rho to a running cost."""
    flux = scales.density * scales.mobility
    density = 1 / (scales.aversion + (scales.length / game.grid.horizon) ** 2 / (_DENSITY_STEP * flux))
    return Variant((1 / (1 / density + _NONLOCAL_MARGIN * game.nonlocal_norm), flux), 1.0, _RELAXATION)


def _slow_rate(recent: list[float], distance: float) -> float | None:
    """The factor an iteration, if at that Newton's method would be the faster to cut the residual by `distance`."""
    rate = (recent[-1] / max(recent[-1 - _WINDOW], 1e-300)) ** (1 / _WINDOW)
    return rate if rate >= 1 or rate**_NEWTON_COST * distance > 1 else None


class Phases(NamedTuple):
    """Those that can be used."""

    splitting: bool
    newton: bool
    double: bool = False  # Newton's linear solver in double precision


@dataclass
class _Notes:
    scales: list[float] = field(default_factory=list)  # kept, since sums round differently on other ranks
    recent: list[float] = field(default_factory=list)  # continuity residuals
    count: int = 0
    ratio: float = 1.0  # of the full residual to continuity's, at the last check
    misses: int = 0  # checks that found the full residual above the tolerance
    warm: bool = False  # The solve began from another solution.
    failures: int = 0  # of Newton's method
    best: list[float] | None = None  # the residuals of the best fields outside the present phase
    newton: dict[str, Any] | None = None
    is_bare: bool = False  # Newton's state has only rho and phi.


class Auto:
    """Converged means that both equations hold in every cell."""

    def __init__(self, game: DiscreteGame, clock: Clock, log: Logger, phases: Phases) -> None:
        self._game, self._clock, self._log, self._phases = game, clock, log, phases
        self._tolerance = game.problem.solver.tolerance
        self._notes = _Notes()
        self._best: Answer | None = None
        self._phase: Splitting | Continuation[Answer] | None = None

    @property
    def _scales(self) -> Scales:
        return Scales(*self._notes.scales)

    def _splitting(self) -> Splitting:
        self._phase = None  # Free the old phase before the new one is made.
        self._phase = Splitting(self._game, _variant(self._game, self._scales), self._clock)
        return self._phase

    def _continuation(self) -> Continuation[Answer]:
        self._phase = Continuation(
            self._game, partial(Crowd, Means(self._scales, self._clock, self._phases.double)), self._log
        )
        return self._phase

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        game = self._game
        self._notes = _Notes(list(estimate(game)), warm=guess is not None)
        if guess:
            self._keep(Answer(game, *guess, measure(game, *guess, game.slab.field())))
        if self._phases.splitting and (rate := self._try_coarse_splitting()) is not None:
            self._log(f"On a coarse grid splitting slows to a factor of {rate:.2f} an iteration: using Newton's method")
            self._continuation().start(guess)
        else:
            (self._splitting() if self._phases.splitting else self._continuation()).start(guess)

    def _try_coarse_splitting(self) -> float | None:
        """Its rate, if that is too slow. A finer grid is hardly ever faster."""
        if not self._phases.newton or self._game.grid.size <= _TRIAL_FROM:
            return None
        level, game = sound_level(self._game, coarsest_level(self._game), choose_layout)
        if level == 0:
            return None
        splitting = Splitting(game, _variant(game, self._scales), self._clock)
        try:
            with np.errstate(all="ignore"):
                splitting.start(None)
                recent = [splitting.iterate() for _ in range(2 * _WINDOW)]
        except RunError:  # The problem's own grid will show where.
            return None
        return _slow_rate(recent, recent[-1] / self._tolerance) if recent[-1] > self._tolerance else None

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes, game, slab = _Notes(**notes), self._game, self._game.slab
        if self._notes.newton and not self._phases.newton:
            raise InputError(
                "grid.cells: the checkpoint is in Newton's phase, which does not fit here. Use more nodes."
            )
        if self._notes.best:
            rho, phi, residuals = slab.field(), slab.field(), Residuals(*self._notes.best)
            read("best_rho", slab, rho)
            read("best_phi", slab, phi)
            residuals = measure(game, rho, phi, slab.field()) if math.isnan(residuals.worst) else residuals
            self._best = Answer(game, rho, phi, residuals)
        if self._notes.newton:
            self._continuation().restore(self._notes.newton, read, self._notes.is_bare)
            self._notes.is_bare = False
        elif self._phases.splitting:
            self._splitting().restore(read)
        else:  # Its closing step was another.
            self._continuation().start(None)

    def state(self) -> State:
        assert self._phase is not None
        if isinstance(self._phase, Continuation):
            self._notes.newton, fields = self._phase.state()
        else:
            self._notes.newton = None
            fields = {name: (self._game.slab, values) for name, values in self._phase.fields.items()}
        self._notes.best = list(self._best.residuals) if self._best else None
        if best := self._best:
            fields |= {"best_rho": (best.game.slab, best.rho), "best_phi": (best.game.slab, best.phi)}
        return State(asdict(self._notes), fields)

    def answer(self) -> Answer:
        assert self._phase is not None
        if isinstance(self._phase, Continuation):
            latest = self._phase.answer()
        else:
            latest = Answer(self._game, self._phase.state.rho, self._phase.state.phi, self._measure(self._phase))
        return latest if self._is_best(latest) or self._best is None else self._best

    def step(self, pause: Callable[[], None]) -> Report:
        if self._best and self._best.residuals.worst <= self._tolerance:
            return Report(SPLITTING, self._best.residuals, self._best.residuals.worst, Outcome.CONVERGED)
        return self._step_splitting() if isinstance(self._phase, Splitting) else self._step_newton(pause)

    def _measure(self, splitting: Splitting) -> Residuals:
        with self._clock("residual"):
            return measure(self._game, splitting.state.rho, splitting.state.phi, splitting.balance)

    def _is_best(self, answer: Answer) -> bool:
        best = self._best.residuals.worst if self._best else math.nan
        return math.isnan(best) or answer.residuals.worst < best

    def _keep(self, answer: Answer) -> None:
        if self._is_best(answer):
            self._best = None
            self._best = answer._replace(rho=answer.rho.copy(), phi=answer.phi.copy())

    def _step_splitting(self) -> Report:
        notes, tolerance = self._notes, self._tolerance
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
            return "Splitting has had its turn" if notes.count >= _RETURN else None
        if notes.misses >= _MOST_MISSES:
            return "Splitting satisfies continuity but not the whole scheme"
        if notes.count < 2 * _WINDOW or (rate := _slow_rate(notes.recent, distance)) is None:
            return None
        return f"Splitting has slowed to a factor of {rate:.2f} an iteration"

    def _leave_splitting(self, reason: str) -> None:
        notes = self._notes
        assert isinstance(self._phase, Splitting)
        guess = self._phase.state.rho, self._phase.state.phi
        if notes.warm or notes.failures:
            self._keep(Answer(self._game, *guess, self._measure(self._phase)))
        self._phase = None
        if notes.warm and not notes.failures and self._best:
            guess = (self._best.rho, self._best.phi)
        direct = notes.recent[-1] <= _NEAR or notes.warm or notes.failures
        self._log(f"{reason}: changing to Newton's method, from {'these fields' if direct else 'a coarse grid'}")
        self._continuation().start(guess if direct else None)

    def _step_newton(self, pause: Callable[[], None]) -> Report:
        path, notes = self._phase, self._notes
        assert isinstance(path, Continuation)
        report = path.step(pause)
        if report.outcome != Outcome.STALLED or not self._phases.splitting or notes.failures:
            return report
        notes.failures, notes.count, notes.recent, notes.ratio = 1, 0, [], 1.0
        self._log(f"Newton's method has failed: returning to splitting for {_RETURN} iterations")
        answer = path.answer()
        guess = carry(answer.game, answer.rho, answer.phi, self._game.slab)
        self._keep(Answer(self._game, *guess, measure(self._game, *guess, self._game.slab.field())))
        del path, answer
        self._splitting().start(guess)
        return report._replace(outcome=None)
