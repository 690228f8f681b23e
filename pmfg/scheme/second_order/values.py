"""The values at the middle of each step, as kernels see them."""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import inline
from pmfg.compiled.rows import Row, Span, at
from pmfg.parallel.slab import Frame
from pmfg.scheme.second_order.limiters import Limits

_LEAN = 3 / 4  # in time, which gives the parabola through three steps


class Reconstructed(NamedTuple):
    """Fields with their ghosts filled. The last two belong to the face towards the next cell, and are 0 at a wall."""

    rho: np.ndarray
    face_slopes: np.ndarray  # for each axis: how steeply phi falls across the face
    centred: np.ndarray  # for each side: the slope towards the face, at the centres of the cells before and after it

    @property
    def variant(self) -> str:
        return f"second-{self.rho.dtype.char}"


class Ends(NamedTuple):
    """Local numbers of slices, or -1."""

    first: int
    plain: int  # a mean closing step, which stays of first order
    start: np.ndarray  # rho at time 0
    is_open: np.ndarray  # for each side of a cell, a slice that is 1 where a free cell lies beyond it


class Middle(NamedTuple):
    values: Reconstructed
    limits: Limits
    ends: Ends
    stretch: np.ndarray  # the law's, by which slopes along each axis are multiplied for the limits


@inline
def limits_along(middle: Middle, axis: int) -> Limits:
    least_density, per_slope, share = middle.limits
    return Limits(least_density, per_slope * middle.stretch[axis], share)


@inline
def earlier_density(ends: Ends, rho: np.ndarray, span: Span) -> Row:
    return at(ends.start, (span.start,)) if span.k == ends.first else at(rho, (span.k - 1, span.start))


@inline
def neighbours_in_time(frame: Frame, middle: Middle, k: int) -> tuple[int, int, float]:
    """How many steps away phi's later and earlier neighbours are, and the weight of the first.

    At the ends, the slice itself stands for the missing one. phi(T) counts as missing, since it is not an unknown.
    """
    later, earlier = int(k != frame.last), int(k != middle.ends.first and k != middle.ends.plain)
    return later, -earlier, _LEAN if later and earlier else float(later)


@inline
def central_slope(frame: Frame, values: Reconstructed, span: Span, j: int) -> Row:
    """Towards side j."""
    return at(values.centred, (j, span.k, span.start - j % 2 * frame.strides[j // 2]))
