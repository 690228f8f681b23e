"""Merging cells in pairs, and passing values between the cells and the merged ones.

    restriction    b_merged = the sum of its parts' b
    prolongation   u = u_merged + a slope towards the neighbour,    v = weight v_merged

The plan pairs the cells of a whole axis, so nothing depends on the number of ranks.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.lanes import flush_subnormals, restore_subnormals
from pmfg.compiled.rows import Row, add, at, copy, fill, scratch, shift
from pmfg.linalg.plan import Merging, Pairs, owners_of, parents_of, place_in_pair
from pmfg.linalg.stencil import clear_rim, wrap
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.parallel.transfer import Window


class _Parents(NamedTuple):
    """Where each row's merged cells are."""

    places: np.ndarray  # of the first, in a coarse slice
    second: np.ndarray  # by axis and row: 1 if the first cell is the second of its pair, 0 if the first, -1 if unpaired
    weights: np.ndarray  # each cell's share of its merged cell's v, as a multiple of an even share

    @property
    def variant(self) -> str:
        return self.weights.dtype.char


def along(slab: Slab, axis: int, values: np.ndarray) -> np.ndarray:
    """Values along an axis as a slice, whose ghosts wrap round."""
    index = np.arange(slab.padded[axis]) - 1 + slab.spans[axis].start
    column = values.take(index, mode="wrap").reshape(-1, *[1] * (len(slab.padded) - axis - 1))
    return np.broadcast_to(column, slab.padded).flatten()


def _cut_where_runs_end(slab: Slab, pairs: Pairs) -> Frame:
    """A frame in each of whose rows either all cells are paired along the last axis, or none."""
    rows, cells = slab.frame.rows, along(slab, len(slab.cells) - 1, np.arange(slab.grid.cells[-1]))
    cuts = np.flatnonzero(np.isin(cells, [end for run in pairs for end in (run.start, run.stop)]) & slab.is_inside)
    starts = np.union1d(rows[:, 0], cuts)
    stops = np.minimum(
        np.append(starts[1:], slab.size), rows.sum(axis=1)[np.searchsorted(rows[:, 0], starts, "right") - 1]
    )
    return slab.frame._replace(rows=np.column_stack([starts, stops - starts]))


class Coarsening:
    """It is made, and used, collectively."""

    def __init__(self, fine: Slab, coarse: Slab, merging: Merging, dtype: type) -> None:
        self._frame, owners = _cut_where_runs_end(fine, merging[-1]), list(map(owners_of, fine.grid.cells, merging))

        def merged(rank: int) -> list[range]:
            return list(map(parents_of, fine.box(rank)[1:], owners))

        # Unless each rank holds its own cells' merged ones, they pass through a buffer of the same form.
        spans, self._window = merged(fine.comm.rank), None
        self._padded = padded = [len(span) + 2 for span in spans]
        if any(merged(rank) != list(coarse.box(rank)[1:]) for rank in range(fine.layout.ranks)):
            self._window = Window(coarse, (fine.times, *spans))
            self._buffer: np.ndarray = np.zeros((2 + 2 * len(merging), len(fine.times) + 2, math.prod(padded)), dtype)

        starts, places, second = self._frame.rows[:, 0], [], []
        for axis, (pairs, span) in enumerate(zip(merging, spans, strict=True)):
            cells = along(fine, axis, np.arange(fine.grid.cells[axis]))[starts]
            places.append((owners[axis][cells] + 1 - span.start) * math.prod(padded[axis + 1 :]))
            second.append(place_in_pair(fine.grid.cells[axis], pairs)[cells])
        self.weights = fine.field(dtype=dtype)
        self._parents = _Parents(np.sum(places, axis=0), np.array(second), self.weights)
        self._ones: np.ndarray = np.ones(fine.size, dtype)

    def restrict(self, fine: np.ndarray, coarse: np.ndarray, weighted: int, factor: np.ndarray | None = None) -> None:
        """Sum over each merged cell, times a slice. The first `weighted` components go by the weights."""
        target = coarse if self._window is None else self._buffer[: len(fine)]
        _restrict(self._frame, self._parents, weighted, self._ones if factor is None else factor, fine, target)
        if self._window:
            coarse[:, 1:-1] = 0
            self._window.add(self._as_window(target), coarse)

    def prolong(self, coarse: np.ndarray, wraps: np.ndarray, fine: np.ndarray) -> None:
        """Interpolate u, and share out v by the weights. After u and v, `coarse` holds u's slopes."""
        _prolong(self._frame, self._parents, wraps, self._read(coarse), fine)

    def weigh(self, raw_weight: np.ndarray, means: np.ndarray) -> None:
        """Set the weights to each cell's raw weight over its merged cell's mean."""
        _weigh(self._frame, self._parents, raw_weight, self._read(means))

    def _read(self, coarse: np.ndarray) -> np.ndarray:
        if self._window is None:
            return coarse
        self._window.read(coarse, self._as_window(self._buffer[: len(coarse)]))
        return self._buffer

    def _as_window(self, buffer: np.ndarray) -> np.ndarray:
        return buffer.reshape(*buffer.shape[:2], *self._padded)[:, *[slice(1, -1)] * (1 + len(self._padded))]


@helper
def _add_pairs(n: int, second: int, values: Row, out: Row) -> None:
    if second < 0:
        for i in range(n):
            out[i] += values[i]
        return
    if second:
        out[0] += values[0]
    pairs, target, count = shift(values, second), shift(out, second), (n - second) // 2
    for j in range(count):
        target[j] += pairs[2 * j] + pairs[2 * j + 1]
    if (n - second) % 2:
        target[count] += values[n - 1]


@kernel
def _restrict(
    frame: Frame, parents: _Parents, weighted: int, factor: np.ndarray, fine: np.ndarray, out: np.ndarray
) -> None:
    before, terms = flush_subnormals(), scratch()
    for component in range(len(fine)):
        for k in range(1, frame.slices + 1):
            coarse = at(out, (component, k, 0))
            for i in range(out.shape[2]):
                coarse[i] = 0.0
            for row in range(len(frame.rows)):
                _, start, n = span_of(frame, k, row)
                values, share = at(fine, (component, k, start)), at(factor, (start,))
                weight = at(parents.weights, (k, start))
                if component < weighted:
                    for i in range(n):
                        terms[i] = values[i] * share[i] * weight[i]
                else:
                    for i in range(n):
                        terms[i] = values[i] * share[i]
                _add_pairs(n, parents.second[-1, row], terms, shift(coarse, parents.places[row]))
    restore_subnormals(before)


@helper
def _spread_pairs(n: int, second: int, firsts: Row, seconds: Row, out: Row) -> None:
    """Give the first and the second cell of each pair their merged cell's value from two rows."""
    if second < 0:
        copy(n, out, firsts)
        return
    out[n - 1] = firsts[(n - 1 + second) // 2]
    out[0] = seconds[0] if second else firsts[0]
    a, b, pairs = shift(firsts, second), shift(seconds, second), shift(out, second)
    for j in range((n - second) // 2):
        pairs[2 * j], pairs[2 * j + 1] = a[j], b[j]


@kernel
def _prolong(frame: Frame, parents: _Parents, wraps: np.ndarray, coarse: np.ndarray, out: np.ndarray) -> None:
    before, last, firsts, seconds = flush_subnormals(), len(frame.strides) - 1, scratch(), scratch()
    clear_rim(frame.strides[0], out)
    for k in range(1, frame.slices + 1):
        for component in range(2):
            fill(out.shape[2], at(out, (component, k, 0)), 0.0)
        for row in range(len(frame.rows)):
            (_, start, n), place, second = span_of(frame, k, row), parents.places[row], parents.second[last, row]
            count = n if second < 0 else (n + second + 1) // 2
            copy(count, firsts, at(coarse, (0, k, place)))
            for axis in range(last):
                if parents.second[axis, row] >= 0:
                    add(count, firsts, 1.0, at(coarse, (3 + 2 * axis - parents.second[axis, row], k, place)))
            ahead, behind = at(coarse, (2 + 2 * last, k, place)), at(coarse, (3 + 2 * last, k, place))
            for j in range(count if second >= 0 else 0):
                firsts[j], seconds[j] = firsts[j] + behind[j], firsts[j] + ahead[j]
            _spread_pairs(n, second, firsts, seconds, at(out, (0, k, start)))
            v, merged, weight = at(out, (1, k, start)), at(coarse, (1, k, place)), at(parents.weights, (k, start))
            _spread_pairs(n, second, merged, merged, v)
            for i in range(n):
                v[i] *= weight[i]
    wrap(wraps, out)
    restore_subnormals(before)


@kernel
def _weigh(frame: Frame, parents: _Parents, raw_weight: np.ndarray, means: np.ndarray) -> None:
    spread = scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            mean = at(means, (0, k, parents.places[row]))
            _spread_pairs(n, parents.second[-1, row], mean, mean, spread)
            own, weight = at(raw_weight, (k, start)), at(parents.weights, (k, start))
            for i in range(n):
                weight[i] = own[i] / spread[i]
