"""Solve a problem, or resume it."""

import argparse
import contextlib
import signal
from collections.abc import Callable
from pathlib import Path

from pmfg.cli.arguments import add_problem, count, duration, fraction, problem_from
from pmfg.outcome import STOPPED_CODE, UNSOLVED_CODE, Outcome
from pmfg.parallel.spawn import Ranks
from pmfg.runtime.rank import start_ranks
from pmfg.start_up import importing


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="where the results go (default: results/NAME)")
    add("-n", "--ranks", type=count, default=1, metavar="N", help="start so many ranks on this machine")
    add("--error", type=fraction, help="refine the grid until the estimated error is below this, such as 0.01 or 1%%")
    add("--overwrite", action="store_true", help="replace a finished solution, or another problem's results")
    add("--checkpoint-every", type=duration, default="10m", metavar="TIME", help="default: %(default)s")
    add("--wall-time", type=duration, metavar="TIME", help="stop with a checkpoint, and exit 3, within this time")
    add("--start-from", type=Path, metavar="SOLUTION", help="begin from a similar problem's solution, on any grid")
    add("--timings", action="store_true", help="close with the time by phase, which the log always has")
    add("--write-in-turn", action="store_true", help="let ranks write one after another, as NFS needs")


def execute(options: argparse.Namespace) -> int:
    signals: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in signals:
            raise KeyboardInterrupt
        signals.append(number)

    # First of all, so that a signal during start-up is a request too.
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, note)

    # The ranks start first, so that they load pmfg while this process does.
    with start_ranks("-n", options.ranks) if options.ranks > 1 else contextlib.nullcontext() as ranks:
        outcome = _run(options, ranks, lambda: bool(signals))
    return {Outcome.CONVERGED: 0, Outcome.STOPPED: STOPPED_CODE}.get(outcome, UNSOLVED_CODE)


def _run(options: argparse.Namespace, ranks: Ranks | None, wants_stop: Callable[[], bool]) -> Outcome:
    with importing():
        from pmfg.cli.display import Display
        from pmfg.parallel.communicator import Communicator
        from pmfg.runtime.refinement import new_run
        from pmfg.runtime.run import Files
        from pmfg.runtime.supervisor import Limits

    comm = Communicator()
    problem = problem_from(options, comm, {"solver.error": options.error} if options.error else {})
    output = options.output or Path("results", Path(options.problem).stem)
    files = Files(output, options.overwrite, options.start_from, options.write_in_turn)
    with Display(problem.solver.tolerance, comm.is_root, options.timings) as display:
        times = options.checkpoint_every, options.wall_time, options.started
        limits = Limits(*times, wants_stop, display.update, display.wait, may_exit=True)
        if not ranks:
            return new_run(comm, problem, files, limits).execute(wants_stopped_fields=False).outcome
        from pmfg.runtime.on_ranks import solve_on_ranks

        return solve_on_ranks(ranks, problem, files, limits, wants_stopped_fields=False)[0]
