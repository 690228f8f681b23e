"""The default method at second order: Newton's path directly, or else by way of the first-order solution."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.residual import Residuals
from pmfg.scheme.scales import Scales, estimate
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.method import EASED_NEWTON, NEWTON, Answer, Logger, Read, Report, State
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.crowd import Crowd, Means
from pmfg.solvers.newton.levels import carry, game_on

_WARM, _DIRECT, _FIRST_ORDER, _RAISING = "warm", "direct", "first order", "raising"


@dataclass
class _Notes:
    scales: list[float] = field(default_factory=list)
    stage: str = _DIRECT
    inner: dict[str, Any] = field(default_factory=dict)  # the notes of that stage's method
    kept: list[float] | None = None  # the residuals of the first-order answer
    has_flux: bool = False  # which that answer needs
    softness: list[float] | None = None  # of its anchors, if it has any


class SecondOrder:
    """`phases` are those that the game allows at first order."""

    def __init__(self, game: DiscreteGame, clock: Clock, log: Logger, phases: Phases) -> None:
        self._game, self._clock, self._log, self._phases = game, clock, log, phases
        self._notes = _Notes()
        self._inner: Auto | Continuation[Answer] | None = None
        self._kept: Answer | None = None

    @cached_property
    def _first(self) -> DiscreteGame:
        return self._game.at_first_order()

    def _enter(self, stage: str) -> Any:
        self._inner, self._notes.stage = None, stage  # Free the old method before the new one is made.
        if stage == _FIRST_ORDER:
            self._inner = Auto(self._first, self._clock, self._log, self._phases)
        else:
            means = Means(Scales(*self._notes.scales), self._clock, self._phases.double, stage == _RAISING)
            self._inner = Continuation(self._game, partial(Crowd, means), self._log)
        return self._inner

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        self._notes = _Notes(list(estimate(self._game)))
        self._enter(_WARM if guess else _DIRECT).start(guess)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes = _Notes(**notes)
        self._enter(self._notes.stage).restore(self._notes.inner, read)
        if self._notes.kept:
            game = game_on(self._first, self._first.grid)
            slab = game.slab
            rho, phi = slab.field(), slab.field()
            w = slab.field(2 * game.grid.dimension) if self._notes.has_flux else None
            softness = self._notes.softness
            anchors = ProximalTerm(np.array(softness), slab.field(2 * game.grid.dimension)) if softness else None
            self._kept = Answer(game, rho, phi, Residuals(*self._notes.kept), w, anchors)
            for name, values in self._kept_fields().items():
                read(name, slab, values)

    def _kept_fields(self) -> dict[str, np.ndarray]:
        kept = self._kept
        fields = {"first_rho": kept.rho, "first_phi": kept.phi, "first_flux": kept.w} if kept else {}
        fields |= {"first_anchors": kept.anchors.proximal_centres} if kept and kept.anchors else {}
        return {name: values for name, values in fields.items() if values is not None}

    def state(self) -> State:
        assert self._inner is not None
        self._notes.inner, fields = self._inner.state()
        if self._kept:
            fields |= {name: (self._kept.game.slab, values) for name, values in self._kept_fields().items()}
        return State(asdict(self._notes), fields)

    def answer(self) -> Answer:
        """Until the second order has converged, a first-order answer is the better one."""
        assert self._inner is not None
        latest = self._inner.answer()
        return (
            latest
            if self._kept is None or latest.residuals.worst <= self._game.problem.solver.tolerance
            else self._kept
        )

    def step(self, pause: Callable[[], None]) -> Report:
        inner, stage = self._inner, self._notes.stage
        assert inner is not None
        report = inner.step(pause)
        if stage == _FIRST_ORDER:
            if report.outcome == Outcome.CONVERGED:
                del inner
                self._raise_order()
                report = report._replace(outcome=None)
            return report._replace(phase=EASED_NEWTON) if report.phase == NEWTON else report
        assert isinstance(inner, Continuation)
        if report.outcome == Outcome.CONVERGED:
            return report
        is_failing = report.outcome or inner.course.is_labouring
        if stage == _WARM and (is_failing or (inner.course.careful and report.estimate > 1)):
            del inner
            self._log("Newton made no headway from the given start: beginning afresh")
            self._enter(_DIRECT).start(None)
            return report._replace(outcome=None)
        if stage == _DIRECT and is_failing:
            del inner
            self._log("Order 2 made no headway by itself: solving at order 1 first")
            self._enter(_FIRST_ORDER).start(None)
            return report._replace(outcome=None)
        return report._replace(outcome=report.outcome and Outcome.FIRST_ORDER)

    def _raise_order(self) -> None:
        assert self._inner is not None
        answer = self._inner.answer()
        self._inner, game = None, game_on(self._first, self._first.grid)
        rho, phi = carry(answer.game, answer.rho, answer.phi, game.slab)
        self._kept = answer._replace(game=game, rho=rho, phi=phi)
        self._notes.kept, self._notes.has_flux = list(answer.residuals), answer.w is not None
        self._notes.softness = answer.anchors.proximal_weight.tolist() if answer.anchors else None
        self._log("Order 1 has converged: raising the order by stages")
        self._enter(_RAISING).start(carry(game, rho, phi, self._game.slab))
