"""How a crowd is distributed at each time: along an axis, and over the values of a formula.

Fields are taken a slice at a time. Where they are spread over ranks, each rank takes its own block of it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError, suggest
from pmfg.parallel import ranking
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.communicator import Communicator
from pmfg.problem.data import Crop, cell_averages
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.grid import volumes_of
from pmfg.problem.keys import tree_of_text
from pmfg.problem.model import Problem, map_of
from pmfg.problem.populations import OTHERS, members
from pmfg.values import expect, plain

_INSIDE = 0.5 - 1e-9  # of a cell. A step that lies on a face is not inside it.
_NO_MEAN = 10  # tolerances of the mean magnitude


class _Sample(NamedTuple):
    """The cells in which somebody is. Within each, a formula runs from about `lows` to `highs`."""

    masses: np.ndarray
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


class Distribution:
    """That of all populations together, or of one. The fields are a solution's."""

    def __init__(
        self, problem: Problem, rho: Any, controls: dict[str, Any], scalars: dict[str, Any], population: str | None
    ) -> None:
        self._problem, self._rho, self._controls, self._scalars = problem, rho, controls, scalars
        self._grid = grid = problem.grid
        self._members = {
            p: each for p, each in enumerate(members(problem)) if population in (None, each._among and each._among.name)
        }
        self._moments = range(1 if grid.is_stationary else grid.steps + 1)
        is_spread = isinstance(rho, DistributedArray)
        self._index = rho.local_index[-grid.dimension :] if is_spread else tuple(map(slice, grid.cells))
        self._cells = [np.arange(count)[index] for count, index in zip(grid.cells, self._index, strict=True)]
        self._volumes = grid.cell_volume * volumes_of(grid, self._index)

    def _communicator(self) -> Communicator:
        return Communicator(self._rho.comm) if isinstance(self._rho, DistributedArray) else Communicator(is_alone=True)

    def _block(self, field: Any, k: int) -> np.ndarray | None:
        """This rank's at one time, by population; None if it has none."""
        lead: tuple[Any, ...] = (slice(None),) * bool(self._problem.populations)
        if isinstance(field, DistributedArray):
            times = slice(0, 1) if self._grid.is_stationary else field.local_index[len(lead)]
            if not (times.start <= k < times.stop and field.local.size):
                return None
            field, k = field.local, k - times.start
        block = np.asarray(field[(*lead, *[k][: not self._grid.is_stationary], ...)])
        return block if lead else block[None]

    def _by_time(self, values: Any) -> Any:
        return np.asarray(values)[0 if self._grid.is_stationary else ...][()]

    def marginal(self, axis: str | int) -> np.ndarray:
        grid, axis = self._grid, plain(axis)
        if axis not in grid.axes and not (type(axis) is int and 0 <= axis < grid.dimension):
            raise InputError(f"axis: the grid has no axis {repr(axis)[:80]}. {suggest(str(axis), grid.axes)}")
        number = grid.axes.index(axis) if isinstance(axis, str) else axis
        masses, others = np.zeros((len(self._moments), grid.cells[number])), set(range(grid.dimension)) - {number}
        for k in self._moments:
            if (rho := self._block(self._rho, k)) is not None:
                masses[k, self._index[number]] = (rho[list(self._members)].sum(0) * self._volumes).sum(tuple(others))
        with self._communicator() as comm:
            return self._by_time(comm.sum(masses) / (grid.spacing(number).widths * grid.widths[number]))

    def quantile(self, formula: str, shares: Any) -> Any:
        given = np.asarray(shares)
        if given.dtype.kind not in "iuf" or not ((given >= 0) & (given <= 1)).all():
            raise InputError(
                f"shares: they are {repr(shares)[:80]}. Give numbers from 0 to 1, such as [0.1, 0.5, 0.9]."
            )

        def of(comm: Communicator, sample: _Sample) -> np.ndarray:
            found = [ranking.quantile(comm, sample.lows, sample.highs, sample.masses, share) for share in given.flat]
            return np.reshape(found, given.shape)

        return self._at_each_time(formula, of)

    def gini(self, formula: str) -> Any:
        def of(comm: Communicator, sample: _Sample) -> float:
            masses, values, *_ = sample
            mass, total, size = comm.sum([masses.sum(), masses @ values, masses @ np.abs(values)])
            if not total > _NO_MEAN * self._problem.solver.tolerance * size:
                return math.nan
            return float(ranking.mean_difference(comm, values, masses) / (2 * mass * total))

        return self._at_each_time(formula, of)

    def _at_each_time(self, formula: str, statistic: Callable[[Communicator, _Sample], Any]) -> Any:
        expect("formula", formula, str, f'a formula in quotes, such as "{self._grid.axes[0]}"')
        trees = {p: tree_of_text(member, "formula", formula) for p, member in self._members.items()}
        with self._communicator() as comm:
            with comm.agree():
                fixed = {p: self._fixed_values(self._members[p], node) for p, node in trees.items()}
            found = []
            for k in self._moments:
                controls = self._controls_at(comm, k, set[str]().union(*map(names_in, trees.values())))
                with comm.agree():
                    samples = [_Sample(*np.zeros((4, 0))), *self._samples(k, trees, fixed, controls)]
                found.append(statistic(comm, _Sample(*map(np.concatenate, zip(*samples, strict=True)))))
        return self._by_time(found)

    def _fixed_values(self, member: Problem, node: Node) -> dict[str, Any]:
        cells = [each.tolist() for each in self._cells]
        maps = {name: map_of(member, name) for name in names_in(node) & set(member.data)}
        averages = {name: cell_averages(Crop.whole(each), self._grid, cells) for name, each in maps.items()}
        return member.parameters | averages | {name: self._points(a, 0.0) for a, name in enumerate(self._grid.axes)}

    def _points(self, axis: int, offset: float) -> np.ndarray:
        points = self._grid.spacing(axis).at(self._cells[axis] + offset).clip(self._grid.lower[axis])
        return points.reshape(-1, *[1] * (self._grid.dimension - axis - 1))

    def _controls_at(self, comm: Communicator, k: int, names: set[str]) -> dict[str, Any]:
        """Those of the step that begins then, or else of the last. It may belong to other ranks than the density."""
        step, has_density, found = min(k, self._grid.steps - 1), self._block(self._rho, k) is not None, {}
        for name in sorted(names & set(self._controls)):
            found[name] = self._block(field := self._controls[name], step)
            if comm.max(has_density and found[name] is None)[0]:
                whole = field[:, step] if self._problem.populations else field[step][None]
                found[name] = whole[:, *self._index]
        return found

    def _samples(
        self, k: int, trees: dict[int, Node], fixed: dict[int, dict[str, Any]], controls: dict[str, Any]
    ) -> Iterator[_Sample]:
        grid, rho = self._grid, self._block(self._rho, k)
        if rho is None:
            return
        now = {name: np.ravel(values)[k] for name, values in self._scalars.items()}
        now |= {} if grid.is_stationary else {"t": grid.times[k]}
        densities = {f"rho_{name}": own for name, own in zip(self._problem.populations, rho, strict=False)}
        for p, node in trees.items():
            own = {"rho": rho[p], OTHERS: rho.sum(axis=0) - rho[p]} | {name: each[p] for name, each in controls.items()}
            yield self._sample(node, densities | now | fixed[p] | own)

    @np.errstate(all="ignore")
    def _sample(self, node: Node, given: dict[str, Any]) -> _Sample:
        """Across a cell the formula varies by the root of the summed squares of what it does along each axis."""
        rho, axes = given["rho"], self._grid.axes
        values = evaluate(node, given) + np.zeros(rho.shape)
        if len(faults := np.argwhere((rho > 0) & ~np.isfinite(values))):
            place = ", ".join(f"{name} = {given[name].flat[i]:.6g}" for name, i in zip(axes, faults[0], strict=True))
            raise InputError(f"formula: it is not finite at {place}, where some of the crowd is. Change it there.")
        middles, squares = values.copy(), np.zeros(rho.shape)
        for axis in (axis for axis, name in enumerate(axes) if name in names_in(node)):
            low, high = (evaluate(node, given | {axes[axis]: self._points(axis, way)}) for way in (-_INSIDE, _INSIDE))
            is_finite = np.isfinite(high - low)
            middles += np.where(is_finite, (low + high) / 2 - values, 0.0)
            squares += np.where(is_finite, (high - low) / 2, 0.0) ** 2
        parts = rho * self._volumes, values, middles - np.sqrt(squares), middles + np.sqrt(squares)
        return _Sample(*[each[rho > 0] for each in parts])
