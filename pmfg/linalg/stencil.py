"""The linearised game as a stencil on (phi, rho), and its solution along lines of time.

In a cell of volume W, with each sum over the cell's neighbours j:

    W (phi - phi_later) / dt + sum (G_j + rate_j) (phi - phi_j) - c rho                                = b_0
    W (rho - rho_earlier) / dt + sum G_j (rho - rho_j) + carried out - carried in + sum E_j (phi - phi_j) = b_1

G is diffusion, `rate` the agents' velocity towards j, `carry` the same less its slowing by congestion,
and E how the flux answers the slope. Every coefficient is a sum over volume, so merging cells keeps
the form. A vector has the shape (2, slices + 2, padded slice), with zeros at the two ends of time.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.rows import ROW, Row, at, copy, fetch, fill, prefetch, scratch
from pmfg.parallel.slab import Frame

# Each axis's coefficients, in order. E belongs to the edge towards the next cell. c comes after all axes.
RATE_UP, RATE_DOWN, CARRY_UP, CARRY_DOWN, EDGE = range(5)
PER_AXIS = 5


class Stencil(NamedTuple):
    """Ghosts beyond walls are 0 throughout. Single precision is ample for an inexact Newton step."""

    coefficients: np.ndarray
    mass: np.ndarray  # W / dt, a slice
    diffusion: np.ndarray  # G on each axis's edges, a slice each


@helper
def _subtract(
    frame: Frame, stencil: Stencil, k: int, start: int, n: int, x: np.ndarray, hjb: Row, balance: Row
) -> None:
    """Take the stencil applied to x from the two rows."""
    phi, rho, mass = at(x, (0, k, start)), at(x, (1, k, start)), at(stencil.mass, (start,))
    later, earlier = at(x, (0, k + 1, start)), at(x, (1, k - 1, start))
    c = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start))
    for i in range(n):
        hjb[i] -= mass[i] * (phi[i] - later[i]) - c[i] * rho[i]
        balance[i] -= mass[i] * (rho[i] - earlier[i])
    for axis in range(len(frame.strides)):
        s, g = frame.strides[axis], at(stencil.diffusion, (axis, start))
        rate_up, rate_down, carry_up, carry_down, edge = _rows(stencil, axis, k, start)
        for i in range(n):
            up, down = phi[i] - phi[i + s], phi[i] - phi[i - s]
            hjb[i] -= (g[i] + rate_up[i]) * up + (g[i - s] + rate_down[i]) * down
            balance[i] -= (
                (g[i] * (rho[i] - rho[i + s]) + g[i - s] * (rho[i] - rho[i - s]))
                + (carry_up[i] * rho[i] - carry_up[i - s] * rho[i - s])
                + (carry_down[i] * rho[i] - carry_down[i + s] * rho[i + s])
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
def _diagonal(frame: Frame, stencil: Stencil, k: int, start: int, n: int, a: Row, b: Row, e: Row) -> None:
    """A cell's own coefficients: a of phi in HJB, and b of rho and e of phi in the balance.

    Strong congestion makes `carry` negative. Its size is taken, which steadies the smoother.
    """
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
    """The inverse of each cell's own determinant: 1 where nothing moves, near 0 where rho is held."""
    a, b, e = scratch(), scratch(), scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            _diagonal(frame, stencil, k, start, n, a, b, e)
            c, mass = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start)), at(stencil.mass, (start,))
            target = at(out, (k, start))
            for i in range(n):
                target[i] = mass[i] * mass[i] / (a[i] * b[i] + abs(c[i] * e[i]))


@kernel
def subtract_product(
    frame: Frame, stencil: Stencil, right: np.ndarray, weight: float, x: np.ndarray, out: np.ndarray
) -> None:
    """out = weight right - stencil x. The ghosts of x must be filled; those of `out` mean nothing."""
    hjb, balance = scratch(), scratch()
    end = x.shape[2] - frame.strides[0]
    for k in range(1, frame.slices + 1):
        for start in range(frame.strides[0], end, ROW):
            n = min(ROW, end - start)
            first, second = at(right, (0, k, start)), at(right, (1, k, start))
            for i in range(n):
                hjb[i], balance[i] = weight * first[i], weight * second[i]
            _subtract(frame, stencil, k, start, n, x, hjb, balance)
            copy(n, at(out, (0, k, start)), hjb)
            copy(n, at(out, (1, k, start)), balance)


@kernel
def relax(
    frame: Frame, stencil: Stencil, right: np.ndarray, damping: float, from_zero: bool,
    x: np.ndarray, out: np.ndarray, lines: np.ndarray,
) -> None:  # fmt: skip
    """A Jacobi step that solves each cell's own two-point problem in time exactly.

    Going backward finds phi = P rho_earlier + Q and rho = R rho_earlier + S, kept in `lines`;
    going forward puts them to use. This is Riccati's method, and is stable for a monotone game.
    """
    hjb, balance, a, b, e, earlier = scratch(), scratch(), scratch(), scratch(), scratch(), scratch()
    p, q = scratch(), scratch()
    end = x.shape[2] - frame.strides[0]
    for start in range(frame.strides[0], end, ROW):
        n, mass = min(ROW, end - start), at(stencil.mass, (start,))
        fill(n, p, 0.0)
        fill(n, q, 0.0)
        for k in range(frame.slices, 0, -1):
            _fetch(stencil, right, x, from_zero, k - 1, start, n)
            copy(n, hjb, at(right, (0, k, start)))
            copy(n, balance, at(right, (1, k, start)))
            if not from_zero:
                _subtract(frame, stencil, k, start, n, x, hjb, balance)
            _diagonal(frame, stencil, k, start, n, a, b, e)
            c, line = at(stencil.coefficients, (len(stencil.coefficients) - 1, k, start)), at(lines, (k, 0))
            for i in range(n):
                coupling, source = c[i] + mass[i] * p[i], hjb[i] + mass[i] * q[i]
                inverse = 1.0 / (a[i] * b[i] + coupling * e[i])
                line[i] = p[i] = mass[i] * coupling * inverse
                line[i + ROW] = q[i] = (b[i] * source + coupling * balance[i]) * inverse
                line[i + 2 * ROW] = mass[i] * a[i] * inverse
                line[i + 3 * ROW] = (a[i] * balance[i] - e[i] * source) * inverse
        fill(n, earlier, 0.0)
        for k in range(1, frame.slices + 1):
            line, phi, rho = at(lines, (k, 0)), at(out, (0, k, start)), at(out, (1, k, start))
            old_phi, old_rho = at(x, (0, k, start)), at(x, (1, k, start))
            for i in range(n):
                step = line[i] * earlier[i] + line[i + ROW]
                earlier[i] = line[i + 2 * ROW] * earlier[i] + line[i + 3 * ROW]
                phi[i] = damping * step if from_zero else old_phi[i] + damping * step
                rho[i] = damping * earlier[i] if from_zero else old_rho[i] + damping * earlier[i]


@helper
def _fetch(stencil: Stencil, right: np.ndarray, x: np.ndarray, from_zero: bool, k: int, start: int, n: int) -> None:
    """The processor cannot foresee a walk across slices, so the next rows are asked for by hand."""
    for component in range(len(stencil.coefficients)):
        row = at(stencil.coefficients, (component, k, start))
        for i in range(0, n, 16):
            prefetch(row, i)
    for component in range(2):
        fetch(n, at(right, (component, k, start)))
        if not from_zero:
            fetch(n, at(x, (component, k, start)))
