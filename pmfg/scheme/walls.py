"""The equations at solid cells and exits.

Nothing crosses a closed face. An exit is half a cell away and its value is its cost, so the slope towards it is twice
the difference over the cell's width. At first order continuity is HJB's transpose, and the flux is doubled too.
Cells that are not free hold rho = phi = 0, and have no equations.
"""

import numpy as np

from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Sides, Span, at, scratch, side
from pmfg.parallel.metric import factors, gap_index, over_gap, width_index
from pmfg.parallel.slab import Frame
from pmfg.sampling.walls import EXIT, OPEN, Walls
from pmfg.scheme.operators import Axis, Outflow, noise_on, send, send_graded


@helper
def keep_free(walls: Walls, span: Span, row: Row) -> None:
    """Set a row to 0 outside the free cells, whatever it holds there."""
    free = at(walls.free, (span.start,))
    for i in range(span.n if len(walls.free) else 0):
        row[i] = row[i] if free[i] else 0.0


@helper
def scale_by_reach(walls: Walls, span: Span, sides: Sides, most: float) -> None:
    for j in range(len(walls.reach)):
        row, reach = side(sides, j), at(walls.reach, (j, span.start))
        for i in range(span.n):
            row[i] *= reach[i] if reach[i] < most else most


@inline
def per_exit_gap(frame: Frame, walls: Walls, face: int) -> float:
    """One over the distance from a node to an exit, which is half of that to the next node."""
    place, j = walls.faces[face, 0], walls.faces[face, 1]
    return EXIT * frame.inverse_h[j // 2] * over_gap(frame.metric, j, place)


@inline
def drop_to_exit(walls: Walls, face: int, k: int, phi: np.ndarray, fine_phi: np.ndarray) -> float:
    place = walls.faces[face, 0]
    return (phi[k, place] - walls.costs[k, face]) + (fine_phi[k, place] if len(fine_phi) else 0.0)


@helper
def close_faces(frame: Frame, walls: Walls, span: Span, phi: tuple[np.ndarray, np.ndarray], slopes: Sides) -> None:
    """Correct the plain slopes of phi, which is given with its further digits."""
    k, start, n = span
    scale_by_reach(walls, span, slopes, OPEN)
    for face in range(walls.first[start], walls.first[start + n]):
        place, j = walls.faces[face, 0], walls.faces[face, 1]
        side(slopes, j)[place - start] = per_exit_gap(frame, walls, face) * drop_to_exit(walls, face, k, phi[0], phi[1])


@helper
def _add_diffusion(frame: Frame, walls: Walls, where: tuple[Span, int], spread: Row, flux: Outflow) -> None:
    """Add to the flux along an axis what noise carries, given nu rho / h."""
    span, axis = where
    for row, j in ((flux.ahead, 2 * axis), (flux.behind, 2 * axis + 1)):
        reach, over_gaps = at(walls.reach, (j, span.start)), factors(frame.metric, gap_index(j), span)
        if not len(frame.metric):
            for i in range(span.n):
                row[i] += spread[i] * (reach[i] if len(walls.free) else 1.0)
        else:
            for i in range(span.n):
                row[i] += spread[i] * over_gaps[i] * (reach[i] if len(walls.free) else 1.0)


@helper
def add_noise(
    frame: Frame, walls: Walls, where: tuple[Span, int, float], maps: np.ndarray, rho: Row, flux: Outflow
) -> None:
    """Add to the flux along an axis what the maps of the viscosity carry, times a factor."""
    (span, axis, factor), spread = where, scratch()
    nu = noise_on(maps, axis, span)
    for i in range(span.n):
        spread[i] = factor * nu[i] * rho[i]
    _add_diffusion(frame, walls, (span, axis), spread, flux)


@helper
def send_within(
    frame: Frame, walls: Walls, where: tuple[Span, int, Axis, float], rho: Row, flux: Outflow, out: Row
) -> None:
    """As `send`, along a numbered axis with its viscosity. What leaves by an exit lands outside the free cells."""
    (span, number, axis, nu), spread = where, scratch()
    is_plain = not (len(walls.free) or len(frame.metric))
    if not is_plain:
        for i in range(span.n):
            spread[i] = nu * axis.inverse_h * rho[i]
        _add_diffusion(frame, walls, (span, number), spread, flux)
    if len(frame.metric):
        send_graded(axis, factors(frame.metric, width_index(number), span), span.n, flux, out)
    else:
        send(axis, nu if is_plain else 0.0, span.n, rho, flux, out)
