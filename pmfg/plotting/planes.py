"""Reading just the planes of a solution that a figure draws."""

from typing import Any, NamedTuple

import numpy as np

from pmfg.analysis.velocity import velocity
from pmfg.problem.grid import Grid
from pmfg.solution import Solution

_PIXELS = 600
_ARROWS = 16


def drawn_shape(grid: Grid, axes: tuple[int, ...]) -> np.ndarray:
    """A picture's sides, of which the longer is 1. It is to scale, unless it would be very thin."""
    sides = np.array([grid.sides[axis] for axis in axes])
    return np.maximum(sides / sides.max(), 0.25)


class Plane(NamedTuple):
    """Two axes at one time, thinned to what a picture can show; in 3D it passes through the densest cell."""

    solution: Solution
    moment: int  # the index of the time
    axes: tuple[int, ...]
    through: tuple[int, ...]

    def _where(self, strides: list[int]) -> tuple[Any, ...]:
        return tuple(
            slice(s // 2, None, s) if axis in self.axes else self.through[axis] for axis, s in enumerate(strides)
        )

    def _nodes(self, where: tuple[Any, ...]) -> list[np.ndarray]:
        return [self.solution.problem.grid.nodes(axis)[where[axis]] for axis in self.axes]

    def _pixels(self, field: Any, index: int) -> tuple[list[np.ndarray], np.ndarray]:
        where = self._where([-(-count // _PIXELS) for count in self.solution.problem.grid.cells])
        return self._nodes(where), field[(index, *where)]

    def read(self, name: str) -> tuple[list[np.ndarray], np.ndarray]:
        return self._pixels(getattr(self.solution, name), self.moment)

    def read_control(self, name: str) -> tuple[list[np.ndarray], np.ndarray]:
        """In the step that begins at this time, or else in the last."""
        return self._pixels(self.solution.controls[name], min(self.moment, self.solution.problem.grid.steps - 1))

    def arrows(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Evenly spaced nodes, and the velocity within the plane there; NaN where hardly anybody is."""
        grid = self.solution.problem.grid
        sides = dict(zip(self.axes, drawn_shape(grid, self.axes).tolist(), strict=True))
        where = self._where(
            [max(1, min(count, round(count / _ARROWS / sides.get(axis, 1.0)))) for axis, count in enumerate(grid.cells)]
        )
        field = velocity(self.solution._crowd, min(self.moment, grid.steps - 1), where)[list(self.axes)]
        # The picture may stretch one axis, and the arrows with it.
        field = field * np.array([sides[axis] / grid.sides[axis] for axis in self.axes]).reshape(-1, 1, 1)
        rho = self.solution.rho[(self.moment, *where)]
        return self._nodes(where), np.where(rho > 0.05 * rho.max(), field, np.nan)

    @property
    def title(self) -> str:
        grid = self.solution.problem.grid
        cuts = [f"${grid.axes[a]}$ = {grid.nodes(a)[i]:.2f}" for a, i in enumerate(self.through) if a not in self.axes]
        return ", ".join(([] if grid.is_stationary else [f"$t$ = {self.solution.t[self.moment]:.3g}"]) + cuts)


def planes_at(solution: Solution, index: int) -> list[Plane]:
    grid = solution.problem.grid
    if grid.dimension < 3:
        return [Plane(solution, index, tuple(range(grid.dimension)), ())]
    strides = [-(-count // 48) for count in grid.cells]
    sample = solution.rho[(index, *[slice(None, None, s) for s in strides])]
    peak = tuple(int(i) * s for i, s in zip(np.unravel_index(sample.argmax(), sample.shape), strides, strict=True))
    return [Plane(solution, index, axes, peak) for axes in ((0, 1), (0, 2), (1, 2))]
