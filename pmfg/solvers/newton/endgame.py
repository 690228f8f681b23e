"""The last stage of continuation, in which the parameter is 0 and the game is solved to the tolerance.

For most laws that is plain Newton's method, until it converges or meets round-off. Between thin cells the last digit of
phi shakes the flux. So if HJB holds by then, phi is held while rho takes up the rounding. Two laws need more.

Where speeds jump, it is a series of rounds of the proximal point method.

Where the Hamiltonian is not Lipschitz, the game is solved with it slightly smoothed, and with further digits of phi.
That gives a solution with a flux of its own. For one whose flux follows from phi, the smoothing then fades, and last
phi is rounded and held while rho takes up the rounding.
"""

from pmfg.outcome import Outcome
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.level_state import LevelState
from pmfg.solvers.newton.line_search import Step
from pmfg.solvers.settings import CONTINUATION, NEWTON


class Endgame:
    """Each method judges a step, and returns the outcome if that was the last. Its state is in the controller."""

    def __init__(self, level: LevelState, controller: Controller) -> None:
        self._level, self._controller, self._tolerance = level, controller, level.system.problem.solver.tolerance

    def judge(self, step: Step) -> Outcome | None:
        is_solved = step.residuals.worst <= NEWTON.margin * self._tolerance  # with whatever regularisation lasts
        if self._level.has_jumps:
            return self._judge_round(step, is_solved)
        if self._controller.solved or self._controller.holds_phi or (is_solved and not self._level.is_lipschitz):
            return self._seek_flux_from_phi(step, is_solved)
        return self._judge_progress(step)

    def _judge_progress(self, step: Step) -> Outcome | None:
        controller, worst = self._controller, step.residuals.worst
        if worst < CONTINUATION.contraction * controller.best:
            controller.best, controller.idle = worst, 0
            controller.mark_progress()
        elif controller.idle or self._is_near_rounding(worst):
            controller.idle += 1
            if self._level.is_lipschitz and step.residuals.hjb <= self._tolerance:
                controller.holds_phi = True
                controller.begin_stage(self._level.homotopy, 0.0)
            return Outcome.ROUND_OFF if controller.idle >= CONTINUATION.idle_steps else None
        if controller.has_failed(step):
            self._level.retreat()
            controller.retreat(self._level.homotopy)
        return None

    def _is_near_rounding(self, worst: float) -> bool:
        """The rounding is that of the iterate, which says nothing unless that is near the best and near a solution."""
        best, near = self._controller.best, CONTINUATION.near
        return worst < near * best < 1 and best < CONTINUATION.near_rounding * self._level.rounding()

    def _judge_round(self, step: Step, is_solved: bool) -> Outcome | None:
        level, controller = self._level, self._controller
        if is_solved or step.merit_after < CONTINUATION.round_contraction * controller.merits[0]:
            residuals = level.measure(level.with_proximal_flux())
            if residuals.worst <= self._tolerance:
                return Outcome.CONVERGED
            added = max(residuals.flux, residuals.hjb - step.residuals.hjb)  # to the residual, by the proximal term
            if added > (1 - NEWTON.margin) * self._tolerance:
                level.move_centres()
                level.accept()
                if added < controller.best:
                    controller.best = added
                    controller.mark_progress()
                if len(controller.merits) <= CONTINUATION.wanted_steps and step.cycles <= NEWTON.many_cycles:
                    controller.proximal_weight *= CONTINUATION.contraction
                controller.merits = []
                return None
        if controller.has_failed(step):
            level.retreat()
            controller.note_failure()
            controller.proximal_weight *= CONTINUATION.back_off
            controller.merits = []
        return None

    def _seek_flux_from_phi(self, step: Step, is_solved: bool) -> Outcome | None:
        level, controller = self._level, self._controller
        is_over = len(controller.merits) >= CONTINUATION.idle_steps or step.length == 0
        if controller.holds_phi:
            return Outcome.ROUND_OFF if is_over else None
        if is_solved:
            level.accept()
            controller.solved += 1
        if is_solved or is_over:
            controller.holds_phi = controller.solved > 1 or not is_solved
            controller.begin_stage(level.homotopy, 0.0)
        if controller.holds_phi:
            level.round_phi()
        return None
