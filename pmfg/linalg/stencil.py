"""A stencil that couples a backward equation for u with a forward one for v, and its solution along lines of time.

In a cell of volume W, with each sum over the cell's neighbours j:

    W (u - u_later) / dt + sum (G_j + rate_j) (u - u_j) - c v                                       = b_0
    W (v - v_earlier) / dt + sum G_j (v - v_j) + sum (carry_j v - carry_from_j v_j) + sum E_j (u - u_j) = b_1

G is diffusion, `rate` and `carry` are upwind advection, and c and E couple the two. Every coefficient is a sum over
volume, so merging cells keeps the form. A vector has the shape (2, slices + 2, padded slice), with zeros at the
two ends of time.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.rows import ROW, Row, Span, at, copy, fetch, fill, prefetch, scratch
from pmfg.parallel.slab import Frame, span_of

# Each axis's coefficients, in order. E belongs to the edge towards the next cell. c comes after all axes.
RATE_UP, RATE_DOWN, CARRY_UP, CARRY_DOWN, EDGE = range(5)
PER_AXIS = 5


class Stencil(NamedTuple):
    """Ghosts beyond walls are 0 throughout. The coefficients are in single precision."""

    coefficients: np.ndarray
    mass: np.ndarray  # W / dt, a slice
    diffusion: np.ndarray  # G on each axis's edges, a slice each


class Jacobi(NamedTuple):
    damping: float
    from_zero: bool  # The iterate is taken for 0, and is not read.
    lines: np.ndarray  # room for four rows on each slice


class _Equations(NamedTuple):
    """A row for each of the two."""

    backward: Row
    forward: Row


class _Diagonal(NamedTuple):
    """A cell's own coefficients: a of u in the backward equation, and b of v and e of u in the forward one."""

    a: Row
    b: Row
    e: Row


@helper
def _subtract(frame: Frame, stencil: Stencil, span: Span, x: np.ndarray, out: _Equations) -> None:
    """Take the stencil applied to x from the two rows."""
    (k, start, n), (backward, forward) = span, out
    u, v, mass = at(x, (0, k, start)), at(x, (1, k, start)), at(stencil.mass, (start,))
    later, earlier = at(x, (0, k + 1, start)), at(x, (1, k - 1, start))
    c = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start))
    for i in range(n):
        backward[i] -= mass[i] * (u[i] - later[i]) - c[i] * v[i]
        forward[i] -= mass[i] * (v[i] - earlier[i])
    for axis in range(len(frame.strides)):
        s, g = frame.strides[axis], at(stencil.diffusion, (axis, start))
        rate_up, rate_down, carry_up, carry_down, edge = _rows(stencil, axis, k, start)
        for i in range(n):
            up, down = u[i] - u[i + s], u[i] - u[i - s]
            backward[i] -= (g[i] + rate_up[i]) * up + (g[i - s] + rate_down[i]) * down
            forward[i] -= (
                (g[i] * (v[i] - v[i + s]) + g[i - s] * (v[i] - v[i - s]))
                + (carry_up[i] * v[i] - carry_up[i - s] * v[i - s])
                + (carry_down[i] * v[i] - carry_down[i + s] * v[i + s])
                + (edge[i] * up + edge[i - s] * down)
            )


@helper
def _rows(stencil: Stencil, axis: int, k: int, start: int) -> tuple[Row, Row, Row, Row, Row]:
    first, values = PER_AXIS * axis, stencil.coefficients
    return (
        at(values, (first + RATE_UP, k, start)),
        at(values, (first + RATE_DOWN, k, start)),
        at(values, (first + CARRY_UP, k, start)),
        at(values, (first + CARRY_DOWN, k, start)),
        at(values, (first + EDGE, k, start)),
    )


@helper
def _diagonal(frame: Frame, stencil: Stencil, span: Span, out: _Diagonal) -> None:
    """`carry` may be negative. Its size is taken, which steadies the smoother."""
    (k, start, n), (a, b, e) = span, out
    mass = at(stencil.mass, (start,))
    for i in range(n):
        a[i], b[i], e[i] = mass[i], mass[i], 0.0
    for axis in range(len(frame.strides)):
        s, g = frame.strides[axis], at(stencil.diffusion, (axis, start))
        rate_up, rate_down, carry_up, carry_down, edge = _rows(stencil, axis, k, start)
        for i in range(n):
            a[i] += (g[i] + g[i - s]) + (rate_up[i] + rate_down[i])
            b[i] += (g[i] + g[i - s]) + abs(carry_up[i] + carry_down[i])
            e[i] += edge[i] + edge[i - s]


@kernel
def compliance(frame: Frame, stencil: Stencil, out: np.ndarray) -> None:
    """The inverse of each cell's own determinant: 1 where nothing moves, near 0 where v is held."""
    a, b, e = diagonal = _Diagonal(scratch(), scratch(), scratch())
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            _diagonal(frame, stencil, span, diagonal)
            c, mass = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start)), at(stencil.mass, (start,))
            target = at(out, (k, start))
            for i in range(n):
                target[i] = mass[i] * mass[i] / (a[i] * b[i] + abs(c[i] * e[i]))


@kernel
def subtract_product(
    frame: Frame, stencil: Stencil, right: np.ndarray, weight: float, x: np.ndarray, out: np.ndarray
) -> None:
    """out = weight right - stencil x. The ghosts of x must be filled; those of `out` mean nothing."""
    backward, forward = scratch(), scratch()
    end = x.shape[2] - frame.strides[0]
    for k in range(1, frame.slices + 1):
        for start in range(frame.strides[0], end, ROW):
            n = min(ROW, end - start)
            first, second = at(right, (0, k, start)), at(right, (1, k, start))
            for i in range(n):
                backward[i], forward[i] = weight * first[i], weight * second[i]
            _subtract(frame, stencil, Span(k, start, n), x, _Equations(backward, forward))
            copy(n, at(out, (0, k, start)), backward)
            copy(n, at(out, (1, k, start)), forward)


@kernel
def relax(frame: Frame, stencil: Stencil, jacobi: Jacobi, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """A Jacobi step that solves each cell's own two-point problem in time exactly.

    Going backward finds u = P v_earlier + Q and v = R v_earlier + S, kept in `lines`;
    going forward puts them to use. This is Riccati's method, and is stable where c and E are not negative.
    """
    backward, forward, a, b, e, earlier = scratch(), scratch(), scratch(), scratch(), scratch(), scratch()
    p, q, (damping, from_zero, lines) = scratch(), scratch(), jacobi
    end = x.shape[2] - frame.strides[0]
    for start in range(frame.strides[0], end, ROW):
        n, mass = min(ROW, end - start), at(stencil.mass, (start,))
        fill(n, p, 0.0)
        fill(n, q, 0.0)
        for k in range(frame.slices, 0, -1):
            _fetch(stencil, right, x, from_zero, Span(k - 1, start, n))
            copy(n, backward, at(right, (0, k, start)))
            copy(n, forward, at(right, (1, k, start)))
            if not from_zero:
                _subtract(frame, stencil, Span(k, start, n), x, _Equations(backward, forward))
            _diagonal(frame, stencil, Span(k, start, n), _Diagonal(a, b, e))
            c, line = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start)), at(lines, (k, 0))
            for i in range(n):
                coupling, source = c[i] + mass[i] * p[i], backward[i] + mass[i] * q[i]
                inverse = 1.0 / (a[i] * b[i] + coupling * e[i])
                line[i] = p[i] = mass[i] * coupling * inverse
                line[i + ROW] = q[i] = (b[i] * source + coupling * forward[i]) * inverse
                line[i + 2 * ROW] = mass[i] * a[i] * inverse
                line[i + 3 * ROW] = (a[i] * forward[i] - e[i] * source) * inverse
        fill(n, earlier, 0.0)
        for k in range(1, frame.slices + 1):
            line, u, v = at(lines, (k, 0)), at(out, (0, k, start)), at(out, (1, k, start))
            old_u, old_v = at(x, (0, k, start)), at(x, (1, k, start))
            for i in range(n):
                step = line[i] * earlier[i] + line[i + ROW]
                earlier[i] = line[i + 2 * ROW] * earlier[i] + line[i + 3 * ROW]
                u[i] = damping * step if from_zero else old_u[i] + damping * step
                v[i] = damping * earlier[i] if from_zero else old_v[i] + damping * earlier[i]


@helper
def _fetch(stencil: Stencil, right: np.ndarray, x: np.ndarray, from_zero: bool, span: Span) -> None:
    """The processor cannot foresee a walk across slices, so the next rows are asked for by hand."""
    k, start, n = span
    for component in range(len(stencil.coefficients)):
        row = at(stencil.coefficients, (component, k, start))
        for i in range(0, n, 16):
            prefetch(row, i)
    for component in range(2):
        fetch(n, at(right, (component, k, start)))
        if not from_zero:
            fetch(n, at(x, (component, k, start)))
