"""A field on a plane, in colours. Several crowds' densities are mixed, each in a colour of its own."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pmfg.analysis.solution_data import SolutionData
from pmfg.plotting.planes import Plane, drawn_shape, plane_of
from pmfg.plotting.scenery import draw_cells, draw_scenery
from pmfg.plotting.style import Keys, Scale, Style, axis_label, colours_for, label_of

_ARROW = {
    "color": "#005f73",
    "edgecolor": "white",
    "linewidth": 0.3,
    "units": "inches",
    "width": 0.017,
    "minlength": 0,
}
_KEY_LIFT = 0.1  # inches above the panel
_REACH, _TOO_FAST = 1 / 11, 2.5  # of the picture, for a fast arrow; one that is so much faster again is left out


class Pictures:
    """A row of them, on one scale: one for each of the `moments`. The crowds go by their names."""

    has_colours = True

    def __init__(
        self, field: str, crowds: dict[str, SolutionData], moments: list[int], axes: tuple[int, ...], style: Style
    ) -> None:
        self._field, self._names, self._style, self.count = field, list(crowds), style, len(moments)
        first = next(iter(crowds.values()))
        self._planes = [
            [plane_of(first, field, k, axes)._replace(crowd=each) for each in crowds.values()] for k in moments
        ]
        self._values = [[plane.read(field) for plane in planes] for planes in self._planes]
        shown = [self._planes[0][0].for_scale(field, np.max(values, axis=0)) for values in self._values]
        self._scale, self.shape = Scale(field, shown, style), drawn_shape(first, axes)
        has_arrows = style.arrows and field == "rho" and len(crowds) == 1
        self._arrows = [plane.arrows() for plane, *_ in self._planes] if has_arrows else []
        self._per_length = self.shape / [first.problem.grid.sides[axis] for axis in axes]  # of the picture
        lengths = np.concatenate([[0.0], *[self._lengths(field).ravel() for _, field in self._arrows]])
        self._fast = float(np.quantile(lengths[lengths > 0], 0.95)) if (lengths > 0).any() else 0.0

    def _lengths(self, velocity: np.ndarray) -> np.ndarray:
        return np.hypot(*(velocity * self._per_length[:, None, None]))

    def draw(self, panel: Any, index: int) -> Keys:
        (plane, *_), values, scale, keys = self._planes[index], self._values[index], self._scale, {}
        nodes, picture, options = plane.nodes, values[0].T, self._style.options
        if len(values) == 1:
            self._image = draw_cells(panel, plane.faces, picture, **{"cmap": scale.cmap, "norm": scale.norm} | options)
        else:
            colours = [to_rgb(each) for each in colours_for(len(values), self._style.cmap, False)]
            inks = [np.clip(scale.norm(own.T).filled(0), 0, 1)[..., None] for own in values]
            mixed = np.prod([1 - ink * np.subtract(1, each) for ink, each in zip(inks, colours, strict=True)], 0)
            draw_cells(panel, plane.faces, mixed, **options)
            self._image = ScalarMappable(scale.norm, LinearSegmentedColormap.from_list("ink", ["white", "0.25"]))
            keys = {name: Patch(color=colour) for name, colour in zip(self._names, colours, strict=True)}
        if self._field == "phi" and min(picture.shape) > 1 and len(np.unique(picture[np.isfinite(picture)])) > 1:
            panel.contour(*nodes, scale.norm(picture), 8, colors="white", linewidths=0.3, linestyles="solid", alpha=0.6)
        if self._fast:
            places, velocity = self._arrows[index]
            u, v = np.where(self._lengths(velocity) > _TOO_FAST * self._fast, np.nan, velocity)
            size = {"angles": "xy", "scale_units": "xy", "scale": self._fast / _REACH}
            self._quiver = panel.quiver(*places, u.T, v.T, pivot="mid", **size, **_ARROW)
        for each in self._planes[index] if self._style.scenery else ():
            keys |= draw_scenery(panel, each, scale.is_dark)
        _frame(panel, plane, self.shape)
        return keys

    def add_arrow_key(self, panel: Any) -> None:
        """On the panel that was drawn last. Its axes may have other units, so it gives a velocity along the first."""
        if self._fast:
            plane, speed = self._planes[0][0], float(f"{self._fast / self._per_length[0]:.1g}")
            name = plane.grid.axes[plane.axes[0]]
            label = (f"d {name}/dt" if axis_label(name) == name else rf"$\dot {name}$") + f" = {speed:g}"
            lift = 1 + _KEY_LIFT * panel.figure.dpi / panel.get_window_extent().height
            panel.quiverkey(
                self._quiver, 0.88, lift, speed, label, labelpos="W", labelsep=0.04, fontproperties={"size": 8}
            )

    def add_bar(self, panels: list[Any]) -> None:
        plane, (name, *others) = self._planes[0][0], self._names
        label, summed = label_of(self._field), [plane.grid.axes[axis] for axis in plane.summed]
        if summed:
            label = (
                f"{label}, over all {' and '.join(summed)}" if plane.grid.names else r"$\int\rho\,d" + f"{summed[0]}$"
            )
        if self._style.colorbar:
            self._scale.add_bar(self._image, panels, label + (f" of {name}" if name and not others else ""))


def _frame(panel: Any, plane: Plane, shape: np.ndarray) -> None:
    (first, second), (x, y) = (axis_label(plane.grid.axes[axis]) for axis in plane.axes), plane.faces
    panel.set(xlabel=first, ylabel=second, xlim=x[[0, -1]], ylim=y[[0, -1]], box_aspect=shape[1] / shape[0])
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:g}")
    panel.set_title(plane.title, fontsize=10, loc="left")
