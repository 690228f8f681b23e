"""Checkpoints of `auto` in format 7 and before. They named the grid of Newton's method by its level alone.

So the rule by which they coarsened stands here, and must not follow any change in `solvers/levels.py`.
"""

from typing import Any

from pmfg.scheme.system.system import System

_COARSEST = 24  # cells along an axis


def migrate(system: System, notes: dict[str, Any]) -> dict[str, Any]:
    if not (controller := (notes["method"] or {}).get("controller")):
        return notes
    grid, cells = system.grid, list(system.grid.cells)
    halvings = controller["level"] * (2 if grid.is_stationary and grid.dimension == 1 else 1)
    for _ in range(0 if system.floor else halvings):
        cells = [-(-n // 2) if 2 * n > max(_COARSEST, max(cells) // 2) else n for n in cells]
    controller["shape"] = [controller.pop("steps"), *cells]
    controller.pop("is_regularised", None)
    return notes
