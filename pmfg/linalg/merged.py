"""Several stencils and their ties, merged to a grid that is small enough to factorise.

Cells are merged in blocks, and v is shared within one by its typical size. So the merged Markov chain has the same
flows as the fine one. What flows both ways across a face is diffusion, and is thinned by the greater distance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, kernel
from pmfg.linalg.direct import Bordered, Entries, Factors
from pmfg.linalg.dissection import Dissected, halvings, parts_of
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_UP, Stencil
from pmfg.linalg.ties import Border, Link
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid

_RATE, _CARRY, _SPREAD, _EDGE = range(4)  # what passes through a side
_LEAK, _OWN = -2, -1  # After a block's sides come its exits, and then c.
_DISSECTED = 16  # Beyond so many cells across, a good ordering does as well as a band of this many.
_FOR_EACH = 500  # the work that each unknown takes in any case
_SHRINK = 0.85
_EVEN, _REFILLS = 0.2, 8


def work_of(counts: Sequence[int], steps: int, members: int, scalars: int) -> float:
    """About the multiplications in a factorisation, and in the solves for the scalars' columns."""
    _, second, *rest = sorted([steps, *counts], reverse=True)
    filled = 2 * members * math.prod(rest) * min(second, _DISSECTED)
    for_each = filled * (2 * members * math.prod(rest) * second + 2 * scalars * steps) + _FOR_EACH
    return 2 * members * steps * math.prod(counts) * for_each


def blocks_along(crowd: np.ndarray, count: int) -> np.ndarray:
    """Each cell's block along an axis, of which there are at most `count`. They are narrow where the crowd is."""
    wanted = np.sqrt(crowd / crowd.mean()) + _EVEN
    shares = np.minimum(wanted * count / wanted.sum(), 1.0)
    for _ in range(_REFILLS):  # What a full cell cannot use goes to the others.
        shares = np.minimum(shares * count / shares.sum(), 1.0)
    return np.unique(np.floor(shares.cumsum() - shares / 2), return_inverse=True)[1]


def counts_within(grid: Grid, members: int, scalars: int, work: float) -> tuple[int, ...]:
    """The most blocks along each axis that so much work allows."""
    counts = list(grid.cells)
    while max(counts) > 1 and work_of(counts, grid.steps, members, scalars) > work:
        counts[counts.index(max(counts))] = int(_SHRINK * max(counts))
    return tuple(counts)


def _thinning(gaps: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each block along an axis: the gap across the face ahead, over the distance between the blocks' middles."""
    is_last = np.diff(owners, append=owners[-1] + 1) > 0
    spans, across = np.bincount(owners, gaps[1:] * ~is_last), gaps[1:][is_last]
    return across / (across + (spans + np.roll(spans, -1)) / 2)


class _Cells(NamedTuple):
    """A member's free cells on this rank."""

    places: np.ndarray  # in a slice
    blocks: np.ndarray
    volumes: np.ndarray
    ways: np.ndarray  # by cell and side: 1 where it leads to another block, 2 to an exit, and else 0


class _Blocks(NamedTuple):
    """The arrays go by member, then step and block."""

    unknowns: np.ndarray  # the number of u; that of v is the next
    volumes: np.ndarray
    scales: np.ndarray  # the volume over the sum of the typical sizes
    neighbours: np.ndarray  # by block and side
    thinning: np.ndarray  # likewise: the gap across that face over the distance to that neighbour


class _Fields(NamedTuple):
    """Some that lie side by side."""

    values: np.ndarray

    @property
    def variant(self) -> str:
        return self.values.dtype.char


class Merged:
    """Making it, and each method, is collective.

    `owners` give each cell's block along each axis. The `shapes` are as for `Bare`, one for each member.
    """

    def __init__(self, slab: Slab, owners: list[np.ndarray], shapes: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        grid, counts = slab.grid, tuple(int(each[-1]) + 1 for each in owners)
        self._slab, self._is_whole = slab, counts == grid.cells
        sides, self._cells, volumes = list(np.ndindex(len(counts), 2)), [], []
        for free, reach in shapes:
            index = np.array(np.nonzero(slab.inner(free)))
            places = np.ravel_multi_index(tuple(index + 1), slab.padded)
            index += slab.corner[:, None]
            within = [each[cells] for each, cells in zip(owners, index, strict=True)]
            leaves = [np.roll(owners[a], 2 * back - 1)[index[a]] != within[a] for a, back in sides]
            ways = np.where(reach[:, places] > 1, 2, reach[:, places] * leaves).T.astype(np.int8, order="C")
            own = _Cells(places, np.ravel_multi_index(tuple(within), counts), slab.volumes[places], ways)
            self._cells.append(own)
            volumes.append(np.tile(np.bincount(own.blocks, own.volumes, math.prod(counts)), (grid.steps, 1)))
        # The longest axis is the outermost, for a narrow band.
        order = np.argsort(shape := (grid.steps, *counts), kind="stable")[::-1]
        scalars = 2 * np.arange(len(shapes) * math.prod(shape)).reshape(*np.take(shape, order), len(shapes))
        unknowns = np.ascontiguousarray(scalars.transpose(-1, *np.argsort(order))).reshape(len(shapes), grid.steps, -1)
        blocks = np.arange(math.prod(counts)).reshape(counts)
        neighbours = np.column_stack([np.roll(blocks, 2 * back - 1, axis).ravel() for axis, back in sides])
        along, indices = [_thinning(grid.spacing(a).gaps, own) for a, own in enumerate(owners)], np.indices(counts)
        thinning = np.column_stack([along[axis][indices[axis].ravel() - back] for axis, back in sides])
        totals = slab.comm.sum(volumes)
        self._blocks = _Blocks(unknowns, totals, totals, neighbours, thinning)
        self._places = unknowns[:, None] + np.arange(2)[:, None, None]  # by member, component, step and block
        self._parts: np.ndarray | None = None  # of each unknown, if the ranks share the factorisation
        if axes := halvings(shape, slab.comm.size):
            self._parts = np.empty(self._places.size, np.int64)
            self._parts[self._places] = parts_of(shape, axes).reshape(grid.steps, -1)
        self._weights = slab.field(len(shapes))
        self._weights[:, 1:-1] = np.array([free for free, _ in shapes])[:, None]
        room = unknowns.size * (8 + 5 * len(sides))
        self._entries = Entries(np.zeros(room, np.int64), np.zeros(room, np.int64), np.zeros(room))

    def _sums(self, pairs: Sequence[tuple[int, np.ndarray]], weighted: int, by_volume: bool = True) -> np.ndarray:
        """Over the blocks, of some members' fields that lie side by side. One of those goes by the weights."""
        sums = np.zeros((len(pairs), len(pairs[0][1]), *self._blocks.volumes.shape[1:]))
        for (p, values), out in zip(pairs, sums, strict=True):
            _add_up(self._cells[p], _Fields(values), (weighted, by_volume), self._weights[p], out)
        return self._slab.comm.sum(sums)

    def prepare(self, stencils: list[Stencil], typical: list[np.ndarray], links: list[Link], border: Border) -> None:
        """`typical` fields are the sizes of each v."""
        blocks, members = self._blocks, range(len(stencils))
        if not self._is_whole:
            totals = self._sums([(p, typical[p][None]) for p in members], -1)[:, 0]
            self._blocks = blocks = blocks._replace(scales=blocks.volumes / np.where(totals > 0, totals, 1.0))
            for p in members:
                _share_out(self._cells[p], blocks.scales[p : p + 1], 0, typical[p], _Fields(self._weights[p : p + 1]))
        flows = np.zeros((*blocks.volumes.shape, blocks.thinning.shape[1] + 2, 4))
        for p in members:
            _add_flows(self._cells[p], stencils[p], blocks.thinning, self._weights[p], flows[p])
        own = np.array([(each.loss, each.decay, each.is_lagged) for each in stencils])
        count = _write_entries(blocks, own, self._slab.comm.sum(flows), self._entries)
        parts = [Entries(*[each[:count] for each in self._entries]), *map(self._entries_of, links)]
        entries = Entries(*[np.concatenate(kind, axis=None) for kind in zip(*parts, strict=True)])
        count, _, steps = border.corner.shape
        corner = (border.corner.transpose(0, 2, 1)[..., None] * np.eye(steps)[:, None]).reshape(
            count * steps, count * steps
        )
        columns, rows = self._lines(border.columns, 0), self._lines(border.rows, 1)
        comm, size = self._slab.comm, self._places.size
        factors = Factors(size, entries) if self._parts is None else Dissected(comm, self._parts, entries)
        self._system = Bordered(factors, columns, rows, corner)

    def _entries_of(self, link: Link) -> Entries:
        (p, row), (q, column), coefficient = link
        if coefficient.ndim == 0 and row == column:  # The weights have the mean 1 in each block.
            values = coefficient * self._blocks.volumes[p]
        else:
            weighted = coefficient * (self._weights[q] if column else np.ones_like(self._weights[q]))
            values = self._sums([(p, weighted[None])], -row)[0, 0]
        return Entries(self._places[p, row], self._places[q, column], values)

    def _lines(self, pairs: dict[tuple[int, int], np.ndarray], weighted: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of the scalars' columns or rows are not 0, and those. The rows have the volumes in them already."""
        scalars, steps = sorted({number for number, _ in pairs}), np.arange(self._slab.grid.steps)
        lines = np.zeros((len(scalars), len(steps), self._places.size))
        sums = self._sums([(p, pair) for (_, p), pair in pairs.items()], weighted, not weighted) if pairs else ()
        for (number, p), values in zip(pairs, sums, strict=True):
            lines[scalars.index(number), steps[:, None], self._places[p]] = values
        return np.add.outer(np.array(scalars, int) * len(steps), steps).ravel(), lines.reshape(-1, self._places.size)

    @property
    def is_exact(self) -> bool:
        """Nothing is merged, and the factors can be relied on."""
        return self._is_whole and self._system.factors.has_pivots

    def hold(self, is_held: np.ndarray) -> None:
        """These scalars, by step, are to equal their right sides."""
        self._system.hold(is_held.ravel())

    def solve(self, right: np.ndarray, scalars: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Set the free cells of `out`, and return the scalars."""
        flat = np.empty(self._places.size)
        flat[self._places] = self._sums(list(enumerate(right)), 0)
        x, found = self._system.solve(flat, scalars.ravel().astype(float))
        for cells, values, weights, pair in zip(self._cells, x[self._places], self._weights, out, strict=True):
            _share_out(cells, values, 1, weights, _Fields(pair))
        return found.reshape(scalars.shape)


@kernel
def _add_up(cells: _Cells, fields: _Fields, how: tuple[int, bool], weights: np.ndarray, out: np.ndarray) -> None:
    weighted, by_volume = how
    for c in range(out.shape[0]):
        for k in range(out.shape[1]):
            for i, place in enumerate(cells.places):
                weight = weights[k + 1, place] if c == weighted else 1.0
                weight *= cells.volumes[i] if by_volume else 1.0
                out[c, k, cells.blocks[i]] += weight * fields.values[c, k + 1, place]


@kernel
def _share_out(cells: _Cells, values: np.ndarray, weighted: int, weights: np.ndarray, out: _Fields) -> None:
    for c in range(values.shape[0]):
        for k in range(values.shape[1]):
            for i, place in enumerate(cells.places):
                weight = weights[k + 1, place] if c == weighted else 1.0
                out.values[c, k + 1, place] = weight * values[c, k, cells.blocks[i]]


@kernel
def _add_flows(cells: _Cells, stencil: Stencil, thinning: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    values, g = stencil.coefficients, stencil.diffusion
    for k in range(1, out.shape[0] + 1):
        for i, place in enumerate(cells.places):
            block, weight = cells.blocks[i], weights[k, place]
            out[k - 1, block, _OWN, 0] += values[-1, k, place] * weight * weight
            for j in range(thinning.shape[1]):
                if cells.ways[i, j]:
                    (axis, back), way = divmod(j, 2), j if cells.ways[i, j] == 1 else _LEAK
                    first, edge = PER_AXIS * axis, place - back * stencil.strides[axis]
                    out[k - 1, block, way, _RATE] += weight * values[first + RATE_UP + back, k, place]
                    out[k - 1, block, way, _CARRY] += weight * values[first + CARRY_UP + back, k, place]
                    out[k - 1, block, way, _SPREAD] += weight * g[axis, k * (g.shape[1] > 1), edge]
                    out[k - 1, block, way, _EDGE] += thinning[block, j] * values[first + EDGE, k, edge]


@helper
def _put(out: Entries, count: int, row: int, column: int, value: float) -> int:
    out.rows[count], out.columns[count], out.values[count] = row, column, value
    return count + int(value != 0.0)


@kernel
def _write_entries(blocks: _Blocks, own: np.ndarray, flows: np.ndarray, out: Entries) -> int:
    """`own` has each member's loss and decay, and whether its last step is lagged. Returns the count."""
    (unknowns, volumes, scales, neighbours, thinning), (members, steps, size), n = blocks, blocks.unknowns.shape, 0
    for p in range(members):
        for k in range(steps):
            lag = 1.0 if own[p, 2] and k == steps - 1 else 0.0
            for b in range(size):
                u, before, mass = unknowns[p, k, b], unknowns[p, max(k - 1, 0), b], volumes[p, k, b] * steps
                rates = carries = spreads = edges = 0.0
                for j in range(thinning.shape[1] + 1):
                    rate, carry = flows[p, k, b, j, _RATE], flows[p, k, b, j, _CARRY]
                    spread, edge = flows[p, k, b, j, _SPREAD], flows[p, k, b, j, _EDGE]
                    if j < thinning.shape[1] and mass:
                        other = neighbours[b, j]
                        back = flows[p, k, other, j ^ 1, _RATE] + flows[p, k, other, j ^ 1, _SPREAD]
                        there = unknowns[p, k, other]
                        if back:
                            spread -= (1.0 - thinning[b, j]) * min(
                                rate + spread, back * scales[p, k, b] / scales[p, k, other]
                            )
                        n = _put(out, n, u, there, -rate - spread)
                        n = _put(out, n, there + 1, u + 1, (lag - 1.0) * carry - spread)
                        n = _put(out, n, u + 1, there, -edge)
                        n = _put(out, n, before, there, -lag * rate * (k > 0))
                        n = _put(out, n, there + 1, before + 1, -lag * carry * (k > 0))
                    rates, carries, spreads, edges = rates + rate, carries + carry, spreads + spread, edges + edge
                kept = mass * (1.0 + own[p, 0]) + spreads if mass else 1.0
                n = _put(out, n, u, u, kept + mass * own[p, 1] + rates)
                n = _put(out, n, u + 1, u + 1, kept + (1.0 - lag) * carries)
                n = _put(out, n, u, u + 1, -flows[p, k, b, _OWN, 0])
                n = _put(out, n, u + 1, u, edges)
                n = _put(out, n, before, u, (lag * rates - mass) * (k > 0))
                n = _put(out, n, u + 1, before + 1, (lag * carries - mass) * (k > 0))
    return n
