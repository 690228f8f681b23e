"""A solution's fields and results, whether in a file or in the ranks' memory."""

import copy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np

from pmfg.analysis.agents import Paths, Sampler
from pmfg.analysis.distribution import Distribution
from pmfg.analysis.results import result_rows
from pmfg.analysis.velocity import Crowd, Velocity
from pmfg.errors import InputError, suggest
from pmfg.lazy import Part
from pmfg.outcome import Outcome
from pmfg.problem import markup
from pmfg.problem.datasets import aggregate_datasets, control_datasets, time_axes, volume_dataset
from pmfg.problem.floor_plan import SOLID, FloorPlan, has_floor_plan
from pmfg.problem.grid import steady, volumes_of
from pmfg.problem.model import Problem
from pmfg.problem.populations import members
from pmfg.storage.field import StoredField
from pmfg.storage.header import Header, conventions_of
from pmfg.values import as_count, as_duration

if TYPE_CHECKING:
    import xarray

_PATH_STEPS = 100


class SolutionData:
    """All of a `Solution` that its figures are drawn from."""

    def __init__(self, header: Header, fields: Any) -> None:
        attributes, grid = header.attributes, header.problem.grid
        self._file = fields if isinstance(fields, h5py.File) else None
        self._path = Path(fields.filename) if self._file else None
        if self._file:
            names = [name for name in time_axes(header.problem) if name in fields]
            fields = {name: StoredField(fields[name].id, readonly=True) for name in names}
        self._header, self._fields = header, fields
        self.rho: Any = fields["rho"]
        self.phi: Any = fields["phi"]
        self.flux: Any = fields["flux"]
        self.pressure: Any = fields.get("pressure")
        self.problem: Problem = header.problem
        self.controls: dict[str, Any] = {name: fields[each] for name, each in control_datasets(self.problem).items()}
        self.t: Any = None if grid.is_stationary else grid.times
        self.x: np.ndarray = grid.nodes(0)
        self.y: np.ndarray | None = grid.nodes(1) if grid.dimension > 1 else None
        self.z: np.ndarray | None = grid.nodes(2) if grid.dimension > 2 else None
        self.outcome = Outcome(attributes["outcome"])
        self.converged: bool = self.outcome == Outcome.CONVERGED
        self.order: int = header.order
        self.iterations: int = len(header.history)
        self.residual: float = attributes["residual"]
        self.error: float | None = attributes.get("error")
        self.residuals: np.ndarray = header.history[:, :3]
        self.mass_error: float = attributes["mass_error"]
        self.kinetic_cost: float = attributes["kinetic_cost"]
        self.solve_seconds: float = attributes["solve_seconds"]
        results = {name: values if np.ndim(values) else float(values) for name, values in header.results.items()}
        outflow = header.tallies.outflow if header.tallies else np.ravel(results.get("outflow", ())).tolist()
        self.outflow: dict[str, Any] = dict(zip(self.problem.exits, outflow, strict=True))
        self.populations: list[str] = list(self.problem.populations)
        self.aggregates: dict[str, Any] = {
            name: results[each] for name, each in aggregate_datasets(self.problem).items()
        }
        self.ergodic_constant: Any = results.get("ergodic_constant")
        self.notes: list[str] = list(map(str, header.remarks))
        self._phases = header.history[:, 3].astype(int)

    @cached_property
    def mass(self) -> Any:
        """Of all the populations together, at each of the times `t`."""
        if "mass" in self._header.results:
            return float(self._header.results["mass"])
        if self.populations:
            return self._header.results["population_mass"].sum(axis=0)
        if self._header.tallies:
            return self._header.tallies.mass
        return np.array([(self.rho[k] * self.volume).sum() for k in range(len(self.t))])

    @property
    def volume(self) -> np.ndarray:
        """Of each cell."""
        grid = self.problem.grid
        return np.broadcast_to(grid.cell_volume * volumes_of(grid), grid.cells)

    @cached_property
    def velocity(self) -> Any:
        """Of the shape (dimension, steps, *cells). One that follows from the flux is 0 where nobody is."""
        if "velocity" in self._fields:
            return self._fields["velocity"]
        return Velocity(self._crowd)[...] if isinstance(self.rho, np.ndarray) else Velocity(self._crowd)

    @cached_property
    def costs(self) -> dict[str, Any]:
        """An agent's mean `total` cost, and its parts. With populations, there is such a dict for each name."""
        if self._header.costs is None and self._path:
            from pmfg.analysis.saved_game import costs_in

            return costs_in(self._path)
        return self._header.costs or {}

    def to_xarray(self) -> "xarray.Dataset":
        """With the file's names. Stored fields are read when they are used, and spread ones are gathered."""
        return self._labelled(True)

    def _labelled(self, has_fields: bool) -> "xarray.Dataset":
        from pmfg.analysis.labelled import to_dataset

        arrays = self._fields | {"velocity": self.velocity} if has_fields else {}
        arrays |= {"mass": self.mass, "residuals": self.residuals}
        arrays |= {"outflow": np.array(list(self.outflow.values()))} if self.outflow else {}
        arrays |= {"solid": self.solid} if self._plan and has_fields else {}
        arrays |= {volume_dataset(self.problem): self.volume} if has_fields else {}
        is_spread = not (self._file or isinstance(self.rho, np.ndarray))
        return to_dataset(self._header, arrays | dict(self._header.results), self.costs, is_spread)

    @property
    def _crowd(self) -> Crowd:
        is_averaged = conventions_of(self._header).averages_source and self.problem.game.sampling == "average"
        return Crowd(self.rho, self.flux, self._fields.get("velocity"), self._header.closes_by_mean, is_averaged)

    @cached_property
    def _plan(self) -> FloorPlan | None:
        return FloorPlan(self.problem, self.problem.grid) if has_floor_plan(self.problem) else None

    @property
    def solid(self) -> np.ndarray:
        """True in the solid cells."""
        return self._plan.cells == SOLID if self._plan else np.zeros(self.problem.grid.cells, bool)

    def _check_population(self, population: str | None) -> None:
        if population is not None and population not in self.populations:
            fix = suggest(str(population), self.populations) if self.populations else "Leave it out."
            raise InputError(f"population: {population} is none of this solution's. {fix}")

    def _alone(self, population: str | None) -> Self:
        """One population's fields, as if they were a solution. A stationary one has them at two times."""
        if not (self.populations or self.problem.grid.is_stationary):
            return self
        view, grid = copy.copy(self), self.problem.grid
        index = self.populations.index(population) if population else None
        view._plan, view.problem = self._plan, members(self.problem)[index or 0]
        view._fields = {
            name: Part(values, index, name in ("flux", "velocity"), grid.is_stationary)
            for name, values in self._fields.items()
        }
        view.rho, view.phi, view.flux = (view._fields[name] for name in ("rho", "phi", "flux"))
        view.pressure = view._fields["pressure"] if view.problem.game.max_density else None
        view.controls = {name: view._fields[control_datasets(self.problem)[name]] for name in view.problem.controls}
        if grid.is_stationary:
            view.problem, view.t = view.problem.model_copy(update={"grid": steady(grid, 1.0)}), np.arange(2.0)
        return view

    def sample_agents(
        self,
        count: int,
        seed: int = 0,
        population: str | None = None,
        *,
        horizon: float | None = None,
        steps: int | None = None,
        with_populations: bool = False,
    ) -> Any:
        """Paths of agents who follow the equilibrium control, as an array (steps + 1, count, dimension).

        An agent stays where it met an exit, and is NaN before it arrives.

        Args:
            population: the one in which they begin; by default they are drawn from all.
            horizon, steps: of the paths in a stationary game; by default its unit of time, in 100 steps.
            with_populations: also return each agent's population at each time, as an index into `populations`.
        """
        paths = self._paths(count, seed, population, False, (horizon, steps))
        return (paths.places, paths.populations) if with_populations else paths.places

    def _paths(
        self, count: int, seed: int, population: str | None, with_turns: bool, span: tuple[Any, Any] = (None, None)
    ) -> Paths:
        self._check_population(population)
        (horizon, steps), crowds = span, [self._alone(name) for name in self.populations or [""]]
        problems = [each.problem for each in crowds]
        if self.problem.grid.is_stationary:
            horizon = self._header.attributes["time_unit"] if horizon is None else as_duration("horizon", horizon)
            keys = {"horizon": horizon, "steps": _PATH_STEPS if steps is None else as_count("steps", steps, 1)}
            problems = [each.model_copy(update={"grid": each.grid.model_copy(update=keys)}) for each in problems]
        elif span != (None, None):
            raise InputError(
                "horizon: paths have the game's own horizon and steps, unless it is stationary. Leave both out."
            )
        among = [self.populations.index(population)] if population else range(len(crowds))
        return Sampler([each._crowd for each in crowds], problems, self._plan, seed).paths(count, among, with_turns)

    def marginal(self, axis: str | int, population: str | None = None) -> np.ndarray:
        """The density along one axis, given by its name or its index, at each time: rho integrated over the others.

        It is that of all populations together, unless one is named. On several ranks, every rank must call this.
        """
        return self._distribution(population).marginal(axis)

    def quantile(self, formula: str, shares: Any, population: str | None = None) -> Any:
        """The values of a formula below which some shares of the crowd lie, by time and then by share.

        The formula may use whatever an aggregate may: the axes, the controls, parameters, prices and so on.
        """
        return self._distribution(population).quantile(formula, shares)

    def gini(self, formula: str, population: str | None = None) -> Any:
        """The Gini coefficient of such a formula over the crowd, at each time. It is NaN unless the mean is > 0."""
        return self._distribution(population).gini(formula)

    def _distribution(self, population: str | None) -> Distribution:
        self._check_population(population)
        return Distribution(self.problem, self.rho, self.controls, self.aggregates, population)

    def close(self) -> None:
        """Release the file, if there is one."""
        if self._file:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __repr__(self) -> str:
        return f"<Solution on {self.problem.grid}: {self.outcome}, residual {self.residual:.2e}>"

    def _repr_html_(self) -> str:
        names = ["rho", "phi", "velocity", "flux", *([] if self.pressure is None else ["pressure"])]
        rows = [
            ("outcome", f"{self.outcome} after {self.iterations} iterations, residual {self.residual:.2e}"),
            *result_rows(self._header),
            ("fields", ", ".join([*names, *[f'controls["{name}"]' for name in self.controls]])),
            ("shape of rho", str(self.rho.shape)),
            ("solver time", f"{self.solve_seconds:.2f} s"),
            *([("file", str(self._path))] if self._path else []),
        ]
        return markup.table(f"A solution on {self.problem.grid}, at order {self.order}", rows)
