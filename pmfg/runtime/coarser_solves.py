"""The coarser solves from which a solution's accuracy is estimated.

Each starts from the one before, which is fast, and keeps to the same equilibrium if the game has several.
"""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from pmfg.analysis.accuracy import UNMENDED, Accuracy, Estimate, Ladder, Needed, grid_for, limit_of
from pmfg.analysis.comparison import Distance, distance
from pmfg.analysis.rounding import rounded_opening, rounded_region
from pmfg.analysis.saved_game import problem_of, remarks_with_saved, system_of
from pmfg.compiled.clock import Clock
from pmfg.errors import InputError, PmfgError
from pmfg.outcome import Outcome, Progress
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.tallies import MILESTONES
from pmfg.problem.datasets import aggregate_datasets
from pmfg.problem.grid import Grid
from pmfg.problem.tables import Solver
from pmfg.runtime.warm_start import read_guess, start_of
from pmfg.scheme.system.system import System
from pmfg.solution import Solution
from pmfg.solvers import memory
from pmfg.solvers.answer import Unknowns
from pmfg.solvers.levels import system_on
from pmfg.solvers.loop import Record, drive
from pmfg.solvers.method import Logger
from pmfg.solvers.methods import choose_method, layout_for
from pmfg.storage.header import Header

_FEWEST = 8  # cells along an axis, and steps, that can be halved twice
_FEW = 4  # A coarsest grid with fewer shows no order to rely on.
_UNSOLVED = 1e-3  # a residual that would spoil the estimate
_TOLERANCE = 0.01  # of the scheme's least likely error, (1 / cells)^order, for the coarse solves
_NOISE = 3  # tolerances
_WANTED = 0.01  # the error to name a grid for, unless that is met


class _Unwatched:
    def after_step(self, progress: Progress, last: bool) -> bool:
        return False

    def within_step(self) -> None:
        pass


class _Unknown(Exception):
    """Says why there is no estimate."""


def estimate(comm: Communicator, source: Path | Solution, wanted: float | None, log: Logger) -> Accuracy:
    """It is collective, and changes no file."""
    start = start_of(comm, source)
    header, problem = start.header, problem_of(comm, start.header)
    grid, residual = problem.grid, header.attributes["residual"]
    if not (header.attributes["converged"] or residual <= _UNSOLVED):
        raise InputError(
            f"solution: it is not converged (residual {residual:.1e}), so its error is not yet the grid's. "
            "Finish the solve first."
        )
    tolerance = max(min(problem.solver.tolerance, _UNSOLVED), _TOLERANCE / max(*grid.cells, grid.steps) ** grid.order)
    problem = problem.model_copy(update={"solver": Solver(tolerance=tolerance)})
    system = system_of(problem, header, Slab(comm, grid, layout_for(problem, comm.size)))
    ratio = (grid.size / _halved(grid).size) ** (1 / ((not grid.is_stationary) + len(grid.open_axes)))
    ladder = Ladder(ratio, grid.order, _NOISE * max(tolerance, residual))
    fine = read_guess(system, start)
    remarks = remarks_with_saved(header, lambda: fine.outputs().parts)
    try:
        found = _estimate(fine, header, ladder, wanted, log)
    except _Unknown as reason:
        found = Accuracy(
            kinetic_cost=Estimate(math.nan, math.nan, header.attributes["kinetic_cost"]), doubt=str(reason)
        )
    of_box = [each for each in remarks if each.warning and not each.is_of_grid]
    doubt = f"{of_box[0].fact}, {UNMENDED}" if of_box else found.doubt or _beyond_bounds(system, found)
    return dataclasses.replace(
        found, doubt=doubt, needed=None if doubt else found.needed, notes=tuple(map(str, remarks))
    )


def _beyond_bounds(system: System, found: Accuracy) -> str | None:
    """An extrapolation to where a price cannot be shows that the grids are not yet in the range of their order."""
    for name, market in system.economy.markets.items() if found.aggregates else ():
        values = np.ravel(found.aggregates[name].value)
        for value, bound, sign in ((values.min(), market.lower, -1), (values.max(), market.upper, 1)):
            if sign * (value - bound) > 0:
                return f"{name} extrapolates to {value:.6g}, beyond its bound of {bound:g}"
    return None


def _distance(fine: Unknowns, coarse: Unknowns) -> Distance:
    """Populations count by their mass."""
    pairs = list(zip(fine.parts, coarse.parts, strict=True))
    masses = [one.game.slab.integrals(one.rho).sum() for _, one in pairs]
    return Distance(*np.average([distance(*pair) for pair in pairs], axis=0, weights=masses).tolist())


def _estimate(fine: Unknowns, header: Header, ladder: Ladder, wanted: float | None, log: Logger) -> Accuracy:
    grid = fine.system.grid
    if _shortest(grid) < _FEWEST:
        raise _Unknown(f"fewer than {_FEWEST} cells or steps cannot be halved twice")
    half, quarter = _halved(grid), _halved(_halved(grid))
    middle = _solve(fine, half, log)
    near = _distance(fine, middle)
    try:
        between = _solve(middle, quarter.model_copy(update={"steps": half.steps}), log)
        coarse = between if grid.is_stationary else _solve(between, quarter, log)
    except _Unknown as reason:  # Two grids show no order, so the first is assumed.
        rho, phi = (each / (ladder.ratio - 1) for each in near)
        return Accuracy(rho, phi, doubt=str(reason), **_numbers(header, [middle], ladder._replace(order=1), 1))
    far = _distance(middle, coarse)
    in_space, in_time = _distance(middle, between).rho, _distance(between, coarse).rho

    error, order = ladder.error(near.rho, far.rho), ladder.expected(near.rho, far.rho)
    doubt = ladder.doubt(near.rho, far.rho)
    if thin := fine.system.thin_features():
        doubt = f"the grid misses a feature ({thin[0]})"
    elif near.rho > ladder.noise and _shortest(quarter) < _FEW:
        doubt = f"the coarsest has only {quarter}"
    doubt = doubt or _rounded_alike(fine.system, middle.system, error)
    limit, needed = None, None
    if near.rho > ladder.noise:
        limit, share = limit_of(in_space, in_time), in_space / (in_space + in_time or 1.0)
        wanted = wanted or min(_WANTED, 10.0 ** math.ceil(math.log10(error) - 1))
        if not doubt:
            finer = grid_for(grid, order, (share * error, (1 - share) * error), wanted)
            need = memory.needed(fine.system.problem.model_copy(update={"grid": finer}), Layout(1, 1), 1)
            needed = Needed(
                wanted,
                finer.cells,
                None if grid.is_stationary else finer.steps,
                need.newton if header.history[:, 3].any() else need.splitting,
            )
    return Accuracy(
        rho=error,
        phi=ladder.error(near.phi, far.phi),
        order=ladder.observed(near.rho, far.rho),
        limited_by=limit,
        needed=needed,
        doubt=doubt,
        **_numbers(header, [middle, coarse], ladder, order),
    )


def _rounded_alike(fine: System, coarse: System, error: float) -> str | None:
    opening = fine.floor and coarse.floor and rounded_opening(fine.floor.plan.openings, coarse.floor.plan.openings)
    return opening or fine.comm.from_root(lambda: rounded_region(fine.problem, fine.grid, coarse.grid, error))


def _numbers(header: Header, coarser: list[Unknowns], ladder: Ladder, order: float) -> dict[str, Any]:
    """The estimates of the scalar results."""
    outputs = [each.outputs() for each in coarser]
    costs = [header.attributes["kinetic_cost"], *[each.kinetic_cost for each in outputs]]
    found: dict[str, Any] = {"kinetic_cost": ladder.extrapolate(costs, order)}
    tallies = [each for each in (header.tallies, *[each.tallies for each in outputs]) if each and header.problem.exits]
    grids = [header.problem.grid, *[each.system.grid for each in coarser]]
    times = {
        name: [each.time_to_leave(grid.times, share) for each, grid in zip(tallies, grids, strict=True)]
        for name, share in (MILESTONES.items() if tallies else ())
    }
    results, problem = [header.results, *[each.results for each in outputs]], header.problem

    def steady(dataset: str, index: Any = ()) -> Estimate:
        return ladder.extrapolate([float(np.asarray(each[dataset])[index]) for each in results], order)

    if problem.grid.is_stationary:
        constants: Any = {
            name: steady("ergodic_constant", p)
            for p, name in enumerate(problem.populations)
            if "ergodic_constant" in results[0]
        }
        return found | {
            "outflow": {name: steady("outflow", index) for index, name in enumerate(problem.exits)},
            "aggregates": {name: steady(dataset) for name, dataset in aggregate_datasets(problem).items()},
            "ergodic_constant": constants or (steady("ergodic_constant") if "ergodic_constant" in results[0] else None),
        }
    return found | {
        "aggregates": {
            name: ladder.extrapolate_path([each[dataset] for each in results], order)
            for name, dataset in aggregate_datasets(problem).items()
        },
        "outflow": {
            name: ladder.extrapolate([float(each.outflow[index, -1]) for each in tallies], order)
            for index, name in enumerate(header.problem.exits)
        },
        "time_to_leave": {
            name: ladder.extrapolate(each, order) for name, each in times.items() if math.isfinite(sum(each))
        },
    }


def _shortest(grid: Grid) -> int:
    return min([grid.cells[axis] for axis in grid.open_axes] + ([] if grid.is_stationary else [grid.steps]))


def _halved(grid: Grid) -> Grid:
    return grid.model_copy(update={"cells": tuple(-(-n // 2) for n in grid.cells), "steps": -(-grid.steps // 2)})


def _solve(finer: Unknowns, grid: Grid, log: Logger) -> Unknowns:
    log(f"Solving on {grid}")
    try:
        problem = finer.system.problem.model_copy(update={"grid": grid})
        system = system_on(finer.system, grid, lambda _, ranks: layout_for(problem, ranks))
        system.check()
    except InputError as error:
        raise _Unknown(f"the game has no meaning on {grid} ({error})") from None
    if system.lost_walls():
        raise _Unknown(f"on {grid} a wall or a door is thinner than a cell")
    room, clock = memory.check(problem, system.slab.layout, system.comm), Clock()
    method = choose_method(system, clock, lambda _: None, room)()
    try:
        method.start(finer.on(system))
        outcome = drive(method, system.problem, Record(), _Unwatched(), clock)
    except PmfgError as error:
        raise _Unknown(f"the solve on {grid} failed ({error})") from None
    answer = method.answer()
    if outcome == Outcome.FIRST_ORDER or not answer.residuals.worst <= _NOISE * system.problem.solver.tolerance:
        raise _Unknown(f"the solve on {grid} did not converge")
    return answer.unknowns
