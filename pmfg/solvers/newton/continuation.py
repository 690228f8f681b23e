"""Newton's method, led along the schedule of easings and from grid to grid.

The path starts on a coarse grid with the easiest game. Each stage takes Newton steps until the density settles,
and then the easing falls; once the grid has done its part, it is refined. A stage that fails returns to the last good
fields and takes a shorter stride. Only the last stage, the game itself on its own grid, is solved to the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome
from pmfg.parallel.transfer import resample
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.outputs import flux_of
from pmfg.scheme.residual import Residuals, excess_of, measure, measure_with_flux
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.method import EASED_NEWTON, NEWTON, Answer, Logger, Read, Report, State
from pmfg.solvers.newton.anchors import anchored_answer, move_anchors
from pmfg.solvers.newton.course import Course
from pmfg.solvers.newton.fields import iterate_of, kept_names, names_of, new_field
from pmfg.solvers.newton.levels import carry, coarsened, coarsest_level, game_on, sound_level
from pmfg.solvers.newton.linear import LinearSolver, merging_plan
from pmfg.solvers.newton.schedule import Schedule
from pmfg.solvers.newton.step import Newton, Step, StepOptions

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
_SOLVED, _FADING = 0.3, 1e-4
_FADED_STEPS, _HELD_STEPS = 10, 3


def _even_crowd(game: DiscreteGame, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """A flat rho, and the cost that it would pay on average by standing still."""
    slab = game.slab
    rho, phi = slab.field(), slab.field()
    rho[1:-1] = np.maximum(game.even, TINY * scales.density)
    phi[1:-1] = game.standing_cost(scales.mean_f, scales.mean_g)[slab.times, None]
    return rho, phi


class Continuation:
    """`is_roomy` says that memory allows a linear solver in double precision. `raises_order` adds an easing to the
    first order, for a start from that order's solution.
    """

    game: DiscreteGame
    _schedule: Schedule

    def __init__(
        self,
        target: DiscreteGame,
        scales: Scales,
        clock: Clock,
        log: Logger,
        is_roomy: bool,
        raises_order: bool = False,
    ) -> None:
        self._raises_order = raises_order
        self._target, self._scales, self._clock, self._log, self._is_roomy = target, scales, clock, log, is_roomy
        self._tolerance = target.problem.solver.tolerance
        self.course = Course()
        self._newton: Newton | None = None
        self.fields: dict[str, np.ndarray] = {}

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Begin on the problem's own grid from a guess, or with the easiest game from nothing."""
        level, game = sound_level(self._target, 0 if guess else coarsest_level(self._target))
        self._enter(game, Course(level, game.grid.steps, is_cold=not guess))
        if guess:
            self.course.easing = self._schedule.warm if self._schedule.handover else 0.0
            self._adopt(*carry(self._target, *guess, self.game.slab))
        else:
            self.course.easing = 1.0
            self._log(f"The game is eased at first by {', '.join(each.name for each in self._schedule.easings)}")
            self._adopt(*_even_crowd(self.game, self._scales))

    def restore(self, notes: dict[str, Any], read: Read, is_bare: bool = False) -> None:
        """A bare state has only rho and phi."""
        grid = coarsened(self._target, notes["level"]).model_copy(update={"steps": notes["steps"]})
        self._enter(game_on(self._target, grid), Course(**notes))
        slab = self.game.slab
        names = (
            ["rho", "phi"] if is_bare else [*names_of(self.game), *[f"good_{name}" for name in kept_names(self.game)]]
        )
        self.fields = {name: new_field(self.game, name) for name in names}
        for name, values in self.fields.items():
            read(name, slab, values)
        if is_bare:
            self._adopt(self.fields["rho"], self.fields["phi"])

    def state(self) -> State:
        return State(asdict(self.course), {name: (self.game.slab, values) for name, values in self.fields.items()})

    def answer(self) -> Answer:
        """The better of the present fields and the last good ones, on the problem's own grid."""
        self._newton, target, answers = None, self._target, []
        for prefix in ("", "good_"):
            game, rho, phi = self.game, self.fields[f"{prefix}rho"], self.fields[f"{prefix}phi"]
            if self.course.level:
                game, (rho, phi) = target, carry(game, rho, phi, target.slab)
            answers.append(Answer(game, rho, phi, measure(game, rho, phi, game.slab.field())))
            if answers[-1].residuals.worst <= self._tolerance:
                return answers[-1]
        if self.game.law.has_jumps and not self.course.level:
            answers.append(anchored_answer(self.game, self._model(), self.fields))
        if self.course.solved:
            answers.append(self._answer_with_flux())
        return min(answers, key=lambda answer: np.nan_to_num(answer.residuals.worst, nan=math.inf))

    def _answer_with_flux(self) -> Answer:
        """The good fields, with the flux that phi's further digits give under the softened law."""
        game, (rho, phi, fine) = self.game, [self.fields[f"good_{name}"] for name in ("rho", "phi", "fine_phi")]
        model = self._schedule.model(0.0, 0, _FADING ** (self.course.solved - 1))
        w = flux_of(game, model, game.fields(rho, phi, model, fine))
        return Answer(game, rho, phi, measure_with_flux(game, rho, phi, w), w)

    def step(self, pause: Callable[[], None]) -> Report:
        """One Newton step."""
        if self.course.arrived:
            self._refine()
        game, course = self.game, self.course
        newton = self._newton_for(self._model())
        is_last = course.level == 0 and course.easing == 0
        earlier = course.merits[-1] if course.merits else math.inf
        options = StepOptions(self._model(), self._tolerance * is_last, course.holds_phi, course.steadied, earlier)
        step = newton.step(options, iterate_of(self.fields), pause)
        cycles = min(step.cycles, _USUAL_CYCLES) if step.shortfall < _POOR_SOLVE else step.cycles
        course.work += (
            (cycles + _STEP_CYCLES) * (game.grid.size + _FIXED_CELLS) / (self._target.grid.size + _FIXED_CELLS)
        )
        report = Report(NEWTON if is_last else EASED_NEWTON, step.residuals, step.residuals.worst)
        if course.level == 0 and step.residuals.worst <= _NEARLY * self._tolerance:
            residuals = self._judge(options.model, step)
            if residuals.worst <= self._tolerance:
                return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED)
        if game.model.closes_by_mean and not course.steadied and step.cycles > _MANY_CYCLES:
            course.steadied = True
            self._log("The linear solver is labouring; steadying the last steps")
            return report
        if not (step.shortfall < _POOR_SOLVE or course.careful or course.holds_phi):
            course.careful, self._newton = True, None
            self._log("The linear solver failed; changing to a slower and steadier one")
            return report
        course.note(step)
        judge_last = self._judge_round if game.law.has_jumps else self._judge_last_stage
        outcome = judge_last(step) if is_last else self._judge_stage(step)
        if outcome is None and course.is_hopeless:
            outcome = Outcome.STALLED
        if outcome and course.solved and (residuals := self._answer_with_flux().residuals).worst <= self._tolerance:
            return Report(NEWTON, residuals, residuals.worst, Outcome.CONVERGED)
        return report._replace(outcome=outcome)

    def _newton_for(self, model: Model) -> Newton:
        game, is_careful, plan = self.game, self.course.careful, merging_plan(self.game, self._scales, model)
        if self._newton is None or self._newton.plan != plan:
            self._newton = None  # Free the old one before the new one is made.
            linear = LinearSolver(game, self._clock, plan, is_careful, is_careful and self._is_roomy)
            self._newton = Newton(game, self._scales, self._clock, linear)
        return self._newton

    def _model(self) -> Model:
        course = self.course
        if self.game.law.has_jumps:
            model = self._schedule.model(course.easing, course.failures, course.softness)
            return model._replace(law=model.law._replace(anchors=self.fields["anchors"]))
        return self._schedule.model(course.easing, course.failures, 0.0 if course.holds_phi else _FADING**course.solved)

    def _judge(self, model: Model, step: Step) -> Residuals:
        """The game's own residuals, which the step has measured already unless something is eased."""
        if not (self.course.easing or model.bounds.exist or any(each.lasting for each in self._schedule.easings)):
            return step.residuals
        with self._clock("residual"):
            return measure(self.game, self.fields["rho"], self.fields["phi"], self.game.slab.field())

    def _judge_stage(self, step: Step) -> Outcome | None:
        course = self.course
        if not course.is_settled(step):
            if course.is_lost(step):
                self._retreat()
        elif course.level and course.easing <= self._schedule.handover:
            course.arrived = True
        else:
            if self.game.law.has_jumps:
                move_anchors(self.game, self._model(), self.fields)
            self._copy("", "good_")
            course.advance(self._schedule)
        return None

    def _judge_round(self, step: Step) -> Outcome | None:
        """The last stage of a law with jumps is a series of rounds, between which the anchors move."""
        course = self.course
        if step.residuals.worst <= _SOLVED * self._tolerance or course.ends_round(step):
            residuals = anchored_answer(self.game, self._model(), self.fields).residuals
            if residuals.worst <= self._tolerance:
                return Outcome.CONVERGED
            pull = max(residuals.flux, residuals.hjb - step.residuals.hjb)
            if pull > (1 - _SOLVED) * self._tolerance:
                move_anchors(self.game, self._model(), self.fields)
                self._copy("", "good_")
                course.next_round(pull)
                return None
        if course.is_lost(step) or step.merit_after > _STRAYED * course.merits[0]:
            self._copy("good_", "")
            course.repeat_round()
            self._log("Newton made no headway; softening the switches")
        return None

    def _judge_last_stage(self, step: Step) -> Outcome | None:
        course, worst = self.course, step.residuals.worst
        if course.solved or (not self.game.law.is_lipschitz and worst <= _SOLVED * self._tolerance):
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
            self._copy("", "good_")
            course.solved += 1
        if is_solved or steps >= _FADED_STEPS or step.length == 0:
            course.holds_phi = course.solved > 1 or not is_solved
            course.begin_stage(self._schedule, 0.0)
        if course.holds_phi:
            self.fields["fine_phi"][:] = 0
        return None

    def _is_near_rounding(self, worst: float) -> bool:
        """The rounding is that of the present fields, which says nothing if they have strayed from the best."""
        assert self._newton is not None
        best = self.course.best
        if not (worst < _STRAYED * best and best < _NEARLY * _NEARLY * max(self._tolerance, 1e-8)):
            return False
        return best < _NEAR_ROUNDING * self._newton.rounding(self._model(), iterate_of(self.fields))

    def _retreat(self) -> None:
        self._copy("good_", "")
        self.course.retreat(self._schedule)
        self._log(f"Newton made no headway; easing the game by an amount of {self.course.easing:.3g}")

    def _copy(self, source: str, target: str) -> None:
        for name in kept_names(self.game):
            self.fields[target + name][:] = self.fields[source + name]

    def _adopt(self, rho: np.ndarray, phi: np.ndarray, multiplier: np.ndarray | None = None) -> None:
        """Make these the iterate, and the good fields too. The multiplier of a cap is guessed if it is not given."""
        game, names = self.game, names_of(self.game)
        game.keep_free(rho, phi)
        self.fields = {name: new_field(self.game, name) for name in names} | {"rho": rho, "phi": phi}
        if "multiplier" in names and multiplier is None:
            barrier = self._model().bounds.barrier
            multiplier = np.fmax(excess_of(game, rho, phi) * (self.course.easing < 1), barrier)
        if multiplier is not None:
            self.fields["multiplier"] = multiplier
        self.fields |= {f"good_{name}": self.fields[name].copy() for name in kept_names(self.game)}

    def _refine(self) -> None:
        coarse, fields, course = self.game, self.fields, self.course
        level, game = sound_level(self._target, course.level - 1)
        self._enter(game, course.on_finer_grid(level, game.grid.steps))
        slab, multiplier = self.game.slab, fields.get("multiplier")
        if multiplier is not None:  # It spans many orders of magnitude.
            multiplier = np.exp(resample(coarse.slab, np.log(multiplier), slab, lag=1))
        self._adopt(*carry(coarse, fields["rho"], fields["phi"], slab), multiplier)
        for old, new in zip(fields.get("anchors", ()), self.fields.get("anchors", ()), strict=False):
            new[:] = resample(coarse.slab, old, slab, lag=0)
        self._copy("", "good_")

    def _enter(self, game: DiscreteGame, course: Course) -> None:
        self.game, self.course, self._newton = game, course, None
        self._schedule = Schedule(game, self._scales, course.is_cold, self._raises_order)
        self._log(f"Newton on {game.grid}")
