"""A stencil that couples a backward equation for u with a forward one for v.

In a cell of volume W, with each sum over the cell's neighbours j:

    W ((1 + decay) u - u_later) / dt + sum (G_j + rate_j) (u - u_j) - c v                               = b_0
    W (v - v_earlier) / dt + sum G_j (v - v_j) + sum (carry_j v - carry_from_j v_j) + sum E_j (u - u_j) = b_1

A `loss` adds W loss u / dt to the first line, and W loss v / dt to the second.
G is diffusion, `rate` and `carry` are upwind advection, and c and E couple the two. Every coefficient is a sum over
volume, so merging cells keeps the form. A vector has the shape (2, slices + 2, padded slice), with zeros at the
two ends of time. Vectors and coefficients have one precision.

If the last step is lagged, its `carry` acts on v_earlier, and the backward equation before it has its `rate` terms too.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, inline, kernel
from pmfg.compiled.lanes import LANES, Lanes, flush_subnormals, larger, load, masked, restore_subnormals, store
from pmfg.compiled.rows import Row, at, prefetch, shift

# Each axis's coefficients, in order. E belongs to the edge towards the next cell. c comes after all axes.
RATE_UP, RATE_DOWN, CARRY_UP, CARRY_DOWN, EDGE = range(5)
PER_AXIS = 5
LINES = 512  # solved side by side


class Stencil(NamedTuple):
    """Beyond a wall the coefficients are 0, so a vector's ghosts there need only be finite."""

    coefficients: np.ndarray
    mass: np.ndarray  # W / dt, a slice that is 0 in the ghosts
    diffusion: np.ndarray  # G on each axis's edges, a field each; or one slice, which holds at all times
    strides: np.ndarray
    is_lagged: bool = False
    decay: float = 0.0
    loss: float = 0.0

    @property
    def variant(self) -> str:
        return self.coefficients.dtype.char


class Rows(NamedTuple):
    """The rows that begin at one place, and how far apart components and slices are."""

    coefficients: Row
    mass: Row
    diffusion: Row
    u: Row
    carried: Row  # v, or v_earlier on a lagged step
    component: int
    slice: int
    axis: int  # in the diffusion
    decay: float
    loss: float


class Cells(NamedTuple):
    """The stencil times a vector, and each cell's own coefficients."""

    backward: Lanes  # without c v
    forward: Lanes
    a: Lanes  # of u in the backward equation
    b: Lanes  # of v in the forward one, without `carry`
    carry: Lanes
    e: Lanes  # of u in the forward one
    c: Lanes


@inline
def is_lagged_on(stencil: Stencil, k: int) -> bool:
    return stencil.is_lagged and k == stencil.coefficients.shape[1] - 2


@inline
def rows_of(stencil: Stencil, x: np.ndarray, k: int, start: int) -> Rows:
    g, size = stencil.diffusion, x.shape[2]
    given = at(stencil.coefficients, (0, k, start)), at(stencil.mass, (start,)), at(g, (0, k * (g.shape[1] > 1), start))
    u, carried = at(x, (0, k, start)), at(x, (1, k - is_lagged_on(stencil, k), start))
    return Rows(*given, u, carried, x.shape[1] * size, size, g.shape[1] * size, stencil.decay, stencil.loss)


@inline
def apply(strides: np.ndarray, rows: Rows, i: int, ahead: int) -> Cells:
    """It also asks memory for the coefficients that lie `ahead`."""
    values, g, u, carried = (
        shift(rows.coefficients, i),
        shift(rows.diffusion, i),
        shift(rows.u, i),
        shift(rows.carried, i),
    )
    v, apart, mass = shift(u, rows.component), rows.component, load(rows.mass, i)
    own_u, own_v = load(u, 0), load(v, 0)
    backward, forward = mass * (own_u - load(u, rows.slice)), mass * (own_v - load(v, -rows.slice))
    rate, lost = rows.decay * mass, rows.loss * mass
    backward += (rate + lost) * own_u
    forward += lost * own_v
    carry = e = mass - mass
    b, s = mass + lost, strides[0]
    for place in (CARRY_UP * apart - s, CARRY_DOWN * apart + s, EDGE * apart - s):
        prefetch(values, place + ahead)
    for place in (-s, 0, s):
        prefetch(u, place + ahead)
        prefetch(v, place + ahead)
    for axis in range(len(strides)):
        s = strides[axis]
        for kind in range(PER_AXIS):
            prefetch(values, kind * apart + ahead)
        g_up, g_down, up, down = load(g, 0), load(g, -s), own_u - load(u, s), own_u - load(u, -s)
        rate_up, rate_down = load(values, RATE_UP * apart), load(values, RATE_DOWN * apart)
        edge_up, edge_down = load(values, EDGE * apart), load(values, EDGE * apart - s)
        backward += (g_up + rate_up) * up + (g_down + rate_down) * down
        forward += (g_up * (own_v - load(v, s)) + g_down * (own_v - load(v, -s))) + (edge_up * up + edge_down * down)
        forward -= load(values, CARRY_UP * apart - s) * load(carried, -s) + load(values, CARRY_DOWN * apart + s) * load(
            carried, s
        )
        b += g_up + g_down
        rate += rate_up + rate_down
        carry += load(values, CARRY_UP * apart) + load(values, CARRY_DOWN * apart)
        e += edge_up + edge_down
        values, g = shift(values, PER_AXIS * apart), shift(g, rows.axis)
    prefetch(values, ahead)
    return Cells(backward, forward + carry * load(carried, 0), b + rate, b, carry, e, load(values, 0))


@inline
def size_of(x: Lanes) -> Lanes:
    """`carry` may be negative. Its size is taken, which steadies the smoother."""
    return larger(x, 0.0 - x)


@helper
def add_lagged_rates(stencil: Stencil, rows: Rows, n: int, factor: float, out: Row) -> None:
    """out += factor times the `rate` terms of these rows."""
    for axis in range(len(stencil.strides)):
        s, up, u = stencil.strides[axis], shift(rows.coefficients, (PER_AXIS * axis + RATE_UP) * rows.component), rows.u
        down = shift(up, (RATE_DOWN - RATE_UP) * rows.component)
        for i in range(0, n, LANES):
            terms = load(up, i) * (load(u, i) - load(u, i + s)) + load(down, i) * (load(u, i) - load(u, i - s))
            store(out, i, n, load(out, i) + factor * masked(terms, load(rows.mass, i)))


@kernel
def multiply(stencil: Stencil, x: np.ndarray, out: np.ndarray) -> None:
    """out = stencil x, with zeros in its ghosts. Those of x must be filled."""
    before, start = flush_subnormals(), stencil.strides[0]
    clear_rim(start, out)
    n = x.shape[2] - 2 * start
    for k in range(1, x.shape[1] - 1):
        rows, target = rows_of(stencil, x, k, start), at(out, (0, k, start))
        for i in range(0, n, LANES):
            cells, mass = apply(stencil.strides, rows, i, LINES), load(rows.mass, i)
            store(target, i, n, masked(cells.backward - cells.c * load(rows.u, i + rows.component), mass))
            store(shift(target, rows.component), i, n, masked(cells.forward, mass))
        if is_lagged_on(stencil, k) and k > 1:
            add_lagged_rates(stencil, rows, n, 1.0, shift(target, -rows.slice))
    restore_subnormals(before)


@helper
def wrap(wraps: np.ndarray, x: np.ndarray) -> None:
    for component in range(len(x)):
        for k in range(1, x.shape[1] - 1):
            values = at(x, (component, k, 0))
            for pair in range(len(wraps)):
                values[wraps[pair, 0]] = values[wraps[pair, 1]]


@helper
def _has_any(n: int, values: Row) -> bool:
    found = False
    for i in range(n):
        found |= values[i] != 0.0
    return found


@helper
def clear_rim(stride: int, x: np.ndarray) -> None:
    """The ghosts at the ends of time and of the first axis, which the other kernels leave alone."""
    size, last = x.shape[2], x.shape[1] - 1
    for component in range(len(x)):
        for k in range(last + 1):
            values = at(x, (component, k, 0))
            for i in range(stride if 0 < k < last else size if _has_any(size, values) else 0):
                values[i] = values[size - 1 - i] = 0.0


@kernel
def make_ready(stencil: Stencil, x: np.ndarray) -> None:
    """For a vector that may hold anything."""
    clear_rim(stencil.strides[0], x)
