"""The density and the slopes at the middle of each step.

    rho[k + 1/2] from rho[k + 1], towards rho[k];    q[k + 1/2] from q[k], towards q[k + 1]

The density is moved back from the step's end, and the slopes on from its start. Slopes are moved and not phi itself,
so that a cost which is the same everywhere changes nothing. The last step's density is the final one.
"""

import numpy as np

from pmfg.compiled.kernels import helper, inline, kernel
from pmfg.compiled.rows import Row, Span, add, at, copy, fill, scratch
from pmfg.parallel.metric import gap_index, scale_by, width_index
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.sampling.walls import Walls, open_sides
from pmfg.scheme.operators import noise_on
from pmfg.scheme.second_order.exits import move_exits
from pmfg.scheme.second_order.limiters import IN_TIME, Limits, Three, density_towards, rise_towards, three
from pmfg.scheme.second_order.values import (
    Ends,
    Middle,
    Reconstructed,
    earlier_density,
    limits_along,
    neighbours_in_time,
)
from pmfg.scheme.units import Units

_SMOOTH = 4  # Slopes count as smooth if they differ by less than this many crossing slopes over the box's length.


def limits_for(slab: Slab, units: Units, crossing: float, stretch: np.ndarray) -> Limits:
    """`crossing` is the slope that crosses the box in time. Both floors fall with h, so neither costs an order."""
    grid = slab.grid
    fineness = min(grid.widths[axis] / stretch[axis] for axis in grid.open_axes) / units.length
    return Limits(fineness * units.density, 1 / (_SMOOTH * fineness * crossing))


def new_reconstructed(slab: Slab, dtype: type = np.float64) -> Reconstructed:
    return Reconstructed(
        slab.field(dtype=dtype), *[slab.field(count * slab.grid.dimension, dtype=dtype) for count in (1, 2)]
    )


def ends_of(slab: Slab, walls: Walls, start: np.ndarray, closes_by_mean: bool) -> Ends:
    return Ends(1 if slab.is_first else -1, slab.frame.last if closes_by_mean else -1, start, open_sides(slab, walls))


def fill_ghosts(slab: Slab, values: np.ndarray) -> None:
    for axis in range(slab.grid.dimension if slab.active else 0):
        slab.fill_along(values, axis, mirror=False)


def reconstruct(
    slab: Slab, middle: Middle, walls: Walls, rho: np.ndarray, phi: np.ndarray, fine_phi: np.ndarray
) -> None:
    """Set the middle's values. It is collective, and phi's ghosts must be filled."""
    slab.fill_in_time(rho)
    _move_in_time(slab.frame, middle, rho, phi, fine_phi)
    if len(walls.faces):
        move_exits(slab.frame, middle, walls, phi, fine_phi)
    fill_ghosts(slab, middle.values.rho)
    fill_ghosts(slab, middle.values.face_slopes)
    _centre(slab.frame, middle)
    fill_ghosts(slab, middle.values.centred)


@helper
def _add_face_slopes(frame: Frame, axis: int, n: int, phi: Row, out: Row) -> None:
    s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
    for i in range(n):
        out[i] += (phi[i] - phi[i + s]) * inverse_h


@kernel
def _move_in_time(frame: Frame, middle: Middle, rho: np.ndarray, phi: np.ndarray, fine_phi: np.ndarray) -> None:
    (values, limits, ends, _), own, near, far = middle, scratch(), scratch(), scratch()
    for k in range(1, frame.slices + 1):
        after, before, lean = neighbours_in_time(frame, middle, k)
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            now, earlier, later = at(rho, (k, start)), earlier_density(ends, rho, span), at(rho, (k + 1, start))
            out = at(values.rho, (k, start))
            if k == frame.last:
                copy(n, out, now)
            else:
                for i in range(n):
                    out[i] = density_towards(limits, IN_TIME, Three(now[i], earlier[i], later[i]))
            for axis in range(len(frame.strides)):
                for face_slopes, step in ((own, k), (near, k + after), (far, k + before)):
                    fill(n, face_slopes, 0.0)
                    _add_face_slopes(frame, axis, n, at(phi, (step, start)), face_slopes)
                    _add_face_slopes(frame, axis, n if len(fine_phi) else 0, at(fine_phi, (step, start)), face_slopes)
                    scale_by(frame.metric, gap_index(2 * axis), span, face_slopes)
                out, is_open = at(values.face_slopes, (axis, k, start)), at(ends.is_open, (2 * axis, start))
                along = limits_along(middle, axis)
                for i in range(n):
                    out[i] = is_open[i] * (own[i] + rise_towards(along, lean, Three(own[i], near[i], far[i])))


@kernel
def _centre(frame: Frame, middle: Middle) -> None:
    values, _, ends, _ = middle
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            for axis in range(len(frame.strides)):
                face_slopes, is_open = at(values.face_slopes, (axis, k, start)), at(ends.is_open, (2 * axis, start))
                ahead, behind = at(values.centred, (2 * axis, k, start)), at(values.centred, (2 * axis + 1, k, start))
                s, keeps, limits = frame.strides[axis], 1.0 * (k != ends.plain), limits_along(middle, axis)
                for i in range(n):
                    own = three(face_slopes, i, s)
                    rise = keeps * is_open[i] * rise_towards(limits, 0.5, own)
                    ahead[i], behind[i] = own.own - rise, -own.own - rise


@helper
def add_diffusion(frame: Frame, nu: tuple[np.ndarray, np.ndarray], values: Reconstructed, span: Span, out: Row) -> None:
    """out -= nu Laplacian phi, for the even viscosities and the maps."""
    (even, maps), bends = nu, scratch()
    for axis in range(len(frame.strides)):
        inverse_h, varied = frame.inverse_h[axis], noise_on(maps, axis, span)
        find_bends(frame, values, span, axis, bends)
        add(span.n, out, even[axis] * inverse_h, bends)
        for i in range(span.n if len(maps) else 0):
            out[i] += varied[i] * inverse_h * bends[i]


@inline
def find_bends(frame: Frame, values: Reconstructed, span: Span, axis: int, out: Row) -> None:
    """-h times phi's second derivative along an axis."""
    s, face_slopes = frame.strides[axis], at(values.face_slopes, (axis, span.k, span.start))
    for i in range(span.n):
        out[i] = face_slopes[i] - face_slopes[i - s]
    if len(frame.metric):
        scale_by(frame.metric, width_index(axis), span, out)
