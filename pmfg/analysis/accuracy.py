"""The discretisation error, by Richardson's extrapolation from three grids."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pmfg.problem.grid import Grid

_LEAST_ORDER = 0.4  # Differences that fall more slowly than this say little of what is still to come.
_LARGEST_ERROR = 0.3  # So does one of this size, since two densities can differ by 2 at most.
_CLEARLY = 2.0  # One of space and time limits if its share of the error is this many times the other's.
# The order is seen on the coarser grids, and the finest usually does better by about this factor. If it does not, the
# estimate is still above half of the error.
_CATCHING_UP = 1.35
UNSTEADY = "the differences between the grids hardly fall as they are refined"
UNMENDED = "which no finer grid mends"  # It ends a doubt that is of the box or the horizon.


class Estimate(NamedTuple):
    """Of a number; or of a path, whose `value` and `computed` are arrays by time, and whose `error` is the greatest."""

    value: Any  # extrapolated to an infinitely fine grid
    error: float  # of the computed one
    computed: Any


class Needed(NamedTuple):
    error: float
    cells: tuple[int, ...]
    steps: int | None  # None in a stationary game
    memory: float  # bytes, on all ranks together


@dataclass(frozen=True)
class Accuracy:
    """A solution's estimated discretisation error. A figure that could not be found is NaN.

    Attributes:
        rho: the integral of rho's error over that of rho.
        phi: the crowd's mean error in phi, over its mean distance from its mean phi.
        order: the order of convergence that was observed in rho.
        kinetic_cost: its extrapolated `value`, the `error` of the solution's, and that `computed` one.
        outflow: likewise for all who leave by each exit.
        time_to_leave: likewise for when "half" and "95%" have left, if they do on every grid.
        limited_by: "space", "time" or "both"; None if that is not known.
        needed: the `cells`, `steps` and bytes of `memory` that would bring rho's error down to `error`, or None.
        doubt: why the figures cannot be relied on; None if they can.
        aggregates: an estimate like that of `kinetic_cost` for each aggregate and price. Over time, `value` and
            `computed` are arrays, and `error` is the greatest.
        ergodic_constant: likewise, or one for each population; None if the game has none.
        notes: the solution's own, on what its box, its grid or its horizon has done to it.
    """

    rho: float = math.nan
    phi: float = math.nan
    order: float = math.nan
    kinetic_cost: Estimate = Estimate(math.nan, math.nan, math.nan)  # noqa: RUF009
    outflow: dict[str, Estimate] = field(default_factory=dict)
    time_to_leave: dict[str, Estimate] = field(default_factory=dict)
    limited_by: str | None = None
    needed: Needed | None = None
    doubt: str | None = None
    aggregates: dict[str, Estimate] = field(default_factory=dict)
    ergodic_constant: Estimate | dict[str, Estimate] | None = None
    notes: tuple[str, ...] = ()


class Split(NamedTuple):
    """A relative error, by its two causes, and the order at which it falls."""

    in_space: float
    in_time: float
    order: float

    @property
    def error(self) -> float:
        return self.in_space + self.in_time

    @classmethod
    def of(cls, error: float, changes: Sequence[float], order: float) -> "Split":
        """`changes` are those that come of halving the cells, and the steps."""
        share = changes[0] / (sum(changes) or 1.0)
        return cls(share * error, (1 - share) * error, order)


class Ladder(NamedTuple):
    """Two or three grids, each `ratio` times as coarse as the last. Below 1, the second is finer than the first."""

    ratio: float
    order: int  # of the scheme
    noise: float  # A relative difference below this may be the solver's.

    def observed(self, near: float, far: float) -> float:
        """The order, from the differences between the first two grids and between the last two."""
        return math.log(far / near) / math.log(self.ratio) if min(near, far) > self.noise else math.nan

    def expected(self, near: float, far: float) -> float:
        """The order at which the error will go on falling."""
        seen = self.observed(near, far)
        return self.order if math.isnan(seen) else min(_CATCHING_UP * max(seen, _LEAST_ORDER), self.order)

    def error(self, near: float, far: float) -> float:
        """Of the finest. Differences that fall much faster than the scheme's order allows have met by chance."""
        near = max(near, far / self.ratio ** (self.order + 1)) if far > self.noise else near
        return float(near / (self.ratio ** self.expected(near, far) - 1))

    def extrapolate(self, values: Sequence[float], order: float) -> Estimate:
        """From a number on each grid, the finest first. `order` serves if the numbers show none."""
        values = [*values, values[-1]]  # There may be only two.
        near, far, size = values[0] - values[1], values[1] - values[2], max(map(abs, values)) or 1.0
        if near * far > 0:
            error = size * self.error(abs(near) / size, abs(far) / size)
            return Estimate(
                values[0] + near / (self.ratio ** self.expected(abs(near) / size, abs(far) / size) - 1),
                error,
                values[0],
            )
        gain = self.ratio**order
        error = max(abs(near), abs(far) / gain) if gain > 1 else abs(near) / (1 - gain)
        return Estimate(values[0] + near / (gain - 1), error, values[0])

    def extrapolate_path(self, paths: Sequence[np.ndarray], order: float) -> Estimate:
        """From a path over the whole horizon on each grid. Its order is that of the greatest differences."""
        size = max(np.abs(path).max() for path in paths) or 1.0
        near, *far = (_at_times(fine, len(coarse)) - coarse for fine, coarse in itertools.pairwise(paths))
        apart = [float(np.abs(each).max() / size) for each in (near, *far)]
        order = self.expected(*apart) if far else order
        error = size * (self.error(*apart) if far else apart[0] / abs(self.ratio**order - 1))
        return Estimate(paths[0] + _at_times(near, len(paths[0])) / (self.ratio**order - 1), float(error), paths[0])

    def doubt(self, near: float, far: float) -> str | None:
        if near > self.noise and not self.observed(near, max(far, 2 * self.noise)) >= _LEAST_ORDER:
            return UNSTEADY
        return "the grids' densities have too little in common" if self.error(near, far) > _LARGEST_ERROR else None


def _at_times(path: np.ndarray, count: int) -> np.ndarray:
    """At so many even times. Straight lines would add an error as large as the second order's own."""
    from scipy.interpolate import Akima1DInterpolator

    if not np.isfinite(path).all():
        return np.full(count, np.nan)
    return Akima1DInterpolator(np.linspace(0, 1, len(path)), path)(np.linspace(0, 1, count))


def limit_of(in_space: float, in_time: float) -> str:
    return "space" if in_space > _CLEARLY * in_time else "time" if in_time > _CLEARLY * in_space else "both"


def grid_for(grid: Grid, split: Split, wanted: float) -> Grid:
    """The grid of fewest cells, and no coarser than this one, on which the errors of space and time add up to `wanted`.

    Each axis, time included, then has an equal share of the error, unless it has less already.
    """
    (in_space, in_time, order), axes = split, len(grid.open_axes)
    for_time = min(in_time, max(wanted / (axes + 1), wanted - in_space))

    def refined(count: int, error: float, allowed: float) -> int:
        return math.ceil(count * (error / allowed) ** (1 / order)) if error > allowed else count

    cells = tuple(refined(count, in_space, wanted - for_time) if count > 1 else 1 for count in grid.cells)
    return grid.model_copy(update={"cells": cells, "steps": refined(grid.steps, in_time, for_time)})
