"""What a game is about, drawn over a field: walls, exits, costly and slow ground, and caps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pmfg.plotting.planes import Plane
from pmfg.plotting.style import Keys
from pmfg.problem.floor_plan import FREE, SOLID, neighbours

_WALL, _EXIT, _INK, _CAP = "#5b6068", "#10a848", "0.35", "#0868d8"
_REGIONS = {  # the key, the sign of what is to be avoided, and the hatch
    "costly": ("game.running_cost", 1, "////"),
    "slow": ("hamiltonian.speed", -1, "...."),
    "low cap": ("game.max_density", -1, "xxxx"),
}
# A region lies above this share of a formula's range. It stands out if it is small, with few cells on its slopes.
_EDGE, _MOST_SLOPES, _LARGEST = 0.3, 0.2, 0.6


def draw_cells(panel: Any, faces: list[np.ndarray], picture: np.ndarray, **looks: Any) -> Any:
    """Each with its true widths. Even ones are drawn as an image, which is faster."""
    if all(np.allclose(np.diff(each)[:-1], each[1] - each[0], rtol=1e-6, atol=0) for each in faces):
        extent = [end for each in faces for end in each[[0, -1]]]
        return panel.imshow(picture, **{"origin": "lower", "extent": extent, "aspect": "auto"} | looks)
    known = {name: value for name, value in looks.items() if name not in ("aspect", "interpolation")}
    return panel.pcolormesh(*faces, picture, **{"rasterized": True} | known)


def draw_scenery(panel: Any, plane: Plane, is_dark: bool) -> Keys:
    keys = draw_regions(panel, plane.nodes, plane.formula, is_dark) | draw_floor(panel, plane)
    if plane.crowd.pressure is not None and min(map(len, plane.nodes)) > 1 and len(plane.axes) == 2:
        pressure = plane.read("pressure")
        if pressure.max() > 0:
            panel.contour(*plane.nodes, pressure.T, [1e-3 * pressure.max()], colors=_CAP, linewidths=0.8)
            keys["under pressure"] = Line2D([], [], color=_CAP, linewidth=0.8)
    return keys


def draw_regions(
    panel: Any, nodes: list[np.ndarray], formula: Callable[[str, int], np.ndarray | None], is_dark: bool = False
) -> Keys:
    """Those that stand out are hatched. Under curves they are bands."""
    keys = {}
    for label, (key, sign, hatch) in _REGIONS.items() if min(map(len, nodes)) > 1 else ():
        values = formula(key, sign)
        known = np.zeros(0) if values is None else values[np.isfinite(values)]
        if values is None or not known.size or not np.ptp(known) > 1e-9 * np.abs(known).max():
            continue
        shares = np.nan_to_num((values - known.min()) / np.ptp(known), posinf=1.0, neginf=0.0)
        if np.mean(np.abs(shares - 0.5) < 0.4) > _MOST_SLOPES or np.mean(shares > _EDGE) > _LARGEST:
            continue
        looks: dict[str, Any] = {"facecolor": "none", "edgecolor": _INK, "linewidth": 0.6}
        if len(nodes) == 1:
            panel.fill_between(
                *nodes, 0, 1, shares > _EDGE, transform=panel.get_xaxis_transform(), hatch=hatch, alpha=0.4, **looks
            )
        else:
            panel.contourf(*nodes, shares.T, [_EDGE, 2], colors="none", hatches=[hatch]).set(
                **looks | {"edgecolor": "0.85" if is_dark else _INK}
            )
        keys[label] = Patch(hatch=hatch, **looks)
    return keys


def draw_floor(panel: Any, plane: Plane) -> Keys:
    """Solid cells and exits. Along one axis they are bands."""
    plan, grid = plane.crowd._plan, plane.grid
    if plan is None:
        return {}
    kinds = plan.kinds[tuple(slice(None) if a in plane.axes else plane.through[a] + 1 for a in range(grid.dimension))]
    cells, faces = kinds[(slice(1, -1),) * kinds.ndim], [grid.spacing(axis).faces for axis in plane.axes]
    limits, doors = panel.axis(), []
    faces += [np.array(limits[2:])] * (kinds.ndim == 1)
    for side in range(2 * kinds.ndim):
        across, is_door = np.eye(2, dtype=int)[side // 2], (cells == FREE) & (neighbours(kinds, side) > 0)
        starts = np.argwhere(is_door.reshape(len(cells), -1)) + across * (1 - side % 2)
        doors += [[(faces[0][i], faces[1][j]) for i, j in (start, start + 1 - across)] for start in starts]
    colours = np.array([to_rgba(_WALL), to_rgba(_WALL, 0), to_rgba(_EXIT, 0.5)])
    draw_cells(panel, faces, colours[np.clip(cells.reshape(len(cells), -1).T, SOLID, 1) - SOLID], zorder=2.5)
    panel.add_collection(LineCollection(doors, colors=_EXIT, linewidths=3, clip_on=False, zorder=3))
    panel.axis(limits)
    keys: Keys = {"wall": Patch(color=_WALL)} if (cells == SOLID).any() else {}
    return keys | ({"exit": Line2D([], [], color=_EXIT, linewidth=3)} if doors else {})
