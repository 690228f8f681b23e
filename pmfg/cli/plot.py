"""Draw a solution: snapshots, the convergence history, an animation and, if asked, agents' paths."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmfg.cli.arguments import add_directory, count
from pmfg.errors import InputError
from pmfg.parallel.launcher import launched_as

if TYPE_CHECKING:
    from pmfg.solution import Solution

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


def _indices(solution: "Solution", times: list[float] | None) -> list[int]:
    """Of the snapshots."""
    grid = solution.problem.grid
    if grid.is_stationary:
        if times:
            raise InputError("--times: a stationary game has none. Leave the option out.")
        return [0]
    # A room that empties early would leave most of the snapshots dark.
    last = solution.t[solution.mass > _EMPTY * solution.mass.max()][-1] if solution.outflow else grid.horizon
    times = times or [last * (quarter / 4) for quarter in range(5)]
    if not all(0 <= time <= grid.horizon for time in times):
        raise InputError(f"--times: the game runs from 0 to {grid.horizon:g}. Give times in that span.")
    return sorted({round(time / grid.dt) for time in times})


def _draw(solution: "Solution", options: argparse.Namespace) -> dict[str, Any]:
    """The figures by name. Those of one population have its name after theirs."""
    from pmfg.plotting import controls, figures, rooms, society
    from pmfg.problem.populations import members

    grid, indices = solution.problem.grid, _indices(solution, options.times)
    drawn = {"snapshots": society.populations(solution, indices)} if solution.populations else {}
    for name in solution.populations or [""]:
        one = solution._alone(name)
        own = {"snapshots": figures.snapshots(one, indices)}
        own |= {"controls": controls.controls(one, indices)} if one.controls else {}
        own |= {"space-time": figures.space_time(one)} if grid.dimension == 1 and not grid.is_stationary else {}
        if options.agents:
            own["agents"] = figures.agents(one, solution.sample_agents(options.agents, options.seed, name or None))
        for kind, figure in own.items():
            drawn[f"{kind}-{name}" if name else kind] = figure
            if name:
                figure.suptitle(name)
    drawn["history"] = figures.history(solution)
    if grid.is_stationary:
        drawn["snapshots"].suptitle(society.steady_numbers(solution), fontsize=10, wrap=True)
    elif solution.aggregates or solution.populations:
        drawn["aggregates"] = society.series(solution)
    if solution._header.tallies and (solution.outflow or any(each.game.source for each in members(solution.problem))):
        drawn["remaining"] = rooms.remaining(solution)
    return drawn


def execute(options: argparse.Namespace) -> int:
    from pmfg.plotting.figures import save_animation
    from pmfg.solution import load

    if launched_as()[0]:
        return 0
    solution = load(options.directory)
    drawn = _draw(solution, options)
    if not solution.converged:
        print(f"Warning: this solution is not converged; its residual is {solution.residual:.2e}.")
    folder = options.output or (options.directory if options.directory.is_dir() else options.directory.parent)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in drawn.items():
            figure.savefig(path := folder / f"{name}.{options.format}", dpi=200, bbox_inches="tight")
            print(path)
        for name in () if options.no_animation or solution.t is None else solution.populations or [""]:
            save_animation(solution._alone(name), path := folder / f"animation{name and '-'}{name}.gif")
            print(path)
    except OSError as error:
        raise InputError(
            f"{folder}: the figures cannot be written there ({error.strerror}). Choose a place with -o."
        ) from None
    return 0
