"""A solve or a sweep on a communicator, with its result as Python callers get it."""

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pmfg.errors import InputError, PmfgError
from pmfg.outcome import Outcome
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.communicator import Communicator, Intracomm
from pmfg.parallel.maps import share_problem
from pmfg.problem.file import read_problem, to_toml
from pmfg.problem.model import Problem, on_grid
from pmfg.readers.hdf5 import open_hdf5
from pmfg.runtime.progress_bar import ProgressBar
from pmfg.runtime.refinement import new_run
from pmfg.runtime.run import Files
from pmfg.runtime.summary import verdict
from pmfg.runtime.supervisor import Limits
from pmfg.solution import Solution
from pmfg.storage.header import Header
from pmfg.storage.solution_file import find_solution

if TYPE_CHECKING:
    from pmfg.analysis.labelled import Swept


@contextlib.contextmanager
def with_bar(limits: Limits, tolerance: float, shows: bool) -> Iterator[Limits]:
    """Unless they have a function for the progress already."""
    if not shows or limits.progress:
        yield limits
        return
    with ProgressBar(tolerance, sys.stderr, lasting=True) as bar:
        yield dataclasses.replace(limits, progress=bar.update, waiting=bar.wait)


def as_ended(header: Header, outcome: Outcome) -> Header:
    """A run that is stopped while it refines gives its best solution, with the run's own outcome."""
    return header._replace(attributes=header.attributes | {"outcome": str(outcome)})


def written(own: Communicator, posed: Problem, output: Path | None, outcome: Outcome) -> Solution:
    path, header = own.from_root(lambda: find_solution(output or ""))
    posed = on_grid(posed, header.problem.grid, header.problem.grid.order)
    header = as_ended(header, outcome)._replace(problem=posed.model_copy(update={"solver": header.problem.solver}))
    with own.agree():
        solution = Solution(header, open_hdf5(path))
    return solution


def solve_on(
    own: Communicator,
    problem: Problem | str | os.PathLike[str],
    files: Files,
    limits: Limits,
    shows: bool,
    warned: set[str],
) -> Solution:
    posed = _agree_on(own, problem, files)
    with with_bar(limits, posed.solver.tolerance, shows and own.is_root) as limits:
        result = new_run(own, posed, files, limits, warned).execute(True)
    if result.unwritten is None:
        return written(own, posed, files.output, result.outcome)
    with own.agree():
        header, outputs = result.unwritten
        arrays = {name: DistributedArray(series) for name, series in outputs.series().items()}
        solution = Solution(
            as_ended(header, result.outcome), {name: a.local if own.size == 1 else a for name, a in arrays.items()}
        )
    return solution


class Trial(NamedTuple):
    """One value of a sweep, before it is solved."""

    value: Any
    problem: Problem
    output: Path | None


def sweep_on(comm: Intracomm | None, trials: list[Trial], limits: Limits, shows: bool, fields: bool) -> list["Swept"]:
    """Each from the last solution that converged."""
    from pmfg.analysis.labelled import Swept

    results, start, warned = [], None, set[str]()
    for value, problem, output in trials:
        limits = dataclasses.replace(limits, started=time.monotonic())
        with Communicator(comm) as own:
            try:
                solution = solve_on(own, problem, Files(output, False, start, False), limits, shows, warned)
            except PmfgError as error:
                outcome = "refused" if isinstance(error, InputError) else "failed"
                ending = {"converged": False, "outcome": outcome, "iterations": 0, "reason": str(error)}
                results.append(Swept(value, None, ending))
                continue
        dataset = solution._labelled(fields).drop_dims(["iteration", "equation"]).load()
        ending = {"converged": solution.converged, "iterations": solution.iterations}
        ending["reason"] = "" if solution.converged else verdict(solution._header)
        results.append(Swept(value, dataset, dataset.attrs | ending))
        start = solution if solution.converged else start
    return results


def _agree_on(own: Communicator, problem: Problem | str | os.PathLike[str], files: Files) -> Problem:
    """The problem, once it is known that every rank made the same call."""

    def differs(value: object) -> bool:
        return bool(own.max(own.from_root(lambda: value) != value)[0])

    if own.size == 1:
        return read_problem(problem)
    start = files.start_from
    start_name = (start.problem.grid, start._path) if isinstance(start, Solution) else start
    if differs((files.output, files.overwrite, start_name, files.write_in_turn)):
        raise InputError(
            "output: the ranks were given different files or options. For a sweep, give each its own comm."
        )
    if not differs(None if isinstance(problem, Problem) else Path(problem)) and not isinstance(problem, Problem):
        return share_problem(own, lambda: read_problem(problem))
    with own.agree():
        posed = read_problem(problem)
    if differs(to_toml(posed)):
        raise InputError("problem: the ranks were given different ones. For a sweep, give each its own comm.")
    return posed
