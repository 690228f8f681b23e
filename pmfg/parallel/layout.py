"""How a grid is divided among the ranks: in slabs of time for splitting, and in blocks of space for Newton's method."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.grid import Grid

BATCH_CELLS = 2**15  # transformed at a time, on each rank, so as to stay in cache
_HALO_COST = 2  # Passing a cell to a neighbour takes about as long as smoothing so many.

Box = tuple[range, ...]  # time steps, and then cells along each axis


class Layout(NamedTuple):
    """Ranks along time and along each axis, numbered as the entries of an array. Any beyond those hold no cells."""

    time: int
    x: int
    y: int = 1
    z: int = 1
    fourth: int = 1

    @property
    def ranks(self) -> int:
        return math.prod(self)

    @property
    def blocks(self) -> int:
        """The ranks in one slab of time."""
        return math.prod(self[1:])

    @property
    def listed(self) -> tuple[int, ...]:
        """As `solver.layout` has it."""
        return self[: 1 + max(index for index, count in enumerate(self) if count > 1 or index == 1)]

    def words(self, grid: Grid) -> str:
        return " x ".join(f"{count} ({name})" for count, name in zip(self.listed, ("time", *grid.axes), strict=False))

    def place(self, rank: int) -> tuple[int, ...]:
        return tuple(rank // math.prod(self[axis + 1 :]) % count for axis, count in enumerate(self))

    def box(self, grid: Grid, rank: int) -> Box:
        """What a rank holds."""
        if rank >= self.ranks:
            return range(0), range(0), *map(range, grid.cells[1:])
        return tuple(map(share, (grid.steps, *grid.cells), self, self.place(rank)))

    def holders(self, cells: Sequence[int], indices: np.ndarray) -> np.ndarray:
        """The ranks in the first slab of time that hold some cells, which are given by axis."""
        ranks = np.zeros(indices.shape[1], int)
        for count, parts, index in zip(cells, self[1:], indices, strict=False):
            stops = [share(count, parts, place).stop for place in range(parts)]
            ranks = ranks * parts + np.searchsorted(stops, index, "right")
        return ranks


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


def check_layout(grid: Grid, ranks: int, wanted: Sequence[int]) -> None:
    names = ("time", *grid.axes)
    if len(wanted) > len(names):
        raise InputError(f"solver.layout: {list(wanted)} is too long. Give the ranks along {', '.join(names)}.")
    limits = (grid.steps, *grid.cells) if len(wanted) > 2 else (grid.steps, most_along_x(grid))
    if math.prod(wanted) > ranks or any(count > limit for count, limit in zip(wanted, limits, strict=False)):
        most = " and ".join(f"{limit} along {name}" for limit, name in zip(limits, names, strict=False))
        raise InputError(
            f"solver.layout: {list(wanted)} does not fit. There are {ranks} rank(s), and this grid takes at most "
            f"{most}. Reduce it, or remove the key."
        )


def slab_layout(grid: Grid, ranks: int, wanted: Sequence[int] | None = None) -> Layout:
    """For splitting. It is the cheapest of those that use nearly all the ranks that can be used.

    Of a layout that is `wanted`, all the ranks in space go along x.
    """
    limit = most_along_x(grid)
    if wanted is not None:
        return Layout(wanted[0], min(math.prod(wanted[1:]), limit))

    def work(layout: Layout) -> float:
        """In cells. Joining time slabs costs two more slices, transposing half a cell more, and a message 150 cells."""
        plane = -(-grid.cells[0] // layout.x) * math.prod(grid.cells[1:])
        cells = -(-grid.steps // layout.time) * plane
        messages = 2 * (layout.time - 1) + 2 * (layout.x - 1) * -(-cells // BATCH_CELLS)
        return cells * (1.5 if layout.x > 1 else 1.0) + 2 * plane * (layout.time > 1) + 150 * messages

    layouts = [Layout(time, min(ranks // time, limit)) for time in range(1, min(ranks, grid.steps) + 1)]
    most = max(layout.ranks for layout in layouts)
    return min((layout for layout in layouts if layout.ranks >= 0.9 * most), key=work)


def block_layout(grid: Grid, ranks: int, wanted: Sequence[int] | None = None) -> Layout:
    """For Newton's method, whose work runs along time. It is the one with the least work and traffic on a rank.

    A layout that is `wanted` counts if it goes on past x. Its ranks along time then go along x too.
    """
    if wanted is not None and len(wanted) > 2 and math.prod(wanted) <= ranks:
        return Layout(1, *map(min, grid.cells, (wanted[0] * wanted[1], *wanted[2:])))
    return _cheapest_blocks(grid.cells, tuple(grid.walls), ranks)


@functools.lru_cache
def _cheapest_blocks(cells: tuple[int, ...], walls: tuple[bool, ...], ranks: int) -> Layout:
    def cost(counts: tuple[int, ...]) -> float:
        """Kernels sweep over the ghosts of all axes but the first, which makes short rows dear."""
        block = [-(-length // count) for length, count in zip(cells, counts, strict=True)]
        sides = [min(count - 1, 2) if wall else 2 * (count > 1) for count, wall in zip(counts, walls, strict=True)]
        halo = sum(count * math.prod(block) / length for count, length in zip(sides, block, strict=True))
        return block[0] * math.prod(length + 2 for length in block[1:]) + _HALO_COST * halo

    return Layout(1, *min(_divisions(cells, ranks), key=cost))


def _divisions(cells: tuple[int, ...], ranks: int) -> Iterator[tuple[int, ...]]:
    if len(cells) == 1:
        yield (min(cells[0], ranks),)
        return
    for count in range(1, min(cells[-1], ranks) + 1):
        yield from ((*rest, count) for rest in _divisions(cells[:-1], ranks // count))
