"""The flux through each face, by the law as it stands on that face.

    w_j = rho(face) s_j(q(face), rho(face))

The slope across a face is phi's plain difference, and those along it lie between the two cells'. The density and
the law's maps come from the cell that is left. So the flux is that cell's density times a rate that is not negative.
"""

from typing import NamedTuple

from pmfg.compiled.kernels import helper, macro
from pmfg.compiled.rows import Span, at, copy, scratch, scratch_sides, side
from pmfg.parallel.slab import Frame
from pmfg.scheme.laws.law import Cells, Motion, scratch_motion
from pmfg.scheme.second_order.limiters import IN_SPACE, Three, density_towards, rise_towards, three_within
from pmfg.scheme.second_order.values import Middle, central_slope, limits_along


class Face(NamedTuple):
    """What the law is told of one side of a row of cells, and what it answers."""

    span: Span
    cells: Cells
    motion: Motion


@macro
def scratch_face() -> Face:
    return Face(Span(0, 0, 0), Cells(0, scratch_sides(), scratch()), scratch_motion())


@helper
def find_face(frame: Frame, middle: Middle, span: Span, centre: Cells, j: int, room: Cells) -> tuple[Span, Cells]:
    """What the law is told of side j of the cells whose central values are `centre`."""
    (k, start, n), (values, limits, ends, _), (axis, is_backward) = span, middle, divmod(j, 2)
    s, sign, (_, slopes, rho) = frame.strides[axis], 1 - 2 * is_backward, room
    offset, own = sign * s, centre.rho
    is_open = at(ends.is_open, (j, start)), at(ends.is_open, (j ^ 1, start))
    if k == ends.plain:
        copy(n, rho, own)
    else:
        for i in range(n):
            rho[i] = density_towards(limits, IN_SPACE, three_within(own, i, offset, is_open))
    for other in range(centre.sides):
        here, there = side(centre.slopes, other), central_slope(frame, values, Span(k, start + offset, n), other)
        out, along = side(slopes, other), limits_along(middle, other // 2)
        if other // 2 == axis:
            copy(n, out, here)
        else:
            for i in range(n):
                out[i] = here[i] + is_open[0][i] * rise_towards(along, 1.0, Three(here[i], there[i], here[i]))
    face_slopes = at(values.face_slopes, (axis, k, start - s * is_backward))
    across = side(slopes, j)
    for i in range(n):
        across[i] = sign * face_slopes[i]
    # A law's maps have their values on each side after those at the centres.
    return Span(k, start + (j + 1) * len(ends.start), n), Cells(centre.sides, slopes, rho)
