"""The prolongation, which depends on the operator, and what keeps a coarse operator monotone.

A cell's own block of the stencil is [[a, -c], [e, d]]. It takes its part of a merged cell's v in proportion to

    (typical v) a d / (a d + c e)

u is interpolated linearly towards the neighbours, except across an edge that is weak beside the cell's others.
"""

import numpy as np

from pmfg.compiled.kernels import inline, kernel
from pmfg.compiled.lanes import LANES, Lanes, flush_subnormals, larger, load, masked, restore_subnormals, store
from pmfg.compiled.rows import at, shift
from pmfg.linalg.stencil import CARRY_UP, EDGE, LINES, PER_AXIS, RATE_UP, Rows, Stencil, apply, rows_of, size_of

_TRUST = 4.0  # An edge counts in full if it has half of an even share of its cell's e.


@inline
def weight_of(size: Lanes, a: Lanes, b: Lanes, carry: Lanes, c: Lanes, e: Lanes) -> Lanes:
    free = a * (b + size_of(carry))
    return larger(larger(size, 1e-20) * (free / (free + larger(c, 0.0) * e)), 1e-30)


@inline
def trusted_share(edge: Lanes, e: Lanes, dimension: int) -> Lanes:
    """Minus the share of the way to a neighbour's u. Across an edge that is weak beside the others, u may jump."""
    return larger(edge * (-0.25 * _TRUST * dimension / e), -0.25)


@inline
def _sum_of_edges(stencil: Stencil, rows: Rows, i: int) -> Lanes:
    edges, e = shift(rows.coefficients, EDGE * rows.component + i), 1e-30 * load(rows.mass, i)
    for axis in range(len(stencil.strides)):
        e += load(edges, axis * PER_AXIS * rows.component) + load(
            edges, axis * PER_AXIS * rows.component - stencil.strides[axis]
        )
    return e


@inline
def _slope(stencil: Stencil, rows: Rows, i: int, j: int, e: Lanes) -> Lanes:
    s = stencil.strides[j // 2] * (1 - 2 * (j % 2))
    edge = load(rows.coefficients, (j // 2 * PER_AXIS + EDGE) * rows.component + i + min(s, 0))
    return trusted_share(edge, e, len(stencil.strides)) * (load(rows.u, i) - load(rows.u, i + s))


@kernel
def find_weights(stencil: Stencil, least: float, x: np.ndarray) -> None:
    """Set u to how freely each cell's v can change: its typical size, which v holds, or less where c holds it.

    First `least` is added to that size, or less of it where v is carried off fast.
    """
    before, start = flush_subnormals(), stencil.strides[0]
    n = x.shape[2] - 2 * start
    for k in range(1, x.shape[1] - 1):
        rows, target = rows_of(stencil, x, k, start), at(x, (0, k, start))
        for i in range(0, n, LANES):
            cells, size = apply(stencil.strides, rows, i, LINES), load(rows.u, i + rows.component)
            size += least * cells.b / cells.a
            store(shift(target, rows.component), i, n, masked(size, load(rows.mass, i)))
            raw_weight = weight_of(size, cells.a, cells.b, cells.carry, cells.c, cells.e)
            store(target, i, n, masked(raw_weight, load(rows.mass, i)))
    restore_subnormals(before)


@kernel
def find_slopes(stencil: Stencil, x: np.ndarray) -> None:
    """After u and v, set for each side of a cell how u differs a quarter of the way to that neighbour."""
    before, start = flush_subnormals(), stencil.strides[0]
    n = x.shape[2] - 2 * start
    for k in range(1, x.shape[1] - 1):
        rows = rows_of(stencil, x, k, start)
        for i in range(0, n, LANES):
            e = _sum_of_edges(stencil, rows, i)
            for j in range(2 * len(stencil.strides)):
                store(shift(rows.u, (2 + j) * rows.component), i, n, _slope(stencil, rows, i, j, e))
    restore_subnormals(before)


@kernel
def add_interpolated(stencil: Stencil, flat: np.ndarray, out: np.ndarray) -> None:
    """out += a vector that is constant on each merged cell, with its u interpolated towards the neighbours'."""
    before, start = flush_subnormals(), stencil.strides[0]
    n = flat.shape[2] - 2 * start
    for k in range(1, flat.shape[1] - 1):
        rows, u, v = rows_of(stencil, flat, k, start), at(out, (0, k, start)), at(out, (1, k, start))
        for i in range(0, n, LANES):
            e, total = _sum_of_edges(stencil, rows, i), load(u, i) + load(rows.u, i)
            for j in range(2 * len(stencil.strides)):
                total += _slope(stencil, rows, i, j, e)
            store(u, i, n, masked(total, load(rows.mass, i)))
            store(v, i, n, load(v, i) + load(rows.u, i + rows.component))
    restore_subnormals(before)


@kernel
def keep_monotone(stencil: Stencil) -> None:
    """Raise c to the sum of (rate - carry)^2 / 4E, below which a merged cell breaks the Lasry-Lions condition."""
    before, start, values = flush_subnormals(), stencil.strides[0], stencil.coefficients
    n, apart = values.shape[2] - 2 * start, values.shape[1] * values.shape[2]
    for k in range(1, values.shape[1] - 1):
        c = at(values, (len(values) - 1, k, start))
        for i in range(0, n, LANES):
            least = 0.0 * load(c, i)
            for j in range(2 * len(stencil.strides)):
                row, is_down = at(values, (PER_AXIS * (j // 2), k, start + i)), j % 2
                lead = load(row, (RATE_UP + is_down) * apart) - load(row, (CARRY_UP + is_down) * apart)
                edge = load(row, EDGE * apart - is_down * stencil.strides[j // 2])
                least += masked(lead * lead / (4.0 * edge), edge)
            store(c, i, n, larger(load(c, i), least))
    restore_subnormals(before)
