"""Rows of panels, on the user's axes or on a new figure."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from pmfg.analysis.solution_data import SolutionData
from pmfg.errors import InputError
from pmfg.plotting import series
from pmfg.plotting.choices import Row
from pmfg.plotting.style import Keys, Style

_MOST_ACROSS = 3  # rows of one panel that stand side by side


class Canvas(NamedTuple):
    ax: Any  # one of the user's, several, or None
    figsize: tuple[float, float] | None
    new_figure: Callable[..., Any]

    @property
    def given(self) -> list[Any]:
        panels = [] if self.ax is None else list(np.ravel(self.ax))
        if not all(isinstance(panel, Axes) for panel in panels):
            raise InputError("ax: this is no Matplotlib Axes. Give one, or an array of them.")
        return panels

    def panels(self, counts: list[int], shapes: list[np.ndarray], has_bars: bool) -> list[list[Any]]:
        """For each row."""
        if self.ax is not None:
            if len(self.given) != sum(counts):
                raise InputError(
                    f"ax: this picture needs {sum(counts)} panel(s). Give as many, or name one time and one population."
                )
            return [self.given[end - count : end] for count, end in zip(counts, np.cumsum(counts), strict=True)]
        columns = max(counts) if max(counts) > 1 else min(len(counts), _MOST_ACROSS)
        rows, shape = math.ceil(sum(counts) / columns), np.max(shapes, axis=0)
        width, height = shape * {1: 3.8, 2: 3.2, 3: 2.6}.get(columns, 1.9) * min(1 / shape.min(), 2) ** 0.5
        beside = 0.2 if max(counts) > 1 else 0.8 + 0.9 * has_bars
        size = columns * (width + beside) + 1.5 * (max(counts) > 1), rows * (height + 0.8) + 0.3
        figure = self.new_figure(figsize=self.figsize or size, layout="compressed" if has_bars else "constrained")
        made = iter([figure.add_subplot(rows, columns, index + 1) for index in range(sum(counts))])
        return [[next(made) for _ in range(count)] for count in counts]

    def add_legend(self, panels: list[Any], keys: Keys, is_over_picture: bool) -> None:
        looks: dict[str, Any] = {"frameon": False, "fontsize": 9, "ncols": min(len(keys), 3 if len(panels) == 1 else 6)}
        if keys and self.ax is None:
            panels[0].figure.legend(keys.values(), keys, loc="outside lower center", **looks)
        elif keys and is_over_picture:
            panels[0].legend(keys.values(), keys, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3, **looks)
        elif keys:
            panels[0].legend(keys.values(), keys, **looks | {"ncols": 1})

    def result(self, panels: list[list[Any]]) -> Any:
        """What the user gave; or else one panel, or an array of them."""
        made = np.array(panels, object).squeeze()
        return self.ax if self.ax is not None else made if made.ndim else made.item()


def draw_rows(canvas: Canvas, rows: Sequence[Row], style: Style, overlay: Callable[[Any], Keys] | None = None) -> Any:
    has_bars = any(row.has_colours for row in rows)
    panels, keys = canvas.panels([row.count for row in rows], [row.shape for row in rows], has_bars), Keys()
    for row, own in zip(rows, panels, strict=True):
        for index, panel in enumerate(own):
            keys |= row.draw(panel, index) | (overlay(panel) if overlay else {})
            if index and canvas.ax is None:
                panel.set_ylabel("")
                panel.tick_params(labelleft=False)
        row.add_arrow_key(own[-1])
        row.add_bar(own)
    canvas.add_legend([panel for own in panels for panel in own], keys if style.legend else {}, has_bars)
    return canvas.result(panels)


def draw_series(canvas: Canvas, solution: SolutionData, names: Sequence[str], style: Style) -> Any:
    panels = canvas.panels([1] * len(names), [np.array([1.0, 0.62])], False)
    for name, (panel,) in zip(names, panels, strict=True):
        if name in ("mass", "history"):
            keys = (series.masses if name == "mass" else series.history)(panel, solution, style.options)
        else:
            keys = series.aggregate(panel, solution, name.split()[-1], style.options)
        if style.vmin is not None or style.vmax is not None:
            panel.set_ylim(style.vmin, style.vmax)
        own = canvas if len(names) == 1 else canvas._replace(ax=panel)
        own.add_legend([panel], keys if style.legend else {}, False)
    return canvas.result(panels)


def draw_alone(canvas: Canvas, draw: Callable[[Any], Keys], style: Style) -> Any:
    panels = canvas.panels([1], [np.array([1.0, 0.7])], False)
    keys = draw(panels[0][0])
    canvas.add_legend(panels[0], keys if style.legend else {}, False)
    return canvas.result(panels)


class Film(FuncAnimation):
    """A notebook plays it."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def film(canvas: Canvas, rows: Sequence[Row], style: Style, fps: float) -> Film:
    """Each row has a panel, and its pictures are the frames."""
    has_bars = any(row.has_colours for row in rows)
    panels = [panel for (panel,) in canvas.panels([1] * len(rows), [row.shape for row in rows], has_bars)]

    def show(frame: int) -> Keys:
        keys: Keys = {}
        for row, panel in zip(rows, panels, strict=True):
            legend = panel.get_legend()
            panel.clear()
            panel.legend_ = legend
            keys |= row.draw(panel, frame)
            row.add_arrow_key(panel)
        return keys

    keys = show(rows[0].count // 2)
    for row, panel in zip(rows, panels, strict=True):
        row.add_bar([panel])
    canvas.add_legend(panels, keys if style.legend else {}, has_bars)
    figure = panels[0].get_figure(root=True)
    if canvas.ax is None:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the panels would shift from frame to frame
    return Film(figure, lambda frame: list(show(frame).values()), rows[0].count, interval=1000 / fps)
