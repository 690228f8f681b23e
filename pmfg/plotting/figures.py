"""Figures of a solution. Each field keeps one colour scale throughout a figure."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pmfg.plotting.panels import paint, size_of
from pmfg.plotting.planes import Plane, planes_at
from pmfg.plotting.rooms import draw_floor
from pmfg.solution import Solution

_LOOKS = {"rho": (r"density $\rho$", "magma"), "phi": (r"cost $\varphi$", "viridis")}
_PHASES = ("splitting", "Newton, eased game", "Newton")
_FRAMES = 40


def _scale(name: str, pictures: list[np.ndarray]) -> Normalize:
    """One extreme slice would leave the rest dark. Then phi's scale is cut short, and rho's follows its root."""
    pictures = [picture[np.isfinite(picture)] for picture in pictures if np.isfinite(picture).any()] or [np.zeros(1)]
    low, peaks = min(picture.min() for picture in pictures), [picture.max() for picture in pictures]
    usual = float(np.median(peaks)) - low
    is_extreme = max(peaks) - low > 2.5 * usual > 0
    if name == "phi":
        return Normalize(low, low + 1.5 * usual if is_extreme else max(peaks))
    return PowerNorm(0.5 if is_extreme and low < 0.1 * max(peaks) else 1.0, 0, max(peaks))


def _colour_bar(figure: Figure, image: Any, name: str, pictures: list[np.ndarray], **options: Any) -> None:
    is_cut = any((picture > image.norm.vmax).any() for picture in pictures)
    figure.colorbar(image, label=_LOOKS[name][0], extend="max" if is_cut else "neither", **options)


def _paint(panel: Any, plane: Plane, name: str, picture: tuple[list[np.ndarray], np.ndarray], norm: Normalize) -> Any:
    return paint(panel, plane, _LOOKS[name][1], picture[1], norm)


def snapshots(solution: Solution, indices: list[int]) -> Figure:
    """rho with velocity arrows, and phi, at some times. In 1D they are curves."""
    if solution.problem.grid.dimension == 1:
        return _curves(solution, indices)
    planes = list(zip(*[planes_at(solution, index) for index in indices], strict=True))
    sizes = np.array([size_of(solution, row[0].axes, 1.9) for row in planes] * 2)
    figure = Figure(
        figsize=(len(indices) * (sizes[:, 0].max() + 0.15) + 1.5, (sizes[:, 1] + 0.75).sum()), layout="compressed"
    )
    panels = figure.subplots(len(sizes), len(indices), squeeze=False, sharey="row").reshape(2, -1)
    flat = [plane for row in planes for plane in row]
    for name, group in zip(("rho", "phi"), panels, strict=True):
        pictures = [plane.read(name) for plane in flat]
        norm = _scale(name, [values for _, values in pictures])
        for panel, plane, picture in zip(group, flat, pictures, strict=True):
            image = _paint(panel, plane, name, picture, norm)
            if name == "phi" and min(picture[1].shape) > 1 and len(np.unique(picture[1][np.isfinite(picture[1])])) > 1:
                panel.contour(
                    *picture[0], picture[1].T, 8, colors="white", linewidths=0.3, linestyles="solid", alpha=0.6
                )
            if not panel.get_subplotspec().is_first_col():
                panel.set_ylabel("")
        _colour_bar(
            figure, image, name, [values for _, values in pictures], ax=group, aspect=15 * len(planes), pad=0.015
        )
    _draw_arrows(panels[0], flat)
    return figure


def _draw_arrows(panels: Any, planes: list[Plane]) -> None:
    """On one scale, at which a fast arrow reaches about to the next."""
    arrows = [plane.arrows() for plane in planes]
    speeds = np.concatenate([np.hypot(*field).ravel() for _, field in arrows])
    if np.any(speeds > 0):
        fast = np.quantile(speeds[speeds > 0], 0.95)
        for panel, (nodes, field) in zip(panels, arrows, strict=True):
            field = field / np.maximum(1, np.hypot(*field) / (1.5 * fast))
            looks = {"color": "#7fe3ff", "edgecolor": "#003040", "linewidth": 0.25, "width": 0.008, "minlength": 0}
            panel.quiver(*nodes, field[0].T, field[1].T, pivot="mid", scale=16 * fast, scale_units="width", **looks)


def _curves(solution: Solution, indices: list[int]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for name, panel in zip(("rho", "phi"), figure.subplots(1, 2), strict=True):
        for index, colour in zip(indices, colormaps["viridis"](np.linspace(0, 0.85, len(indices))), strict=True):
            panel.plot(
                solution.x, getattr(solution, name)[index], color=colour, label=planes_at(solution, index)[0].title
            )
        panel.set(xlabel="$x$", ylabel=_LOOKS[name][0], xmargin=0)
        draw_floor(panel, *planes_at(solution, 0))
    if not solution.problem.grid.is_stationary:
        figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def space_time(solution: Solution) -> Figure:
    """A 1D solution whole."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for name, panel in zip(("rho", "phi"), figure.subplots(1, 2, sharey=True), strict=True):
        image = _paint_space_time(panel, solution, name)
        _colour_bar(figure, image, name, [image.get_array()])
    return figure


def _paint_space_time(panel: Any, solution: Solution, name: str) -> Any:
    times, xs = (slice(None, None, -(-len(nodes) // 800)) for nodes in (solution.t, solution.x))
    values = getattr(solution, name)[times, xs]
    panel.set(xlabel="$x$", ylabel="$t$", ylim=solution.t[[0, -1]])
    mesh = panel.pcolormesh(
        solution.x[xs],
        solution.t[times],
        values,
        cmap=_LOOKS[name][1],
        norm=_scale(name, list(values)),
        rasterized=True,
    )
    draw_floor(panel, *planes_at(solution, 0))
    return mesh


def history(solution: Solution) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    panel, iterations = figure.subplots(), np.arange(1, solution.iterations + 1)
    for label, values in zip(("continuity", "HJB", "flux"), solution.residuals.T, strict=True):
        if (known := values > 0).any():
            panel.semilogy(
                iterations[known], values[known], "o-" if known.sum() < 150 else "-", markersize=3, label=label
            )
    for phase, colour in ((1, "0.93"), (2, "0.85")):
        if (during := np.repeat(solution._phases == phase, 2)).any():
            edges = (iterations[:, None] + [-0.5, 0.5]).ravel()
            panel.fill_between(
                edges,
                0,
                1,
                where=during,
                color=colour,
                linewidth=0,
                zorder=0,
                transform=panel.get_xaxis_transform(),
                label=_PHASES[phase],
            )
    panel.axhline(solution.problem.solver.tolerance, color="0.3", linestyle=":", label="tolerance")
    panel.set(xlabel="iteration", ylabel="residual (root mean square)", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def agents(solution: Solution, paths: np.ndarray) -> Figure:
    """Paths from a ring to a dot, over the final density, or the first if there are exits.

    In 1D they lie over space and time, and in 3D they are seen from three sides.
    """
    grid = solution.problem.grid
    planes = planes_at(solution, 0 if solution.outflow else grid.steps)
    size = size_of(solution, planes[0].axes, 4) if grid.dimension > 1 else np.array([5, 4])
    figure = Figure(figsize=(len(planes) * (size[0] + 0.7) + 0.9, size[1] + 0.8), layout="compressed")
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    broken = np.repeat(paths, 2, axis=0)[:-1]
    broken[1::2][(np.abs(np.diff(paths, axis=0)) > np.array(grid.sides) / 2).any(axis=2)] = np.nan  # at a periodic seam
    pictures = [plane.read("rho") for plane in planes]
    for panel, plane, picture in zip(panels, planes, pictures, strict=True):
        if grid.dimension == 1:
            image = _paint_space_time(panel, solution, "rho")
            x, y = broken[..., 0], np.repeat(solution.t, 2)[:-1, None] + np.zeros(paths.shape[1])
        else:
            image = _paint(panel, plane, "rho", picture, _scale("rho", [values for _, values in pictures]))
            x, y = (broken[..., axis] for axis in plane.axes)
        panel.autoscale(False)
        panel.plot(x, y, color="#7fe3ff", linewidth=0.7, alpha=min(0.8, 8 / paths.shape[1] ** 0.5))
        first = np.isfinite(x).argmax(axis=0), np.arange(x.shape[1])
        panel.plot(
            x[first], y[first], "o", markersize=3, markerfacecolor="none", markeredgecolor="white", markeredgewidth=0.6
        )
        panel.plot(x[-1], y[-1], "o", markersize=3, color="white", markeredgecolor="black", markeredgewidth=0.4)
    figure.colorbar(image, ax=panels, label=_LOOKS["rho"][0], pad=0.02)
    return figure


def save_animation(solution: Solution, path: Path) -> None:
    """The density over time, as a GIF."""
    grid = solution.problem.grid
    indices = sorted(set(np.linspace(0, grid.steps, _FRAMES).round().astype(int).tolist()))
    frames = [planes_at(solution, index) for index in indices]
    pictures = [[plane.read("rho") for plane in planes] for planes in frames]
    norm = _scale("rho", [values for row in pictures for _, values in row])
    size = size_of(solution, frames[0][0].axes, 3.4) if grid.dimension > 1 else np.array([5, 3])
    figure = Figure(figsize=(len(frames[0]) * (size[0] + 0.7) + 0.9, size[1] + 0.8), layout="compressed")
    panels = figure.subplots(1, len(frames[0]), squeeze=False)[0]
    if grid.dimension == 1:
        (nodes,), values = pictures[0][0]
        artists = panels[0].plot(nodes, values)
        panels[0].set(
            xlabel="$x$",
            ylabel=_LOOKS["rho"][0],
            xmargin=0,
            ylim=(0, 1.05 * (norm.vmax or 1)),
            title=frames[0][0].title,
        )
        draw_floor(panels[0], frames[0][0])
    else:
        artists = [
            _paint(panel, plane, "rho", picture, norm)
            for panel, plane, picture in zip(panels, frames[0], pictures[0], strict=True)
        ]
        figure.colorbar(artists[0], ax=panels, label=_LOOKS["rho"][0], pad=0.02)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift from frame to frame

    def show(frame: int) -> list[Any]:
        for panel, artist, plane, (_, values) in zip(panels, artists, frames[frame], pictures[frame], strict=True):
            artist.set_ydata(values) if grid.dimension == 1 else artist.set_data(values.T)
            panel.title.set_text(plane.title)
        return artists

    FuncAnimation(figure, show, len(frames)).save(path, PillowWriter(fps=max(2, len(frames) // 4)), dpi=90)
