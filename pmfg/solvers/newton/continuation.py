"""Newton's method led from an easy game to the real one.

The path starts on a coarse grid with much added viscosity. Each stage takes Newton steps until the
density settles, and then the easing falls; once it is gone, the grid is refined. A stage that fails
returns to the last good fields and takes a shorter stride.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.parallel.layout import whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import resample
from pmfg.problem.grid import Grid
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Laws
from pmfg.scheme.residual import measure
from pmfg.scheme.scales import Scales
from pmfg.scheme.screening import screen
from pmfg.solvers.method import PHASES, Answer, Read, Report, Say, State
from pmfg.solvers.newton.step import Aim, Newton, Step

_COARSEST = 24  # cells along an axis
_STAGE_STEPS = 12
_LAST_STAGE_STEPS = 60
_MOST_FAILURES = 14
_IDLE_STEPS = 12
_FIELDS = ("rho", "phi", "earlier_phi", "good_rho", "good_phi")


@dataclass
class _Notes:
    level: int = 0  # how many times the grid is coarsened
    easing: float = 0.0
    good: float | None = None  # the easing of the last stage that succeeded on this grid
    stride: float = 0.25
    merits: list[float] = field(default_factory=list)  # before each step of this stage
    failures: int = 0
    arrived: bool = False  # this grid is done, and the next step begins by refining it
    close: bool = False  # the last step was tiny, so no line search is needed
    frozen: bool = False
    best: float = math.inf
    idle: int = 0


def coarsened(grid: Grid, times: int) -> Grid:
    cells = grid.cells
    for _ in range(times):
        cells = tuple(-(-count // 2) if 2 * count > max(_COARSEST, max(cells) // 2) else count for count in cells)
    return grid.model_copy(update={"cells": cells})


class Continuation:
    def __init__(self, target: DiscreteGame, scales: Scales, clock: Clock, say: Say) -> None:
        self._target, self._scales, self._clock, self._say = target, scales, clock, say
        self._notes = _Notes()
        self._newton: Newton | None = None
        self.game = target
        self.fields: dict[str, np.ndarray] = {}

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Begin on the problem's own grid from a guess, or on the coarsest from nothing."""
        if guess:
            self._move(0, *guess)
            return
        level = 0
        # With empty final cells the path may end before its goal, so it keeps to the grid that is wanted.
        while max(coarsened(self._target.grid, level).cells) > _COARSEST and not self._target.ends_empty:
            level += 1
        self._enter(level)
        self._notes.easing = 1.0
        # An even crowd, and the cost that it would pay on average by standing still.
        slab, scales = self.game.slab, self._scales
        rho, phi = slab.field(), slab.field()
        rho[1:-1] = self.game.mean_density
        phi[1:-1] = scales.mean_g + scales.mean_f * (slab.grid.horizon - slab.grid.times[slab.times, None])
        self._adopt(rho, phi)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._enter(notes["level"])
        self._notes = _Notes(**notes)
        self.fields = {name: self.game.slab.field() for name in _FIELDS}
        for name, values in self.fields.items():
            read(name, self.game.slab, values)

    def state(self) -> State:
        return State(asdict(self._notes), {name: (self.game.slab, values) for name, values in self.fields.items()})

    def step(self, pause: Callable[[], None], offer: Callable[[Answer], None]) -> Report:
        """One Newton step. Fields that stand for the problem itself are shown to `offer`."""
        if self._notes.arrived:
            self._move(self._notes.level - 1, self.fields["rho"], self.fields["phi"])
        notes, tolerance = self._notes, self._target.problem.solver.tolerance
        self._newton = self._newton or Newton(self.game, self._scales, self._clock)
        is_last = notes.level == 0 and notes.easing == 0
        allowance = math.inf if notes.frozen or notes.close else max(notes.merits[-2:], default=0.0)
        step = self._newton.step(
            Aim(self._laws(), tolerance if is_last else 0.0, allowance, notes.frozen), self.fields, pause
        )
        notes.merits.append(step.before)
        if not is_last and not self._target.ends_empty:
            return Report(PHASES[1], step.residuals, step.residuals.worst, self._judge_eased(step))
        rho, phi, residuals = self.fields["rho"], self.fields["phi"], step.residuals
        if self.game.laws.capped or self.game.laws.planning:
            residuals = measure(self.game, rho, phi, self.game.slab.field())  # in the game itself
        offer(Answer(self.game, rho, phi, residuals))
        if residuals.worst <= tolerance:
            return Report(PHASES[2], residuals, residuals.worst, Outcome.CONVERGED)
        outcome = self._judge_last(step, residuals.worst) if is_last else self._judge_eased(step)
        return Report(PHASES[2], residuals, residuals.worst, outcome)

    def _laws(self) -> Laws:
        """The eased game: more viscosity, a background density in the congestion law, and a soft cap."""
        game, scales, easing = self.game, self._scales, self._notes.easing
        price = scales.value / game.grid.horizon * 10
        return game.laws._replace(
            nu=game.laws.nu + easing * self._viscosity(),
            background=math.sqrt(easing) * scales.density,
            dilution=max(0.5 * min(easing, 1.0), self._least_dilution()),
            gap_price=price / scales.density,
            smoothing=easing * price,
        )

    def _least_dilution(self) -> float:
        """An implicit step cannot empty a cell, so an almost empty one is filled as far as the tolerance allows."""
        game = self.game
        if not game.laws.planning:
            return 0.0
        final = game.slab.inner(game.final)
        distance = game.root_mean(((final - game.mean_density) ** 2).sum() if game.slab.is_last else 0.0)[0]
        share = 0.5 * game.problem.solver.tolerance * game.mean_density / max(distance, game.mean_density)
        return min(share, 0.01) if game.team.max((final < share * game.mean_density).any())[0] else 0.0

    def _viscosity(self) -> float:
        """Enough to even out the crowd, and to outweigh its drift."""
        scales = self._scales
        return max(0.5 * scales.length**2 / self.game.grid.horizon, 0.3 * scales.speed * scales.length)

    def _least_easing(self) -> float:
        """Less is lost beside the game's own viscosity or the scheme's. Each failure halves it."""
        game, scales = self.game, self._scales
        if self._target.ends_empty:
            return 2 * self._least_dilution()
        width = min(
            h
            for h, count in zip(game.grid.widths, game.grid.cells, strict=True)
            if count > 1 or max(game.grid.cells) == 1
        )
        numerical = 0.03 * width * min(scales.speed, 4 * scales.length / game.grid.horizon)
        return min(1e-2, max(0.3 * game.laws.nu, numerical) / self._viscosity()) / 2**self._notes.failures

    def _judge_eased(self, step: Step) -> Outcome | None:
        notes = self._notes
        settled = step.length == 1 and step.moved < 0.03 and step.after < 0.5 * notes.merits[0]
        if not (settled or max(step.moved, step.shifted) < 1e-7):
            return self._retreat() if step.length == 0 or len(notes.merits) >= _STAGE_STEPS else None
        if notes.easing == 0:
            notes.arrived = True
            return None
        self._keep()
        if len(notes.merits) <= 3:
            notes.stride = max(notes.stride**1.5, 0.2 if self._target.ends_empty else 0.03)
        notes.good = notes.easing
        self._aim(notes.easing * notes.stride)
        return None

    def _judge_last(self, step: Step, worst: float) -> Outcome | None:
        notes = self._notes
        assert self._newton is not None
        notes.close = max(step.moved, step.shifted) < 1e-4 and step.reduction < 0.5
        if worst < 0.7 * notes.best:
            notes.best, notes.idle, notes.frozen = worst, 0, False
        elif notes.idle or notes.best < 30 * self._newton.rounding(
            self._laws(), self.fields["rho"], self.fields["phi"]
        ):
            # For beta < 2 the last digit of phi shakes the flux where the slope is nearly 0.
            # With phi held, rho can take that up, at a smaller cost to HJB.
            notes.idle, notes.frozen = notes.idle + 1, not notes.frozen
        if notes.idle:
            return Outcome.ROUND_OFF if notes.idle >= _IDLE_STEPS or len(notes.merits) >= _LAST_STAGE_STEPS else None
        slow = len(notes.merits) >= _STAGE_STEPS and step.after > 0.1 * notes.merits[0]
        lost = not notes.close and (step.length == 0 or slow)
        return self._retreat() if lost or len(notes.merits) >= _LAST_STAGE_STEPS else None

    def _retreat(self) -> Outcome | None:
        notes = self._notes
        failed = max(notes.easing, self._least_easing())
        notes.failures += 1
        self._adopt(self.fields["good_rho"], self.fields["good_phi"])
        if notes.good is None:
            self._aim(6 * failed)
        else:
            notes.stride = math.sqrt(max(notes.stride, failed / notes.good * 0.5 if notes.easing == 0 else 0))
            self._aim(max(notes.good * notes.stride, self._least_easing()))
        self._say(f"Newton made no headway; easing the game with a viscosity of {self._laws().nu:.3g}")
        return Outcome.STALLED if notes.failures > _MOST_FAILURES or notes.stride > 0.93 else None

    def _aim(self, easing: float) -> None:
        notes = self._notes
        notes.easing = easing if easing >= self._least_easing() else 0.0
        notes.merits, notes.close, notes.frozen, notes.best, notes.idle = [], False, False, math.inf, 0

    def _keep(self) -> None:
        self.fields["good_rho"][:], self.fields["good_phi"][:] = self.fields["rho"], self.fields["phi"]

    def _adopt(self, rho: np.ndarray, phi: np.ndarray) -> None:
        self.fields = dict(zip(_FIELDS, (rho.copy(), phi.copy(), phi.copy(), rho, phi), strict=True))

    def _move(self, level: int, rho: np.ndarray, phi: np.ndarray) -> None:
        """Carry fields from the present grid to that of a level."""
        source = self.game.slab
        self._enter(level)
        self._adopt(resample(source, rho, self.game.slab, lag=1), resample(source, phi, self.game.slab, lag=0))

    def _enter(self, level: int) -> None:
        """Go to a level, or to the next finer one on which the problem's data make sense."""
        target, self._newton = self._target, None
        grid = coarsened(target.grid, level)
        layout = whole_time_layout(grid, target.team.size)
        try:
            if level == 0 and layout == target.slab.layout:
                self.game = target
            else:
                self.game = DiscreteGame(target.problem, Slab(target.team, grid, layout), target)
            if level:
                screen(self.game, resolution=False)
        except InputError:
            if level == 0:
                raise
            self._enter(level - 1)
        else:
            self._notes = _Notes(level)
            self._say(f"Newton on {grid}")
