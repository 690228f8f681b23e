"""A field of a saved solution, placed in another problem's box by its coordinates."""

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.grid import Grid
from pmfg.readers.reading import Origin, Reading

_SAME = 1e-6  # of a cell's width
_NOBODY = 1e-6  # the share of the mass that may lie outside the box


def placed(origin: Origin, grid: Grid) -> Reading:
    """Along an axis whose cells are graded, or whose ends differ from the box's, it gets the grid's cells.

    Along the others it keeps its own.
    """
    values, notes, faces = origin.saved.values, origin.saved.notes, dict[int, list[float]]()
    if len(origin.saved.coordinates) != grid.dimension:
        raise InputError(f"its shape is {values.shape}, but the grid has {grid.dimension} dimension(s).")
    for axis, (nodes, edges) in enumerate(zip(origin.saved.coordinates, origin.saved.edges, strict=True)):
        is_even = edges is None and axis not in grid.graded_axes
        if nodes is None or len(nodes) < 2 or (is_even and _covers_box(nodes, grid, axis)):
            continue
        edges = np.append(nodes, 2 * nodes[-1] - nodes[-2]) - (nodes[1] - nodes[0]) / 2 if edges is None else edges
        along = np.moveaxis(values, axis - grid.dimension, -1)
        if origin.is_density:
            along = _overlaps(along, edges, grid, axis)
        else:
            along = _interpolated(along, (nodes, edges), grid, axis, origin.missing)
        values = np.ascontiguousarray(np.moveaxis(along, -1, axis - grid.dimension))
        notes += (f"placed along {grid.axes[axis]} by its coordinates",)
        faces |= {axis: grid.spacing(axis).shares.tolist()} if axis in grid.graded_axes else {}
    values.flags.writeable = False
    return Reading(values, notes, faces=faces, origin=origin)


def _covers_box(nodes: np.ndarray, grid: Grid, axis: int) -> bool:
    width = grid.sides[axis] / len(nodes)
    own = grid.lower[axis] + (np.arange(len(nodes)) + 0.5 * grid.walls[axis]) * width
    return bool(np.abs(nodes - own).max() <= _SAME * width)


def _is_shifted(edges: np.ndarray, grid: Grid, axis: int) -> bool:
    """Whether only the boundary differs: periodic nodes lie half a cell from those between walls."""
    width = np.diff(edges).mean()
    is_as_long = abs(edges[-1] - edges[0] - grid.sides[axis]) <= _SAME * width
    return bool(is_as_long and abs(edges[0] + width / 2 - grid.lower[axis]) < 0.6 * width)


def _extents(edges: np.ndarray, grid: Grid, axis: int) -> str:
    lower, upper = (0.0 if abs(edge) < _SAME * (edges[1] - edges[0]) else edge for edge in edges[[0, -1]])
    saved, box = f"{lower:.6g} to {upper:.6g}", f"{grid.lower[axis]:g} to {grid.upper[axis]:g}"
    return f"it was solved for {grid.axes[axis]} from {saved}, and the box runs from {box}"


def _overlaps(values: np.ndarray, old: np.ndarray, grid: Grid, axis: int) -> np.ndarray:
    """A density's exact averages over the new cells, given its own cells' faces. Nobody is beyond its own box."""
    from scipy.sparse import coo_array

    new, count = grid.spacing(axis).faces, len(old) - 1
    start, period = old[0], grid.sides[axis] if _is_shifted(old, grid, axis) else 0.0
    cuts = np.unique(np.concatenate([new, old, old - period, old + period]).clip(new[0], new[-1]))
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    sources = np.searchsorted(old, start + (middles - start) % period if period else middles) - 1
    is_saved, targets = (sources >= 0) & (sources < count), np.searchsorted(new, middles).clip(1) - 1
    overlaps = coo_array((lengths[is_saved], (targets[is_saved], sources[is_saved])), shape=(len(new) - 1, count))
    masses = (overlaps @ values.reshape(-1, count).T).T.reshape(*values.shape[:-1], -1)
    mass, kept = (values * np.diff(old)).sum(), masses.sum()
    if mass - kept > _NOBODY * mass:
        raise InputError(
            f"{_extents(old, grid, axis)}, which leaves out {100 * (1 - kept / mass):.3g}% of its mass. "
            "Widen the box, or solve that problem again on this one."
        )
    return masses / np.diff(new)


def _interpolated(
    values: np.ndarray, saved: tuple[np.ndarray, np.ndarray], grid: Grid, axis: int, missing: float | None
) -> np.ndarray:
    """Any other field at the new nodes, by straight lines, given its own nodes and faces."""
    (nodes, edges), wanted = saved, grid.nodes(axis)
    below = (np.searchsorted(nodes, wanted, "right") - 1).clip(0, len(nodes) - 2)
    shares = (wanted - nodes[below]) / np.diff(nodes)[below]
    result = values[..., below] + shares * (values[..., below + 1] - values[..., below])
    margin = _SAME * np.diff(edges).mean()
    is_beyond = (wanted < edges[0] - margin) | (wanted > edges[-1] + margin)
    if not is_beyond.any() or _is_shifted(edges, grid, axis):
        return result
    if missing is None:
        raise InputError(
            f"{_extents(edges, grid, axis)}, so it has no value in a part of the box. Solve that "
            "problem again on this box, or give the number to use there, as in missing = 0."
        )
    return np.where(is_beyond, missing, result)
