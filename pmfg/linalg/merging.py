"""What merging cells must take from the stencil: how to share v and interpolate u, and what keeps c sound."""

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.lanes import LANES, flush_subnormals, larger, load, masked, restore_subnormals, store
from pmfg.compiled.rows import at, shift
from pmfg.linalg.stencil import CARRY_UP, EDGE, LINES, PER_AXIS, RATE_UP, Stencil, apply, rows_of, size_of

_TRUST = 4.0  # An edge counts in full if it has half of an even share of its cell's e.


@kernel
def find_freedom(stencil: Stencil, least: float, x: np.ndarray) -> None:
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
            free = cells.a * (cells.b + size_of(cells.carry))
            freedom = larger(size, 1e-20) * (free / (free + larger(cells.c, 0.0) * cells.e))
            store(target, i, n, masked(larger(freedom, 1e-30), load(rows.mass, i)))
    restore_subnormals(before)


@kernel
def find_leanings(stencil: Stencil, x: np.ndarray) -> None:
    """After u and v, set for each side of a cell how u differs a quarter of the way to that neighbour.

    Across an edge that is weak beside the cell's others, u may jump, and the neighbour counts for less.
    """
    before, start = flush_subnormals(), stencil.strides[0]
    n = x.shape[2] - 2 * start
    for k in range(1, x.shape[1] - 1):
        rows = rows_of(stencil, x, k, start)
        edges, u, apart = shift(rows.coefficients, EDGE * rows.component), rows.u, PER_AXIS * rows.component
        for i in range(0, n, LANES):
            e = 1e-30 * load(rows.mass, i)
            for axis in range(len(stencil.strides)):
                e += load(edges, axis * apart + i) + load(edges, axis * apart + i - stencil.strides[axis])
            factor = -0.25 * _TRUST * len(stencil.strides) / e
            for j in range(2 * len(stencil.strides)):
                axis, s = j // 2, stencil.strides[j // 2] * (1 - 2 * (j % 2))
                share = larger(factor * load(edges, axis * apart + i + min(s, 0)), -0.25)
                store(shift(u, (2 + j) * rows.component), i, n, share * (load(u, i) - load(u, i + s)))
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
