"""One crowd's fields on one grid of Newton's path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.parallel.transfer import resample
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.motion import flux_of
from pmfg.scheme.residual import Residuals, defects, excess_of, measure, measure_with_flux
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.method import Answer, Read
from pmfg.solvers.newton.controller import Course
from pmfg.solvers.newton.fields import iterate_of, kept_names, names_of, new_field
from pmfg.solvers.newton.homotopy import Schedule
from pmfg.solvers.newton.levels import carry
from pmfg.solvers.newton.linear import LinearSolver, merging_plan
from pmfg.solvers.newton.proximal import anchored_answer, move_anchors
from pmfg.solvers.newton.step import Newton, Step, StepOptions

_FADING = 1e-4  # of a lasting easing, each time that the game has been solved with it


class Means(NamedTuple):
    scales: Scales
    clock: Clock
    is_roomy: bool  # Memory allows a linear solver in double precision.
    raises_order: bool = False  # The start is the first order's solution, so that order is an easing.
    is_viscous: bool = True  # Added viscosity is one.


class Crowd:
    """A `Station`."""

    def __init__(self, means: Means, game: DiscreteGame, course: Course) -> None:
        self._means, self.game, self._course = means, game, course
        self.schedule = Schedule(game, means.scales, course.is_cold, means.raises_order, means.is_viscous)
        self.has_jumps, self.is_lipschitz = game.law.has_jumps, game.law.is_lipschitz
        self.closes_by_mean = game.model.closes_by_mean
        self.fields: dict[str, np.ndarray] = {}
        self._newton: Newton | None = None

    def begin(self, target: DiscreteGame, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Without a guess rho is flat, and phi the cost that it would pay on average by standing still."""
        game, scales, slab = self.game, self._means.scales, self.game.slab
        if guess:
            self._adopt(*carry(target, *guess, slab))
            return
        rho, phi = slab.field(), slab.field()
        rho[1:-1] = np.maximum(game.even, TINY * scales.density)
        if game.discount.later + game.discount.rate:
            phi[1:-1] = game.standing_cost(scales.mean_f, scales.mean_g)[slab.times, None]
        self._adopt(rho, phi)

    def stand_still(self) -> None:
        """Make phi what it costs to stay in each cell, where that is finite. A scarce control needs a slope."""
        game, phi, (later, rate) = self.game, self.fields["phi"], (self.game.discount.later, self.game.discount.rate)
        if not (game.problem.controls and later + rate):
            return
        still = game.model._replace(law=game.model.law._replace(limits=np.zeros(game.grid.dimension)))
        flat, out = game.slab.field(), game.slab.field(2)
        defects(game, still, game.fields(self.fields["rho"], flat), out)
        for k in range(len(phi) - 2, 0, -1):
            flat[k] = (later * flat[k + 1] - out[0, k]) / (later + rate)
        if not game.comm.max(not np.isfinite(flat).all())[0]:
            phi[:] = flat
            self.keep()

    def follow(self, coarse: "Crowd") -> None:
        slab, fields, multiplier = self.game.slab, coarse.fields, coarse.fields.get("multiplier")
        if multiplier is not None:  # It spans many orders of magnitude.
            multiplier = np.exp(resample(coarse.game.slab, np.log(multiplier), slab, lag=1))
        self._adopt(*carry(coarse.game, fields["rho"], fields["phi"], slab), multiplier)
        for old, new in zip(fields.get("anchors", ()), self.fields.get("anchors", ()), strict=False):
            new[:] = resample(coarse.game.slab, old, slab, lag=0)
        self.keep()

    def restore(self, read: Read, is_bare: bool) -> None:
        game = self.game
        names = ["rho", "phi"] if is_bare else [*names_of(game), *[f"good_{name}" for name in kept_names(game)]]
        self.fields = {name: new_field(game, name) for name in names}
        for name, values in self.fields.items():
            read(name, game.slab, values)
        if is_bare:
            self._adopt(self.fields["rho"], self.fields["phi"])

    def _adopt(self, rho: np.ndarray, phi: np.ndarray, multiplier: np.ndarray | None = None) -> None:
        """Make these the iterate, and the good fields too. The multiplier of a cap is guessed if it is not given."""
        game, names = self.game, names_of(self.game)
        game.keep_free(rho, phi)
        self.fields = {name: new_field(game, name) for name in names} | {"rho": rho, "phi": phi}
        if "multiplier" in names and multiplier is None:
            barrier = self.model().bounds.barrier
            multiplier = np.fmax(excess_of(game, rho, phi) * (self._course.easing < 1), barrier)
        if multiplier is not None:
            self.fields["multiplier"] = multiplier
        self.fields |= {f"good_{name}": self.fields[name].copy() for name in kept_names(game)}

    def model(self) -> Model:
        """As the course has it eased."""
        course = self._course
        if self.has_jumps:
            model = self.schedule.model(course.easing, course.failures, course.softness)
            return model._replace(law=model.law._replace(proximal_centres=self.fields["anchors"]))
        return self.schedule.model(course.easing, course.failures, 0.0 if course.holds_phi else _FADING**course.solved)

    def options(self, tolerance: float) -> StepOptions:
        course = self._course
        earlier = course.merits[-1] if course.merits else math.inf
        return StepOptions(self.model(), tolerance, course.holds_phi, course.steadied, earlier)

    def step(self, tolerance: float, pause: Callable[[], None]) -> Step:
        (scales, clock, is_roomy, *_), options, is_robust = self._means, self.options(tolerance), self._course.careful
        plan = merging_plan(self.game, scales, options.model)
        if self._newton is None or self._newton.plan != plan:
            self.drop_solver()
            linear = LinearSolver(self.game, clock, plan, is_robust, is_robust and is_roomy)
            self._newton = Newton(self.game, scales, clock, linear)
        return self._newton.step(options, iterate_of(self.fields), pause)

    @property
    def is_eased(self) -> bool:
        lasts = any(each.lasting for each in self.schedule.regularisations)
        return bool(self._course.easing or self.game.model.bounds.exist or lasts)

    def judge(self, step: Step) -> Residuals:
        if not (self.is_eased or step.residuals.worst <= self.game.problem.solver.tolerance):
            return step.residuals
        with self._means.clock("residual"):
            return measure(self.game, self.fields["rho"], self.fields["phi"], self.game.slab.field())

    def rounding(self) -> float:
        assert self._newton is not None
        return self._newton.rounding(self.model(), iterate_of(self.fields))

    def keep(self) -> None:
        for name in kept_names(self.game):
            self.fields[f"good_{name}"][:] = self.fields[name]

    def go_back(self) -> None:
        for name in kept_names(self.game):
            self.fields[name][:] = self.fields[f"good_{name}"]

    def drop_solver(self) -> None:
        self._newton = None

    def move_anchors(self) -> None:
        move_anchors(self.game, self.model(), self.fields)

    def round_phi(self) -> None:
        self.fields["fine_phi"][:] = 0

    def on_grid_of(self, prefix: str, target: DiscreteGame) -> tuple[np.ndarray, np.ndarray]:
        """rho and phi, which stay on their own slab if its grid is the target's."""
        rho, phi = self.fields[f"{prefix}rho"], self.fields[f"{prefix}phi"]
        return carry(self.game, rho, phi, target.slab) if self._course.level else (rho, phi)

    def answer(self, prefix: str, target: DiscreteGame) -> Answer:
        game, (rho, phi) = target if self._course.level else self.game, self.on_grid_of(prefix, target)
        return Answer(game, rho, phi, measure(game, rho, phi, game.slab.field()))

    def anchored_answer(self) -> Answer:
        return anchored_answer(self.game, self.model(), self.fields)

    def answer_with_flux(self) -> Answer:
        game, (rho, phi, fine) = self.game, [self.fields[f"good_{name}"] for name in ("rho", "phi", "fine_phi")]
        model = self.schedule.model(0.0, 0, _FADING ** (self._course.solved - 1))
        w = flux_of(game, model, game.fields(rho, phi, model, fine))
        return Answer(game, rho, phi, measure_with_flux(game, rho, phi, w), w)
