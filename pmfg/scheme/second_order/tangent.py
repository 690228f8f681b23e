"""The Jacobian's product at second order: the stencil's coefficients, applied to the changes of the moved values.

The stencil itself is then of first order, with the second order's speeds, and so serves to precondition.
Changes of slopes are kept times the mean width, and the coefficients are those of even cells.
"""

from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip, positive
from pmfg.compiled.kernels import helper, inline, kernel
from pmfg.compiled.lanes import flush_subnormals, restore_subnormals
from pmfg.compiled.rows import ROW, Row, Span, add, at, copy, fill, scratch, shift, side
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_DOWN, RATE_UP
from pmfg.parallel.metric import factors, gap_index
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.sampling.walls import EXIT, Walls
from pmfg.scheme.discount import Discount
from pmfg.scheme.model import Model
from pmfg.scheme.operators import Axis, Outflow, noise_on
from pmfg.scheme.second_order.exits import change_exits
from pmfg.scheme.second_order.limiters import (
    IN_SPACE,
    IN_TIME,
    Three,
    change_of_density,
    change_of_rise,
    rise_towards,
    three,
    three_within,
)
from pmfg.scheme.second_order.middle import fill_ghosts, find_bends, new_reconstructed
from pmfg.scheme.second_order.values import (
    Middle,
    Reconstructed,
    central_slope,
    earlier_density,
    limits_along,
    neighbours_in_time,
)
from pmfg.scheme.walls import add_noise, keep_free, send_within


class Extra(NamedTuple):
    """The coefficients that the stencil has no place for."""

    coupling: np.ndarray  # the part of c that acts on the density at the step's middle
    cross: np.ndarray  # for each side, the law's cross term as a factor of the other sides' slopes; may be empty


class _Point(NamedTuple):
    """Where the derivative is taken."""

    rho: np.ndarray
    phi: np.ndarray
    middle: Middle
    nu: np.ndarray
    noise: np.ndarray
    discount: Discount
    horizon: float
    walls: Walls


class Tangent:
    def __init__(self, slab: Slab, dtype: type, has_cross_terms: bool) -> None:
        self._slab, sides = slab, 2 * slab.grid.dimension
        self.extra = Extra(slab.field(dtype=dtype), slab.field(sides * has_cross_terms, dtype=dtype))
        self.changes = new_reconstructed(slab, dtype)

    def move_to(self, rho: np.ndarray, phi: np.ndarray, middle: Middle, model: Model) -> None:
        """The middle must stay as it is while products are taken."""
        self._point = _Point(rho, phi, middle, model.nu, model.noise, model.discount, model.units.time, model.walls)

    def multiply(self, stencil: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """For an x whose ghosts are filled, except beyond walls."""
        slab, point, changes = self._slab, self._point, self.changes
        _change_in_time(slab.frame, point, x, changes)
        if len(point.walls.faces):
            change_exits(slab.frame, point.middle, point.walls, point.phi, x[0], changes)
        fill_ghosts(slab, changes.rho)
        fill_ghosts(slab, changes.face_slopes)
        _change_centred(slab.frame, point.middle, changes)
        fill_ghosts(slab, changes.centred)
        _multiply(slab.frame, point, _Operator(stencil, self.extra), changes, x, out)
        slab.fold(out[1], mirror=not len(point.walls.free))


@helper
def keep_coupling(extra: Any, span: Span, coupling: Row, factor: float) -> None:
    if extra is not None:
        out = at(extra.coupling, (span.k, span.start))
        for i in range(span.n):
            out[i] = clip(factor * coupling[i], -1e25, 1e25)


@helper
def keep_cross_terms(frame: Frame, middle: Any, extra: Any, where: tuple[Span, int], given: Any, factor: float) -> None:
    """For one side, `given` the law's response on its face and the slopes there. The factor gives the right units."""
    if middle is None:
        return
    ((k, start, n), j), (own, slopes) = where, given
    cross, speed, slope = at(extra.cross, (j, k, start)), side(own.steered, j), side(slopes, j)
    scale = factor * frame.inverse_h[j // 2] ** 2 / middle.limits.per_slope
    for i in range(n if len(extra.cross) else 0):
        cross[i] = clip(scale * own.cross[i] * speed[i] * (speed[i] / slope[i]), -1e25, 1e25) if speed[i] else 0.0


@kernel
def _change_in_time(frame: Frame, point: _Point, x: np.ndarray, out: Reconstructed) -> None:
    before, (_, limits, ends, _) = flush_subnormals(), point.middle
    apart, ones = x.shape[2], scratch()
    fill(ROW, ones, 1.0)
    for k in range(1, frame.slices + 1):
        after, earlier_by, lean = neighbours_in_time(frame, point.middle, k)
        offsets = after * apart, earlier_by * apart
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            rho, earlier, v = at(point.rho, (k, start)), earlier_density(ends, point.rho, span), at(x, (1, k, start))
            change = at(out.rho, (k, start))
            if k == frame.last:
                copy(n, change, v)
            else:
                for i in range(n):
                    values = Three(rho[i], earlier[i], rho[i + apart])
                    change[i] = change_of_density(limits, IN_TIME, values, three(v, i, -apart))
            phi, u = at(point.phi, (k, start)), at(x, (0, k, start))
            for axis in range(len(frame.strides)):
                s, inverse_h, along = frame.strides[axis], frame.inverse_h[axis], limits_along(point.middle, axis)
                change, is_open = at(out.face_slopes, (axis, k, start)), at(ends.is_open, (2 * axis, start))
                over_gaps = factors(frame.metric, gap_index(2 * axis), span) if len(frame.metric) else ones
                for i in range(n):
                    face_slopes = _face_slopes(phi, i, s, offsets, inverse_h * over_gaps[i])
                    changes = _face_slopes(u, i, s, offsets, is_open[i] * over_gaps[i])
                    change[i] = changes.own + change_of_rise(along, lean, face_slopes, changes)
    restore_subnormals(before)


@inline
def _face_slopes(row: Row, i: int, stride: int, offsets: tuple[int, int], factor: float) -> Three:
    near, far = i + offsets[0], i + offsets[1]
    return Three(
        factor * (row[i] - row[i + stride]),
        factor * (row[near] - row[near + stride]),
        factor * (row[far] - row[far + stride]),
    )


@kernel
def _change_centred(frame: Frame, middle: Middle, changes: Reconstructed) -> None:
    before, (values, _, ends, _) = flush_subnormals(), middle
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            for axis in range(len(frame.strides)):
                face_slopes, change = (
                    at(values.face_slopes, (axis, k, start)),
                    at(changes.face_slopes, (axis, k, start)),
                )
                ahead, behind = at(changes.centred, (2 * axis, k, start)), at(changes.centred, (2 * axis + 1, k, start))
                is_open, s, keeps = at(ends.is_open, (2 * axis, start)), frame.strides[axis], 1.0 * (k != ends.plain)
                limits = limits_along(middle, axis)
                for i in range(n):
                    own = three(change, i, s)
                    rise = keeps * is_open[i] * change_of_rise(limits, 0.5, three(face_slopes, i, s), own)
                    ahead[i], behind[i] = own.own - rise, -own.own - rise
    restore_subnormals(before)


class _Operator(NamedTuple):
    stencil: np.ndarray
    extra: Extra


@kernel
def _multiply(
    frame: Frame, point: _Point, by: _Operator, changes: Reconstructed, x: np.ndarray, out: np.ndarray
) -> None:
    before, apart, plain = flush_subnormals(), x.shape[2], point.middle.ends.plain
    hjb, moving, bends, flux = scratch(), scratch(), scratch(), Outflow(scratch(), scratch())
    steps, later = point.horizon * frame.inverse_dt, point.horizon * point.discount.later
    decay = point.horizon * point.discount.rate
    for k in range(frame.slices + 2):
        fill(apart, at(out, (0, k, 0)), 0.0)
        fill(apart, at(out, (1, k, 0)), 0.0)
        for row in range(len(frame.rows) if 1 <= k <= frame.slices else 0):
            _, start, n = span = span_of(frame, k, row)
            u, v, rho = at(x, (0, k, start)), at(x, (1, k, start)), at(changes.rho, (k, start))
            c, coupling = at(by.stencil, (len(by.stencil) - 1, k, start)), at(by.extra.coupling, (k, start))
            backward, forward = at(out, (0, k, start)), at(out, (1, k, start))
            for i in range(n):
                hjb[i] = later * (u[i] - u[i + apart]) + decay * u[i] - c[i] * v[i] - coupling[i] * (rho[i] - v[i])
                forward[i] += steps * (v[i] - v[i - apart])
            fill(n, moving, 0.0)
            for axis in range(len(frame.strides)):
                s, per_nu = frame.strides[axis], point.horizon * frame.inverse_h[axis] ** 2
                spread, varied = point.nu[axis] * per_nu, noise_on(point.noise, axis, span)
                face_slopes = at(changes.face_slopes, (axis, k, start))
                ahead, behind = (
                    central_slope(frame, changes, span, 2 * axis),
                    central_slope(frame, changes, span, 2 * axis + 1),
                )
                up = at(by.stencil, (PER_AXIS * axis + RATE_UP, k, start))
                down = at(by.stencil, (PER_AXIS * axis + RATE_DOWN, k, start))
                find_bends(frame, changes, span, axis, bends)
                for i in range(n):
                    hjb[i] += spread * bends[i]
                    moving[i] += up[i] * ahead[i] + down[i] * behind[i]
                _change_flux(frame, point.middle, by, changes, (span, axis, shift(v, -apart)), flux)
                _add_edges(frame, point.walls, by.stencil, face_slopes, (span, axis), flux)
                if len(point.noise):
                    for i in range(n):
                        hjb[i] += per_nu * varied[i] * bends[i]
                    add_noise(frame, point.walls, (span, axis, per_nu), point.noise, rho, flux)
                send_within(frame, point.walls, (span, axis, Axis(s, 1.0), spread), rho, flux, forward)
            for i in range(n):
                backward[i] = hjb[i] + moving[i]
            add(n if k == plain and k > 1 else 0, shift(backward, -apart), 1.0, moving)
    restore_subnormals(before)


@helper
def _change_flux(
    frame: Frame, middle: Middle, by: _Operator, changes: Reconstructed, where: tuple[Span, int, Row], out: Outflow
) -> None:
    """For a row and an axis. The change of the earlier density carries the flux of a mean closing step."""
    ((k, start, n), axis, earlier), (values, limits, ends, _) = where, middle
    s, first = frame.strides[axis], PER_AXIS * axis
    rho, change = at(values.rho, (k, start)), at(changes.rho, (k, start))
    for flux, j, offset in ((out.ahead, 2 * axis, s), (out.behind, 2 * axis + 1, -s)):
        carry = at(by.stencil, (first + CARRY_UP + j % 2, k, start))
        is_open = at(ends.is_open, (j, start)), at(ends.is_open, (j ^ 1, start))
        if k == ends.plain:
            for i in range(n):
                flux[i] = carry[i] * earlier[i]
        else:
            for i in range(n):
                flux[i] = carry[i] * change_of_density(
                    limits, IN_SPACE, three_within(rho, i, offset, is_open), three_within(change, i, offset, is_open)
                )
    if len(by.extra.cross):
        _add_cross_terms(frame, middle, by, changes, (where[0], 2 * axis), out.ahead)
        _add_cross_terms(frame, middle, by, changes, (where[0], 2 * axis + 1), out.behind)


@helper
def _add_edges(
    frame: Frame, walls: Walls, stencil: np.ndarray, face_slopes: Row, where: tuple[Span, int], out: Outflow
) -> None:
    """What the slope across a face does to its flux. The cell before it sends that, unless it is an exit."""
    (k, start, n), axis = where
    edge, s, ahead, behind = at(stencil, (PER_AXIS * axis + EDGE, k, start)), frame.strides[axis], out.ahead, out.behind
    for i in range(n):
        ahead[i] += edge[i] * face_slopes[i]
    keep_free(walls, where[0], ahead)
    reach = at(walls.reach, (2 * axis + 1, start))
    for i in range(n if len(walls.faces) else 0):
        behind[i] -= edge[i - s] * face_slopes[i - s] if reach[i] == EXIT else 0.0


@helper
def _add_cross_terms(
    frame: Frame, middle: Middle, by: _Operator, changes: Reconstructed, where: tuple[Span, int], out: Row
) -> None:
    """What the other sides' slopes do to the flux through one. Cross terms come with speeds in proportion to slopes."""
    (span, j), (values, limits, ends, _), total = where, middle, scratch()
    (k, start, n), is_open = span, at(ends.is_open, (j, span.start))
    beside = Span(k, start + (1 - 2 * (j % 2)) * frame.strides[j // 2], n)
    fill(n, total, 0.0)
    for other in range(2 * len(frame.strides)):
        scale = limits.per_slope * frame.inverse_h[other // 2] / frame.inverse_h[j // 2]
        here, there = central_slope(frame, values, span, other), central_slope(frame, values, beside, other)
        own, near = central_slope(frame, changes, span, other), central_slope(frame, changes, beside, other)
        if other // 2 != j // 2:
            for i in range(n):
                slope = Three(here[i], there[i], here[i])
                change = Three(np.float64(own[i]), np.float64(near[i]), np.float64(own[i]))
                on_face = positive(slope.own + is_open[i] * rise_towards(limits, 1.0, slope))
                total[i] += scale * on_face * (change.own + is_open[i] * change_of_rise(limits, 1.0, slope, change))
        elif other != j:
            for i in range(n):
                total[i] += scale * positive(here[i]) * own[i]
    cross = at(by.extra.cross, (j, k, start))
    for i in range(n):
        out[i] -= cross[i] * total[i]
