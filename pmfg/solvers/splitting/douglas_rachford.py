"""Relaxed Douglas-Rachford splitting, with tau sigma = 1. It gives up once Newton's method would be faster."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import RunError
from pmfg.outcome import Outcome
from pmfg.parallel.layout import slab_layout
from pmfg.scheme.residual import Residuals, measure
from pmfg.scheme.system.system import System
from pmfg.scheme.units import TINY
from pmfg.solvers.answer import Answer, Part, Unknowns
from pmfg.solvers.levels import coarsest_level, sound_level
from pmfg.solvers.method import SPLITTING, Logger, Read, Report, State
from pmfg.solvers.settings import DOUGLAS_RACHFORD as SETTINGS
from pmfg.solvers.settings import WARM_START
from pmfg.solvers.splitting.iteration import Splitting, Variant


def _splitting(system: System, clock: Clock) -> Splitting:
    """Each step is the ratio of an unknown to its multiplier: w to the slope, and rho to a running cost."""
    (game,), (scales,) = system.members, system.scales
    flux = scales.density * scales.mobility
    density = 1 / (scales.aversion + (scales.length / game.grid.horizon) ** 2 / (SETTINGS.density_step * flux))
    steps = 1 / (1 / density + SETTINGS.nonlocal_margin * game.nonlocal_norm), flux
    return Splitting(game, Variant(steps, 1.0, SETTINGS.relaxation), clock)


def _slow_rate(recent: list[float], distance: float) -> float | None:
    """The factor an iteration, if at that Newton's method would be the faster to cut the residual by `distance`."""
    rate = (recent[-1] / max(recent[-1 - SETTINGS.window], TINY)) ** (1 / SETTINGS.window)
    return rate if rate >= 1 or rate**SETTINGS.newton_cost * distance > 1 else None


@np.errstate(all="ignore")
def is_slow_on_a_coarse_grid(system: System, clock: Clock, log: Logger) -> bool:
    """A finer grid is hardly ever faster, so a large one is spared the trial."""
    if system.grid.size <= SETTINGS.large_grid:
        return False
    level, coarse = sound_level(system, coarsest_level(system), slab_layout)
    if level == 0:
        return False
    splitting, tolerance = _splitting(coarse, clock), system.problem.solver.tolerance
    try:
        splitting.start(None)
        recent = [splitting.iterate() for _ in range(2 * SETTINGS.window)]
    except RunError:  # The problem's own grid will show where.
        return False
    if recent[-1] <= tolerance or (rate := _slow_rate(recent, recent[-1] / tolerance)) is None:
        return False
    log(f"On a coarse grid splitting slows to a factor of {rate:.2f} an iteration")
    return True


@dataclass
class _Notes:
    recent: list[float] = field(default_factory=list)  # continuity's residuals
    count: int = 0
    ratio: float = 1.0  # of the full residual to continuity's, at the last check
    misses: int = 0  # checks that found the full residual above the tolerance


class DouglasRachford:
    """A `Method`. Converged means that both equations hold in every cell.

    Unless it `may_give_up`, it goes on until it is at rest.
    """

    def __init__(self, system: System, clock: Clock, log: Logger, may_give_up: bool) -> None:
        self._system, self._clock, self._log, self._notes = system, clock, log, _Notes()
        self._splitting, self._may_give_up = _splitting(system, clock), may_give_up

    @property
    def is_near(self) -> bool:
        """Whether its fields are a good start for Newton's method."""
        return self._notes.recent[-1] <= WARM_START.near

    def start(self, guess: Unknowns | None) -> None:
        self._splitting.start(guess.parts[0] if guess else None)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes = _Notes(**notes)
        self._splitting.restore(read)

    def state(self) -> State:
        return State(asdict(self._notes), {name: (self._system.slab, f) for name, f in self._splitting.fields.items()})

    def answer(self) -> Answer:
        part = Part(self._splitting.game, self._splitting.state.rho, self._splitting.state.phi)
        return Answer(Unknowns(self._system, [part], self._system.first_scalars()), self._measure())

    def _measure(self) -> Residuals:
        splitting = self._splitting
        with self._clock("residual"):
            return measure(splitting.game, splitting.state.rho, splitting.state.phi, splitting.balance)

    def step(self, pause: Callable[[], None]) -> Report:
        notes, tolerance = self._notes, self._system.problem.solver.tolerance
        residuals = Residuals(continuity := self._splitting.iterate())
        notes.count += 1
        notes.recent = [*notes.recent[-SETTINGS.window :], continuity]
        if continuity * notes.ratio <= tolerance or notes.count % SETTINGS.newton_cost == 0:
            residuals = self._measure()
            if residuals.worst <= tolerance:
                return Report(SPLITTING, residuals, residuals.worst, Outcome.CONVERGED)
            notes.ratio = max(residuals.worst / max(continuity, TINY), 1.0)
            notes.misses += 1
        report = Report(SPLITTING, residuals, continuity * notes.ratio)
        reason = self._reason_to_give_up(report.estimate / tolerance)
        if not (reason and (self._may_give_up or self._splitting.is_at_rest())):
            return report
        self._log(reason)
        return report._replace(outcome=Outcome.STALLED)

    def _reason_to_give_up(self, distance: float) -> str | None:
        notes = self._notes
        if notes.misses >= SETTINGS.most_misses:
            return "Splitting satisfies continuity but not the whole scheme"
        if notes.count < 2 * SETTINGS.window or (rate := _slow_rate(notes.recent, distance)) is None:
            return None
        return f"Splitting has slowed to a factor of {rate:.2f} an iteration"
