"""Finding a floor plan's doors.

A section is a set of free cells that are joined within one plane across an axis. A door is a passage along that axis
that keeps its section, and opens at both ends into a wider one. For each axis, each rank looks at a run of planes.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.parallel.components import least_in_each
from pmfg.parallel.layout import share
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import Window
from pmfg.problem.floor_plan import FREE, FloorPlan
from pmfg.problem.grid import Grid

_MOST_DOORS = 200
_ABRUPT = 1.5  # A door opens on both sides into a space at least this many times as wide.


class Door(NamedTuple):
    axis: int
    cells: np.ndarray  # the indices of those in one section


class _Passage(NamedTuple):
    """One that begins in a wider space. All its sections have the same first cell in their planes: their key."""

    section: Door  # the first
    key: int
    end: int | None  # the plane of its last section; None if another rank has that


def axes_across(grid: Grid, axis: int) -> list[int]:
    """Those that span a face across an axis, without the axes of one cell."""
    return [each for each in grid.open_axes if each != axis]


def face_area(grid: Grid, axis: int, cells: np.ndarray) -> float:
    """Of some cells' faces across an axis. Each row has a cell's indices."""
    widths = (grid.widths[each] * grid.spacing(each).widths[cells[:, each]] for each in axes_across(grid, axis))
    return float(np.sum(math.prod(widths)))


def narrowest_doors(block: FloorPlan, slab: Slab) -> list[Door]:
    """On rank 0, each by its middle section. It is collective."""
    comm, grid, doors = slab.comm, slab.grid, []
    flat = Slab(comm, grid.model_copy(update={"steps": 1}), slab.layout._replace(time=1))
    is_free = flat.field(dtype=bool)
    if flat.active:
        is_free[1] = (block.kinds == FREE).ravel()
    for axis in grid.open_axes:
        count, box = grid.cells[axis], list(map(range, grid.cells))
        planes = share(count, comm.size, comm.rank)
        box[axis] = range(planes.start - 1, planes.stop + 1) if planes else range(0)
        (window,) = Window(flat, (range(1), *box)).read(is_free)
        with comm.agree():
            own = _passages(np.moveaxis(window, axis, 0), axis, planes.start) if planes else ([], {})
        found = comm.gather(own)
        for rank, (passages, _) in enumerate(found):
            for section, key, end in passages:
                if end is None:  # It ends on the first of the following ranks on which one with its key ends.
                    end = next(ends[key] for _, ends in found[rank + 1 :] + found[: rank + 1] if key in ends)
                if end >= 0:
                    start, middle = section.cells[0], section.cells.copy()
                    middle[:, axis] = (start[axis] + ((end - start[axis]) % count + 1) // 2) % count
                    width = face_area(grid, axis, middle)
                    doors.append(((width, axis, *start.tolist()), Door(axis, middle)))
    return [door for _, door in sorted(doors, key=lambda each: each[0])[:_MOST_DOORS]]


def _passages(is_free: np.ndarray, axis: int, first: int) -> tuple[list[_Passage], dict[int, int]]:
    """Those that begin in some planes, which have one more on either side. `first` is the index of the first.

    Then, by key, the last plane of each passage that comes in at the first one; or -1 if it opens into nothing wider.
    """
    from scipy import ndimage

    offsets = np.indices([3] * is_free.ndim) - 1
    labels = ndimage.label(is_free, (np.abs(offsets).sum(axis=0) <= 1) & (offsets[0] == 0))[0]
    sizes, own = np.bincount(labels.ravel()), labels[1:-1]
    sizes[0], sections = 0, np.flatnonzero(np.bincount(own.ravel())[1:]) + 1
    # The least label beyond a section is 0, unless all its cells lead on.
    size, behind, ahead = (
        sizes[sections],
        *[sizes[least_in_each(own, each)[sections]] for each in (labels[:-2], labels[2:])],
    )
    plane, key = np.divmod(least_in_each(own, np.arange(own.size))[sections], own[0].size)

    code, last = key * len(own) + plane, np.flatnonzero(ahead != size)
    last = last[np.argsort(code[last])]
    following = np.append(last, -1)[np.searchsorted(code[last], code)]
    does_end = (following >= 0) & (key[following] == key)
    ends = np.where(ahead[following] >= _ABRUPT * size, first + plane[following], -1)

    begins, cells = behind >= _ABRUPT * size, np.insert(np.unravel_index(key, own.shape[1:]), axis, plane, 0)
    whole = np.flatnonzero(begins & does_end & (ends >= 0))
    whole = whole[np.lexsort([*cells[::-1, whole], size[whole]])[:_MOST_DOORS]]
    passages = [
        _Passage(
            Door(axis, np.insert(np.argwhere(own[plane[i]] == sections[i]), axis, first + plane[i], 1)),
            int(key[i]),
            int(ends[i]) if does_end[i] else None,
        )
        for i in np.append(whole, np.flatnonzero(begins & ~does_end))
    ]
    comes_in = does_end & (plane == 0)
    return passages, dict(zip(key[comes_in].tolist(), ends[comes_in].tolist(), strict=True))
