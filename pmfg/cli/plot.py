"""Draw a solution: snapshots, the convergence history, an animation and, if asked, agents' paths."""

import argparse
from pathlib import Path

from pmfg.cli.arguments import add_directory, count
from pmfg.errors import InputError
from pmfg.parallel.launcher import launched_as

_EMPTY = 0.05  # of the greatest mass


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="where the figures go (default: beside the solution)")
    add("--times", type=float, nargs="+", metavar="T", help="the times of the snapshots (default: five)")
    add("--agents", type=count, metavar="N", help="draw this many agents' paths, which reads every time step")
    add("--seed", type=int, default=0, help="for the agents (default: %(default)s)")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="default: %(default)s")
    add("--no-animation", action="store_true", help="leave out animation.gif")


def execute(options: argparse.Namespace) -> int:
    import numpy as np

    from pmfg.plotting import controls, figures, rooms
    from pmfg.solution import load

    if launched_as()[0]:
        return 0
    solution = load(options.directory)
    grid = solution.problem.grid
    # A room that empties early would leave most of the snapshots dark.
    times = options.times or np.linspace(
        0, solution.t[solution.mass > _EMPTY * solution.mass.max()][-1] if solution.outflow else grid.horizon, 5
    )
    if not all(0 <= time <= grid.horizon for time in times):
        raise InputError(f"--times: the game runs from 0 to {grid.horizon:g}. Give times in that span.")
    if not solution.converged:
        print(f"Warning: this solution is not converged; its residual is {solution.residual:.2e}.")
    indices = sorted({round(time / grid.dt) for time in times})
    drawn = {"snapshots": figures.snapshots(solution, indices), "history": figures.history(solution)}
    if solution.controls:
        drawn["controls"] = controls.controls(solution, indices)
    if grid.dimension == 1:
        drawn["space-time"] = figures.space_time(solution)
    if solution.problem.exits or solution.problem.game.source is not None:
        drawn["remaining"] = rooms.remaining(solution)
    if options.agents:
        drawn["agents"] = figures.agents(solution, solution.sample_agents(options.agents, options.seed))
    folder = options.output or (options.directory if options.directory.is_dir() else options.directory.parent)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in drawn.items():
            figure.savefig(path := folder / f"{name}.{options.format}", dpi=200, bbox_inches="tight")
            print(path)
        if not options.no_animation:
            figures.save_animation(solution, path := folder / "animation.gif")
            print(path)
    except OSError as error:
        raise InputError(
            f"{folder}: the figures cannot be written there ({error.strerror}). Choose a place with -o."
        ) from None
    return 0
