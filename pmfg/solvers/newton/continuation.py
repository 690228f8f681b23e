"""Predictor-corrector continuation of F(x, lambda) = 0, from lambda = 1 on a coarse grid to 0 on the problem's own.

Each stage predicts x by the secant through the last two points of the path, and corrects it by Newton's method until
the density settles. A stage that fails returns to the last point, and a shorter one is tried. Once a grid has done its
part, it is refined. Only the last stage is solved to the tolerance.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome
from pmfg.scheme.system.system import System
from pmfg.solvers import settings
from pmfg.solvers.answer import Answer, Unknowns
from pmfg.solvers.levels import coarsest_level, sound_level, system_on
from pmfg.solvers.method import CONTINUATION, NEWTON, Logger, Read, Report, State
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.endgame import Endgame
from pmfg.solvers.newton.homotopy import Route
from pmfg.solvers.newton.level_state import LevelState
from pmfg.solvers.newton.line_search import Step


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
        self._enter(system, Controller(coarsening, _shape_of(system), is_cold=not guess))
        homotopy = self.level.homotopy
        if guess:
            is_settled = self._target.needs_thin_crowd and not self._route.raises_order
            self.controller.parameter = homotopy.warm if homotopy.handover and not is_settled else 0.0
            if not self._route.raises_order:
                trial = settings.WARM_START
                self.controller.misses_left = trial.misses if coarsest_level(self._target) else trial.more_misses
        else:
            self.controller.parameter = 1.0
            if homotopy.names:
                self._log(f"The homotopy begins with {', '.join(homotopy.names)}")
        self.level.begin(guess)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        controller = Controller(**notes["controller"])
        steps, *cells = controller.shape
        grid = self._target.grid.model_copy(update={"steps": steps, "cells": tuple(cells)})
        self._enter(system_on(self._target, grid), controller)
        self.level.restore(read, notes.get("is_bare", False))
        self.level.region.read(notes["trust_region"])

    def state(self) -> State:
        slab, notes = self.level.system.slab, {"controller": asdict(self.controller)}
        notes["trust_region"] = self.level.region.notes()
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

    def step(self, pause: Callable[[], None]) -> Report:
        """One Newton step."""
        if self.controller.arrived:
            self._refine()
        level, controller, grid = self.level, self.controller, self.level.system.grid
        is_last, failures = controller.level == 0 and controller.parameter == 0, controller.failures
        step, fixed = level.step(self._tolerance * is_last, pause), settings.CONTINUATION.fixed_cells
        controller.count(step, (grid.size + fixed) / (self._target.grid.size + fixed))
        report = Report(NEWTON if is_last else CONTINUATION, step.residuals, step.residuals.worst, grid=grid)
        # The last stages of a path may solve the game itself as well.
        is_near = step.residuals.worst <= (1 if is_last else settings.CONTINUATION.near) * self._tolerance
        if is_near and not controller.level and (done := self._end(level.unknowns())):
            return done
        if controller.misses_left and controller.fails_trial(step):
            self._log("Newton's method gains little from this start")
            return report._replace(outcome=Outcome.STALLED)
        if self._adapt_linear_solver(step) or step.is_interim:
            return report
        controller.merits.append(step.merit_before)
        outcome = Endgame(level, controller).judge(step) if is_last else self._judge_stage(step)
        if outcome is None and controller.is_hopeless:
            outcome = Outcome.STALLED
        if controller.failures > failures:
            what = (
                f"homotopy parameter {controller.parameter:.3g}"
                if controller.parameter
                else "a greater proximal weight"
            )
            self._log(f"Newton's method made no progress: trying {what}")
        if outcome and controller.solved and (done := self._end(level.with_smoothed_flux())):
            return done
        return report._replace(outcome=outcome)

    def _end(self, unknowns: Unknowns) -> Report | None:
        """The last report, if they solve the game itself."""
        residuals = self.level.measure(unknowns)
        report = Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED, unknowns.system.grid)
        return report if residuals.worst <= self._tolerance else None

    def _adapt_linear_solver(self, step: Step) -> bool:
        """Whether it had to change. The step then says nothing about the stage."""
        controller = self.controller
        controller.costliest = max(controller.costliest, step.cycles)
        if step.shortfall < settings.NEWTON.poor_solve or controller.holds_phi:
            return False
        if step.met_budget or controller.is_robust:
            return step.met_budget
        controller.is_robust = True
        self.level.drop_solver()
        self._log("The linear solver failed: changing to its robust form")
        return True

    def _judge_stage(self, step: Step) -> Outcome | None:
        level, controller = self.level, self.controller
        # A stage that begins at its solution has nothing to contract.
        if not (controller.has_converged(step) or step.residuals.worst <= self._tolerance):
            if controller.has_failed(step):
                level.retreat()
                controller.retreat(level.homotopy)
        elif controller.level and controller.parameter <= level.homotopy.handover:
            controller.arrived = True
        else:
            if level.has_jumps:
                level.move_centres()
            level.accept(controller.advance(level.homotopy))
        return None

    def _refine(self) -> None:
        coarse = self.level
        coarse.drop_solver()
        coarsening, system = sound_level(self._target, self.controller.level - 1)
        self._enter(system, self.controller.on_finer_grid(coarsening, _shape_of(system)))
        self.level.follow(coarse)

    def _enter(self, system: System, controller: Controller) -> None:
        self.controller, self.level = controller, LevelState(system, self._route, controller, self._clock)
        self._log(f"Newton on {system.grid}")


def _shape_of(system: System) -> list[int]:
    return [system.grid.steps, *system.grid.cells]
