"""Newton's method, led along the schedule of easings and then from grid to grid.

The path starts on a coarse grid with the easiest game. Each stage takes Newton steps until the density settles,
and then the easing falls; once it is gone, the grid is refined. A stage that fails returns to the last good fields
and takes a shorter stride. Only the last stage, the game itself on its own grid, is solved to the tolerance.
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
from pmfg.scheme.residual import measure
from pmfg.scheme.scales import Scales
from pmfg.solvers.method import EASED_NEWTON, NEWTON, Answer, Logger, Read, Report, State
from pmfg.solvers.newton.schedule import Schedule
from pmfg.solvers.newton.step import Iterate, Newton, Step, StepOptions

_COARSEST = 24  # cells along an axis: few enough that the many early stages are cheap
_FIELDS = (*Iterate._fields, "good_rho", "good_phi")

# A stage on the way is done when a whole step changes rho by less than _SETTLED and the merit has fallen to
# _SETTLED_MERIT of its first value, or when a step changes next to nothing.
_SETTLED, _SETTLED_MERIT = 0.03, 0.5
_UNCHANGED = 1e-7
_STAGE_STEPS = 12  # Newton's method needs fewer from within its reach.

# The stride is the ratio of one stage's easing to the last.
_FIRST_STRIDE = 0.25
_QUICK_STAGE, _BOLDER = 3, 1.5  # After a stage of so few steps, the stride is raised to this power.
_BACK_OFF = 6  # If a grid's first stage fails, its easing is multiplied by this.
_SHORTEST_STRIDE = 0.93  # With a shorter one the path would take hundreds of stages.
_MOST_FAILURES = 14
_BLOW_UP = 100  # a rise of the merit within a stage that no whole step may bring

# The last stage.
_LAST_STAGE_STEPS = 60
_SLOW_MERIT = 0.1  # It has failed if the merit is still above this share of its first value after _STAGE_STEPS.
_CLOSE, _CLOSE_REDUCTION = 1e-4, 0.5  # After a step so small and so well solved, the next needs no line search.
_PROGRESS = 0.7  # A step counts as progress if it brings the residual below this share of the best.
_STRAYED = 1000  # Fields whose residual is so many times the best have diverged.
_NEAR_ROUNDING = 30  # Without progress, a residual within this factor of its rounding is put down to round-off,
_IDLE_STEPS = 12  # once so many more steps have not helped.


@dataclass
class _Notes:
    level: int = 0  # how many times the grid is coarsened
    easing: float = 0.0
    good: float | None = None  # the easing of the last stage that succeeded on this grid
    stride: float = _FIRST_STRIDE
    merits: list[float] = field(default_factory=list)  # before each step of this stage
    failures: int = 0
    arrived: bool = False  # This grid is done, and the next step begins by refining it.
    close: bool = False
    frozen: bool = False  # The next step holds phi.
    best: float = math.inf  # the least residual of the last stage
    idle: int = 0


def coarsened(grid: Grid, times: int) -> Grid:
    """Halve the axes that have many cells, and are not much coarser than the finest."""
    cells = grid.cells
    for _ in range(times):
        cells = tuple(-(-count // 2) if 2 * count > max(_COARSEST, max(cells) // 2) else count for count in cells)
    return grid.model_copy(update={"cells": cells})


def even_crowd(slab: Slab, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """A flat rho, and the cost that it would pay on average by standing still."""
    rho, phi = slab.field(), slab.field()
    rho[1:-1] = scales.density
    phi[1:-1] = scales.mean_g + scales.mean_f * (slab.grid.horizon - slab.grid.times[slab.times, None])
    return rho, phi


class Continuation:
    def __init__(self, target: DiscreteGame, scales: Scales, clock: Clock, log: Logger) -> None:
        self._target, self._scales, self._clock, self._log = target, scales, clock, log
        self._notes = _Notes()
        self._newton: Newton | None = None
        self.game, self.schedule = target, Schedule(target, scales)
        self.fields: dict[str, np.ndarray] = {}

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Begin on the problem's own grid from a guess, or with the easiest game from nothing."""
        if guess:
            self._move(0, *guess)
            return
        level = 0
        # A path that may end early keeps to the grid that is wanted.
        while max(coarsened(self._target.grid, level).cells) > _COARSEST and self.schedule.ends_at_zero:
            level += 1
        self._enter(level)
        self._notes.easing = 1.0
        self._log(f"The game is eased at first by {', '.join(easing.name for easing in self.schedule.easings)}")
        self._adopt(*even_crowd(self.game.slab, self._scales))

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._enter(notes["level"])
        self._notes = _Notes(**notes)
        self.fields = {name: self.game.slab.field() for name in _FIELDS}
        for name, values in self.fields.items():
            read(name, self.game.slab, values)

    def state(self) -> State:
        return State(asdict(self._notes), {name: (self.game.slab, values) for name, values in self.fields.items()})

    @property
    def _iterate(self) -> Iterate:
        return Iterate(*[self.fields[name] for name in Iterate._fields])

    def step(self, pause: Callable[[], None], offer: Callable[[Answer], None]) -> Report:
        """One Newton step. Fields on the problem's own grid are shown to `offer`, with the game's own residuals."""
        if self._notes.arrived:
            self._move(self._notes.level - 1, self.fields["rho"], self.fields["phi"])
        game, notes, iterate, tolerance = self.game, self._notes, self._iterate, self._target.problem.solver.tolerance
        self._newton = self._newton or Newton(game, self._scales, self._clock)
        is_last = notes.level == 0 and notes.easing == 0
        model = self.schedule.model(notes.easing)
        options = StepOptions(model, tolerance if is_last else 0.0, self._highest_merit(), notes.frozen)
        step = self._newton.step(options, iterate, pause)
        notes.merits.append(step.merit_before)
        residuals = step.residuals
        if notes.level == 0:
            if notes.easing or game.model.bounds.exist:
                residuals = measure(game, iterate.rho, iterate.phi, game.slab.field())
            offer(Answer(game, iterate.rho, iterate.phi, residuals))
            if residuals.worst <= tolerance:
                return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED)
        if is_last:
            return Report(NEWTON, residuals, residuals.worst, self._judge_last_stage(step, residuals.worst))
        return Report(EASED_NEWTON, step.residuals, step.residuals.worst, self._judge_stage(step))

    def _highest_merit(self) -> float:
        """The merit may rise above the last one, but as a rule not above both of the last two.

        Whole steps on HJB are policy iteration, which converges even while the merit rises, as it does beside a huge
        price. The line search then only holds them up, so after every other failure it only guards against a blow-up.
        The corner of a bound on rho always needs it.
        """
        notes = self._notes
        if notes.frozen or notes.close or (self._is_undamped() and not notes.merits):
            return math.inf
        return _BLOW_UP * notes.merits[0] if self._is_undamped() else max(notes.merits[-2:], default=0.0)

    def _is_undamped(self) -> bool:
        notes = self._notes
        return notes.failures % 2 == 1 and len(notes.merits) < _STAGE_STEPS and not self.game.model.bounds.exist

    def _judge_stage(self, step: Step) -> Outcome | None:
        notes = self._notes
        is_settled = (
            step.length == 1 and step.rho_change < _SETTLED and step.merit_after < _SETTLED_MERIT * notes.merits[0]
        )
        if not (is_settled or max(step.rho_change, step.phi_change) < _UNCHANGED):
            return self._retreat() if step.length == 0 or len(notes.merits) >= _STAGE_STEPS else None
        if notes.easing == 0:
            notes.arrived = True
            return None
        self.fields["good_rho"][:], self.fields["good_phi"][:] = self.fields["rho"], self.fields["phi"]
        if len(notes.merits) <= _QUICK_STAGE:
            notes.stride = max(notes.stride**_BOLDER, self.schedule.least_ratio)
        notes.good = notes.easing
        self._begin_stage(notes.easing * notes.stride)
        return None

    def _judge_last_stage(self, step: Step, worst: float) -> Outcome | None:
        notes, steps = self._notes, len(self._notes.merits)
        notes.close = max(step.rho_change, step.phi_change) < _CLOSE and step.reduction < _CLOSE_REDUCTION
        if worst < _PROGRESS * notes.best:
            notes.best, notes.idle, notes.frozen = worst, 0, False
        elif notes.idle or self._is_near_rounding(worst):
            # Every other step now holds phi, so that rho can take up what phi's last digits do to the flux.
            notes.idle, notes.frozen = notes.idle + 1, not notes.frozen
        if notes.idle:
            return Outcome.ROUND_OFF if notes.idle >= _IDLE_STEPS or steps >= _LAST_STAGE_STEPS else None
        is_slow = steps >= _STAGE_STEPS and step.merit_after > _SLOW_MERIT * notes.merits[0]
        is_lost = not notes.close and (step.length == 0 or is_slow)
        return self._retreat() if is_lost or steps >= _LAST_STAGE_STEPS else None

    def _is_near_rounding(self, worst: float) -> bool:
        """The rounding is that of the present fields, which says nothing if they have strayed from the best."""
        assert self._newton is not None
        best = self._notes.best
        if not worst < _STRAYED * best:
            return False
        return best < _NEAR_ROUNDING * self._newton.rounding(self.schedule.model(0.0), self._iterate)

    def _retreat(self) -> Outcome | None:
        """Go back to the last good fields, and aim halfway, in the logarithm, to the easing that failed."""
        notes = self._notes
        failed = max(notes.easing, self.schedule.least_amount(notes.failures))
        notes.failures += 1
        self._adopt(self.fields["good_rho"], self.fields["good_phi"])
        if notes.good is None:
            self._begin_stage(_BACK_OFF * failed)
        else:
            # A stride to 0 is counted as one to half of the least easing.
            notes.stride = math.sqrt(max(notes.stride, failed / notes.good / 2 if notes.easing == 0 else 0))
            self._begin_stage(max(notes.good * notes.stride, self.schedule.least_amount(notes.failures)))
        self._log(
            f"Newton made no headway; easing the game with a viscosity of {self.schedule.model(notes.easing).nu:.3g}"
        )
        return Outcome.STALLED if notes.failures > _MOST_FAILURES or notes.stride > _SHORTEST_STRIDE else None

    def _begin_stage(self, easing: float) -> None:
        notes = self._notes
        notes.easing = easing if easing >= self.schedule.least_amount(notes.failures) else 0.0
        notes.merits, notes.close, notes.frozen, notes.best, notes.idle = [], False, False, math.inf, 0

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
                self.game.check()
        except InputError:
            if level == 0:
                raise
            self._enter(level - 1)
        else:
            self._notes, self.schedule = _Notes(level), Schedule(self.game, self._scales)
            self._log(f"Newton on {grid}")
