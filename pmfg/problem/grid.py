"""The space-time grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PrivateAttr, model_serializer, model_validator

from pmfg.errors import InputError
from pmfg.problem.formula import Node, parse
from pmfg.problem.section import ByAxis, Count, Formula, Horizon, Number, Section, has_formula
from pmfg.problem.spacing import SHARE, Spacing, spacing_of
from pmfg.readers.orientation import AXES
from pmfg.values import plain

MOST_AXES = 4


class Grid(Section):
    """A box of one to four axes, cut into `cells`, and `steps` time steps up to `horizon`.

    `lower`, `upper` and `boundary` take one value for all axes, or a list with one for each. `order` is the
    scheme's order of accuracy, 1 or 2. `solid` is true where nobody can be. A stationary game has the horizon
    `math.inf`, and is given no steps. `names` take the place of x, y and z, and four axes need them.
    `grading` has a formula of s for each axis: the share of the side that holds the share s of the cells.
    """

    prefix: ClassVar[str] = "grid."

    cells: tuple[Count, ...]
    steps: Count
    horizon: Horizon = 1.0
    lower: tuple[Number, ...] = ()
    upper: tuple[Number, ...] = ()
    boundary: tuple[Literal["periodic", "wall"], ...] = ()
    order: Count = 1
    solid: Formula | None = None
    names: tuple[str, ...] | None = None
    grading: ByAxis | None = None
    _gradings: tuple[Node, ...] = PrivateAttr(default=())  # with the problem's parameters and definitions put in

    @model_validator(mode="before")
    @classmethod
    def _one_value_for_each_axis(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not isinstance(plain(values.get("cells")), list | tuple | np.ndarray):
            return values
        values = {"lower": 0.0, "upper": 1.0, "boundary": "periodic"} | values
        if isinstance(plain(values.get("horizon")), str) and values["horizon"].strip() == "inf":
            raise InputError("grid.horizon: should be a number, written without quotes. Write horizon = inf.")
        if isinstance(plain(values.get("horizon")), float) and values["horizon"] == math.inf:
            if values.get("steps") is not None:
                raise InputError("grid.steps: a stationary game has none. Remove the key, or make grid.horizon finite.")
            values["steps"] = 1
        for key in ("lower", "upper", "boundary", "grading"):
            if isinstance(plain(values.get(key)), str | int | float):
                values[key] = [plain(values[key])] * len(values["cells"])
        return values | ({"names": [values["names"]]} if isinstance(values.get("names"), str) else {})

    @model_serializer(mode="wrap")
    def _without_idle_steps(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in dump(self).items() if name != "steps" or not self.is_stationary}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= self.dimension <= MOST_AXES:
            raise InputError(f"grid.cells: it has {self.dimension} entries. Give 1 to {MOST_AXES}, one for each axis.")
        if self.dimension > len(AXES) and self.names is None:
            raise InputError('grid.names: four axes need names. Add them, as in names = ["x", "y", "u", "v"].')
        if self.size > 2**60:
            raise InputError("grid.cells: with grid.steps, this is beyond any machine's memory. Use fewer cells.")
        for key in ("lower", "upper", "boundary", "names", "grading"):
            if getattr(self, key) is not None and len(getattr(self, key)) != self.dimension:
                raise InputError(f"grid.{key}: grid.cells has {self.dimension} entries. Give as many here.")
        for axis in (axis for axis in self.graded_axes if not self.walls[axis]):
            raise InputError(
                f'grid.grading: {self.axes[axis]} is periodic, and only an axis with walls can be graded. Give it "s", '
                'or set its grid.boundary to "wall".'
            )
        if self.order > 2:
            raise InputError(f"grid.order: there is no scheme of order {self.order}. Give 1 or 2.")
        if any(map(has_formula, (self.lower, self.upper, self.horizon))):
            return self
        if min(self.sides) <= 0:
            raise InputError("grid.upper: the box is empty. Make it greater than grid.lower on every axis.")
        for key, lengths in (("upper", self.widths), ("horizon", [] if self.is_stationary else [self.dt])):
            if not all(1e-30 < length < 1e30 for length in lengths):
                raise InputError(f"grid.{key}: the grid's spacing must lie between 1e-30 and 1e30. Change the units.")
        return self

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def is_stationary(self) -> bool:
        return self.horizon == math.inf

    @property
    def axes(self) -> tuple[str, ...]:
        return self.names or AXES[: self.dimension]

    @property
    def walls(self) -> tuple[bool, ...]:
        return tuple(kind == "wall" for kind in self.boundary)

    @property
    def sides(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in zip(self.lower, self.upper, strict=True))

    @property
    def widths(self) -> tuple[float, ...]:
        """The cells' mean width along each axis."""
        return tuple(side / count for side, count in zip(self.sides, self.cells, strict=True))

    @property
    def open_axes(self) -> list[int]:
        """Those with more than one cell, along which something can move; or all, if there are none."""
        return [axis for axis, count in enumerate(self.cells) if count > 1 or max(self.cells) == 1]

    @property
    def cell_volume(self) -> float:
        """The mean one."""
        return math.prod(self.widths)

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def size(self) -> int:
        """The number of space-time cells."""
        return self.steps * math.prod(self.cells)

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0.0, self.horizon, self.steps + 1)

    def time_of(self, step: int, lag: int = 0) -> float:
        """When a step's formulas are sampled: at its end if `lag` is 1, else its start, or at order 2 its middle."""
        return float(self.times[step + lag]) + (self.dt / 2 if self.order == 2 and not lag else 0.0)

    def nodes(self, axis: int) -> np.ndarray:
        """Periodic nodes start at the lower end; between walls they are the cells' centres, before any grading."""
        return self.spacing(axis).nodes.copy()

    @property
    def graded_axes(self) -> list[int]:
        return [axis for axis, text in enumerate(self.grading or ()) if text.strip() != SHARE]

    def spacing(self, axis: int) -> Spacing:
        grading = None
        if self.grading and axis in self.graded_axes:
            grading = self._gradings[axis] if self._gradings else parse(self.grading[axis], "grid.grading", [SHARE])
        return spacing_of(self.cells[axis], self.lower[axis], self.sides[axis], self.walls[axis], grading)

    def around(self, axis: int, cells: range, halo: int) -> np.ndarray:
        """The indices of some cells and `halo` more each way. In place of one beyond a wall is the third from it."""
        indices, count = np.arange(cells.start - halo, cells.stop + halo), self.cells[axis]
        inside = np.where(indices < 0, 2, np.where(indices < count, indices, count - 3)).clip(0, count - 1)
        return inside if self.walls[axis] else indices % count

    def __str__(self) -> str:
        return (
            f"{'x'.join(map(str, self.cells))} cells, {'stationary' if self.is_stationary else f'{self.steps} steps'}"
        )


class SteadyGrid(Grid):
    """A stationary game's grid as the scheme takes it: one step without a difference in time. The horizon is only the
    unit of time.
    """

    @property
    def is_stationary(self) -> bool:
        return True


def steady(grid: Grid, unit: float) -> Grid:
    made = SteadyGrid.model_construct(None, **(vars(grid) | {"horizon": unit}))
    made._gradings = grid._gradings
    return made


def volumes_of(grid: Grid, index: Sequence[Any] = ()) -> np.ndarray:
    """Each cell's over the mean, in an array that broadcasts to the cells, or to those that an `index` selects."""
    volumes = np.ones([1] * grid.dimension)
    for axis in grid.graded_axes:
        widths = grid.spacing(axis).widths[index[axis] if index else ...]
        volumes = volumes * widths.reshape(-1, *[1] * (grid.dimension - axis - 1))
    return volumes
