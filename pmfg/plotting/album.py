"""The figures that `pmfg plot` writes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pmfg.analysis.solution_data import SolutionData
from pmfg.plotting import choices
from pmfg.plotting.planes import is_map
from pmfg.plotting.plot import plot
from pmfg.problem.populations import members


def figure_of(solution: SolutionData, field: str | list[str], **options: Any) -> Figure:
    """It needs no screen."""
    return np.ravel(plot(solution, field, new_figure=Figure, **options))[0].figure


def _snapshots(solution: SolutionData, options: dict[str, Any]) -> Figure:
    """With three or four axes the density is seen from two sides."""
    fields = ["rho", "phi", *([] if solution.pressure is None else ["pressure"])]
    if solution.problem.grid.dimension > 1 and solution.populations and not options.get("population"):
        fields = fields[:1]
    if len(names := solution.problem.grid.axes) > 2 and not options.get("plane"):
        first, second = f"{names[0]},{names[1]}", f"{names[0 if len(names) == 3 else 2]},{names[-1]}"
        fields, options = ["rho", *fields], options | {"plane": [first, *[second] * len(fields)]}
    return figure_of(solution, fields, **options)


def album(solution: SolutionData, agents: dict[str, int], options: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    """Each with its name. Those of one population have its name after theirs. The `options` are for fields."""
    grid, size = solution.problem.grid, {"figsize": options.get("figsize")}
    first = _snapshots(solution, options)
    if grid.is_stationary and solution.aggregates:
        text = ",  ".join(f"{name} = {value:.5g}" for name, value in solution.aggregates.items())
        first.suptitle(text, fontsize=10, wrap=True)
    yield "snapshots", first
    if grid.dimension > 1 and not is_map(solution) and choices.MARGINALS not in choices.fields_of(solution):
        yield choices.MARGINALS, figure_of(solution, choices.MARGINALS, **options)
    for name in [options["population"]] if options.get("population") else solution.populations or [""]:
        own, suffix = options | {"population": name or None}, f"-{name}" if name else ""
        if name:
            yield f"snapshots{suffix}", _snapshots(solution, own)
        if controls := choices.controls_of(solution._alone(name)):
            yield f"controls{suffix}", figure_of(solution, controls, **own)
        if grid.dimension == 1 and not grid.is_stationary:
            yield f"space-time{suffix}", figure_of(solution, ["rho", "phi"], **own | {"times": "all"})
        if agents["agents"]:
            yield f"agents{suffix}", figure_of(solution, "rho", **own | agents | {"times": None})
    yield "history", figure_of(solution, "history", **size)
    if grid.is_stationary:
        return
    is_switching = any(keys.switch for keys in solution.problem.populations.values())
    if names := choices.aggregates_of(solution) + ["mass"] * is_switching:
        yield "aggregates", figure_of(solution, names, **size)
    if solution.outflow or any(each.game.source for each in members(solution.problem)):
        yield "remaining", figure_of(solution, "mass", **size)
