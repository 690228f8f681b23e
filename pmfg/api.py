"""Solving from Python."""

import math
import numbers
import os
import time
from collections.abc import Callable
from pathlib import Path

from pmfg.errors import InputError
from pmfg.outcome import Progress
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.team import Communicator, Team
from pmfg.problem.file import read_problem, to_toml
from pmfg.problem.model import Problem
from pmfg.run import Files, Run
from pmfg.solution import Solution, load
from pmfg.supervisor import Limits


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    comm: Communicator | None = None,
    progress: Callable[[Progress], object] | None = None,
    stop: Callable[[], bool] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float = 600.0,
    wall_time: float | None = None,
    start_from: str | os.PathLike[str] | None = None,
    write_in_turn: bool = False,
) -> Solution:
    """Solve a game. Every rank of `comm` (by default, all of them) must call this with the same problem.

    Args:
        problem: a Problem, a problem file, or the name of a built-in example.
        progress: called after each iteration, on the ranks that pass it.
        stop: asked often; if it returns true on any rank, the solve ends with the outcome STOPPED.
        output: a directory for the solution and checkpoints, from which the same call resumes.
            Without it nothing is written.
        overwrite: replace a finished solution, or another problem's results, in `output`.
        checkpoint_every: seconds between checkpoints.
        wall_time: seconds within which to return, stopping early if need be.
        start_from: a solution file of a similar problem, on any grid, to begin from.
        write_in_turn: let ranks write one after another, for file systems on which MPI-IO is unsafe.

    Raises:
        InputError, RunError: on every rank. A solve that does not converge raises nothing: see its `outcome`.
    """
    limits = Limits(checkpoint_every, wall_time, time.monotonic(), stop, progress)
    with Team(comm) as team:
        with team.agree():
            for name, seconds in (("checkpoint_every", checkpoint_every), ("wall_time", wall_time or 0.0)):
                if not isinstance(seconds, numbers.Real) or not 0 <= seconds <= math.inf:
                    raise InputError(f"{name}: it is {seconds!r}. Give a number of seconds, 0 or more.")
            if not isinstance(problem, Problem | str | os.PathLike):
                raise InputError(f"problem: it is a {type(problem).__name__}. Give a pmfg.Problem, or a file's path.")
            posed = problem if isinstance(problem, Problem) else read_problem(problem)
            paths = [None if path is None else Path(path) for path in (output, start_from)]
        call = (to_toml(posed), paths, overwrite, write_in_turn)
        if team.max(team.from_root(lambda: call) != call)[0]:
            raise InputError("problem: the ranks were given different ones. For a sweep, give each its own comm.")
        result = Run(team, posed, Files(paths[0], overwrite, paths[1], write_in_turn), limits).execute(True)
        with team.agree():
            if result.unwritten is None:
                solution = load(paths[0] or "")
            else:
                header, outputs = result.unwritten
                arrays = {name: DistributedArray(series) for name, series in outputs.series().items()}
                solution = Solution(header, {name: a.local if team.size == 1 else a for name, a in arrays.items()})
    return solution
