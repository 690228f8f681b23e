"""Drawing a solution. `Solution.plot` and `Solution.animate` explain the arguments."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from matplotlib.collections import QuadMesh
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from pmfg.analysis.solution_data import SolutionData
from pmfg.errors import InputError, suggest
from pmfg.plotting import choices, sheet
from pmfg.plotting.paths import draw_paths, draw_paths_in_time
from pmfg.plotting.style import Style
from pmfg.values import as_count

_FRAMES = 40
_OWN = "times", "population", "plane", "ax", "figsize", *Style._fields[:-1]
_OF_IMAGES = "aspect", "shading"


def pyplot_figure(**options: Any) -> Any:
    """One that a notebook or `plt.show()` displays."""
    from matplotlib import pyplot

    return pyplot.figure(**options)


def _style(
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: Any = None,
    colorbar: bool = True,
    legend: bool = True,
    arrows: bool = True,
    scenery: bool = True,
    **options: Any,
) -> Style:
    for name in options:
        if not any(hasattr(kind, f"set_{name}") for kind in (Line2D, AxesImage, QuadMesh)) and name not in _OF_IMAGES:
            raise InputError(f"{name}: neither pmfg nor Matplotlib has this option. {suggest(name, _OWN)}")
    return Style(cmap, vmin, vmax, norm, colorbar, legend, arrows, scenery, options)


def plot(
    solution: SolutionData,
    field: str | Sequence[str],
    times: Any = None,
    population: str | None = None,
    plane: str | Sequence[str] | None = None,
    agents: int = 0,
    seed: int = 0,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
    new_figure: Callable[..., Any] = pyplot_figure,
    **looks: Any,
) -> Any:
    """A list of planes goes with the list of fields."""
    names, fields = _listed(field), choices.fields_of(solution)
    canvas, style, grid = sheet.Canvas(ax, figsize, new_figure), _style(**looks), solution.problem.grid
    if names and names[0] not in fields and names[0] in choices.series_of(solution):
        choices.check_names(names, choices.series_of(solution), style.cmap)
        return sheet.draw_series(canvas, solution, names, style)
    if names == [choices.MARGINALS] and choices.MARGINALS not in fields:
        planes: list[tuple[int, ...]] = [(axis,) for axis in range(grid.dimension)]
        names = ["rho"] * grid.dimension
    else:
        others = [*choices.series_of(solution), choices.MARGINALS] if len(names) == 1 else []
        choices.check_names(names, fields + others, style.cmap)
        planes = [choices.axes_of(solution, each) for each in (_listed(plane) * len(names))[: len(names)]]
    crowds = [choices.crowds_with(solution, name, population) for name in names]
    overlay = None
    if as_count("agents", agents, 0):
        traced = solution._paths(agents, seed, population, with_turns=True)
        overlay = partial(draw_paths, grid=grid, traced=traced, axes=planes[0])
        style = style._replace(arrows=False)
        if grid.is_stationary and grid.dimension == 1:
            return sheet.draw_alone(canvas, partial(draw_paths_in_time, grid=grid, traced=traced), style)
        if times is None and not grid.is_stationary:
            times = "all" if grid.dimension == 1 else 0 if solution.outflow else grid.horizon
    is_whole = isinstance(times, str) and times == "all"
    if is_whole and (grid.dimension > 1 or grid.is_stationary):
        raise InputError('times: "all" draws a game in 1D over space and time. Give numbers, or use animate.')
    shares_panel = len(planes[0]) == 1 and len(crowds[0]) == 1
    count = len(canvas.given) // len(names) if ax is not None and not shares_panel else 3 if grid.dimension > 2 else 5
    moments = None if is_whole else choices.moments_of(solution, times, count)
    if moments and times is None and ax is None:
        moments = sorted(set(moments))
    rows = [
        row
        for name, own, axes in zip(names, crowds, planes, strict=True)
        for row in choices.rows_of(name, own, moments, axes, style)
    ]
    return sheet.draw_rows(canvas, rows, style, overlay)


def animate(
    solution: SolutionData,
    field: str,
    times: Any = None,
    population: str | None = None,
    plane: str | None = None,
    fps: float = 10,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
    new_figure: Callable[..., Any] = pyplot_figure,
    **looks: Any,
) -> sheet.Film:
    style = _style(**looks)
    if solution.t is None:
        raise InputError("animate: a stationary game does not move. Use plot.")
    choices.check_names([field], choices.fields_of(solution), style.cmap)
    moments = list(dict.fromkeys(choices.moments_of(solution, times, _FRAMES)))
    crowds, axes = choices.crowds_with(solution, field, population), choices.axes_of(solution, plane)
    rows = choices.rows_of(field, crowds, moments, axes, style, is_film=True)
    return sheet.film(sheet.Canvas(ax, figsize, new_figure), rows, style, fps)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
