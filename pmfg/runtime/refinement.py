"""A run that refines its grid until the estimated error is within solver.error.

On each grid it solves, estimates the error, and saves the solution, so the best one so far is never lost. That one is
marked as too coarse, and has the estimate from which a resumed run finds the next grid.
"""

import json
import math
from typing import NamedTuple

from pmfg.analysis.accuracy import UNSTEADY, Split
from pmfg.analysis.finer_grids import MOST_GROWTH, goal_for, next_grid, past_doubt
from pmfg.errors import InputError
from pmfg.outcome import Outcome, Progress
from pmfg.parallel.communicator import Communicator
from pmfg.postprocessing.outputs import Outputs
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem, on_grid
from pmfg.runtime.coarser_solves import Assessor, loosened, needed_for
from pmfg.runtime.run import Files, Result, Run
from pmfg.runtime.summary import shortfall
from pmfg.runtime.supervisor import Limits, Supervisor
from pmfg.runtime.warm_start import read_guess, start_in_file
from pmfg.solvers.answer import Unknowns
from pmfg.solvers.loop import Interrupted
from pmfg.solvers.method import Method
from pmfg.storage.directory import Saved
from pmfg.storage.header import Damaged, Header

_SOLVED = Outcome.CONVERGED, Outcome.FIRST_ORDER
_WELL_WITHIN = 0.2  # An error below this share of the wanted one need show no order.
_MOST_DOUBTED = 3  # grids in a row whose error seems small enough, but is in doubt


class Standing(NamedTuple):
    """What is known of a solution's error. A file keeps it in the attribute `estimate`."""

    splits: list[Split]
    doubt: str | None
    doubted: int = 0  # such grids up to this one

    @classmethod
    def of(cls, header: Header) -> "Standing | None":
        if not (saved := json.loads(header.attributes.get("estimate", "null"))):
            return None
        return cls([Split(*each) for each in saved["splits"]], saved["doubt"], saved["doubted"])

    @property
    def error(self) -> float:
        return max((each.error for each in self.splits), default=math.nan)

    def meets(self, wanted: float) -> bool:
        return self.error <= wanted * (1.0 if not self.doubt else _WELL_WITHIN if self.doubt == UNSTEADY else 0.0)

    def goal(self, grid: Grid, wanted: float) -> Grid:
        return past_doubt(grid) if self.doubt else goal_for(grid, self.splits, wanted)


class _Watcher:
    """It only listens for a reason to stop."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.within_step = supervisor.within_step

    def after_step(self, progress: Progress, last: bool) -> bool:
        self.within_step()
        return False


class RefiningRun(Run):
    def __init__(
        self, comm: Communicator, problem: Problem, files: Files, limits: Limits, warned: set[str] | None = None
    ) -> None:
        super().__init__(comm, problem, files, limits, warned)
        assert problem.solver.error is not None
        self._posed, self._wanted = problem, problem.solver.error
        self._best: Header | None = None
        self._unwritten: tuple[Header, Outputs] | None = None

    def _begin(self) -> Method | None:
        """A directory is resumed on the grid of its furthest file."""
        directory = self._directory
        if not (directory and directory.saved):
            return super()._begin()
        furthest, *_ = saved = directory.saved
        self._best = next(
            (each.header for each in saved if each.header.attributes.get("outcome") == Outcome.TOO_COARSE), None
        )
        if furthest.header is self._best and (method := self._begin_beyond(furthest)):
            return method
        grid = furthest.header.problem.grid
        directory.saved = [each for each in saved if str(each.header.problem.grid) == str(grid)]
        if str(grid) != str(self._problem.grid):
            self._discretise(on_grid(self._posed, grid))
        return super()._begin()

    def _begin_beyond(self, saved: Saved) -> Method | None:
        """On the grid after that of a solution that is too coarse, if there is one."""
        header, standing = saved.header, Standing.of(saved.header)
        if not standing or standing.meets(self._wanted) or self._refine(header.problem.grid, standing):
            return None
        try:
            guess = read_guess(self._system, start_in_file(self._comm, saved))
        except Damaged:
            return None
        self._go_on_from(saved)
        self._introduce(f"Refining the solution on {header.problem.grid} in {saved.path}")
        return self._start(guess)

    def _solve_and_save(self, wants_stopped_fields: bool) -> Result:
        while True:
            outcome = self._solve()
            if self._best and outcome not in _SOLVED:
                return self._keep_best(outcome)
            if outcome == Outcome.STOPPED:
                return self._stopped(wants_stopped_fields)
            answer = self._take_answer()
            header, outputs, doubts = self._describe(outcome, answer)
            if header.attributes["outcome"] not in _SOLVED:
                self._save(header, outputs)
                return self._conclude(header, outputs, answer.residuals, doubts)
            header = header._replace(problem=on_grid(self._posed, self._problem.grid, answer.order))
            standing = self._assess(header, answer.unknowns)
            self._note(header, standing)
            self._save(header, outputs)
            if header.attributes["converged"]:
                return self._conclude(header, outputs, answer.residuals, doubts)
            self._best, self._unwritten = header, None if self._directory else (header, outputs)
            if standing is None:
                self._say_stopped()
                return self._keep_best(Outcome.STOPPED)
            if obstacle := self._refine(header.problem.grid, standing):
                self._supervisor.log(f"No finer grid can be taken. {obstacle}")
                return self._conclude(header, outputs, answer.residuals, doubts)
            self._supervisor.log(f"On {header.problem.grid}, {shortfall(header)}. Refining to {self._problem.grid}")
            self._supervisor.expect_longer_steps(self._problem.grid.size / header.problem.grid.size)
            self._method = self._start(answer.unknowns.on(self._system))
            del answer, outputs

    def _assess(self, header: Header, solved: Unknowns) -> Standing | None:
        """None if the run must stop meanwhile."""
        assessor = Assessor(header, lambda _: None, _Watcher(self._supervisor), self._wanted)
        try:
            with self._clock("error estimate"):
                found, splits = assessor.assess(solved.on(loosened(self._comm, header.problem, header)))
        except Interrupted:
            return None
        standing, before = Standing(splits, found.doubt), Standing.of(self._best) if self._best else None
        is_doubted = standing.error <= self._wanted and not standing.meets(self._wanted)
        return standing._replace(doubted=is_doubted * (1 + (before.doubted if before else 0)))

    def _note(self, header: Header, standing: Standing | None) -> None:
        """Put it into a header, with the outcome that follows from it."""
        is_met, attributes = bool(standing and standing.meets(self._wanted)), header.attributes
        attributes |= {"outcome": str(Outcome.CONVERGED if is_met else Outcome.TOO_COARSE), "converged": is_met}
        attributes["solve_seconds"] = self._record.earlier_seconds + self._clock.total
        if standing is None:
            return
        entries = standing._asdict()
        if not (is_met or standing.doubt):
            goal = standing.goal(header.problem.grid, self._wanted)
            entries["needed"] = needed_for(self._posed, goal, self._wanted, header)._asdict()
            entries["needed"]["seconds"] = attributes["solve_seconds"] * goal.size / header.problem.grid.size
        attributes |= {"error": standing.error, "estimate": json.dumps(entries)}

    def _refine(self, grid: Grid, standing: Standing) -> str | None:
        """Move to the next grid, or to a nearer one if that does not fit. Returns why there is none."""
        if standing.doubted >= _MOST_DOUBTED:
            return f"On the last {_MOST_DOUBTED} the error seemed small enough, but the doubt has stayed."
        goal, growth, refusal = standing.goal(grid, self._wanted), MOST_GROWTH, ""
        while growth >= 2:
            finer = goal if standing.doubt else next_grid(grid, goal, has_floor_plan(self._posed), growth)
            try:
                self._discretise(on_grid(self._posed, finer))
            except InputError as error:
                growth, refusal = growth / 2, str(error)
            else:
                return None
        return refusal

    def _keep_best(self, outcome: Outcome) -> Result:
        """The solve on a finer grid has not come to an end."""
        assert self._best is not None
        supervisor, is_final = self._supervisor, outcome not in (Outcome.STOPPED, Outcome.ITERATION_LIMIT)
        if outcome != Outcome.STOPPED:
            supervisor.log(f"The solve on {self._problem.grid} has not converged ({outcome}).")
            self._close_status(self._best)
        supervisor.log(
            f"The solution on {self._best.problem.grid} is kept, and {shortfall(self._best, at_length=True)}."
        )
        return Result(Outcome.TOO_COARSE if is_final else outcome, self._unwritten)


def new_run(comm: Communicator, problem: Problem, files: Files, limits: Limits, warned: set[str] | None = None) -> Run:
    return (RefiningRun if problem.solver.error else Run)(comm, problem, files, limits, warned)
