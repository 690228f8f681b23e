"""The one loop that drives every method."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome, Progress
from pmfg.problem.tables import Solver
from pmfg.solvers.method import PHASES, Method


@dataclass
class Record:
    """What a solve has done so far, over all its runs."""

    history: list[list[float]] = field(default_factory=list)  # the three residuals and the phase, by iteration
    earlier_seconds: float = 0.0
    resumed_at: int = 0

    @property
    def iterations(self) -> int:
        return len(self.history)


class Interrupted(Exception):
    """Raised inside a step to give it up."""


class Watcher(Protocol):
    def after_step(self, progress: Progress, last: bool) -> bool:
        """Collective. True means stop."""

    def within_step(self) -> None:
        """Collective. Raises `Interrupted` to stop."""


def drive(method: Method, solver: Solver, record: Record, watcher: Watcher, clock: Clock) -> Outcome:
    """Step until the method ends, the limit is reached or the watcher says stop."""
    while record.iterations < solver.max_iterations:
        try:
            # The methods look for NaN and infinity themselves.
            with clock("other solver work"), np.errstate(all="ignore"):
                report = method.step(watcher.within_step)
        except Interrupted:
            return Outcome.STOPPED
        record.history.append([*report.residuals, PHASES.index(report.phase)])
        estimate = report.estimate if math.isfinite(report.estimate) else math.inf
        progress = Progress(record.iterations, report.phase, estimate, record.earlier_seconds + clock.total)
        last = report.outcome is not None or record.iterations == solver.max_iterations
        stop = watcher.after_step(progress, last)
        if report.outcome:
            return report.outcome
        if stop and not last:
            return Outcome.STOPPED
    return Outcome.ITERATION_LIMIT
