"""The smoother: Jacobi steps in space, each of which solves every cell's line of time exactly.

x <- x + damping D^-1 (b - A x),    where D has what joins a cell's own u and v through time.

A large block is swept in two halves: the planes near its ends in x, and those between. Each half's halo travels while
the other is swept.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.lanes import (
    LANES,
    flush_subnormals,
    larger,
    load,
    masked,
    restore_subnormals,
    store,
    zeros_with_slack,
)
from pmfg.compiled.rows import Row, at, prefetch, shift
from pmfg.linalg.stencil import (
    LINES,
    PER_AXIS,
    RATE_DOWN,
    RATE_UP,
    Rows,
    Stencil,
    add_lagged_rates,
    apply,
    is_lagged_on,
    rows_of,
    size_of,
    wrap,
)
from pmfg.parallel.halo import Halo
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid

MARGIN = 2.0  # on the flux that a cell's u drives in its neighbours
_LEAST_OVERLAPPED = 2**15  # cells on a rank, below which the further messages would cost more than they hide
_HOPS, _LAST_STEPS = 12, 2


def passes(steps: int, is_lagged: bool) -> list[int]:
    """The first slice of each pass that finds the least e. Each pass follows the crowd one more cell upstream.

    One is enough, except that on a lagged step a thin cell drives the flux of all that lie within a step's travel.
    """
    return [1] + [max(1, steps + 1 - _LAST_STEPS)] * _HOPS * is_lagged


def overlaps(grid: Grid, layout: Layout) -> bool:
    return grid.cells[0] >= 4 * layout.x and grid.size >= _LEAST_OVERLAPPED * layout.ranks > _LEAST_OVERLAPPED


class Jacobi(NamedTuple):
    dampings: np.ndarray  # of each step
    least_e: np.ndarray  # what is taken for a cell's own e, if that is less
    lines: np.ndarray  # room for 4 LINES values on each slice
    wraps: np.ndarray  # each ghost that stands for a cell of the same slab, and that cell
    runs: np.ndarray  # where each run of places that are swept begins and ends


class Smoother:
    """For one slab. Making it, and each method, is collective."""

    def __init__(self, slab: Slab, dtype: type, dampings: tuple[float, ...]) -> None:
        self._slab, lines = slab, zeros_with_slack((len(slab.times) + 2, 4 * LINES), dtype)
        self.jacobi = Jacobi(
            np.array(dampings), slab.field(dtype=dtype), lines, _wraps(slab), _runs(slab, [1, slab.cells[0] + 1])
        )
        self._halves = [(Halo(slab), self.jacobi)]
        if overlaps(slab.grid, slab.layout) and slab.active:
            planes, quarter = np.arange(1, slab.cells[0] + 1), slab.cells[0] // 4
            middle, ends = planes[quarter:-quarter], [1 + quarter, 1 + len(planes) - quarter]
            outer = self.jacobi._replace(runs=_runs(slab, [1, *ends, 1 + len(planes)]), wraps=self.jacobi.wraps[:0])
            inner = self.jacobi._replace(runs=_runs(slab, ends))
            self._halves = [(Halo(slab, np.setdiff1d(planes, middle)), outer), (Halo(slab, middle), inner)]

    def prepare(self, stencil: Stencil, spare: np.ndarray) -> None:
        """It uses the u of the spare vector."""
        least_e = self.jacobi.least_e
        least_e[1:-1] = 0
        for first in passes(len(self._slab.times), stencil.is_lagged):
            _find_pull(stencil, first, least_e, spare)
            self._slab.fill(spare[0, first - 1 :], mirror=False)
            _find_least_e(stencil, first, spare, least_e)

    def smooth(self, stencil: Stencil, right: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
        slab = self._slab
        if slab.layout.ranks == 1:
            relax(stencil, self.jacobi, right, x, spare)
        elif slab.active:
            for halo, _ in self._halves:
                halo.start(x)
            for damping in self.jacobi.dampings[:, None]:
                for halo, jacobi in self._halves:
                    halo.finish()
                    relax(stencil, jacobi._replace(dampings=damping), right, x, spare)
                    halo.start(spare)
                x, spare = spare, x
            for halo, _ in self._halves:
                halo.finish()


def _runs(slab: Slab, planes: list[int]) -> np.ndarray:
    return np.array(planes, np.int64).reshape(-1, 2) * int(slab.frame.strides[0])


def _wraps(slab: Slab) -> np.ndarray:
    """The ghosts of the periodic axes that this rank holds whole, each with its cell."""
    places, pairs = np.arange(slab.size).reshape(slab.padded), [np.zeros((0, 2), np.int64)]
    for axis, wall in enumerate(slab.grid.walls):
        if slab.active and not wall and slab.layout[axis + 1] == 1:
            pairs.append(np.column_stack([places.take(ends, axis).ravel() for ends in ([0, -1], [-2, 1])]))
    return np.concatenate(pairs)


@kernel
def relax(stencil: Stencil, jacobi: Jacobi, right: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
    """Jacobi steps that solve each cell's own two-point problem in time exactly. They alternate between x and spare.

    Unless an axis wraps round, they go through the slab together as a wavefront, each a plane behind the one before.
    The coefficients then come from memory only once.
    """
    before, runs, dampings, lag = flush_subnormals(), jacobi.runs, jacobi.dampings, stencil.strides[0]
    together = 1 if len(jacobi.wraps) or len(runs) > 1 else len(dampings)
    for first in range(0, len(dampings), together):
        for run in range(len(runs)):
            for front in range(runs[run, 0], runs[run, 1] + (together - 1) * lag, LINES):
                for step in range(first, first + together):
                    start = max(front - (step - first) * lag, runs[run, 0])
                    n = min(front - (step - first) * lag + LINES, runs[run, 1]) - start
                    old, new = (spare, x) if step % 2 else (x, spare)
                    if n > 0:
                        _eliminate(stencil, jacobi, start, n, right, old)
                        _substitute(stencil, jacobi.lines, dampings[step], (start, n), old, new)
        wrap(jacobi.wraps, x if first % 2 else spare)
    restore_subnormals(before)


@helper
def _eliminate(stencil: Stencil, jacobi: Jacobi, start: int, n: int, right: np.ndarray, x: np.ndarray) -> None:
    """Going backward, find the corrections as u = P v_earlier + Q and v = R v_earlier + S.

    This is Riccati's method. It is stable where c and E are not negative, so a negative c is left out.
    """
    lines, later, b = jacobi.lines, at(stencil.mass, (start,)), at(right, (0, x.shape[1] - 2, start))
    for k in range(x.shape[1] - 2, 0, -1):
        rows, lag, forward_b = rows_of(stencil, x, k, start), 1.0 * is_lagged_on(stencil, k), at(right, (1, k, start))
        line, following = at(lines, (k, 0)), at(lines, (k + 1, 0))
        least_e = at(jacobi.least_e, (k, start))
        for i in range(0, n, LANES):
            # The processor cannot foresee a walk across slices, so the next rows are asked for by hand.
            prefetch(b, i - rows.slice)
            prefetch(forward_b, i - rows.slice)
            cells, j = apply(stencil.strides, rows, i, -rows.slice), 4 * i
            c, e, link = larger(cells.c, 0.0), larger(cells.e, load(least_e, i)), load(later, i)
            own, earlier = cells.b + (1.0 - lag) * size_of(cells.carry), load(rows.mass, i) - lag * cells.carry
            coupling = c + larger(link * load(following, j), 0.0)
            source = (
                load(b, i) - cells.backward + c * load(rows.u, i + rows.component) + link * load(following, j + LANES)
            )
            forward = load(forward_b, i) - cells.forward
            inverse = 1.0 / (cells.a * own + coupling * e)
            coupling, a, source = coupling * inverse, cells.a * inverse, source * inverse
            store(line, j, j + LANES, earlier * coupling)
            store(line, j + LANES, j + 2 * LANES, own * source + coupling * forward)
            store(line, j + 2 * LANES, j + 3 * LANES, earlier * a)
            store(line, j + 3 * LANES, j + 4 * LANES, a * forward - e * source)
        later, b = rows.mass, at(right, (0, k - 1, start))
        if lag:
            later, b = _pass_back(stencil, rows, n, b, at(lines, (0, 0)))


@helper
def _pass_back(stencil: Stencil, rows: Rows, n: int, right: Row, room: Row) -> tuple[Row, Row]:
    """For the backward equation before a lagged step: minus its coefficient of u_later, and its right-hand side."""
    link, rest = room, shift(room, 2 * LINES)
    for i in range(n):
        link[i], rest[i] = rows.mass[i], right[i]
    for axis in range(len(stencil.strides)):
        for kind in (RATE_UP, RATE_DOWN):
            rate = shift(rows.coefficients, (PER_AXIS * axis + kind) * rows.component)
            for i in range(n):
                link[i] -= rate[i]
    add_lagged_rates(stencil, rows, n, -1.0, rest)
    return link, rest


@helper
def _substitute(
    stencil: Stencil, lines: np.ndarray, damping: float, run: tuple[int, int], x: np.ndarray, out: np.ndarray
) -> None:
    """Going forward, add the corrections. The lines of slice 0 carry that of v."""
    start, n = run
    mass, carried = at(stencil.mass, (start,)), at(lines, (0, 0))
    for i in range(0, n + LANES):
        carried[i] = 0.0
    for k in range(1, x.shape[1] - 1):
        line, u, v = at(lines, (k, 0)), at(x, (0, k, start)), at(x, (1, k, start))
        new_u, new_v = at(out, (0, k, start)), at(out, (1, k, start))
        for i in range(0, n, LANES):
            prefetch(new_u, i + 2 * x.shape[2])
            prefetch(new_v, i + 2 * x.shape[2])
            earlier, inside, j = load(carried, i), load(mass, i), 4 * i
            step = load(line, j + 2 * LANES) * earlier + load(line, j + 3 * LANES)
            store(carried, i, i + LANES, step)
            store(new_v, i, n, masked(load(v, i) + damping * step, inside))
            step = load(line, j) * earlier + load(line, j + LANES)
            store(new_u, i, n, masked(load(u, i) + damping * step, inside))


@kernel
def _find_pull(stencil: Stencil, first: int, least_e: np.ndarray, x: np.ndarray) -> None:
    """Set u to how much flux a source in each cell's backward equation drives, then and at all earlier times."""
    before, start = flush_subnormals(), stencil.strides[0]
    n = x.shape[2] - 2 * start
    for k in range(first, x.shape[1] - 1):
        rows = rows_of(stencil, x, k, start)
        for i in range(0, n, LANES):
            cells, mass = apply(stencil.strides, rows, i, LINES), load(rows.mass, i)
            e = cells.e + load(at(least_e, (k, start)), i) / MARGIN + mass * mass * load(rows.u, i - rows.slice)
            store(rows.u, i, n, masked(e / (cells.a * cells.a + larger(cells.c, 0.0) * e), mass))
    restore_subnormals(before)


@kernel
def _find_least_e(stencil: Stencil, first: int, pull: np.ndarray, out: np.ndarray) -> None:
    """A cell's u enters its neighbours' backward equations, and so drives their flux too. Jacobi's method diverges
    where that is far more than the cell's own e. `pull` is from `_find_pull`, with its ghosts filled.
    """
    before, start = flush_subnormals(), stencil.strides[0]
    n = pull.shape[2] - 2 * start
    for k in range(first, pull.shape[1] - 1):
        rows, target = rows_of(stencil, pull, k, start), at(out, (k, start))
        for i in range(0, n, LANES):
            total, felt = 0.0 * load(rows.mass, i), shift(rows.u, i - rows.slice * is_lagged_on(stencil, k))
            for axis in range(len(stencil.strides)):
                s, g = stencil.strides[axis], shift(rows.diffusion, axis * rows.axis + i)
                rates = shift(rows.coefficients, PER_AXIS * axis * rows.component + i)
                ahead = load(g, 0) + load(rates, RATE_DOWN * rows.component + s)
                behind = load(g, -s) + load(rates, RATE_UP * rows.component - s)
                total += ahead * ahead * load(felt, s) + behind * behind * load(felt, -s)
            store(target, i, n, MARGIN * total)
    restore_subnormals(before)
