"""The time x space process grid."""

import math
from typing import NamedTuple

from pmfg.errors import InputError
from pmfg.problem.grid import Grid

BATCH_CELLS = 2**15  # transformed at a time, on each rank, so as to stay in cache


class Layout(NamedTuple):
    """Ranks along time and along x. Ranks beyond their product hold no cells."""

    time: int
    x: int

    @property
    def ranks(self) -> int:
        return self.time * self.x

    def __str__(self) -> str:
        return f"{self.time} (time) x {self.x} (x)"


def share(count: int, parts: int, index: int) -> range:
    """One of `parts` nearly equal runs, the longer first, as mpi4py-fft divides an axis."""
    size, extra = divmod(count, parts)
    start = index * size + min(index, extra)
    return range(start, start + size + (index < extra))


def most_along_x(grid: Grid) -> int:
    """The transform trades x for the other axes' modes, and each rank needs some of both."""
    axes = range(1, grid.dimension) if grid.dimension > 1 else range(1)
    modes = [grid.cells[axis] for axis in axes]
    periodic = [index for index, axis in enumerate(axes) if not grid.walls[axis]]
    if periodic:
        modes[periodic[-1]] = modes[periodic[-1]] // 2 + 1
    return min(grid.cells[0], math.prod(modes))


def choose_layout(grid: Grid, ranks: int, wanted: tuple[int, int] | None = None) -> Layout:
    """The user's layout, checked, or the cheapest of those that use nearly all the ranks that can be used."""
    limit = most_along_x(grid)
    if wanted is not None:
        layout = Layout(*wanted)
        if layout.ranks > ranks or layout.time > grid.steps or layout.x > limit:
            raise InputError(
                f"solver.layout: {list(wanted)} does not fit. There are {ranks} rank(s), and this grid takes at most "
                f"{grid.steps} along time and {limit} along x. Reduce it, or remove the key."
            )
        return layout

    def work(layout: Layout) -> float:
        """In cells. Joining time slabs costs two more slices, transposing half a cell more, and a message 150 cells."""
        plane = -(-grid.cells[0] // layout.x) * math.prod(grid.cells[1:])
        cells = -(-grid.steps // layout.time) * plane
        messages = 2 * (layout.time - 1) + 2 * (layout.x - 1) * -(-cells // BATCH_CELLS)
        return cells * (1.5 if layout.x > 1 else 1.0) + 2 * plane * (layout.time > 1) + 150 * messages

    layouts = [Layout(time, min(ranks // time, limit)) for time in range(1, min(ranks, grid.steps) + 1)]
    most = max(layout.ranks for layout in layouts)
    return min((layout for layout in layouts if layout.ranks >= 0.9 * most), key=work)


def whole_time_layout(grid: Grid, ranks: int) -> Layout:
    """Slabs across x alone, for work that runs along time."""
    return Layout(1, min(ranks, grid.cells[0]))
