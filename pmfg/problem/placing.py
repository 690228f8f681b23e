"""A field of a saved solution, placed in another problem's box by its coordinates."""

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.grid import Grid
from pmfg.readers.reading import Origin, Reading

_SAME = 1e-6  # of a cell's width
_NOBODY = 1e-6  # the share of the mass that may lie outside the box


def placed(origin: Origin, grid: Grid) -> Reading:
    """Along an axis whose ends differ from the box's, it gets the grid's cells. Along the others it keeps its own."""
    values, notes = origin.saved.values, origin.saved.notes
    if len(origin.saved.coordinates) != grid.dimension:
        raise InputError(f"its shape is {values.shape}, but the grid has {grid.dimension} dimension(s).")
    for axis, nodes in enumerate(origin.saved.coordinates):
        if nodes is None or len(nodes) < 2 or _covers_box(nodes, grid, axis):
            continue
        along = np.moveaxis(values, axis - grid.dimension, -1)
        along = (_overlaps if origin.is_density else _interpolated)(along, nodes, grid, axis, origin.missing)
        values = np.ascontiguousarray(np.moveaxis(along, -1, axis - grid.dimension))
        notes += (f"placed along {grid.axes[axis]} by its coordinates",)
    values.flags.writeable = False
    return Reading(values, notes, origin=origin)


def _covers_box(nodes: np.ndarray, grid: Grid, axis: int) -> bool:
    width = grid.sides[axis] / len(nodes)
    own = grid.lower[axis] + (np.arange(len(nodes)) + 0.5 * grid.walls[axis]) * width
    return bool(np.abs(nodes - own).max() <= _SAME * width)


def _edges(nodes: np.ndarray, width: float) -> np.ndarray:
    return np.append(nodes - width / 2, nodes[-1] + width / 2)


def _is_shifted(nodes: np.ndarray, grid: Grid, axis: int) -> bool:
    """Whether only the boundary differs: periodic nodes lie half a cell from those between walls."""
    width = nodes[1] - nodes[0]
    return (
        abs(width * len(nodes) - grid.sides[axis]) <= _SAME * width and abs(nodes[0] - grid.lower[axis]) < 0.6 * width
    )


def _extents(edges: np.ndarray, grid: Grid, axis: int) -> str:
    lower, upper = (0.0 if abs(edge) < _SAME * (edges[1] - edges[0]) else edge for edge in edges[[0, -1]])
    saved, box = f"{lower:.6g} to {upper:.6g}", f"{grid.lower[axis]:g} to {grid.upper[axis]:g}"
    return f"it was solved for {grid.axes[axis]} from {saved}, and the box runs from {box}"


def _overlaps(values: np.ndarray, nodes: np.ndarray, grid: Grid, axis: int, _: float | None) -> np.ndarray:
    """A density's exact averages over the new cells. Nobody is beyond its own box."""
    from scipy.sparse import coo_array

    old, new = _edges(nodes, nodes[1] - nodes[0]), _edges(grid.nodes(axis), grid.widths[axis])
    start, period = old[0], grid.sides[axis] if _is_shifted(nodes, grid, axis) else 0.0
    cuts = np.unique(np.concatenate([new, old, old - period, old + period]).clip(new[0], new[-1]))
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    sources = np.searchsorted(old, start + (middles - start) % period if period else middles) - 1
    is_saved, targets = (sources >= 0) & (sources < len(nodes)), np.searchsorted(new, middles).clip(1) - 1
    pairs = targets[is_saved], sources[is_saved]
    shares = coo_array((lengths[is_saved] / grid.widths[axis], pairs), shape=(len(new) - 1, len(nodes)))
    result = (shares @ values.reshape(-1, len(nodes)).T).T.reshape(*values.shape[:-1], -1)
    mass, kept = values.sum() * (old[1] - old[0]), result.sum() * grid.widths[axis]
    if mass - kept > _NOBODY * mass:
        raise InputError(
            f"{_extents(old, grid, axis)}, which leaves out {100 * (1 - kept / mass):.3g}% of its mass. "
            "Widen the box, or solve that problem again on this one."
        )
    return result


def _interpolated(values: np.ndarray, nodes: np.ndarray, grid: Grid, axis: int, missing: float | None) -> np.ndarray:
    """Any other field at the new nodes, by straight lines."""
    width, wanted = nodes[1] - nodes[0], grid.nodes(axis)
    positions = (wanted - nodes[0]) / width
    below = np.floor(positions).astype(int).clip(0, len(nodes) - 2)
    result = values[..., below] + (positions - below) * (values[..., below + 1] - values[..., below])
    is_beyond = np.abs(positions - (len(nodes) - 1) / 2) > len(nodes) / 2 + _SAME
    if not is_beyond.any() or _is_shifted(nodes, grid, axis):
        return result
    if missing is None:
        raise InputError(
            f"{_extents(_edges(nodes, width), grid, axis)}, so it has no value in a part of the box. Solve that "
            "problem again on this box, or give the number to use there, as in missing = 0."
        )
    return np.where(is_beyond, missing, result)
