"""The equations at solid cells and exits.

Nothing crosses a closed face. An exit is half a cell away and its value is its cost, so the slope towards it is twice
the difference over the cell's width. At first order continuity is HJB's transpose, and the flux is doubled too.
Cells that are not free hold rho = phi = 0, and have no equations.
"""

import numpy as np

from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Sides, Span, at, side
from pmfg.parallel.slab import Frame
from pmfg.sampling.walls import EXIT, OPEN, Walls
from pmfg.scheme.operators import Axis, Outflow, noise_on, send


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
        side(slopes, j)[place - start] = EXIT * frame.inverse_h[j // 2] * drop_to_exit(walls, face, k, phi[0], phi[1])


@helper
def add_noise(walls: Walls, where: tuple[Span, int], maps: np.ndarray, factor: float, rho: Row, flux: Outflow) -> None:
    """Add to the flux along an axis what the maps of the viscosity carry, times a factor."""
    span, axis = where
    nu = noise_on(maps, axis, span)
    for row, j in ((flux.ahead, 2 * axis), (flux.behind, 2 * axis + 1)):
        reach = at(walls.reach, (j, span.start))
        for i in range(span.n):
            row[i] += factor * nu[i] * rho[i] * (reach[i] if len(walls.free) else 1.0)


@helper
def send_within(walls: Walls, where: tuple[Span, int, Axis], nu: float, rho: Row, flux: Outflow, out: Row) -> None:
    """As `send`, along a numbered axis. What leaves by an exit lands outside the free cells."""
    (_, start, n), number, axis = where
    if len(walls.free):
        for row, j in ((flux.ahead, 2 * number), (flux.behind, 2 * number + 1)):
            reach = at(walls.reach, (j, start))
            for i in range(n):
                row[i] += nu * axis.inverse_h * reach[i] * rho[i]
    send(axis, 0.0 if len(walls.free) else nu, n, rho, flux, out)
