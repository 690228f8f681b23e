"""One plane of a field on one panel."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from pmfg.plotting.planes import Plane, drawn_shape
from pmfg.plotting.rooms import draw_floor
from pmfg.solution import Solution


def size_of(solution: Solution, axes: tuple[int, ...], longest: float) -> np.ndarray:
    shape = drawn_shape(solution.problem.grid, axes)
    return longest * shape * min(1 / shape.min(), 2) ** 0.5


def paint(panel: Any, plane: Plane, colours: str, values: np.ndarray, norm: Normalize) -> Any:
    grid, axes = plane.solution.problem.grid, plane.axes
    extent = [edge for a in axes for edge in grid.nodes(a)[[0, -1]] + np.array([-0.5, 0.5]) * grid.widths[a]]
    image = panel.imshow(values.T, colours, norm, origin="lower", extent=extent, aspect="auto")
    draw_floor(panel, plane)
    panel.set(xlabel=f"${grid.axes[axes[0]]}$", ylabel=f"${grid.axes[axes[1]]}$")
    panel.set_box_aspect(np.divide(*drawn_shape(grid, axes)[::-1]))
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:g}")
    panel.set_title(plane.title, fontsize=10)
    return image
