"""The sizes of graded cells, as kernels see them.

Kernels are written for even cells of the mean width h. On a graded axis a difference between two nodes is then
multiplied by h / gap, and one between two faces by h / width. The metric has those factors as slices. It is empty on an
even grid, where the loops over it take no turn.
"""

from collections.abc import Sequence

import numpy as np

from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Span, at
from pmfg.problem.grid import Grid

# Each axis has three slices: h / gap towards its two sides, and h / width. These two follow all the axes':
VOLUME = -2  # over the mean one
THINNESS = -1  # the least width over its axis's mean, or 1 if that is less


def metric_of(grid: Grid, spans: Sequence[range]) -> np.ndarray:
    """For some cells and their ghosts. Beyond a wall lies the mirror image of the last cell."""
    if not grid.graded_axes:
        return np.zeros((0, 0))
    metric = np.ones((3 * grid.dimension + 2, *[len(span) + 2 for span in spans]))
    for axis in grid.graded_axes:
        spacing, cells = grid.spacing(axis), np.arange(spans[axis].start - 1, spans[axis].stop + 1)
        cells = cells.reshape(-1, *[1] * (grid.dimension - axis - 1))
        widths = spacing.widths.take(cells, mode="clip")
        for back in (0, 1):
            metric[3 * axis + back] = 1 / spacing.gaps.take(cells + 1 - back, mode="clip")
        metric[3 * axis + 2] = 1 / widths
        metric[VOLUME] *= widths
        np.minimum(metric[THINNESS], widths, out=metric[THINNESS])
    return metric.reshape(len(metric), -1)


@inline
def gap_index(j: int) -> int:
    return 3 * (j // 2) + j % 2


@inline
def width_index(axis: int) -> int:
    return 3 * axis + 2


@inline
def factors(metric: np.ndarray, index: int, span: Span) -> Row:
    return at(metric, (index + len(metric) * (index < 0), span.start))


@helper
def scale_by(metric: np.ndarray, index: int, span: Span, row: Row) -> None:
    given = factors(metric, index, span)
    for i in range(span.n if len(metric) else 0):
        row[i] *= given[i]


@inline
def over_gap(metric: np.ndarray, j: int, place: int) -> float:
    return metric[gap_index(j), place] if len(metric) else 1.0
