"""The default method: a list of attempts, tried in turn until one converges, and the best answer among them."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Answer, Part, Unknowns
from pmfg.solvers.marching import Marching, can_march, has_idle_ranks
from pmfg.solvers.markets import SIDES, Probes, has_unbounded_prices, other_first_scalars
from pmfg.solvers.method import CONTINUATION, NEWTON, Logger, Method, Read, Report, State
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.homotopy import Route
from pmfg.solvers.settings import TRUST_REGION, WARM_START
from pmfg.solvers.splitting.douglas_rachford import DouglasRachford, is_slow_on_a_coarse_grid


class Phases(NamedTuple):
    """Those that can be used."""

    splitting: bool  # at first order
    newton: bool
    double: bool = False  # Newton's linear solver in double precision


class Attempt(NamedTuple):
    announcement: str
    order: int = 1
    takes_guess: bool = False
    is_patient: bool = False  # It goes on after a stage of continuation has failed.


ATTEMPTS = {
    "warm, order 2": Attempt("Newton's method at order 2, from the given start", 2, takes_guess=True),
    "order 2": Attempt("Continuation at order 2", 2),
    "marching": Attempt("Nobody feels the density: marching backward, and then forward", takes_guess=True),
    "splitting": Attempt("Douglas-Rachford splitting", takes_guess=True),
    "warm": Attempt("Newton's method, from the fields at hand", takes_guess=True),
    "policy iteration": Attempt("Policy iteration"),
    "lower": Attempt("A market has not cleared: trying its price at the lower bound", is_patient=True),
    "upper": Attempt("A market has not cleared: trying its price at the upper bound", is_patient=True),
    "nearer": Attempt("A market has not cleared: starting from other prices"),
    "further": Attempt("A market has not cleared: starting from other prices"),
    "viscosity": Attempt("Continuation in viscosity", is_patient=True),
    "smoothing": Attempt("Continuation in viscosity, with the Hamiltonian sharpened slowly", is_patient=True),
    "raising": Attempt("Order 1 has converged: raising the order by stages", 2, takes_guess=True, is_patient=True),
}


class Auto:
    """A `Method`."""

    def __init__(self, system: System, clock: Clock, log: Logger, phases: Phases) -> None:
        self._system, self._clock, self._log, self._phases = system, clock, log, phases
        self._tried: list[str] = []  # The last is under way.
        self._probes = Probes()
        self._method: Method | None = None
        self._best: Answer | None = None  # of the guess, and of the attempts that have ended

    def _candidates(self, has_guess: bool) -> Iterator[str]:
        """The attempts that apply as things stand, in order."""
        system = self._system
        if self._best and self._best.is_converged:
            yield from ["raising"] * (self._best.order < system.grid.order)
            return
        if system.needs_thin_crowd:  # Where a rough guess has nobody, its phi is of no use.
            has_guess &= bool(self._best and self._best.residuals.worst <= WARM_START.near)
        if system.grid.order == 2:
            yield from ["warm, order 2"] * has_guess + ["order 2"] * system.is_crowded
        may_march = self._phases.newton and can_march(system)
        yield from ["marching"] if may_march else ["splitting"] * self._phases.splitting
        if not self._phases.newton:
            return
        yield from ["warm"] * has_guess
        yield "viscosity" if system.is_crowded else "policy iteration"
        yield from [side for side in SIDES if self._probes.fixed_at(system, side) is not None]
        yield from ["nearer", "further"] * has_unbounded_prices(system)
        yield "viscosity"
        yield from ["smoothing"] * any(not (game.law.is_lipschitz or game.law.has_jumps) for game in system.members)

    @cached_property
    def _first_order(self) -> System:
        return self._system if self._system.grid.order == 1 else self._system.at_first_order()

    def _at_order(self, order: int) -> System:
        return self._first_order if order == 1 else self._system

    def _new_method(self, name: str) -> Method:
        system = self._at_order(ATTEMPTS[name].order)
        if name == "marching":
            return Marching(system, self._clock)
        if name == "splitting":
            return DouglasRachford(system, self._clock, self._log, may_give_up=self._phases.newton)
        factor = {"nearer": 1 / TRUST_REGION.restart, "further": TRUST_REGION.restart}.get(name)
        route = Route(
            is_viscous=system.is_crowded or name in ("viscosity", "smoothing"),
            sharpens_slowly=name == "smoothing",
            raises_order=name == "raising",
            fixed=self._probes.fixed_at(system, name) if name in SIDES else None,
            first_scalars=other_first_scalars(system, factor)[:, :1] if factor else None,
            may_use_double=self._phases.double,
        )
        return Continuation(system, route, self._clock, self._log)

    def _next(self, has_guess: bool) -> str | None:
        return next((name for name in self._candidates(has_guess) if name not in self._tried), None)

    def _begin(self, name: str, guess: Unknowns | None) -> None:
        self._method = None  # Free the old one before the new one is made.
        self._tried.append(name)
        may_skip = name == "splitting" and self._phases.newton
        if may_skip and is_slow_on_a_coarse_grid(self._first_order, self._clock, self._log):
            self._begin(self._next(guess is not None) or "", guess)
            return
        self._log(ATTEMPTS[name].announcement)
        self._method = self._new_method(name)
        self._method.start(guess if ATTEMPTS[name].takes_guess else None)

    def start(self, guess: Unknowns | None) -> None:
        self._best = guess.judged() if guess else None
        name = self._next(guess is not None)
        self._begin(name or ("splitting" if self._phases.splitting else "warm"), guess)

    def step(self, pause: Callable[[], None]) -> Report:
        if self._best and self._best.is_converged and self._best.order == self._system.grid.order:
            return Report(NEWTON, self._best.residuals, self._best.residuals.worst, Outcome.CONVERGED)
        assert self._method is not None
        name, report = self._tried[-1], self._method.step(pause)
        is_own = ATTEMPTS[name].order == self._system.grid.order and name not in SIDES
        if report.phase == NEWTON and not is_own:
            report = report._replace(phase=CONTINUATION)
        outcome = report.outcome
        if isinstance(self._method, Continuation):
            if outcome and name not in SIDES and np.any(self._method.is_pinned):
                outcome = Outcome.STALLED
            if not (outcome or ATTEMPTS[name].is_patient) and self._method.controller.failures:
                outcome = Outcome.STALLED
        if outcome is None or (outcome == Outcome.CONVERGED and is_own):
            return report
        if name == "raising":
            return report._replace(outcome=Outcome.FIRST_ORDER)
        if outcome == Outcome.ROUND_OFF and ATTEMPTS[name].order == 1 and name not in SIDES:
            return report
        guess = self._end_attempt(name, outcome)
        if (following := self._next(guess is not None)) is None:
            return report._replace(outcome=Outcome.STALLED)
        self._begin(following, guess)
        return report._replace(outcome=None)

    def _end_attempt(self, name: str, outcome: Outcome) -> Unknowns | None:
        """Take note of what it found. Returns a guess for the next."""
        method = self._method
        assert method is not None
        is_warm = self._best is not None and self._best.order == 1
        if isinstance(method, DouglasRachford) and not (is_warm or outcome == Outcome.CONVERGED):
            return method.answer().unknowns if method.is_near else None  # Keeping them would add to the peak of memory.
        latest = self._keep(method.answer())
        assert self._best is not None
        if self._best.is_converged or name == "splitting" or (name == "marching" and self._best.rank()[1] < 1):
            return self._best.unknowns
        if name in SIDES and outcome in (Outcome.CONVERGED, Outcome.ROUND_OFF):
            self._probes.note(name, latest.unknowns)
        elif isinstance(method, Continuation) and not ATTEMPTS[name].takes_guess:
            self._probes.doubt(self._first_order, method.is_pinned)
        return None

    def _keep(self, answer: Answer) -> Answer:
        if self._best is None or answer.rank() < self._best.rank():
            self._best = answer
        return answer

    def answer(self) -> Answer:
        assert self._method is not None
        return min([self._method.answer(), *filter(None, [self._best])], key=Answer.rank)

    def state(self) -> State:
        assert self._method is not None
        inner, fields = self._method.state()
        notes = {"tried": self._tried, "method": inner, "probes": asdict(self._probes), "best": None}
        if self._best:
            system, parts, scalars = self._best.unknowns
            notes["best"] = {
                "order": self._best.order,
                "scalars": scalars.tolist(),
                "has_flux": [part.w is not None for part in parts],
                "proximal_weights": [part.proximal and part.proximal.proximal_weight.tolist() for part in parts],
            }
            fields |= {name: (system.slab, values) for name, values in _best_fields(parts).items()}
        return State(notes, fields)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._tried, self._probes = notes["tried"], Probes(**notes["probes"])
        if not (self._phases.newton or self._tried == ["splitting"]):
            raise InputError(
                "grid.cells: the checkpoint is in Newton's phase, which does not fit here. Use more nodes."
            )
        if notes["method"] is None:  # An earlier format's, which cannot go on as it is.
            self._begin(self._tried.pop(), None)
        elif self._tried[-1] == "marching" and has_idle_ranks(self._system):
            self._begin(self._next(False) or "", None)
        else:
            self._method = self._new_method(self._tried[-1])
            self._method.restore(notes["method"], read)
        if best := notes["best"]:
            system, parts = self._at_order(best["order"]), []
            for game, has_flux, weights in zip(system.members, best["has_flux"], best["proximal_weights"], strict=True):
                new, sides = game.slab.field, 2 * game.grid.dimension
                proximal = ProximalTerm(np.array(weights), new(sides * game.grid.order)) if weights else None
                parts.append(Part(game, new(), new(), new(sides) if has_flux else None, proximal))
            for name, values in _best_fields(parts).items():
                read(name, system.slab, values)
            self._best = Unknowns(system, parts, np.reshape(best["scalars"], (-1, system.grid.steps))).judged()


def _best_fields(parts: list[Part]) -> dict[str, np.ndarray]:
    """By their names in a checkpoint."""
    fields = dict[str, np.ndarray]()
    for p, (_, rho, phi, w, proximal) in enumerate(parts):
        own = {"rho": rho, "phi": phi, "flux": w, "proximal_centres": proximal.proximal_centres if proximal else None}
        fields |= {f"best_{name}.{p}": values for name, values in own.items() if values is not None}
    return fields
