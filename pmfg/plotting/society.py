"""Populations side by side, and aggregates and prices over time."""

import math

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pmfg.plotting.panels import paint, size_of
from pmfg.plotting.planes import planes_at
from pmfg.plotting.rooms import draw_floor
from pmfg.solution import Solution

_COLUMNS = 3
_FLAT = 1e-5  # A series that varies by less than this share is drawn as a constant.


def populations(solution: Solution, indices: list[int]) -> Figure:
    """Their densities at some times: curves in 1D, and otherwise a row of pictures for each."""
    planes = {name: [planes_at(solution._alone(name), index)[0] for index in indices] for name in solution.populations}
    pictures = {name: [plane.read("rho") for plane in row] for name, row in planes.items()}
    if solution.problem.grid.dimension == 1:
        figure = Figure(figsize=(2.4 * len(indices) + 3, 3), layout="constrained")
        for k, panel in enumerate(panels := figure.subplots(1, len(indices), squeeze=False, sharey=True)[0]):
            lines = [panel.plot(*row[k][0], row[k][1])[0] for row in pictures.values()]
            panel.set(xlabel="$x$", xmargin=0, title=(plane := planes[solution.populations[0]][k]).title)
            draw_floor(panel, plane)
        panels[0].set_ylabel(r"density $\rho$")
        figure.legend(lines, solution.populations, loc="outside right center", frameon=False)
        return figure
    size = size_of(solution, planes[solution.populations[0]][0].axes, 1.9)
    figure = Figure(
        figsize=(len(indices) * (size[0] + 0.15) + 1.5, len(planes) * (size[1] + 0.75)), layout="compressed"
    )
    for name, row in zip(planes, figure.subplots(len(planes), len(indices), squeeze=False, sharey="row"), strict=True):
        norm = Normalize(0, max(values.max() for _, values in pictures[name]))
        for panel, plane, (_, values) in zip(row, planes[name], pictures[name], strict=True):
            image = paint(panel, plane, "magma", values, norm)
        for panel in row[1:]:
            panel.set_ylabel("")
        figure.colorbar(image, ax=row, label=rf"$\rho$ of {name}", aspect=15, pad=0.015)
    return figure


def series(solution: Solution) -> Figure:
    """A panel for each aggregate and price, and one for the populations' masses."""
    count = len(solution.aggregates) + bool(solution.populations)
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(3.6 * columns + 0.4, 2.7 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1, xlabel="$t$", xmargin=0) for index in range(count)]
    for panel, (name, values) in zip(panels, solution.aggregates.items(), strict=False):
        panel.plot(solution.t, values, color="black")
        if np.ptp(values) < _FLAT * np.abs(values).max():
            panel.set_ylim(*sorted([0, 1.1 * values[0]]))
        panel.set_title(f"{'price' if name in solution.problem.prices else 'aggregate'} {name}", fontsize=10)
    if solution.populations:
        masses = solution._header.results["population_mass"]
        panels[-1].legend(panels[-1].plot(solution.t, masses.T), solution.populations, frameon=False, fontsize=8)
        panels[-1].set_title("mass", fontsize=10)
        panels[-1].set_ylim(0, 1.1 * np.max(masses))
    return figure


def steady_numbers(solution: Solution) -> str:
    """A stationary game's aggregates and prices, as a caption."""
    return ",  ".join(f"{name} = {value:.5g}" for name, value in solution.aggregates.items())
