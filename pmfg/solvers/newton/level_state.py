"""The state of continuation on one grid: the iterate, and the last point of the path that was accepted."""

import math
from collections.abc import Callable

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.parallel.slab import steps_of
from pmfg.parallel.transfer import resample
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.model import Model
from pmfg.scheme.motion import flux_of
from pmfg.scheme.residual import Residuals, excess_of
from pmfg.scheme.system.point import Point, in_steps
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Part, Unknowns
from pmfg.solvers.method import Read
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.homotopy import Homotopy, Route
from pmfg.solvers.newton.iterate import Named, accepted_names, flat_start, iterate_of, names_of, new_field, sloped_start
from pmfg.solvers.newton.line_search import Step
from pmfg.solvers.newton.proximal import move_centres
from pmfg.solvers.newton.step import Newton, Task
from pmfg.solvers.newton.trust_region import TrustRegion
from pmfg.solvers.settings import CONTINUATION, NEWTON


class LevelState:
    """It reads the homotopy's parameter from the controller. Each method is collective."""

    def __init__(self, system: System, route: Route, controller: Controller, clock: Clock) -> None:
        self.system, self._route, self._controller, self._clock = system, route, controller, clock
        self.homotopy = Homotopy(system, controller.is_cold, route)
        self.has_jumps = any(game.law.has_jumps for game in system.members)
        self.is_lipschitz = all(game.law.is_lipschitz for game in system.members)
        self._present: list[Named] = []  # by population
        self._accepted: list[Named] = []
        self._newton: Newton | None = None
        self._stage: tuple[float, ...] = ()  # what the models go by
        self._models: list[Model] = []
        scalars = system.first_scalars()
        self._fixed = np.full_like(scalars, np.nan) if route.fixed is None else in_steps(route.fixed, system.grid.steps)
        self._take(scalars if route.first_scalars is None else route.first_scalars)

    def _take(self, scalars: np.ndarray) -> None:
        scalars = np.clip(in_steps(scalars, self.system.grid.steps), *self.system.equations.bounds)
        self.region = TrustRegion.at(np.where(np.isnan(self._fixed), scalars, self._fixed))

    def begin(self, guess: Unknowns | None) -> None:
        if guess:
            guess = guess.on(self.system)
            self._take(guess.scalars)
        start = flat_start if self._route.is_viscous else sloped_start
        self._adopt(guess.parts if guess else list(map(start, self.system.members, self.system.scales)))

    def follow(self, coarse: "LevelState") -> None:
        self.begin(coarse.unknowns())
        source, slab = coarse.system.slab, self.system.slab
        for old, new in zip(coarse._present, self._present, strict=True):
            if "multiplier" in new:  # It spans many orders of magnitude.
                np.exp(resample(source, np.log(old["multiplier"]), slab, lag=1), out=new["multiplier"])
            for before, now in zip(old.get("proximal_centres", ()), new.get("proximal_centres", ()), strict=True):
                now[:] = resample(source, before, slab, lag=0)
        self.accept()

    def _adopt(self, parts: list[Part]) -> None:
        """Make these the iterate, and the accepted point too. The multiplier of a cap is guessed."""
        self._stage = ()
        self._present = [
            {
                name: getattr(part, name) if name in ("rho", "phi") else new_field(part.game, name)
                for name in names_of(part.game)
            }
            for part in parts
        ]
        for (game, rho, phi, *_), fields, model in zip(parts, self._present, self.models(), strict=True):
            if "multiplier" in fields:
                excess = excess_of(game, rho, phi) * (self._controller.parameter < 1)
                fields["multiplier"][:] = np.fmax(excess, model.bounds.barrier)
        self._accepted = [
            {name: part.game.slab.copy_of(fields[name]) for name in accepted_names(part.game)}
            for part, fields in zip(parts, self._present, strict=True)
        ]

    @property
    def fields(self) -> Named:
        """By their names in a checkpoint."""
        copies = {"": self._present, "accepted_": self._accepted}
        return {
            f"{prefix}{name}.{p}": values
            for prefix, populations in copies.items()
            for p, fields in enumerate(populations)
            for name, values in fields.items()
        }

    def restore(self, read: Read, is_bare: bool) -> None:
        """A bare state has only rho and phi."""
        members, slab = self.system.members, self.system.slab
        self._present, self._accepted = (
            [{name: new_field(game, name) for name in names(game)} for game in members]
            for names in (names_of, accepted_names)
        )
        for name, values in self.fields.items():
            if name.startswith(("rho.", "phi.")) or not is_bare:
                read(name, slab, values)
        if is_bare:
            self._adopt(self.unknowns().parts)

    def models(self) -> list[Model]:
        """Each population's, as the controller has it regularised."""
        now = self._controller
        stage = now.parameter, now.failures, now.proximal_weight, now.solved, now.holds_phi
        if stage != self._stage:
            self._stage, self._models = stage, []
            for part, fields in zip(self.homotopy.parts, self._present, strict=True):
                if "proximal_centres" in fields:
                    model = part.model(now.parameter, now.failures, now.proximal_weight)
                    model = model._replace(law=model.law._replace(proximal_centres=fields["proximal_centres"]))
                else:
                    model = part.model(
                        now.parameter, now.failures, 0.0 if now.holds_phi else CONTINUATION.fading**now.solved
                    )
                self._models.append(model)
        return self._models

    def _task(self, tolerance: float) -> Task:
        controller, is_fixed = self._controller, ~np.isnan(self._fixed)
        can_move = ~is_fixed & self.system.equations.is_named[:, None]
        is_free = bool(can_move.any()) and not (self.region.settling or controller.holds_phi)
        return Task(
            self.models(),
            tolerance,
            len(controller.merits) + 1,
            controller.holds_phi,
            controller.product_budget,
            is_free,
            is_held=is_fixed | can_move & (not is_free),
            is_excused=is_fixed,
        )

    def step(self, tolerance: float, pause: Callable[[], None]) -> Step:
        region, is_robust = self.region, self._controller.is_robust
        self._newton = self._newton or Newton(
            self.system, self._clock, is_robust, is_robust and self._route.may_use_double
        )
        region.enter(0.0 if self.homotopy.is_brief else self._controller.parameter)
        task = self._task(tolerance)
        settles = bool(region.settling and (task.is_held & ~task.is_excused).any())
        step = self._newton.step(task, list(map(iterate_of, self._present)), region, pause)
        if settles and region.settling > CONTINUATION.patience:
            return step._replace(length=0.0)
        return step._replace(is_interim=settles and step.length > 0)

    def _merit(self) -> float:
        assert self._newton is not None
        task = self._task(0.0)._replace(is_excused=self._is_excused)
        return self._newton.merit(task, list(map(iterate_of, self._present)), self.region.scalars)

    def rounding(self) -> float:
        assert self._newton is not None
        return self._newton.rounding(self.models(), list(map(iterate_of, self._present)), self.region.scalars)

    def drop_solver(self) -> None:
        """Free its memory. The next step makes one that suits the controller."""
        self._newton = None

    def accept(self, reach: float = 0.0) -> None:
        """Accept the iterate x. Predict x + reach (x - the point before), if that halves the next stage's merit."""
        unpredicted = self._merit() if reach else math.nan
        for present, accepted in zip(self._present, self._accepted, strict=True):
            for name, values in accepted.items():
                for now, before in zip(steps_of(present[name]), steps_of(values), strict=True):  # a part at a time
                    now[:], before[:] = _predicted(name, now, before, reach), now.copy()
        region, now = self.region, self.region.scalars
        region.scalars = np.clip(now + reach * (now - region.accepted), *self.system.equations.bounds)
        region.accepted = now
        if reach and not self._merit() < CONTINUATION.contraction * unpredicted:
            self.retreat()

    def retreat(self) -> None:
        for present, accepted in zip(self._present, self._accepted, strict=True):
            for name, values in accepted.items():
                steps_of(present[name])[...] = steps_of(values)
        self._take(self.region.accepted)
        self._stage = ()  # New models tell Newton's method that its last evaluation is out of date.

    def round_phi(self) -> None:
        """Forget its further digits."""
        for fields in self._present:
            fields.get("fine_phi", np.zeros(0))[:] = 0

    def _point(self, populations: list[Named], scalars: np.ndarray, models: list[Model]) -> Point:
        rho, phi, fine = zip(
            *[(each.rho, each.phi, each.fine_phi) for each in map(iterate_of, populations)], strict=True
        )
        return self.system.update_couplings(rho, phi, scalars, models, fine)

    def move_centres(self) -> None:
        """Those of the proximal terms, to the present speeds."""
        point = self._point(self._present, self.region.scalars, self.models())
        for game, model, fields in zip(self.system.members, point.models, point.fields, strict=True):
            if game.law.has_jumps:
                move_centres(game, model, fields)

    @property
    def _is_excused(self) -> np.ndarray:
        """The prices that are fixed, or pinned at a bound, need not clear their markets."""
        return ~np.isnan(self._fixed) | self.region.is_pinned

    def measure(self, unknowns: Unknowns) -> Residuals:
        """With no regularisation."""
        with self._clock("residual"):
            return unknowns.judged(self._is_excused).residuals

    def unknowns(self, accepted: bool = False) -> Unknowns:
        """Those of the iterate, or of the accepted point. They are not copied."""
        populations, scalars = (
            (self._accepted, self.region.accepted) if accepted else (self._present, self.region.scalars)
        )
        parts = [Part(game, own["rho"], own["phi"]) for game, own in zip(self.system.members, populations, strict=True)]
        return Unknowns(self.system, parts, scalars)

    def with_proximal_flux(self) -> Unknowns:
        """The iterate, with the flux that the proximal terms pick where speeds jump."""
        found = self.unknowns()
        point = self._point(self._present, found.scalars, self.models())
        for p, (game, model, fields) in enumerate(zip(self.system.members, point.models, point.fields, strict=True)):
            if game.law.has_jumps:
                proximal = ProximalTerm(model.law.proximal_weight, model.law.proximal_centres)
                found.parts[p] = found.parts[p]._replace(w=flux_of(game.slab, model, fields), proximal=proximal)
        return found

    def with_smoothed_flux(self) -> Unknowns:
        """The accepted point, with the flux that phi's further digits give under the smoothed Hamiltonian."""
        found, fading = self.unknowns(accepted=True), CONTINUATION.fading ** (self._controller.solved - 1)
        point = self._point(self._accepted, found.scalars, [part.model(0.0, 0, fading) for part in self.homotopy.parts])
        for p, (game, model, fields) in enumerate(zip(self.system.members, point.models, point.fields, strict=True)):
            if not game.law.is_lipschitz:
                found.parts[p] = found.parts[p]._replace(w=flux_of(game.slab, model, fields))
        return found


def _predicted(name: str, now: np.ndarray, before: np.ndarray, reach: float) -> np.ndarray:
    """A multiplier spans many orders of magnitude, so its secant is in the logarithm."""
    if not reach or name not in ("rho", "phi", "multiplier"):
        return now
    if name == "multiplier":
        ratio = np.divide(now, before, out=np.ones_like(now), where=before > 0)
        return np.multiply(now, np.clip(ratio, NEWTON.to_boundary, 1 / NEWTON.to_boundary) ** reach)
    ahead = now + reach * (now - before)
    return np.maximum(ahead, NEWTON.to_boundary * now) if name == "rho" else ahead
