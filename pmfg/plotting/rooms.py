"""Walls and exits over a field, and the curve of the people who remain."""

import math
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from pmfg.plotting.planes import Plane
from pmfg.problem.floor_plan import FREE, SOLID, neighbours
from pmfg.scheme.rooms.tallies import MILESTONES
from pmfg.solution import Solution

_WALL, _EXIT = "#b8bcc4", "#22dd66"


def draw_floor(panel: Any, plane: Plane) -> None:
    """Solid cells are grey, and exits green. In 1D they are bands."""
    plan, grid = plane.solution._plan, plane.solution.problem.grid
    if plan is None:
        return
    kinds = plan.kinds[tuple(slice(None) if a in plane.axes else plane.through[a] + 1 for a in range(grid.dimension))]
    cells, widths = kinds[(slice(1, -1),) * kinds.ndim], np.array([grid.widths[axis] for axis in plane.axes])
    corner = np.array([grid.nodes(axis)[0] for axis in plane.axes]) - widths / 2
    doors = []
    for side in range(2 * kinds.ndim):
        across = np.eye(kinds.ndim)[side // 2]
        starts = corner + widths * (
            np.argwhere((cells == FREE) & (neighbours(kinds, side) > 0)) + across * (1 - side % 2)
        )
        doors += [(start, start + widths * (1 - across)) for start in starts]
    limits, extent = panel.axis(), np.column_stack([corner, corner + widths * cells.shape]).ravel().tolist()
    if kinds.ndim == 1:
        cells, extent = cells[:, None], [*extent, *limits[2:]]
        doors = [((start[0], limits[2]), (start[0], limits[3])) for start, _ in doors]
    colours = np.array([to_rgba(_WALL), to_rgba(_WALL, 0), to_rgba(_EXIT, 0.5)])
    panel.imshow(colours[np.clip(cells.T, SOLID, 1) - SOLID], origin="lower", extent=extent, aspect="auto", zorder=2.5)
    panel.add_collection(LineCollection(doors, colors=_EXIT, linewidths=3, clip_on=False, zorder=3))
    panel.axis(limits)


def remaining(solution: Solution) -> Figure:
    """With all who have left by each exit."""
    figure, tallies = Figure(figsize=(6, 3.6), layout="constrained"), solution._header.tallies
    panel = figure.subplots()
    lines = panel.plot(solution.t, solution.mass, color="black", linewidth=2)
    lines += [panel.plot(solution.t, left)[0] for left in solution.outflow.values()]
    for name, share in MILESTONES.items():
        if tallies and not math.isnan(time := tallies.time_to_leave(solution.t, share)):
            panel.axvline(time, color="0.6", linestyle=":", linewidth=1)
            looks: dict[str, Any] = {
                "xycoords": ("data", "axes fraction"),
                "ha": "center",
                "va": "bottom",
                "fontsize": 8,
            }
            panel.annotate(f"{name} left\n$t$ = {time:.3g}", (time, 1.01), **looks)
    panel.set(xlabel="$t$", ylabel="mass", xmargin=0)
    panel.set_ylim(bottom=0)
    labels = ["inside", *[f"left by {name}" for name in solution.outflow]]
    figure.legend(lines, labels, loc="outside right center", frameon=False)
    return figure
