"""The discrete game that a solution obeys, and the solution's fields on its slab."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import block_layout
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.population import PopulationOutputs, saves_velocity
from pmfg.postprocessing.remark import Remark
from pmfg.postprocessing.remarks import remarks_on
from pmfg.problem.datasets import aggregate_datasets, control_datasets
from pmfg.problem.model import Problem, at_order
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals
from pmfg.scheme.system.point import in_steps
from pmfg.scheme.system.system import System
from pmfg.solvers import memory
from pmfg.solvers.answer import Part, Unknowns
from pmfg.solvers.methods import layout_for
from pmfg.storage import format1
from pmfg.storage.header import Header, conventions_of, opened
from pmfg.storage.reader import read_field
from pmfg.storage.solution_file import find_solution

# The same sums round differently on other ranks.
_ROUNDING = 1.01


def problem_of(comm: Communicator, header: Header) -> Problem:
    """At the order that was reached, and with its maps on rank 0."""
    problem = at_order(header.problem, header.order)
    with comm.agree():
        data = {name: np.asarray(values) if comm.is_root else values for name, values in problem.data.items()}
    return problem.model_copy(update={"data": data})


def system_of(problem: Problem, header: Header, slab: Slab) -> System:
    return System(problem, slab, conventions=conventions_of(header))


def remarks_with_saved(header: Header, populations: Callable[[], list[PopulationOutputs]]) -> list[Remark]:
    """Those that a solution has; or for one of format 5 or before, what its fields show. It is collective."""
    is_older = "remarks" not in header.attributes and header.attributes["converged"]
    return remarks_on(populations()) if is_older else header.remarks


def scalars_in(system: System, header: Header) -> np.ndarray:
    """The system's scalar unknowns as a solution has them, on any grid. Any that it lacks are first guesses."""
    scalars, results, datasets = system.first_scalars(), header.results, aggregate_datasets(header.problem)
    rows = results["by_step"] if "by_step" in results else [results.get(each, np.nan) for each in datasets.values()]
    for name, values in zip(datasets, rows, strict=True):
        if name in system.equations.named:
            scalars[system.equations.named.index(name)] = in_steps(np.reshape(values, (1, -1)), system.grid.steps)
    constants = np.nan_to_num(np.ravel(results.get("ergodic_constant", 0.0)))
    for index, group in system.equations.ergodic.items():
        scalars[index] = constants[group[0] % len(constants)]
    return scalars


def _allowances(header: Header, game: DiscreteGame) -> Residuals:
    """The multiples of the tolerance that a solution's residuals may reach.

    Format 5 let a barrier shorten a stationary game's unit of time, so its tolerance was then in other units too.
    """
    unit = conventions_of(header).time_unit or game.units.time
    is_in_other_units = header.attributes["converged"] and not math.isclose(unit, game.units.time, rel_tol=1e-6)
    return format1.ALLOWANCES if is_in_other_units else format1.allowances(header)


class SavedFields:
    """A file's fields on a slab. Each has a first axis for the populations, even if there are none."""

    def __init__(self, path: Path, header: Header, members: list[DiscreteGame]) -> None:
        slab, count, problem = members[0].slab, len(members), header.problem
        self.path, self.header, self.limit = path, header, _ROUNDING * problem.solver.tolerance
        self.allowed = Residuals(*[self.limit * factor for factor in _allowances(header, members[0])])
        self.u, self.ends = slab.field(count, 1 + 2 * slab.grid.dimension), np.zeros((2, count, slab.size))
        self.rho, self.phi, self.multipliers = self.u[:, 0], slab.field(count), slab.field(count)
        self._own = slice(None) if problem.populations else 0
        with slab.comm.agree(), opened(path) as file:
            self.is_relative = "phi_relative" in file
            for out, name, k in zip(
                self.ends, ("rho", "phi_relative" if self.is_relative else "phi"), (0, -1), strict=True
            ):
                if not problem.grid.is_stationary:
                    slab.inner(out)[...] = file[name][(*self._lead(slice(None)), k, *slab.index)]
        fields = [("rho", self.rho, 1), ("phi", self.phi, 0), ("flux", self.u[:, 1:], 0)]
        fields += [
            (name, self.multipliers, 0)
            for name in sorted({n for m in members for t in m.terms for n in t.saved_multipliers})
        ]
        fields += [("phi_relative", self.phi, 0)] if self.is_relative else []
        self.altered = sum(not read_field(path, name, slab, field[self._own], lag) for name, field, lag in fields)
        if saves_velocity(members[0]):
            self.altered += not read_field(path, "velocity", slab, slab.field(count, slab.grid.dimension)[self._own])
        # Where speeds jump, phi does not give the controls.
        self.controls: list[dict[str, np.ndarray]] = [{} for _ in members]
        for name, dataset in control_datasets(problem).items():
            values = slab.field(count)
            self.altered += not read_field(path, dataset, slab, values[self._own])
            for member, own, controls in zip(members, values, self.controls, strict=True):
                controls |= {name: own} if member.law.has_jumps and problem.aggregates else {}

    def _lead(self, index: slice | int) -> tuple[slice | int, ...]:
        return (index,) if self.header.problem.populations else ()

    def level_error(self, p: int, slab: Slab, levels: np.ndarray) -> float:
        """How far phi is from phi_relative plus the level, as a share of their size."""
        worst, is_timed = 0.0, not slab.grid.is_stationary
        with slab.comm.agree(), opened(self.path) as file:
            for k in range(slab.times.start, slab.times.stop + (slab.is_last and is_timed)):
                index = (*self._lead(p), *[k][:is_timed], *slab.index)
                phi, relative = file["phi"][index], file["phi_relative"][index]
                phi, relative = (
                    np.where(np.isnan(phi) & np.isnan(relative), each, values)
                    for each, values in ((levels[k], phi), (0, relative))
                )
                errors = np.abs(phi - relative - levels[k]) / (np.abs(relative) + np.abs(levels).max() + 1e-300)
                worst = max(worst, np.nan_to_num(errors, nan=np.inf).max())
        return float(slab.comm.max(worst)[0])


def open_saved(comm: Communicator, source: Path) -> tuple[System, SavedFields, memory.Room]:
    """With phi as the solver had it."""
    path, header = comm.from_root(lambda: find_solution(source))
    problem = problem_of(comm, header)
    layout = layout_for(problem, comm.size)
    room = memory.check(problem, layout, comm)
    layout = block_layout(problem.grid, comm.size) if room.newton else layout
    system = system_of(problem, header, Slab(comm, problem.grid, layout))
    saved = SavedFields(path, header, system.members)
    for p, member in enumerate(system.members):
        if not saved.is_relative:
            member.remove_level(saved.rho[p], saved.phi[p])
            saved.ends[1, p] -= member.levels(saved.rho[p])[-1]
        member.keep_free(saved.phi[p], saved.ends[1, p])
    return system, saved, room


@np.errstate(all="ignore")
def costs_in(source: Path) -> dict[str, Any]:
    """For a file of format 4 or before, which does not hold them. This process works them out by itself."""
    system, saved, _ = open_saved(Communicator(is_alone=True), source)
    part = Part(system.members[0], saved.rho[0], saved.phi[0], saved.u[0, 1:])
    return Unknowns(system, [part], system.first_scalars()).outputs().costs
