"""Numbers over time, or over the iterations. Each function draws on a panel, and returns the legend's keys."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pmfg.analysis.solution_data import SolutionData
from pmfg.plotting.style import Keys
from pmfg.postprocessing.tallies import MILESTONES

_FLAT = 1e-5  # A series that varies by less than this share is drawn as a constant.
_PHASES = {1: ("Continuation", "0.94"), 2: ("Newton", "0.86")}


def aggregate(panel: Any, solution: SolutionData, name: str, options: dict[str, Any]) -> Keys:
    values = solution.aggregates[name]
    (line,) = panel.plot(solution.t, values, **options)
    if np.ptp(values) < _FLAT * np.abs(values).max():
        panel.set_ylim(*sorted([0, 1.1 * values[0]]))
    panel.set(xlabel="$t$", ylabel=f"price {name}" if name in solution.problem.prices else name, xmargin=0)
    return {options["label"]: line} if "label" in options else {}


def masses(panel: Any, solution: SolutionData, options: dict[str, Any]) -> Keys:
    """All who are inside, each population, and all who have left by each exit."""
    tallies, curves = solution._header.tallies, {f"left by {name}": left for name, left in solution.outflow.items()}
    curves = dict(zip(solution.populations, solution._header.results.get("population_mass", ()), strict=True)) | curves
    keys = {"all inside": panel.plot(solution.t, solution.mass, **{"color": "black", "linewidth": 2} | options)[0]}
    keys |= {label: panel.plot(solution.t, values, **options)[0] for label, values in curves.items()}
    for name, share in MILESTONES.items():
        if tallies and not math.isnan(time := tallies.time_to_leave(solution.t, share)):
            panel.axvline(time, color="0.6", linestyle=":", linewidth=1)
            place = {"xy": (time, 1.01), "xycoords": ("data", "axes fraction"), "ha": "center", "va": "bottom"}
            panel.annotate(f"{name} left\n$t$ = {time:.3g}", fontsize=8, **place)
    panel.set(xlabel="$t$", ylabel="mass", xmargin=0)
    panel.set_ylim(bottom=0)
    return keys if curves else {}


def history(panel: Any, solution: SolutionData, options: dict[str, Any]) -> Keys:
    """The residuals, over the phases, with a mark wherever the grid or the order changed."""
    iterations, keys, grids = np.arange(1, solution.iterations + 1), {}, solution._header.grids
    for label, values in zip(("continuity", "HJB", "flux"), solution.residuals.T, strict=True):
        if (known := values > 0).any():
            looks = {"marker": "o" if known.sum() < 150 else "", "markersize": 3} | options
            (keys[label],) = panel.plot(iterations[known], values[known], **looks)
    edges, upright = (iterations[:, None] + [-0.5, 0.5]).ravel(), panel.get_xaxis_transform()
    for phase, (label, colour) in _PHASES.items():
        if (during := np.repeat(solution._phases == phase, 2)).any():
            keys[label] = panel.fill_between(
                edges, 0, 1, during, color=colour, linewidth=0, zorder=0, transform=upright
            )
    for first, cells, steps, order in grids if len(grids) > 1 else ():
        sizes = [*cells, *([] if solution.t is None else [steps])]
        text = r"$\times$".join(map(str, sizes)) + (f", order {order}" if solution.problem.grid.order > 1 else "")
        panel.axvline(first - 0.5, color="0.45", linewidth=0.6)
        panel.annotate(
            text, (first - 0.5, 0.02), (2, 0), upright, "offset points", rotation=90, fontsize=7, va="bottom"
        )
    keys["tolerance"] = panel.axhline(solution.problem.solver.tolerance, color="0.3", linestyle=":")
    panel.set(xlabel="iteration", ylabel="residual (root mean square)", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return keys
