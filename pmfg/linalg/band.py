"""One implicit step of a Markov chain on a whole slice, by banded elimination.

    own x_i + sum over links of rate (x_i - x_j) = b_i

A state is a member in a cell. Its links lead through the cell's sides, and to the other members there. The matrix is
an M-matrix, so it needs no pivoting, without which elimination is several times as fast as LAPACK's. Its transpose
moves a density. Every rank solves the whole slice.
"""

import math

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.lanes import LANES, flush_subnormals, load, restore_subnormals, store, zeros_with_slack
from pmfg.compiled.rows import at, dot
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid


def _order_of_axes(grid: Grid) -> list[int]:
    """That which gives the narrowest band, with the outermost first."""
    return sorted(range(grid.dimension), key=lambda axis: -grid.cells[axis] / (1 if grid.walls[axis] else 2))


def bandwidth(grid: Grid, members: int) -> int:
    """The most by which the numbers of two linked states differ."""
    first, *others = _order_of_axes(grid)
    return members * math.prod(grid.cells[axis] for axis in others) * (1 if grid.walls[first] else 2)


def _cell_numbers(grid: Grid) -> np.ndarray:
    """A periodic outermost axis is folded, so that its two ends lie side by side."""
    axes = _order_of_axes(grid)
    numbers = np.arange(math.prod(grid.cells)).reshape(np.take(grid.cells, axes))
    if not grid.walls[axes[0]]:
        places = 2 * np.arange(len(numbers))
        numbers = numbers[np.minimum(places, 2 * len(numbers) - 1 - places)]
    return numbers.transpose(np.argsort(axes))


class Chain:
    """Making it, and `solve`, are collective. `is_open` says, by member and side, where a link leads to a free cell.

    Its values go by member and then place in a slice, and the rates have the link between those two.
    """

    def __init__(self, slab: Slab, is_open: np.ndarray) -> None:
        (members, sides, _), cells, self._comm = is_open.shape, _cell_numbers(slab.grid), slab.comm
        beside = [np.roll(cells, 2 * (j % 2) - 1, j // 2)[slab.index].ravel() for j in range(sides)]
        self._places = np.flatnonzero(slab.is_inside)
        self._states = members * cells[slab.index].ravel() + np.arange(members)[:, None]
        targets = np.zeros((members * cells.size, sides + members))
        for p, states in enumerate(self._states):
            across = np.where(is_open[p][:, self._places], members * np.array(beside) + p, -1)
            targets[states] = np.vstack([across, self._states]).T
        self._targets = slab.comm.sum(targets).astype(np.int64)
        self._rows = np.zeros((len(targets), sides + members + 1))  # each state's rates, and its right-hand side
        self._width = width = bandwidth(slab.grid, members)
        with slab.comm.agree():
            self._band, self._x = (
                zeros_with_slack((len(targets) + width, 2 * width + 1), float),
                np.zeros(len(targets) + width),
            )

    def solve(self, own: float, rates: np.ndarray, right: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        """A link that leads nowhere, as through an exit, adds its rate to the state's own coefficient."""
        _arrange(self._places, self._states, rates, right, self._rows)
        rows, out = self._rows if self._comm.size == 1 else self._comm.sum(self._rows), np.zeros_like(right)
        _assemble(own, self._targets, rows, is_transposed, self._band, self._x)
        _eliminate(self._width, self._band, self._x)
        out[:, self._places] = self._x[self._states]
        return out


@kernel
def _arrange(places: np.ndarray, states: np.ndarray, rates: np.ndarray, right: np.ndarray, rows: np.ndarray) -> None:
    for p in range(len(states)):
        for i, place in enumerate(places):
            rows[states[p, i], -1] = right[p, place]
            for link in range(rates.shape[1]):
                rows[states[p, i], link] = rates[p, link, place]


@kernel
def _assemble(
    own: float, targets: np.ndarray, rows: np.ndarray, is_transposed: bool, band: np.ndarray, x: np.ndarray
) -> None:
    """Row i of the band has its diagonal in the middle."""
    middle, values = band.shape[1] // 2, at(band, (0, 0))
    for i in range(band.size):
        values[i] = 0.0
    for i in range(len(x)):
        x[i] = rows[i, -1] if i < len(rows) else 0.0
    for i in range(len(rows)):
        band[i, middle] += own
        for link in range(targets.shape[1]):
            j, rate = targets[i, link], rows[i, link]
            if j != i:
                band[i, middle] += rate
                if j >= 0 and is_transposed:
                    band[j, middle + i - j] -= rate
                elif j >= 0:
                    band[i, middle + j - i] -= rate


@kernel
def _eliminate(width: int, band: np.ndarray, x: np.ndarray) -> None:
    """Replace the right-hand side x by the solution. Both have `width` rows of zeros at their ends."""
    before, size = flush_subnormals(), len(x) - width
    for i in range(size):
        band[i, width] = inverse = 1.0 / band[i, width]
        pivot_row = at(band, (i, width + 1))
        for below in range(1, width + 1):
            factor, row = band[i + below, width - below] * inverse, at(band, (i + below, width - below + 1))
            x[i + below] -= factor * x[i]
            for j in range(0, width if factor else 0, LANES):
                store(row, j, width, load(row, j) - factor * load(pivot_row, j))
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(width, at(band, (i, width + 1)), at(x, (i + 1,)))) * band[i, width]
    restore_subnormals(before)
