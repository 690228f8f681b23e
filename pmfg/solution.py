"""A solution, whether in a file or in the ranks' memory."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from pmfg.analysis.agents import Crowd, sample_agents
from pmfg.outcome import Outcome
from pmfg.problem.floor_plan import SOLID, FloorPlan, has_floor_plan
from pmfg.problem.model import Problem, control_datasets
from pmfg.readers.hdf5 import open_hdf5
from pmfg.storage.field import StoredField
from pmfg.storage.header import Header
from pmfg.storage.solution_file import find_solution, time_axes
from pmfg.values import expect


class Solution:
    """The result of `solve` or `load`.

    `rho` and `phi` have the shape (steps + 1, *cells). `flux` has (2 dimension, steps, *cells): the
    forward and backward parts along each axis. `pressure` has (steps, *cells), or is None without
    a cap. `controls` holds one of that shape for each name. Each behaves as a NumPy array does,
    and only what is indexed is read or gathered.
    """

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
        self.t: np.ndarray = grid.times
        self.x: np.ndarray = grid.nodes(0)
        self.y: np.ndarray | None = grid.nodes(1) if grid.dimension > 1 else None
        self.z: np.ndarray | None = grid.nodes(2) if grid.dimension > 2 else None
        self.outcome = Outcome(attributes["outcome"])
        self.converged: bool = self.outcome == Outcome.CONVERGED
        self.order: int = header.order
        self.iterations: int = len(header.history)
        self.residual: float = attributes["residual"]
        self.residuals: np.ndarray = header.history[:, :3]
        self.mass_error: float = attributes["mass_error"]
        self.kinetic_cost: float = attributes["kinetic_cost"]
        self.solve_seconds: float = attributes["solve_seconds"]
        tallies = header.tallies
        self.outflow: dict[str, np.ndarray] = dict(
            zip(self.problem.exits, tallies.outflow if tallies else (), strict=True)
        )
        self._phases = header.history[:, 3].astype(int)

    @cached_property
    def mass(self) -> np.ndarray:
        """At each of the times `t`."""
        if self._header.tallies:
            return self._header.tallies.mass
        return np.array([self.rho[k].sum() for k in range(len(self.t))]) * self.problem.grid.cell_volume

    @property
    def _crowd(self) -> Crowd:
        return Crowd(self.rho, self.flux, self._fields.get("velocity"), self._header.closes_by_mean)

    @cached_property
    def _plan(self) -> FloorPlan | None:
        return FloorPlan(self.problem, self.problem.grid) if has_floor_plan(self.problem) else None

    @property
    def solid(self) -> np.ndarray:
        """True in the solid cells."""
        return self._plan.cells == SOLID if self._plan else np.zeros(self.problem.grid.cells, bool)

    def sample_agents(self, count: int, seed: int = 0) -> np.ndarray:
        """Paths of agents who follow the equilibrium control, as an array (steps + 1, count, dimension).

        An agent stays where it met an exit, and is NaN before it arrives.
        """
        return sample_agents(self._crowd, self.problem, self._plan, count, seed)

    def close(self) -> None:
        """Release the file, if there is one."""
        if self._file:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Solution on {self.problem.grid}: {self.outcome}, residual {self.residual:.2e}>"


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a solution.h5, or the directory that holds one. The fields stay on disk until they are indexed."""
    expect("path", path, str | os.PathLike, "the path of a solution.h5, or of its directory")
    file, header = find_solution(path, with_maps=True)
    return Solution(header, open_hdf5(file))
