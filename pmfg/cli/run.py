"""Solve a problem, or resume it."""

import argparse
import signal
from pathlib import Path

from pmfg.cli.arguments import add_problem, duration, problem_from
from pmfg.outcome import STOPPED_CODE, UNSOLVED_CODE, Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="where the results go (default: results/NAME)")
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

    from pmfg.cli.display import Display
    from pmfg.parallel.communicator import Communicator
    from pmfg.runtime.run import Files, Run
    from pmfg.runtime.supervisor import Limits

    comm = Communicator()
    problem = problem_from(options, comm)
    output = options.output or Path("results", Path(options.problem).stem)
    files = Files(output, options.overwrite, options.start_from, options.write_in_turn)
    with Display(problem.solver.tolerance, comm.is_root, options.timings) as display:
        times = options.checkpoint_every, options.wall_time, options.started
        limits = Limits(*times, lambda: bool(signals), display.update, display.wait, may_exit=True)
        outcome = Run(comm, problem, files, limits).execute(wants_stopped_fields=False).outcome
    return {Outcome.CONVERGED: 0, Outcome.STOPPED: STOPPED_CODE}.get(outcome, UNSOLVED_CODE)
