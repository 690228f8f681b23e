"""One run of a solve, from checking the problem to writing the answer. The Python API and the command line share it."""

import contextlib
import itertools
import json
import logging
import os
import sys
import time
import traceback
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.cache import compile_seconds, compiling
from pmfg.compiled.clock import Clock
from pmfg.errors import InputError, PmfgError, ProblemWarning
from pmfg.outcome import Outcome
from pmfg.parallel import fft
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.outputs import Outputs
from pmfg.postprocessing.remarks import remarks_on
from pmfg.problem.model import Problem, describe_maps, map_bytes
from pmfg.runtime.compiling import announced
from pmfg.runtime.examination import warnings_of, widths_of
from pmfg.runtime.resume import resume
from pmfg.runtime.summary import divergence, spent_compiling, summary, timings, verdict
from pmfg.runtime.supervisor import LOGGER, OUT_OF_TIME, Limits, Supervisor
from pmfg.runtime.warm_start import find_start, read_guess
from pmfg.runtime.watchdog import watchdog
from pmfg.scheme.residual import Residuals
from pmfg.solution import Solution
from pmfg.solvers import memory
from pmfg.solvers.answer import Answer, Unknowns
from pmfg.solvers.loop import Record, drive
from pmfg.solvers.method import Method
from pmfg.solvers.methods import choose_method, describe_layouts, layout_for, system_for
from pmfg.storage.directory import Directory, Saved
from pmfg.storage.header import CLOSING_STEPS, FORMAT_VERSION, Header, conventions_of
from pmfg.storage.status import CHECKPOINTS
from pmfg.storage.writer import has_parallel_hdf5
from pmfg.version import __version__

_SOLVED = Outcome.CONVERGED, Outcome.FIRST_ORDER, Outcome.ROUND_OFF


@dataclass(frozen=True)
class Files:
    output: Path | None
    overwrite: bool
    start_from: Path | Solution | None
    write_in_turn: bool


class Result(NamedTuple):
    outcome: Outcome
    unwritten: tuple[Header, Outputs] | None = None  # the answer, if it is not in the output directory


def callers_level() -> int:
    """The stacklevel that puts a warning at the user's own line."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return 1 + len(list(itertools.takewhile(lambda each: each.f_globals["__name__"].startswith("pmfg."), frames)))


class Run:
    """`execute` is collective. It refuses bad input before it changes anything."""

    def __init__(
        self, comm: Communicator, problem: Problem, files: Files, limits: Limits, warned: set[str] | None = None
    ) -> None:
        """`warned` has the warnings that the caller has had already."""
        self._warned = set() if warned is None else warned
        self._comm, self._problem, self._files = comm, problem, files
        self._supervisor = Supervisor(comm, limits, problem.solver.tolerance)
        self._clock, self._writing, self._record = Clock(), Clock(), Record()
        self._limits, self._compiled_before, self._saved_seconds = limits, compile_seconds(), 0.0
        self._directory: Directory | None = None
        self._method: Method | None = None
        self._start_up = 0.0  # seconds

    def _discretise(self, problem: Problem) -> None:
        """Make it the run's problem, unless it is refused."""
        layout = layout_for(problem, self._comm.size, problem.solver.layout)
        room = memory.check(problem, layout, self._comm)
        system = system_for(problem, Slab(self._comm, problem.grid, layout), room)
        warnings, widths = warnings_of(system), widths_of(system)
        self._warn(warnings)
        self._new_method = choose_method(system, self._clock, self._supervisor.log, room)
        self._problem, self._system, self._room, self._warnings, self._widths = problem, system, room, warnings, widths

    def _prepare(self) -> None:
        comm, files = self._comm, self._files
        self._discretise(self._problem)
        # Once there is a checkpoint, the solution that the run began from may be gone.
        if files.start_from and not comm.from_root(
            lambda: files.output and os.path.exists(files.output / CHECKPOINTS[0])
        ):
            find_start(self._system, files.start_from)

    def _warn(self, texts: list[str]) -> None:
        with self._comm.agree():  # The user may have made warnings errors.
            for text in texts if self._comm.is_root else ():
                if text not in self._warned:
                    self._warned.add(text)
                    warnings.warn(text, ProblemWarning, stacklevel=callers_level())

    def execute(self, wants_stopped_fields: bool) -> Result:
        with contextlib.ExitStack() as stack:
            helping = stack.enter_context(contextlib.ExitStack())
            helping.enter_context(announced(self._problem, self._comm, self._supervisor.say_compiling))
            if self._limits.may_exit and self._limits.wall_time is not None:
                stop = partial(self._stop_while_compiling, helping)
                stack.enter_context(watchdog(self._limits.deadline, self._comm.is_root, self._unsaved, stop))
            self._prepare()
            return self._run(wants_stopped_fields)

    def _unsaved(self) -> float:
        return self._clock.total - self._saved_seconds

    def _stop_while_compiling(self, helping: contextlib.ExitStack) -> None:
        """From another thread. Nothing more is written, so any checkpoint stands."""
        helping.close()
        text = f"Stopped, as {OUT_OF_TIME}.{spent_compiling(compiling().seconds)} Run the same command again to go on."
        LOGGER.info("%s", text)
        self._supervisor.log_to_file(text)
        self._supervisor.set_status(state="stopped", outcome=Outcome.STOPPED, message=f"{OUT_OF_TIME}, while compiling")
        if self._directory:
            self._directory.close()

    def _run(self, wants_stopped_fields: bool) -> Result:
        files, supervisor = self._files, self._supervisor
        if files.output is not None:
            self._directory = Directory(self._comm, files.output, self._problem, files.overwrite, files.write_in_turn)
        try:
            self._method = self._begin()
            self._start_up = time.monotonic() - self._limits.started - self._compiling() - self._clock.total
            return self._solve_and_save(wants_stopped_fields) if self._method else Result(Outcome.CONVERGED)
        except Exception as error:
            message = str(error) if isinstance(error, PmfgError) else repr(error)
            supervisor.log_to_file(f"Failed: {message}")
            supervisor.set_status(state="failed", message=message)
            raise
        finally:
            self._method = None
            supervisor.end()
            if self._directory:
                self._directory.close()

    def _begin(self) -> Method | None:
        """The method, ready to step; or None if the directory holds the solution already."""
        directory, files, supervisor = self._directory, self._files, self._supervisor
        if directory and (resumed := resume(self._system, directory, self._new_method)):
            (path, header), method = resumed
            self._go_on_from(resumed.saved)
            if method:
                self._introduce(f"Resuming at iteration {self._record.iterations} from {path}")
            else:
                supervisor.log(f"{path} already holds this problem's solution. Add --overwrite to solve it again.")
                if not conventions_of(header).averages_source and any(each.source for each in self._system.members):
                    supervisor.log("An earlier release wrote it, which took the source at the nodes, not its averages.")
                self._close_status(header)
            return method
        if directory and directory.damaged and not files.overwrite:
            fix = "Restore it, or add --overwrite to start afresh."
            raise InputError(f"{directory.damaged[0]} Nothing else there can be resumed. {fix}")
        guess = read_guess(self._system, find_start(self._system, files.start_from)) if files.start_from else None
        supervisor.directory = directory
        self._introduce(f"Starting from {files.start_from}" if guess else None)
        return self._start(guess)

    def _go_on_from(self, saved: Saved) -> None:
        _, history, attributes, *_ = saved.header
        self._record = Record(history.tolist(), attributes["solve_seconds"], len(history), saved.header.grids)
        self._supervisor.directory = self._directory

    def _start(self, guess: Unknowns | None) -> Method:
        with self._clock("other solver work"):
            method = self._new_method()
            method.start(guess)
        return method

    def _solve_and_save(self, wants_stopped_fields: bool) -> Result:
        outcome = self._solve()
        if outcome == Outcome.STOPPED:
            return self._stopped(wants_stopped_fields)
        answer = self._take_answer()
        header, outputs, doubts = self._describe(outcome, answer)
        self._save(header, outputs)
        return self._conclude(header, outputs, answer.residuals, doubts)

    def _stopped(self, wants_fields: bool) -> Result:
        if self._directory and not wants_fields:
            return Result(Outcome.STOPPED)
        header, outputs, _ = self._describe(Outcome.STOPPED, self._take_answer())
        return Result(Outcome.STOPPED, (header, outputs))

    def _take_answer(self) -> Answer:
        """It drops the method, whose memory the outputs can then use."""
        assert self._method is not None
        with self._clock("other solver work"):
            answer = self._method.answer()
        self._method = None
        self._supervisor.end()
        return answer

    def _solve(self) -> Outcome:
        supervisor, method, grid = self._supervisor, self._method, self._problem.grid
        assert method is not None
        fields = sum(5 + (1 + grid.order + 6 * each.law.remembers) * grid.dimension for each in self._system.members)
        supervisor.begin(partial(self._checkpoint, method), 8.0 * grid.size * fields + map_bytes(self._problem))
        outcome = drive(method, self._problem, self._record, supervisor, self._clock)

        if outcome in (Outcome.STOPPED, Outcome.ITERATION_LIMIT):
            supervisor.checkpoint()
        if outcome == Outcome.STOPPED:
            self._say_stopped()
        return outcome

    def _say_stopped(self) -> None:
        supervisor, directory = self._supervisor, self._directory
        if directory:
            message = f"Stopped at iteration {self._record.iterations}, as {supervisor.reason}."
            is_compiled = compiling().finished and 2 * self._compiling() > time.monotonic() - self._limits.started
            message += spent_compiling(self._compiling()) if is_compiled else ""
            message += divergence(self._record)
            supervisor.log(f"{message} Run the same command again to continue from the checkpoint in {directory.path}.")
            supervisor.set_status(state="stopped", outcome=Outcome.STOPPED, message=supervisor.reason)

    def _describe(self, outcome: Outcome, answer: Answer) -> tuple[Header, Outputs, list[str]]:
        """With the warnings that it gives rise to."""
        directory, grid = self._directory, self._problem.grid
        if outcome != Outcome.STOPPED and answer.is_converged:
            if answer.order == grid.order:
                outcome = Outcome.CONVERGED
            elif outcome != Outcome.ITERATION_LIMIT:
                outcome = Outcome.FIRST_ORDER
        with self._writing("output"):
            outputs = answer.unknowns.outputs(to_be_written=bool(directory) and outcome != Outcome.STOPPED)
            doubts = outputs.doubts() if grid.is_stationary and outcome == Outcome.CONVERGED else []
            remarks = remarks_on(outputs.parts) if outcome in _SOLVED else []
            header = self._header(
                outcome=str(outcome),
                converged=outcome == Outcome.CONVERGED,
                residual=answer.residuals.worst,
                order=answer.order,
                mass_error=outputs.mass_error,
                kinetic_cost=outputs.kinetic_cost,
                costs=json.dumps(outputs.costs),
                remarks=json.dumps([each._asdict() for each in remarks]),
            )._replace(tallies=outputs.tallies, results=outputs.results)
            if outcome in (Outcome.ROUND_OFF, Outcome.STALLED):
                huge = (cost.key for member in self._system.members for cost in member.costs if cost.is_huge_in_places)
                header.attributes["barrier"] = next(huge, "")
            if grid.is_stationary:
                header.attributes["time_unit"] = answer.unknowns.system.grid.horizon
                header.attributes.update({"unique": not doubts} if outcome == Outcome.CONVERGED else {})
        return header, outputs, doubts + [each.warning for each in remarks if each.warning]

    def _save(self, header: Header, outputs: Outputs) -> None:
        if self._directory:
            with self._writing("output"):
                solid = self._system.floor.plan.solid_cells() if self._system.floor else None
                goes_on = header.attributes["outcome"] == Outcome.ITERATION_LIMIT
                self._directory.write_solution(header, outputs.series(), goes_on, solid)

    def _conclude(self, header: Header, outputs: Outputs, residuals: Residuals, doubts: list[str]) -> Result:
        supervisor, directory = self._supervisor, self._directory
        seconds = {"start-up": self._start_up, "compiling": self._compiling()}
        supervisor.log(summary(header, residuals, self._comm.collect(memory.peak()), directory))
        supervisor.log(timings(seconds | self._clock.seconds | self._writing.seconds), logging.DEBUG)
        self._close_status(header)
        for text in doubts:
            supervisor.log_to_file(f"Warning: {text}")
        self._warn(doubts)
        return Result(Outcome(header.attributes["outcome"]), None if directory else (header, outputs))

    def _compiling(self) -> float:
        return compile_seconds() - self._compiled_before

    def _close_status(self, header: Header) -> None:
        self._supervisor.set_status(
            state="converged" if header.attributes["converged"] else "failed",
            outcome=header.attributes["outcome"],
            message=verdict(header),
            iteration=len(header.history),
            residual=header.attributes["residual"],
            seconds=header.attributes["solve_seconds"],
        )

    def _introduce(self, origin: str | None) -> None:
        comm, supervisor, directory, layout = self._comm, self._supervisor, self._directory, self._system.slab.layout
        log, solver = supervisor.log, self._problem.solver
        supervisor.set_status(iteration=self._record.iterations)
        grid = self._problem.grid
        method = f"method {solver.method}, tolerance {solver.tolerance:g}"
        log(f"pmfg {__version__}: {grid}, order {grid.order}; {method}")
        log(f"{comm.size} rank(s), laid out as {describe_layouts(self._problem, comm.size)}")
        if layout.ranks < comm.size:
            log(f"Note: {comm.size - layout.ranks} of the {comm.size} ranks stay idle in this layout")
        if comm.size > 1 and not fft.has_extra():
            log("Note: the transforms are SciPy's. The extra pmfg[mpi] would add mpi4py-fft's faster ones")
        if directory and comm.size > 1 and not directory.writer.is_collective:
            log(f"Note: the ranks write in turn, as {'requested' if has_parallel_hdf5() else 'h5py is a serial build'}")
        if solver.method == "auto" and not self._room.newton:
            log("Note: Newton's method would not fit in memory, so only splitting is used, which may stall")
        for text in describe_maps(self._problem) + self._widths if comm.is_root else ():
            log(text)
        for text in self._warnings:
            supervisor.log_to_file(f"Warning: {text}")
        for fault in directory.damaged if directory else ():
            log(f"Warning: {fault} It is passed over.", logging.WARNING)
        if origin:
            log(origin)

    def _header(self, **attributes: Any) -> Header:
        record = self._record
        attributes |= {
            "format_version": FORMAT_VERSION,
            "closing_step": CLOSING_STEPS[self._system.closes_by_mean],
            "solve_seconds": record.earlier_seconds + self._clock.total,
            "resumed_at": record.resumed_at,
            "ranks": self._comm.size,
            "grids": json.dumps(record.grids),
        }
        return Header(self._problem, np.array(record.history, dtype=float).reshape(-1, 4), attributes)

    def _checkpoint(self, method: Method) -> None:
        assert self._directory is not None
        with self._writing("checkpoints"):
            self._directory.write_checkpoint(self._header(), *method.state())
        self._saved_seconds = self._clock.total
