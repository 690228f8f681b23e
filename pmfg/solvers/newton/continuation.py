"""Newton's method, led along the schedule of easings and from grid to grid.

The path starts on a coarse grid with the easiest game. Each stage takes Newton steps until the density settles,
and then the easing falls; once the grid has done its part, it is refined. A stage that fails returns to the last good
fields and takes a shorter stride. Only the last stage, the game itself on its own grid, is solved to the tolerance.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome
from pmfg.scheme.residual import Residuals
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Answer, Unknowns
from pmfg.solvers.levels import coarsened, coarsest_level, sound_level, system_on
from pmfg.solvers.method import CONTINUATION, NEWTON, Logger, Read, Report, State
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.level_state import LevelState, Route
from pmfg.solvers.newton.line_search import Step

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


class Continuation:
    """A `Method`."""

    level: LevelState

    def __init__(self, target: System, route: Route, clock: Clock, log: Logger) -> None:
        self._target, self._route, self._clock, self._log = target, route, clock, log
        self._tolerance = target.problem.solver.tolerance
        self.controller = Controller()

    def start(self, guess: Unknowns | None) -> None:
        """Begin on the problem's own grid from a guess there, or with the easiest game from nothing."""
        coarsening, system = sound_level(self._target, 0 if guess else coarsest_level(self._target))
        self._enter(system, Controller(coarsening, system.grid.steps, is_cold=not guess))
        homotopy = self.level.homotopy
        if guess:
            self.controller.parameter = homotopy.warm if homotopy.handover else 0.0
        else:
            self.controller.parameter = 1.0
            if homotopy.names:
                self._log(f"The homotopy begins with {', '.join(homotopy.names)}")
        self.level.begin(guess)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        controller = Controller(**notes["controller"])
        grid = coarsened(self._target, controller.level).model_copy(update={"steps": controller.steps})
        self._enter(system_on(self._target, grid), controller)
        self.level.restore(read, notes.get("is_bare", False))
        self.level.region.read(notes["trust_region"])

    def state(self) -> State:
        slab, notes = (
            self.level.system.slab,
            {"controller": asdict(self.controller), "trust_region": self.level.region.notes()},
        )
        return State(notes, {name: (slab, values) for name, values in self.level.fields.items()})

    @property
    def is_pinned(self) -> np.ndarray | bool:
        """By scalar unknown and step: a price is at a bound on the problem's own grid, and would go beyond it."""
        return False if self.controller.level else self.level.region.is_pinned

    def answer(self) -> Answer:
        """The better of the iterate and the last accepted point."""
        level, answers = self.level, []
        level.drop_solver()
        for unknowns in (level.unknowns(), level.unknowns(accepted=True)):
            answers.append((unknowns.on(self._target) if self.controller.level else unknowns).judged())
            if answers[-1].is_converged:
                return answers[-1]
        if level.has_jumps and not self.controller.level:
            answers.append(level.with_proximal_flux().judged())
        if self.controller.solved:
            answers.append(level.with_smoothed_flux().judged())
        return min(answers, key=Answer.rank)

    def _measure(self, unknowns: Unknowns) -> Residuals:
        with self._clock("residual"):
            return unknowns.judged(self.level.is_excused).residuals

    def step(self, pause: Callable[[], None]) -> Report:
        """One Newton step."""
        if self.controller.arrived:
            self._refine()
        level, game, controller = self.level, self.level.system, self.controller
        is_last = controller.level == 0 and controller.parameter == 0
        step = level.step(self._tolerance * is_last, pause)
        cycles = min(step.cycles, _USUAL_CYCLES) if step.shortfall < _POOR_SOLVE else step.cycles
        controller.work += (
            (cycles + _STEP_CYCLES) * (game.grid.size + _FIXED_CELLS) / (self._target.grid.size + _FIXED_CELLS)
        )
        report = Report(NEWTON if is_last else CONTINUATION, step.residuals, step.residuals.worst, grid=game.grid)
        is_regularised = (
            controller.parameter or level.homotopy.lasts or any(each.model.bounds.exist for each in game.members)
        )
        if controller.level == 0 and step.residuals.worst <= (_NEARLY if is_regularised else 1) * self._tolerance:
            residuals = self._measure(level.unknowns())
            if residuals.worst <= self._tolerance:
                return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED, game.grid)
        if game.closes_by_mean and not controller.is_regularised and step.cycles > _MANY_CYCLES:
            controller.is_regularised = True
            self._log("The linear solver is labouring; steadying the last steps")
            return report
        if not (step.shortfall < _POOR_SOLVE or controller.is_robust or controller.holds_phi):
            controller.is_robust = True
            level.drop_solver()
            self._log("The linear solver failed; changing to a slower and steadier one")
            return report
        if step.is_interim:
            return report
        controller.note(step)
        judge_last = self._judge_round if level.has_jumps else self._judge_last_stage
        outcome = judge_last(step) if is_last else self._judge_stage(step)
        if outcome is None and controller.is_hopeless:
            outcome = Outcome.STALLED
        if (
            outcome
            and controller.solved
            and (residuals := self._measure(level.with_smoothed_flux())).worst <= self._tolerance
        ):
            return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED, game.grid)
        return report._replace(outcome=outcome)

    def _judge_stage(self, step: Step) -> Outcome | None:
        controller = self.controller
        if not controller.is_settled(step):
            if controller.is_lost(step):
                self._retreat()
        elif controller.level and controller.parameter <= self.level.homotopy.handover:
            controller.arrived = True
        else:
            if self.level.has_jumps:
                self.level.move_centres()
            self.level.accept()
            controller.advance(self.level.homotopy)
        return None

    def _judge_round(self, step: Step) -> Outcome | None:
        """The last stage of a law with jumps is a series of rounds, between which the anchors move."""
        controller = self.controller
        if step.residuals.worst <= _SOLVED * self._tolerance or controller.ends_round(step):
            residuals = self._measure(self.level.with_proximal_flux())
            if residuals.worst <= self._tolerance:
                return Outcome.CONVERGED
            pull = max(residuals.flux, residuals.hjb - step.residuals.hjb)
            if pull > (1 - _SOLVED) * self._tolerance:
                self.level.move_centres()
                self.level.accept()
                controller.next_round(pull)
                return None
        if controller.is_lost(step) or step.merit_after > _STRAYED * controller.merits[0]:
            self.level.retreat()
            controller.repeat_round()
            self._log("Newton made no headway; softening the switches")
        return None

    def _judge_last_stage(self, step: Step) -> Outcome | None:
        controller, worst = self.controller, step.residuals.worst
        if controller.solved or (not self.level.is_lipschitz and worst <= _SOLVED * self._tolerance):
            return self._seek_flux_from_phi(step)
        if worst < _PROGRESS * controller.best:
            controller.best, controller.idle = worst, 0
            controller.marked_work = (
                controller.work if step.merit_after < _FAST_FALL * step.merit_before else controller.marked_work
            )
        elif controller.idle or self._is_near_rounding(worst):
            controller.idle += 1
        if controller.idle:
            return Outcome.ROUND_OFF if controller.idle >= _IDLE_STEPS else None
        if controller.is_lost(step):
            self._retreat()
        return None

    def _seek_flux_from_phi(self, step: Step) -> Outcome | None:
        """The game is solved with a flux of its own. Try for fields from which the flux follows."""
        controller, steps = self.controller, len(self.controller.merits)
        if controller.holds_phi:
            return Outcome.ROUND_OFF if steps >= _HELD_STEPS or step.length == 0 else None
        if is_solved := step.residuals.worst <= _SOLVED * self._tolerance:
            self.level.accept()
            controller.solved += 1
        if is_solved or steps >= _FADED_STEPS or step.length == 0:
            controller.holds_phi = controller.solved > 1 or not is_solved
            controller.begin_stage(self.level.homotopy, 0.0)
        if controller.holds_phi:
            self.level.round_phi()
        return None

    def _is_near_rounding(self, worst: float) -> bool:
        """The rounding is that of the present fields, which says nothing if they have strayed from the best."""
        best = self.controller.best
        if not (worst < _STRAYED * best and best < _NEARLY * _NEARLY * max(self._tolerance, 1e-8)):
            return False
        return best < _NEAR_ROUNDING * self.level.rounding()

    def _retreat(self) -> None:
        self.level.retreat()
        self.controller.retreat(self.level.homotopy)
        self._log(f"Newton made no headway; the homotopy's parameter goes back to {self.controller.parameter:.3g}")

    def _refine(self) -> None:
        coarse = self.level
        coarse.drop_solver()
        coarsening, system = sound_level(self._target, self.controller.level - 1)
        self._enter(system, self.controller.on_finer_grid(coarsening, system.grid.steps))
        self.level.follow(coarse)

    def _enter(self, system: System, controller: Controller) -> None:
        self.controller, self.level = controller, LevelState(system, self._route, controller, self._clock)
        self._log(f"Newton on {system.grid}")
