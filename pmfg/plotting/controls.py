"""The chosen controls."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pmfg.plotting.panels import paint, size_of
from pmfg.plotting.planes import planes_at
from pmfg.plotting.rooms import draw_floor
from pmfg.solution import Solution


def controls(solution: Solution, indices: list[int]) -> Figure:
    """A row for each, at some times. In 1D they are curves, and in 3D planes that hold the control's axis."""
    grid = solution.problem.grid
    moments = [planes_at(solution, index) for index in indices]
    if grid.dimension == 1:
        figure, (name,) = Figure(figsize=(6, 3.4), layout="constrained"), solution.controls
        panel = figure.subplots()
        for (plane,), colour in zip(moments, colormaps["viridis"](np.linspace(0, 0.85, len(indices))), strict=True):
            (x,), values = plane.read_control(name)
            panel.plot(x, values, color=colour, label=plane.title)
        panel.set(xlabel="$x$", ylabel=f"control {name}", xmargin=0)
        draw_floor(panel, plane)
        if not grid.is_stationary:
            figure.legend(loc="outside right center", frameon=False)
        return figure
    rows = {
        name: [next(plane for plane in planes if grid.axes.index(keys.axis) in plane.axes) for planes in moments]
        for name, keys in solution.problem.controls.items()
    }
    sizes = np.array([size_of(solution, planes[0].axes, 1.9) for planes in rows.values()])
    size = len(indices) * (sizes[:, 0].max() + 0.15) + 1.5, (sizes[:, 1] + 0.75).sum()
    figure = Figure(figsize=size, layout="compressed")
    panels = figure.subplots(len(rows), len(indices), squeeze=False, sharey="row")
    for (name, planes), row in zip(rows.items(), panels, strict=True):
        pictures = [plane.read_control(name)[1] for plane in planes]
        known = np.array(pictures)[np.isfinite(pictures)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
        is_signed, extent = low < 0 < high, max(-low, high)
        colours, norm = ("RdBu_r", Normalize(-extent, extent)) if is_signed else ("cividis", Normalize(low, high))
        for panel, plane, values in zip(row, planes, pictures, strict=True):
            image = paint(panel, plane, colours, values, norm)
        for panel in row[1:]:
            panel.set_ylabel("")
        figure.colorbar(image, ax=row, label=f"control {name}", aspect=15, pad=0.015)
    return figure
