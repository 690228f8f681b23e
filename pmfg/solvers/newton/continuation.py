"""Newton's method, led along the schedule of easings and from grid to grid.

The path starts on a coarse grid with the easiest game. Each stage takes Newton steps until the density settles,
and then the easing falls; once the grid has done its part, it is refined. A stage that fails returns to the last good
fields and takes a shorter stride. Only the last stage, the game itself on its own grid, is solved to the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Generic, TypeVar

import numpy as np

from pmfg.outcome import Outcome
from pmfg.solvers.method import EASED_NEWTON, NEWTON, Logger, Read, Report, State
from pmfg.solvers.newton.controller import Course
from pmfg.solvers.newton.levels import coarsened, coarsest_level, game_on, sound_level
from pmfg.solvers.newton.station import Judged, Station
from pmfg.solvers.newton.step import Step

Found = TypeVar("Found", bound=Judged)

_NEARLY = 100  # An eased game's fields are tried on the game itself if its residual is within this many tolerances.
_POOR_SOLVE = 2  # A linear solve has failed if it leaves more than this many times what was wanted.
_MANY_CYCLES = 20  # On a mean closing step, so many in one solve are a sign of more to come.
_USUAL_CYCLES = 10  # One that succeeds counts as no more work than this, since some games need many in every step.
_STEP_CYCLES, _FIXED_CELLS = 3, 20_000  # what a step costs beside its multigrid cycles, and a cycle beside its cells

# The last stage.
_PROGRESS = 0.7  # A step counts as progress if it brings the residual below this share of the best.
_FAST_FALL = 0.3  # One that also cuts the merit to this share shows that the path is not stuck.
_STRAYED = 1000  # Fields whose residual is so many times the best have diverged.
_NEAR_ROUNDING = 30  # Without progress, a residual within this factor of its rounding is put down to round-off,
_IDLE_STEPS = 6  # once so many more steps have not helped.
# A law that is not Lipschitz keeps a lasting easing. With it the game counts as solved at this share of the tolerance.
# If phi alone does not then give the flux, the easing fades. Last, rho is left to take up phi's rounding.
_SOLVED = 0.3
_FADED_STEPS, _HELD_STEPS = 10, 3


class Continuation(Generic[Found]):
    """It leads a game or a society to the `target`. `new_station` makes what holds the fields on one grid."""

    station: Station[Found]

    def __init__(self, target: Any, new_station: Callable[[Any, Course], Station[Found]], log: Logger) -> None:
        self._target, self._new_station, self._log = target, new_station, log
        self._tolerance = target.problem.solver.tolerance
        self.course = Course()

    def start(self, guess: Any) -> None:
        """Begin on the problem's own grid from a guess there, or with the easiest game from nothing."""
        level, game = sound_level(self._target, 0 if guess else coarsest_level(self._target))
        self._enter(game, Course(level, game.grid.steps, is_cold=not guess))
        schedule = self.station.schedule
        if guess:
            self.course.easing = schedule.warm if schedule.handover else 0.0
        else:
            self.course.easing = 1.0
            if schedule.names:
                self._log(f"The game is eased at first by {', '.join(schedule.names)}")
        self.station.begin(self._target, guess)

    def restore(self, notes: dict[str, Any], read: Read, is_bare: bool = False) -> None:
        """A bare state has only rho and phi."""
        grid = coarsened(self._target, notes["level"]).model_copy(update={"steps": notes["steps"]})
        self._enter(game_on(self._target, grid), Course(**notes))
        self.station.restore(read, is_bare)

    def state(self) -> State:
        slab = self.station.game.slab
        return State(asdict(self.course), {name: (slab, values) for name, values in self.station.fields.items()})

    def answer(self) -> Found:
        """The better of the present fields and the last good ones, on the problem's own grid."""
        station, answers = self.station, []
        station.drop_solver()
        for prefix in ("", "good_"):
            answers.append(station.answer(prefix, self._target))
            if answers[-1].residuals.worst <= self._tolerance:
                return answers[-1]
        if station.has_jumps and not self.course.level:
            answers.append(station.anchored_answer())
        if self.course.solved:
            answers.append(station.answer_with_flux())
        return min(answers, key=lambda answer: np.nan_to_num(answer.residuals.worst, nan=math.inf))

    def step(self, pause: Callable[[], None]) -> Report:
        """One Newton step."""
        if self.course.arrived:
            self._refine()
        station, game, course = self.station, self.station.game, self.course
        is_last = course.level == 0 and course.easing == 0
        step = station.step(self._tolerance * is_last, pause)
        cycles = min(step.cycles, _USUAL_CYCLES) if step.shortfall < _POOR_SOLVE else step.cycles
        course.work += (
            (cycles + _STEP_CYCLES) * (game.grid.size + _FIXED_CELLS) / (self._target.grid.size + _FIXED_CELLS)
        )
        report = Report(NEWTON if is_last else EASED_NEWTON, step.residuals, step.residuals.worst, grid=game.grid)
        if course.level == 0 and step.residuals.worst <= _NEARLY * self._tolerance:
            residuals = station.judge(step)
            if residuals.worst <= self._tolerance:
                return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED, game.grid)
        if station.closes_by_mean and not course.steadied and step.cycles > _MANY_CYCLES:
            course.steadied = True
            self._log("The linear solver is labouring; steadying the last steps")
            return report
        if not (step.shortfall < _POOR_SOLVE or course.careful or course.holds_phi):
            course.careful = True
            station.drop_solver()
            self._log("The linear solver failed; changing to a slower and steadier one")
            return report
        if step.is_interim:
            return report
        course.note(step)
        judge_last = self._judge_round if station.has_jumps else self._judge_last_stage
        outcome = judge_last(step) if is_last else self._judge_stage(step)
        if outcome is None and course.is_hopeless:
            outcome = Outcome.STALLED
        if outcome and course.solved and (residuals := station.answer_with_flux().residuals).worst <= self._tolerance:
            return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED, game.grid)
        return report._replace(outcome=outcome)

    def _judge_stage(self, step: Step) -> Outcome | None:
        course = self.course
        if not course.is_settled(step):
            if course.is_lost(step):
                self._retreat()
        elif course.level and course.easing <= self.station.schedule.handover:
            course.arrived = True
        else:
            if self.station.has_jumps:
                self.station.move_anchors()
            self.station.keep()
            course.advance(self.station.schedule)
        return None

    def _judge_round(self, step: Step) -> Outcome | None:
        """The last stage of a law with jumps is a series of rounds, between which the anchors move."""
        course = self.course
        if step.residuals.worst <= _SOLVED * self._tolerance or course.ends_round(step):
            residuals = self.station.anchored_answer().residuals
            if residuals.worst <= self._tolerance:
                return Outcome.CONVERGED
            pull = max(residuals.flux, residuals.hjb - step.residuals.hjb)
            if pull > (1 - _SOLVED) * self._tolerance:
                self.station.move_anchors()
                self.station.keep()
                course.next_round(pull)
                return None
        if course.is_lost(step) or step.merit_after > _STRAYED * course.merits[0]:
            self.station.go_back()
            course.repeat_round()
            self._log("Newton made no headway; softening the switches")
        return None

    def _judge_last_stage(self, step: Step) -> Outcome | None:
        course, worst = self.course, step.residuals.worst
        if course.solved or (not self.station.is_lipschitz and worst <= _SOLVED * self._tolerance):
            return self._seek_flux_from_phi(step)
        if worst < _PROGRESS * course.best:
            course.best, course.idle = worst, 0
            course.marked_work = (
                course.work if step.merit_after < _FAST_FALL * step.merit_before else course.marked_work
            )
        elif course.idle or self._is_near_rounding(worst):
            course.idle += 1
        if course.idle:
            return Outcome.ROUND_OFF if course.idle >= _IDLE_STEPS else None
        if course.is_lost(step):
            self._retreat()
        return None

    def _seek_flux_from_phi(self, step: Step) -> Outcome | None:
        """The game is solved with a flux of its own. Try for fields from which the flux follows."""
        course, steps = self.course, len(self.course.merits)
        if course.holds_phi:
            return Outcome.ROUND_OFF if steps >= _HELD_STEPS or step.length == 0 else None
        if is_solved := step.residuals.worst <= _SOLVED * self._tolerance:
            self.station.keep()
            course.solved += 1
        if is_solved or steps >= _FADED_STEPS or step.length == 0:
            course.holds_phi = course.solved > 1 or not is_solved
            course.begin_stage(self.station.schedule, 0.0)
        if course.holds_phi:
            self.station.round_phi()
        return None

    def _is_near_rounding(self, worst: float) -> bool:
        """The rounding is that of the present fields, which says nothing if they have strayed from the best."""
        best = self.course.best
        if not (worst < _STRAYED * best and best < _NEARLY * _NEARLY * max(self._tolerance, 1e-8)):
            return False
        return best < _NEAR_ROUNDING * self.station.rounding()

    def _retreat(self) -> None:
        self.station.go_back()
        self.course.retreat(self.station.schedule)
        self._log(f"Newton made no headway; easing the game by an amount of {self.course.easing:.3g}")

    def _refine(self) -> None:
        coarse = self.station
        coarse.drop_solver()
        level, game = sound_level(self._target, self.course.level - 1)
        self._enter(game, self.course.on_finer_grid(level, game.grid.steps))
        self.station.follow(coarse)

    def _enter(self, game: Any, course: Course) -> None:
        self.course, self.station = course, self._new_station(game, course)
        self._log(f"Newton on {game.grid}")
