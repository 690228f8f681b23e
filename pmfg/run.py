"""One run of a solve, from checking the problem to writing the answer. The Python API and the command line share it."""

import json
import logging
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pmfg
from pmfg.compiled.cache import compile_seconds
from pmfg.errors import InputError, PmfgError, ProblemWarning
from pmfg.outcome import Outcome
from pmfg.parallel.layout import choose_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.team import Team
from pmfg.parallel.transfer import resample
from pmfg.problem.model import Problem
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws import TINY
from pmfg.scheme.outputs import Outputs
from pmfg.scheme.screening import screen
from pmfg.solution import find_solution
from pmfg.solvers import memory
from pmfg.solvers.clock import Clock
from pmfg.solvers.loop import Record, choose_method, drive
from pmfg.storage.directory import Directory, Saved
from pmfg.storage.header import Damaged, Header
from pmfg.storage.reader import read_sound_field
from pmfg.storage.writer import has_parallel_hdf5
from pmfg.summary import summary, verdict
from pmfg.supervisor import Limits, Supervisor


@dataclass(frozen=True)
class Files:
    output: Path | None
    overwrite: bool
    start_from: Path | None
    write_in_turn: bool


class Run:
    """Making one refuses bad input and changes nothing; `execute` then solves. Both are collective."""

    def __init__(self, team: Team, problem: Problem, files: Files, limits: Limits) -> None:
        self._team, self._problem, self._files, self._limits = team, problem, files, limits
        self._supervisor = Supervisor(team, limits, problem.solver.tolerance)
        self._clock, self._record = Clock(), Record()
        self._compiled_before, self._writing = compile_seconds(), Clock()
        layout = choose_layout(problem.grid, team.size, problem.solver.layout)
        self._newton_fits = memory.check(problem, layout, team)
        self._game = DiscreteGame(problem, Slab(team, problem.grid, layout))
        self._warnings = screen(self._game)
        for text in self._warnings if team.is_root else ():
            warnings.warn(text, ProblemWarning, stacklevel=3)
        with self._clock("other solver work"):
            self._method = choose_method(self._game, self._clock, self._supervisor.say, self._newton_fits)
        self._source = None
        if files.start_from is not None:
            self._source = team.from_root(partial(self._find_source, files.start_from))

    def execute(self, in_memory: bool) -> tuple[Outcome, Header | None, Outputs | None]:
        """Solve. The header and outputs are those of a solution that was not written, if `in_memory` asks for it."""
        files, supervisor = self._files, self._supervisor
        if files.output is None:
            return self._solve(None, in_memory)
        directory = Directory(self._team, files.output, self._problem, files.overwrite, files.write_in_turn)
        try:
            return self._solve(directory, in_memory)
        except Exception as error:
            message = str(error) if isinstance(error, PmfgError) else repr(error)
            supervisor.note(f"Failed: {message}")
            supervisor.set_status(state="failed", message=message)
            raise
        finally:
            directory.close()

    def _solve(self, directory: Directory | None, in_memory: bool) -> tuple[Outcome, Header | None, Outputs | None]:
        supervisor, method = self._supervisor, self._method
        faults = list(directory.damaged) if directory else []
        saved = self._begin(directory, faults)
        supervisor.directory = directory
        if directory and saved and self._is_finished(saved):
            supervisor.say(f"{saved.path} already holds this problem's solution. Add --overwrite to solve it again.")
            attributes = saved.header.attributes
            self._close_status(Outcome.CONVERGED, "converged", attributes["iterations"], attributes["residual"])
            return Outcome.CONVERGED, None, None
        self._introduce(directory, saved, faults)
        supervisor.begin(self._checkpoint, 8.0 * self._problem.grid.size * (5 + 2 * self._problem.grid.dimension))
        start_up = (
            time.monotonic() - self._limits.started - (compile_seconds() - self._compiled_before) - self._clock.total
        )
        outcome = drive(method, self._problem.solver, self._record, supervisor, self._clock)

        if outcome in (Outcome.STOPPED, Outcome.ITERATION_LIMIT):
            supervisor.checkpoint()
        if outcome == Outcome.STOPPED and directory:
            message = f"Stopped at iteration {self._record.iterations}, as {supervisor.reason}."
            supervisor.say(f"{message} Run the same command again to continue from the checkpoint in {directory.path}.")
            supervisor.set_status(state="stopped", outcome=outcome, message=supervisor.reason)
            if not in_memory:
                return outcome, None, None
        with self._clock("other solver work"):
            answer = method.answer()
        if outcome != Outcome.STOPPED and answer.residuals.worst <= self._problem.solver.tolerance:
            outcome = Outcome.CONVERGED
        with self._writing("output"):
            outputs = Outputs(answer.game, answer.rho, answer.phi, answer.w)
            header = self._header(
                outcome=str(outcome),
                converged=outcome == Outcome.CONVERGED,
                residual=answer.residuals.worst,
                mass_error=outputs.mass_error,
                kinetic_cost=outputs.kinetic_cost,
            )
            if outcome == Outcome.STOPPED:
                return outcome, header, outputs
            if directory:
                directory.write_solution(header, outputs.series(), keep_checkpoints=outcome == Outcome.ITERATION_LIMIT)
        seconds = {"start-up": start_up, "compiling": compile_seconds() - self._compiled_before}
        seconds |= self._clock.seconds | self._writing.seconds
        supervisor.say(summary(header, answer.residuals, seconds, self._team.collect(memory.peak()), directory))
        self._close_status(outcome, verdict(header), self._record.iterations, answer.residuals.worst)
        return (outcome, None, None) if directory else (outcome, header, outputs)

    def _close_status(self, outcome: Outcome, message: str, iteration: int, residual: float) -> None:
        state = "converged" if outcome == Outcome.CONVERGED else "failed"
        self._supervisor.set_status(
            state=state, outcome=outcome, message=message, iteration=iteration, residual=residual
        )

    def _is_finished(self, saved: Saved) -> bool:
        attributes = saved.header.attributes
        return bool(attributes.get("converged")) and attributes["residual"] <= self._problem.solver.tolerance

    def _begin(self, directory: Directory | None, faults: list[str]) -> Saved | None:
        """Set the method going from the best sound file, and return that file."""
        candidates = directory.saved if directory else []
        for saved in sorted(candidates, key=lambda item: not self._is_finished(item)):
            attributes = saved.header.attributes
            try:
                if "state" in attributes:
                    self._method.restore(json.loads(attributes["state"]), partial(read_sound_field, saved.path))
                else:
                    guess = self._read_guess(saved)
                    if not self._is_finished(saved):
                        self._method.start(guess)
            except Damaged as error:
                faults.append(str(error))
                assert directory is not None
                directory.reject(saved)
                continue
            self._record = Record(saved.header.history.tolist(), attributes["solve_seconds"], len(saved.header.history))
            return saved
        if faults and not self._files.overwrite:
            raise InputError(
                f"{faults[0]} Nothing else there can be resumed. Restore it, or add --overwrite to start afresh."
            )
        warm = self._read_guess(self._source) if self._source else None
        with self._clock("other solver work"):
            self._method.start(warm)
        return None

    def _find_source(self, path: Path) -> Saved:
        path, header = find_solution(path)
        if header.problem.grid.dimension != self._problem.grid.dimension:
            raise InputError(
                f"--start-from: {path} has {header.problem.grid}. Give a solution with as many axes as grid.cells."
            )
        return Saved(path, header)

    def _read_guess(self, saved: Saved) -> tuple[np.ndarray, np.ndarray]:
        target, grid = self._game.slab, saved.header.problem.grid
        source = target if grid == target.grid else Slab(self._team, grid, choose_layout(grid, self._team.size))

        def read(name: str, lag: int) -> np.ndarray:
            field = source.field()
            read_sound_field(saved.path, name, source, field, lag)
            return field if source is target else resample(source, field, target, lag)

        rho = read("rho", 1)
        if self._game.laws.singular:
            np.maximum(rho[1:-1], TINY, out=rho[1:-1])
        return rho, read("phi", 0)

    def _introduce(self, directory: Directory | None, saved: Saved | None, faults: list[str]) -> None:
        team, supervisor, layout = self._team, self._supervisor, self._game.slab.layout
        say, solver = supervisor.say, self._problem.solver
        supervisor.set_status(iteration=self._record.iterations)
        say(f"pmfg {pmfg.__version__}: {self._problem.grid}; method {solver.method}, tolerance {solver.tolerance:g}")
        say(f"{team.size} rank(s), laid out as {layout}")
        if layout.ranks < team.size:
            say(f"Note: {team.size - layout.ranks} of the {team.size} ranks stay idle in this layout")
        if directory and team.size > 1 and not directory.writer.is_collective:
            say(f"Note: the ranks write in turn, as {'requested' if has_parallel_hdf5() else 'h5py is a serial build'}")
        if solver.method == "auto" and not self._newton_fits:
            say("Note: Newton's method would not fit in memory, so only splitting is used, which may stall")
        for text in self._warnings:
            supervisor.note(f"Warning: {text}")
        for fault in faults:
            say(f"Warning: {fault} It is passed over.", logging.WARNING)
        if saved:
            say(f"Resuming at iteration {self._record.iterations} from {saved.path}")
        elif self._source:
            say(f"Starting from {self._source.path}")

    def _header(self, **attributes: Any) -> Header:
        record = self._record
        attributes |= {
            "solve_seconds": record.earlier_seconds + self._clock.total,
            "resumed_at": record.resumed_at,
            "ranks": self._team.size,
        }
        return Header(self._problem, np.array(record.history, dtype=float).reshape(-1, 4), attributes)

    def _checkpoint(self) -> None:
        assert self._supervisor.directory is not None
        with self._writing("checkpoints"):
            self._supervisor.directory.write_checkpoint(self._header(), *self._method.state())
