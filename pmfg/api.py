"""Solving, sweeping and estimating accuracy, from Python."""

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmfg.analysis.accuracy import Accuracy
from pmfg.errors import InputError, PmfgError, suggest
from pmfg.outcome import Progress
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.communicator import Communicator, Intracomm
from pmfg.parallel.maps import share_problem
from pmfg.problem.file import read_problem, to_toml
from pmfg.problem.model import Problem
from pmfg.readers.hdf5 import open_hdf5
from pmfg.runtime.coarser_solves import estimate
from pmfg.runtime.progress_bar import ProgressBar
from pmfg.runtime.run import Files, Run
from pmfg.runtime.summary import verdict
from pmfg.runtime.supervisor import LOGGER, Limits
from pmfg.solution import Solution
from pmfg.storage.solution_file import find_solution
from pmfg.values import as_flag, as_seconds, as_share, expect, plain

if TYPE_CHECKING:
    import xarray

_CHECKPOINT_EVERY = 600.0  # seconds


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
    stop: Callable[[], bool] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float = _CHECKPOINT_EVERY,
    wall_time: float | None = None,
    start_from: Solution | str | os.PathLike[str] | None = None,
    write_in_turn: bool = False,
) -> Solution:
    """Solve a game. Every rank of `comm` (by default, all of them) must call this with the same problem.

    Args:
        problem: a Problem, a problem file, or the name of a built-in example.
        progress: called after each iteration, on the ranks that pass it; or True for a bar.
        stop: asked often; if it returns true on any rank, the solve ends with the outcome STOPPED.
        output: a directory for the solution and checkpoints, from which the same call resumes.
            Without it nothing is written.
        overwrite: replace a finished solution, or another problem's results, in `output`.
        checkpoint_every: seconds between checkpoints.
        wall_time: seconds within which to return, stopping early if need be.
        start_from: a similar problem's Solution or its file, on any grid, to begin from.
        write_in_turn: let ranks write one after another, for file systems on which MPI-IO is unsafe.

    Raises:
        InputError, RunError: on every rank. A solve that does not converge raises nothing: see its `outcome`.
    """
    started = time.monotonic()
    with Communicator(comm) as own:
        with own.agree():
            expect("problem", problem, Problem | str | os.PathLike, "a pmfg.Problem, or a file's path")
            expect("progress", plain(progress), Callable | bool | None, "a function of one argument, or True for a bar")
            expect("stop", stop, Callable | None, "a function of no arguments")
            expect("output", output, str | os.PathLike | None, "a directory's path")
            expect("start_from", start_from, Solution | str | os.PathLike | None, "a pmfg.Solution, or its path")
            files = Files(
                None if output is None else Path(output),
                as_flag("overwrite", overwrite),
                start_from if isinstance(start_from, Solution | None) else Path(start_from),
                as_flag("write_in_turn", write_in_turn),
            )
            interval = as_seconds("checkpoint_every", checkpoint_every)
            budget = None if wall_time is None else as_seconds("wall_time", wall_time)
        limits = Limits(interval, budget, started, stop, progress if callable(progress) else None)
        return _solve(own, problem, files, limits, bool(progress), set())


def _solve(
    own: Communicator,
    problem: Problem | str | os.PathLike[str],
    files: Files,
    limits: Limits,
    shows: bool,
    warned: set[str],
) -> Solution:
    posed = _agree_on(own, problem, files)
    with contextlib.ExitStack() as stack:
        if shows and not limits.progress and own.is_root:
            bar = stack.enter_context(ProgressBar(posed.solver.tolerance, sys.stderr, lasting=True))
            limits = dataclasses.replace(limits, progress=bar.update, waiting=bar.wait)
        result = Run(own, posed, files, limits, warned).execute(True)
    if result.unwritten is None:
        path, header = own.from_root(lambda: find_solution(files.output or ""))
        header = header._replace(problem=posed.model_copy(update={"solver": header.problem.solver}))
    with own.agree():
        if result.unwritten is None:
            solution = Solution(header, open_hdf5(path))
        else:
            header, outputs = result.unwritten
            arrays = {name: DistributedArray(series) for name, series in outputs.series().items()}
            solution = Solution(header, {name: a.local if own.size == 1 else a for name, a in arrays.items()})
    return solution


def sweep(
    problem: Problem | str | os.PathLike[str],
    key: str,
    values: Iterable[Any],
    *,
    comm: Intracomm | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
    output: str | os.PathLike[str] | None = None,
    fields: bool = True,
) -> "xarray.Dataset":
    """Solve a game for each value of one key, each time from the last solution that converged.

    A value whose solve is refused or fails is marked in `converged`, `outcome` and `reason`, and the sweep goes on.

    Args:
        key: a dotted key, or a parameter's name. Its last word names the new dimension of the result.
        output: a directory, with one inside it for each value, from which the same call resumes.
        fields: False leaves out all that varies in space. Otherwise every rank gets the fields whole.
    """
    from pmfg.analysis.labelled import Swept, stacked

    expect("key", key, str, 'a dotted key, such as "game.viscosity"')
    expect("values", None if isinstance(values, str) else values, Iterable, "a list, or an array")
    expect("output", output, str | os.PathLike | None, "a directory's path")
    expect("progress", plain(progress), Callable | bool | None, "a function of one argument, or True for a bar")
    base, given, has_fields = read_problem(problem), list(map(plain, values)), as_flag("fields", fields)
    key = f"parameters.{key}" if key in base.parameters else key
    if not given:
        raise InputError("values: there are none. Give at least one.")
    if key.startswith("parameters.") and key.removeprefix("parameters.") not in base.parameters:
        raise InputError(f"key: the problem has no {key}. {suggest(key.removeprefix('parameters.'), base.parameters)}")
    problems, results, start = [_with_value(base, key, value) for value in given], [], None
    warned: set[str] = set()
    for index, (value, each) in enumerate(zip(given, problems, strict=True)):
        files = Files(None if output is None else Path(output, str(index)), False, start, False)
        limits = Limits(_CHECKPOINT_EVERY, None, time.monotonic(), None, progress if callable(progress) else None)
        with Communicator(comm) as own:
            try:
                solution = _solve(own, each, files, limits, bool(progress), warned)
            except PmfgError as error:
                outcome = "refused" if isinstance(error, InputError) else "failed"
                ending = {"converged": False, "outcome": outcome, "iterations": 0, "reason": str(error)}
                results.append(Swept(value, None, ending))
                continue
        dataset = solution._labelled(has_fields).drop_dims(["iteration", "equation"]).load()
        ending = {"converged": solution.converged, "iterations": solution.iterations}
        ending["reason"] = "" if solution.converged else verdict(solution._header)
        results.append(Swept(value, dataset, dataset.attrs | ending))
        start = solution if solution.converged else start
    return stacked(results, key)


def _with_value(problem: Problem, key: str, value: Any) -> Problem:
    try:
        return read_problem(problem, {key: value})
    except InputError as error:
        raise InputError(f"values: with {key} = {repr(value)[:80]}, {error}") from None


def accuracy(
    solution: Solution | str | os.PathLike[str], *, error: float | None = None, comm: Intracomm | None = None
) -> Accuracy:
    """Estimate a solution's discretisation error from solves on coarser grids. Every rank of `comm` must call this.

    Args:
        solution: a Solution, or the path of one. It is not changed.
        error: the error in rho to name a grid for; by default 0.01, or the power of ten below the present error.
    """
    with Communicator(comm) as own:
        with own.agree():
            expect("solution", solution, Solution | str | os.PathLike, "a pmfg.Solution, or its path")
            wanted = None if error is None else as_share("error", error)
        return estimate(own, solution if isinstance(solution, Solution) else Path(solution), wanted, LOGGER.info)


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
