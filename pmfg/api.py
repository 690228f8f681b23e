"""Solving, sweeping and estimating accuracy, from Python."""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmfg.analysis.accuracy import Accuracy
from pmfg.errors import InputError, suggest
from pmfg.outcome import Progress
from pmfg.parallel.communicator import Communicator, Intracomm
from pmfg.problem.file import read_problem
from pmfg.problem.model import Problem
from pmfg.runtime.coarser_solves import estimate
from pmfg.runtime.on_ranks import solve_on_ranks, sweep_on_ranks
from pmfg.runtime.rank import start_ranks
from pmfg.runtime.run import Files
from pmfg.runtime.solving import Trial, solve_on, sweep_on, with_bar, written
from pmfg.runtime.supervisor import LOGGER, Limits
from pmfg.solution import Solution
from pmfg.values import as_count, as_flag, as_seconds, as_share, expect, plain

if TYPE_CHECKING:
    import xarray

_CHECKPOINT_EVERY = 600.0  # seconds


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    ranks: int | None = None,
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
        ranks: start so many on this machine, from a process that is no rank itself.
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
            count = _count(ranks, comm)
            interval = as_seconds("checkpoint_every", checkpoint_every)
            budget = None if wall_time is None else as_seconds("wall_time", wall_time)
        limits = Limits(interval, budget, started, stop, progress if callable(progress) else None)
        if count == 1:
            return solve_on(own, problem, files, limits, bool(progress), set())
        with start_ranks("ranks", count) as others:
            posed = read_problem(problem)
            with with_bar(limits, posed.solver.tolerance, bool(progress)) as limits:
                outcome, solution = solve_on_ranks(others, posed, files, limits)
        return solution or written(own, posed, files.output, outcome)


def _count(ranks: int | None, comm: Intracomm | None) -> int:
    count = 1 if ranks is None else as_count("ranks", ranks, 1)
    if count > 1 and comm is not None:
        raise InputError("ranks: it starts new ranks, and comm names those that are running. Give only one of them.")
    return count


def sweep(
    problem: Problem | str | os.PathLike[str],
    key: str,
    values: Iterable[Any],
    *,
    comm: Intracomm | None = None,
    ranks: int | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
    output: str | os.PathLike[str] | None = None,
    fields: bool = True,
) -> "xarray.Dataset":
    """Solve a game for each value of one key, each time from the last solution that converged.

    A value whose solve is refused or fails is marked in `converged`, `outcome` and `reason`, and the sweep goes on.

    Args:
        key: a dotted key, or a parameter's name. Its last word names the new dimension of the result.
        ranks: start so many on this machine. They solve runs of neighbouring values side by side.
        output: a directory, with one inside it for each value, from which the same call resumes.
        fields: False leaves out all that varies in space. Otherwise every rank gets the fields whole.
    """
    from pmfg.analysis.labelled import stacked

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
    trials = [
        Trial(value, _with_value(base, key, value), None if output is None else Path(output, str(index)))
        for index, value in enumerate(given)
    ]
    limits = Limits(_CHECKPOINT_EVERY, None, time.monotonic(), None, progress if callable(progress) else None)
    if (count := _count(ranks, comm)) == 1:
        return stacked(sweep_on(comm, trials, limits, bool(progress), has_fields), key)
    with start_ranks("ranks", count) as started, with_bar(limits, base.solver.tolerance, bool(progress)) as limits:
        return stacked(sweep_on_ranks(started, trials, limits, has_fields), key)


def _with_value(problem: Problem, key: str, value: Any) -> Problem:
    try:
        return read_problem(problem, {key: value})
    except InputError as error:
        raise InputError(f"values: with {key} = {repr(value)[:80]}, {error}") from None


def accuracy(
    solution: Solution | str | os.PathLike[str], *, error: float | None = None, comm: Intracomm | None = None
) -> Accuracy:
    """Estimate a solution's discretisation error from solves on other grids. Every rank of `comm` must call this.

    Args:
        solution: a Solution, or the path of one. It is not changed.
        error: the error in rho to name a grid for; by default 0.01, or the power of ten below the present error.
    """
    with Communicator(comm) as own:
        with own.agree():
            expect("solution", solution, Solution | str | os.PathLike, "a pmfg.Solution, or its path")
            wanted = None if error is None else as_share("error", error)
        return estimate(own, solution if isinstance(solution, Solution) else Path(solution), wanted, LOGGER.info)
