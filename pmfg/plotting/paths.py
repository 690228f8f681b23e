"""Agents' paths, over a picture."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from pmfg.analysis.agents import Paths
from pmfg.plotting.style import Keys, axis_label
from pmfg.problem.grid import Grid

_COLOUR = "#005f73"


def draw_paths(panel: Any, grid: Grid, traced: Paths, axes: tuple[int, ...]) -> Keys:
    """Each leads from a ring to a dot. In 1D they lie over space and time."""
    times, paths, _ = traced
    broken = np.repeat(paths, 2, axis=0)[:-1]
    broken[1::2][(np.abs(np.diff(paths, axis=0)) > np.array(grid.sides) / 2).any(axis=2)] = np.nan  # at a periodic seam
    x = broken[..., axes[0]]
    y = broken[..., axes[1]] if len(axes) > 1 else np.repeat(times, 2)[:-1, None] + np.zeros(paths.shape[1])
    panel.autoscale(False)
    panel.plot(x, y, color=_COLOUR, linewidth=0.7, alpha=min(0.8, 8 / paths.shape[1] ** 0.5))
    first, looks = (np.isfinite(x).argmax(axis=0), np.arange(x.shape[1])), {"markersize": 3, "markeredgewidth": 0.6}
    (start,) = panel.plot(x[first], y[first], "o", color=_COLOUR, markerfacecolor="white", **looks)
    (end,) = panel.plot(x[-1], y[-1], "o", color="black", markeredgecolor="white", **looks)
    return {"path": Line2D([], [], color=_COLOUR, linewidth=0.7), "start": start, "end": end}


def draw_paths_in_time(panel: Any, grid: Grid, traced: Paths) -> Keys:
    """Along the one axis of a stationary game, which has no picture for them to lie on."""
    panel.update_datalim([(np.nanmin(traced.places), 0), (np.nanmax(traced.places), traced.times[-1])])
    panel.autoscale_view()
    panel.set(xlabel=axis_label(grid.axes[0]), ylabel="$t$")
    return draw_paths(panel, grid, traced, (0,))
