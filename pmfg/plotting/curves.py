"""A field along one axis: as curves at some times, or in colours over space and time."""

from typing import Any

import numpy as np

from pmfg.analysis.solution_data import SolutionData
from pmfg.plotting.planes import Plane, field_of, formula_at, highest_density
from pmfg.plotting.scenery import draw_floor, draw_regions
from pmfg.plotting.style import Keys, Scale, Style, axis_label, colours_for, label_of

_PIXELS = 800


class Curves:
    """A row of panels, on one scale. Each has some lines, which go by their labels."""

    shape, has_colours = np.array([1.0, 0.7]), False

    def __init__(self, field: str, panels: list[dict[str, Plane]], are_times: bool, style: Style) -> None:
        self._field, self._panels, self._are_times, self._style, self.count = (
            field,
            panels,
            are_times,
            style,
            len(panels),
        )
        self._values = [[plane.read(field) for plane in lines.values()] for lines in panels]
        plane = next(iter(panels[0].values()))
        shown = np.array([plane.for_scale(field, values) for own in self._values for values in own])
        known = shown[np.isfinite(shown)]
        low, high = (0.0 if field == "rho" else known.min(), known.max()) if known.size else (0.0, 0.0)
        margin = 0.05 * ((high - low) or abs(high) or 1.0)
        bottom, top = low - margin * (field != "rho"), high + margin
        self._limits = bottom if style.vmin is None else style.vmin, top if style.vmax is None else style.vmax

    def draw(self, panel: Any, index: int) -> Keys:
        lines, style, keys = self._panels[index], self._style, Keys()
        colours = colours_for(len(lines), style.cmap, self._are_times)
        for (label, plane), values, colour in zip(lines.items(), self._values[index], colours, strict=True):
            looks = {"label": label} | ({"color": colour} if len(lines) > 1 or style.cmap else {}) | style.options
            (line,) = panel.plot(*plane.nodes, values, **looks)
            keys |= {looks["label"]: line} if len(lines) > 1 or "label" in style.options else {}
        others = panel.get_ylim() if len(panel.lines) > len(lines) else self._limits
        panel.set(xlabel=axis_label(plane.grid.axes[plane.axes[0]]), ylabel=label_of(self._field), xmargin=0.01)
        panel.set_ylim(min(self._limits[0], others[0]), max(self._limits[1], others[1]))
        if len({plane.moment for plane in lines.values()}) == 1:
            panel.set_title(plane.title, fontsize=10, loc="left")
        for each in lines.values() if style.scenery and not plane.summed else ():
            if self._field == "rho" and (cap := each.formula("game.max_density", 1)) is not None:
                keys["cap"] = panel.plot(*each.nodes, cap, "--", color="0.4", linewidth=0.8, scaley=False)[0]
        if style.scenery and not plane.summed:
            keys |= draw_regions(panel, plane.nodes, self._lasting(list(lines.values()))) | draw_floor(panel, plane)
        return keys

    @staticmethod
    def _lasting(planes: list[Plane]) -> Any:
        """A formula counts if it is the same under all the lines."""

        def formula(key: str, sign: int) -> np.ndarray | None:
            first, *others = (plane.formula(key, sign) for plane in planes)
            return first if all(np.array_equal(first, each) for each in others) else None  # type: ignore[arg-type]

        return formula

    def add_arrow_key(self, panel: Any) -> None:
        """It has no arrows."""

    def add_bar(self, panels: list[Any]) -> None:
        """Nor a colour bar."""


class SpaceTime(Curves):
    """One crowd's field whole, on one panel."""

    count, has_colours = 1, True

    def __init__(self, field: str, name: str, crowd: SolutionData, style: Style) -> None:
        self._field, self._name, self._crowd, self._style = field, name, crowd, style

    def draw(self, panel: Any, index: int) -> Keys:
        crowd, field, style = self._crowd, self._field, self._style
        times, xs = (slice(None, None, -(-len(nodes) // _PIXELS)) for nodes in (crowd.t, crowd.x))
        values = field_of(crowd, field)[times, xs]
        grid, moments = crowd.problem.grid, np.arange(len(crowd.t))[times][: len(values)]
        tops = [highest_density(own, grid, [0], [xs]) if field == "rho" else np.inf for own in values]
        self._scale = Scale(field, list(map(np.minimum, values, tops)), style)
        nodes, looks = [crowd.x[xs], crowd.t[moments]], {"rasterized": True} | style.options
        self._image = panel.pcolormesh(*nodes, values, cmap=self._scale.cmap, norm=self._scale.norm, **looks)
        panel.set(xlabel=axis_label(grid.axes[0]), ylabel="$t$", ylim=crowd.t[[0, -1]])

        def formula(key: str, sign: int) -> np.ndarray | None:
            found = formula_at(crowd, key, [nodes[0][:, None]], moments)
            return None if found is None else sign * found

        return (
            draw_regions(panel, nodes, formula, self._scale.is_dark) | draw_floor(panel, Plane(crowd, 0, (0,)))
            if style.scenery
            else {}
        )

    def add_bar(self, panels: list[Any]) -> None:
        if self._style.colorbar:
            self._scale.add_bar(
                self._image, panels, label_of(self._field) + (f" of {self._name}" if self._name else "")
            )
