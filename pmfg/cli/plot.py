"""Draw a solution: snapshots, series, the convergence history and an animation; or just the fields that you name."""

import argparse
import math
from pathlib import Path

from pmfg.cli.arguments import add_directory, count
from pmfg.errors import InputError
from pmfg.parallel.launcher import launch

_MOST_PIXELS = 2**14  # along a side


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="where the figures go (default: beside the solution)")
    add(
        "--field",
        nargs="+",
        metavar="NAME",
        help="rho, phi, pressure, marginals, mass, history, a control, an aggregate or a price",
    )
    add(
        "--times",
        type=float,
        nargs="+",
        metavar="T",
        help="the times of the snapshots (default: five, or three beyond 2D)",
    )
    add("--population", metavar="NAME", help="draw this one alone")
    add("--plane", metavar="AXES", help="the view of a game with three or four axes, such as xz, or x,u")
    add("--size", type=float, nargs=2, metavar=("WIDTH", "HEIGHT"), help="of each figure, in inches")
    add("--colours", "--colors", "--cmap", metavar="MAP", help="one of Matplotlib's colour maps")
    add("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the colours or the curves; it needs --field")
    add("--agents", type=count, metavar="N", help="draw this many agents' paths, which reads every time step")
    add("--seed", type=int, default=0, help="for the agents (default: %(default)s)")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="default: %(default)s")
    add("--dpi", type=count, default=200, help="default: %(default)s")
    add("--no-animation", action="store_true", help="leave out animation.gif")


def _check(options: argparse.Namespace) -> None:
    if not all(0 < inches * options.dpi <= _MOST_PIXELS for inches in options.size or [12]):
        raise InputError(f"--size: with --dpi, each side must have between 1 and {_MOST_PIXELS} pixels. Change them.")
    if options.range and not (options.field and -math.inf < options.range[0] < options.range[1] < math.inf):
        raise InputError("--range: give a number and a greater one, and name their field with --field.")


def execute(options: argparse.Namespace) -> int:
    from matplotlib.figure import Figure

    from pmfg.plotting.album import album, figure_of
    from pmfg.plotting.plot import animate
    from pmfg.solution import load

    if launch().rank:
        return 0
    _check(options)
    solution, agents = load(options.directory), {"agents": options.agents or 0, "seed": options.seed}
    looks = {"population": options.population, "plane": options.plane, "figsize": options.size, "cmap": options.colours}
    chosen = looks | {"times": options.times} | dict(zip(("vmin", "vmax"), options.range or (), strict=False))
    if options.field:
        drawn = {name: figure_of(solution, name, **chosen | agents) for name in options.field}
    else:
        drawn = dict(album(solution, agents, chosen))
    if not solution.converged:
        print(f"Warning: this solution is not converged; its residual is {solution.residual:.2e}.")
    folder = options.output or (options.directory if options.directory.is_dir() else options.directory.parent)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in drawn.items():
            path = folder / f"{name}.{options.format}"
            figure.savefig(path, dpi=options.dpi, bbox_inches=None if options.size else "tight")
            print(path)
        if not (options.no_animation or options.field or solution.t is None):
            animate(solution, "rho", new_figure=Figure, **looks).save(
                path := folder / "animation.gif", "pillow", dpi=90
            )
            print(path)
    except OSError as error:
        fault = f"the figures cannot be written there ({error.strerror})"
        raise InputError(f"{folder}: {fault}. Choose a place with -o.") from None
    return 0
