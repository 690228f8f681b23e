"""Reading just the planes of a solution that a figure draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.analysis.solution_data import SolutionData
from pmfg.analysis.velocity import velocity
from pmfg.plotting.style import axis_label
from pmfg.problem.floor_plan import has_floor_plan, sample
from pmfg.problem.formula import names_in
from pmfg.problem.grid import Grid
from pmfg.problem.keys import text_of, tree

_PIXELS = {1: 20_000, 2: 600, 3: 200, 4: 100}  # along an axis, by the grid's dimension
_ARROWS, _PROBES = 14, 32


def is_map(crowd: SolutionData) -> bool:
    """Whether the axes seem to be those of one space, and not such as wealth and income, or position and velocity."""
    problem = crowd.problem
    return has_floor_plan(problem) or not (problem.grid.names or crowd.controls or problem.aggregates)


def highest_density(rho: np.ndarray, grid: Grid, axes: Sequence[int], cells: Sequence[slice]) -> float:
    """That which a figure's scale covers. A mass in the narrowest cells counts as in cells of the mean width."""
    for index, axis in enumerate(axes):
        if axis in grid.graded_axes:
            widths, faces = (
                each[:: cells[axis].step] for each in (grid.spacing(axis).widths, grid.spacing(axis).shares)
            )
            bins, along = (faces[: rho.shape[index]] * len(widths)).astype(int), np.moveaxis(rho, index, -1)
            starts, widths = np.unique(bins, return_index=True)[1], widths[: len(bins)]
            rho = np.moveaxis(np.add.reduceat(along * widths, starts, -1) / np.add.reduceat(widths, starts), -1, index)
    return float(rho.max(initial=0.0))


def drawn_shape(crowd: SolutionData, axes: tuple[int, ...]) -> np.ndarray:
    """A picture's sides, of which the longer is 1. It is to scale, unless it would be very thin or has named axes."""
    grid = crowd.problem.grid
    sides = np.array([1.0, 0.8] if grid.names and not is_map(crowd) else [grid.sides[axis] for axis in axes])
    return np.maximum(sides / sides.max(), 0.25)


def formula_at(crowd: SolutionData, key: str, points: list[Any], moment: Any) -> np.ndarray | None:
    """For an even crowd, at indices of time. None if it is absent."""
    problem = crowd.problem
    if text_of(problem, key) is None:
        return None
    given = dict.fromkeys(names_in(tree(problem, key)), np.max(crowd.mass) / np.prod(problem.grid.sides))
    given |= {name: values[moment] if np.ndim(values) else values for name, values in crowd.aggregates.items()}
    with np.errstate(all="ignore"):
        return sample(problem, key, points, crowd.t[moment], given)


class Plane(NamedTuple):
    """One crowd at one time, along one or two axes, thinned to what a picture can show.

    With more axes it passes `through` a cell. If it has none, it adds up the density along the others.
    """

    crowd: SolutionData
    moment: int  # the index of the time
    axes: tuple[int, ...]
    through: tuple[int, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.crowd.problem.grid

    @property
    def summed(self) -> tuple[int, ...]:
        return () if self.through else tuple(set(range(self.grid.dimension)) - set(self.axes))

    def _where(self, strides: list[int] | None = None) -> tuple[Any, ...]:
        strides = strides or [-(-count // _PIXELS[self.grid.dimension]) for count in self.grid.cells]
        strides = [1 if axis in self.summed else stride for axis, stride in enumerate(strides)]
        spans = self.axes + self.summed
        return tuple(slice(s // 2, None, s) if a in spans else self.through[a] for a, s in enumerate(strides))

    @property
    def nodes(self) -> list[np.ndarray]:
        return [self.grid.nodes(axis)[self._where()[axis]] for axis in self.axes]

    @property
    def faces(self) -> list[np.ndarray]:
        """Around those nodes."""
        whole = [self.grid.spacing(axis).faces for axis in self.axes]
        strides = [self._where()[axis].step for axis in self.axes]
        return [
            np.append(each[::s][: len(own)], each[-1]) for each, s, own in zip(whole, strides, self.nodes, strict=True)
        ]

    def for_scale(self, name: str, values: np.ndarray) -> np.ndarray:
        """What was read, as far as a figure's scale is to cover it."""
        if name != "rho" or not self.grid.graded_axes:
            return values
        return np.minimum(values, highest_density(values, self.grid, self.axes, self._where()))

    def _integral(self, values: np.ndarray) -> np.ndarray:
        """Along the axes that are added up, which are counted from the last."""
        for axis in sorted(self.summed):
            along = np.moveaxis(values, axis - self.grid.dimension, -1)
            values = along @ (self.grid.spacing(axis).widths * self.grid.widths[axis])
        return values

    def read(self, name: str) -> np.ndarray:
        """A control and the pressure are those of the step that begins at this time, or else of the last."""
        crowd, where = self.crowd, self._where()
        field = field_of(crowd, name)
        values = field[(self.moment if name in ("rho", "phi") else min(self.moment, self.grid.steps - 1), *where)]
        return self._integral(values)

    def formula(self, key: str, sign: int) -> np.ndarray | None:
        """Times a sign. Along an axis that is added up, it is the greatest value."""
        grid, where = self.grid, self._where()
        nodes = [np.atleast_1d(grid.nodes(axis)[part]) for axis, part in enumerate(where)]
        nodes = [each[:: -(-len(each) // _PROBES)] if a in self.summed else each for a, each in enumerate(nodes)]
        values = formula_at(self.crowd, key, list(np.meshgrid(*nodes, indexing="ij", sparse=True)), self.moment)
        return None if values is None else (sign * values).max(tuple(set(range(grid.dimension)) - set(self.axes)))

    def arrows(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Some of the nodes, and the crowd's velocity within the plane there; NaN where hardly anybody is."""
        grid = self.grid
        sides = dict(zip(self.axes, drawn_shape(self.crowd, self.axes).tolist(), strict=True))
        where = self._where([max(1, round(n / _ARROWS / sides.get(a, 1.0))) for a, n in enumerate(grid.cells)])
        field = velocity(self.crowd._crowd, min(self.moment, grid.steps - 1), where)[list(self.axes)]
        rho = self.crowd.rho[(self.moment, *where)]
        flux, rho = self._integral(field * rho), self._integral(rho)
        shown = np.where(rho > 0.08 * highest_density(rho, grid, self.axes, where), rho, np.nan)
        return [grid.nodes(axis)[where[axis]] for axis in self.axes], flux / shown

    @property
    def title(self) -> str:
        grid = self.grid
        cuts = [
            f"{axis_label(grid.axes[a])} = {grid.nodes(a)[i]:.2g}"
            for a, i in enumerate(self.through)
            if a not in self.axes
        ]
        return ", ".join(([] if grid.is_stationary else [f"$t$ = {self.crowd.t[self.moment]:.3g}"]) + cuts)


def field_of(crowd: SolutionData, name: str) -> Any:
    """By the name of its figure."""
    own = {"rho": crowd.rho, "phi": crowd.phi, "pressure": crowd.pressure}.get(name)
    return crowd.controls[name.removeprefix("control ")] if own is None else own


def plane_of(crowd: SolutionData, field: str, moment: int, axes: tuple[int, ...]) -> Plane:
    """Beyond two axes the density is added up, unless walls would be lost in that. Others meet the densest cell."""
    grid = crowd.problem.grid
    if grid.dimension < 3 or (field == "rho" and crowd._plan is None):
        return Plane(crowd, moment, axes)
    strides = [-(-count // 48) for count in grid.cells]
    rho = crowd.rho[(moment, *[slice(None, None, stride) for stride in strides])]
    peak = np.multiply(np.unravel_index(rho.argmax(), rho.shape), strides)
    return Plane(crowd, moment, axes, tuple(peak.tolist()))
