"""The one loop that drives every method."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.outcome import Outcome, Progress
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.solvers.method import PHASES, Method, Report


@dataclass
class Record:
    """What a solve has done so far, over all its runs."""

    history: list[list[float]] = field(default_factory=list)  # the three residuals and the phase, by iteration
    earlier_seconds: float = 0.0
    resumed_at: int = 0
    grids: list[list[Any]] = field(default_factory=list)  # each as its first iteration, cells, steps and order

    @property
    def iterations(self) -> int:
        return len(self.history)

    def add(self, report: Report, own: Grid) -> None:
        self.history.append([*report.residuals, PHASES.index(report.phase)])
        grid = report.grid or own
        entry = [self.iterations, list(grid.cells), grid.steps, grid.order]
        if not self.grids or self.grids[-1][1:] != entry[1:]:
            self.grids.append(entry)


class Interrupted(Exception):
    """Raised inside a step to give it up."""


class Watcher(Protocol):
    def after_step(self, progress: Progress, last: bool) -> bool:
        """Collective. True means stop."""

    def within_step(self) -> None:
        """Collective. Raises `Interrupted` to stop."""


def drive(method: Method, problem: Problem, record: Record, watcher: Watcher, clock: Clock) -> Outcome:
    """Step until the method ends, the limit is reached or the watcher says stop."""
    solver = problem.solver
    while record.iterations < solver.max_iterations:
        try:
            # The methods look for NaN and infinity themselves.
            with clock("other solver work"), np.errstate(all="ignore"):
                report = method.step(watcher.within_step)
        except Interrupted:
            return Outcome.STOPPED
        record.add(report, problem.grid)
        estimate = report.estimate if math.isfinite(report.estimate) else math.inf
        progress = Progress(record.iterations, report.phase, estimate, record.earlier_seconds + clock.total)
        last = report.outcome is not None or record.iterations == solver.max_iterations
        stop = watcher.after_step(progress, last)
        if report.outcome:
            return report.outcome
        if stop and not last:
            return Outcome.STOPPED
    return Outcome.ITERATION_LIMIT
