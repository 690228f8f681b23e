"""The solves on other grids from which a solution's accuracy is estimated.

They are its grid halved, and halved again. If that would lose a wall or a door, two grids must do, and the second may
be the doubled one. Each solve starts from the one before, which is fast, and keeps to the same equilibrium if the game
has several.
"""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmfg.analysis.accuracy import UNMENDED, Accuracy, Estimate, Ladder, Needed, Split, grid_for, limit_of
from pmfg.analysis.comparison import Distance, distance
from pmfg.analysis.extrapolated import Numbers, extrapolated
from pmfg.analysis.rounding import rounded_opening, rounded_region
from pmfg.analysis.saved_game import problem_of, remarks_with_saved, system_of
from pmfg.compiled.clock import Clock
from pmfg.errors import InputError, PmfgError
from pmfg.outcome import Outcome, Progress
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.problem.tables import Solver
from pmfg.runtime.warm_start import read_guess, start_of
from pmfg.scheme.system.system import System
from pmfg.solution import Solution
from pmfg.solvers import memory
from pmfg.solvers.answer import Unknowns
from pmfg.solvers.levels import system_on
from pmfg.solvers.loop import Interrupted, Record, Watcher, drive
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


class _Lost(_Unknown):
    """The grid is too coarse for the floor plan."""


class Assessment(NamedTuple):
    accuracy: Accuracy
    splits: list[Split]  # of the errors in rho, phi and the kinetic cost; none if they are unknown


def estimate(comm: Communicator, source: Path | Solution, wanted: float | None, log: Logger) -> Accuracy:
    """It is collective, and changes no file."""
    start = start_of(comm, source)
    header, residual = start.header, start.header.attributes["residual"]
    if not (header.attributes["converged"] or residual <= _UNSOLVED):
        raise InputError(
            f"solution: it is not converged (residual {residual:.1e}), so its error is not yet the grid's. "
            "Finish the solve first."
        )
    fine = read_guess(loosened(comm, problem_of(comm, header), header), start)
    remarks = remarks_with_saved(header, lambda: fine.outputs().parts)
    found, splits = Assessor(header, log, _Unwatched()).assess(fine)
    of_box = [each for each in remarks if each.warning and not each.is_of_grid]
    doubt = f"{of_box[0].fact}, {UNMENDED}" if of_box else found.doubt
    needed = None
    if found.limited_by and not doubt:
        wanted = wanted or min(_WANTED, 10.0 ** math.ceil(math.log10(found.rho) - 1))
        needed = needed_for(fine.system.problem, grid_for(header.problem.grid, splits[0], wanted), wanted, header)
    return dataclasses.replace(found, doubt=doubt, needed=needed, notes=tuple(map(str, remarks)))


def needed_for(problem: Problem, grid: Grid, error: float, header: Header) -> Needed:
    """By the method that a solution took."""
    need = memory.needed(problem.model_copy(update={"grid": grid}), Layout(1, 1), 1)
    size = need.newton if header.history[:, 3].any() else need.splitting
    return Needed(error, grid.cells, None if grid.is_stationary else grid.steps, size)


def loosened(comm: Communicator, problem: Problem, header: Header) -> System:
    """A solution's system, with a tolerance that will do for the other grids."""
    grid = problem.grid
    tolerance = max(min(problem.solver.tolerance, _UNSOLVED), _TOLERANCE / max(*grid.cells, grid.steps) ** grid.order)
    problem = problem.model_copy(update={"solver": Solver(tolerance=tolerance)})
    return system_of(problem, header, Slab(comm, grid, layout_for(problem, comm.size)))


class Assessor:
    """For the solution with this header. Each method is collective, and may raise `Interrupted` for the watcher.

    A run that refines gives the error that is `wanted`. The finer grids are then left to that run, and space and time
    are told apart only if it has a use for that.
    """

    def __init__(self, header: Header, log: Logger, watcher: Watcher, wanted: float | None = None) -> None:
        self._header, self._log, self._watcher, self._wanted = header, log, watcher, wanted
        self._own = Numbers(header.problem.grid, header.attributes["kinetic_cost"], header.tallies, header.results)

    def assess(self, fine: Unknowns) -> Assessment:
        try:
            found, splits = self._by_ladder(fine)
        except _Unknown as reason:
            cost = Estimate(math.nan, math.nan, self._own.kinetic_cost)
            return Assessment(Accuracy(kinetic_cost=cost, doubt=str(reason)), [])
        return Assessment(dataclasses.replace(found, doubt=found.doubt or _beyond_bounds(fine.system, found)), splits)

    def _by_ladder(self, fine: Unknowns) -> Assessment:
        grid = fine.system.grid
        if _shortest(grid) < _FEWEST:
            raise _Unknown(f"fewer than {_FEWEST} cells or steps cannot be halved twice")
        half, quarter = _halved(grid), _halved(_halved(grid))
        ratio = (grid.size / half.size) ** (1 / ((not grid.is_stationary) + len(grid.open_axes)))
        noise = _NOISE * max(fine.system.problem.solver.tolerance, self._header.attributes["residual"])
        ladder = Ladder(ratio, grid.order, noise)
        try:
            middle = self._solve(fine, half)
        except _Lost:
            if self._wanted:
                raise
            return self._by_two(fine, self._solve(fine, _doubled(grid)), ladder._replace(ratio=0.5), None)
        try:
            return self._by_three(fine, middle, self._solve(middle, quarter), ladder)
        except _Unknown as reason:
            return self._by_two(fine, middle, ladder, None if isinstance(reason, _Lost) else str(reason))

    def _by_three(self, fine: Unknowns, middle: Unknowns, coarse: Unknowns, ladder: Ladder) -> Assessment:
        near, far, others = _distance(fine, middle), _distance(middle, coarse), [_numbers(middle), _numbers(coarse)]
        (rho, phi), orders = map(ladder.error, near, far), list(map(ladder.expected, near, far))
        numbers = extrapolated(self._header.problem, [self._own, *others], ladder, orders[0])
        found = Accuracy(rho, phi, ladder.observed(near.rho, far.rho), **numbers)
        errors, doubt = _errors(found, fine.system), ladder.doubt(near.rho, far.rho)
        if near.rho > ladder.noise and _shortest(coarse.system.grid) < _FEW:
            doubt = f"the coarsest has only {coarse.system.grid}"
        doubt = _missed(fine.system) or doubt or _rounded_alike(fine.system, middle.system, rho)
        changes = [(1.0, 1.0 * (not fine.system.grid.is_stationary))] * len(errors)
        if not (fine.system.grid.is_stationary or (self._wanted and (doubt or max(errors) <= self._wanted))):
            between = self._solve(middle, coarse.system.grid.model_copy(update={"steps": middle.system.grid.steps}))
            cost = _numbers(between).kinetic_cost
            changes = list(zip(_distance(middle, between), _distance(between, coarse), strict=True))
            changes.append((abs(others[0].kinetic_cost - cost), abs(others[1].kinetic_cost - cost)))
        limit = limit_of(*changes[0]) if near.rho > ladder.noise else None
        splits = list(map(Split.of, errors, changes, [*orders, orders[0]]))
        return Assessment(dataclasses.replace(found, limited_by=limit, doubt=doubt), splits)

    def _by_two(self, own: Unknowns, other: Unknowns, ladder: Ladder, doubt: str | None) -> Assessment:
        """Two grids show no order, so the first is assumed. Halving the coarser one's steps then shows time's part."""
        (fine, coarse), ladder = (own, other) if ladder.ratio > 1 else (other, own), ladder._replace(order=1)
        near, grid = _distance(fine, coarse), coarse.system.grid
        numbers = extrapolated(self._header.problem, [self._own, _numbers(other)], ladder, 1)
        found = Accuracy(near.rho / abs(ladder.ratio - 1), near.phi / abs(ladder.ratio - 1), **numbers)
        if doubt:
            return Assessment(dataclasses.replace(found, doubt=doubt), [])
        slower = (
            coarse
            if grid.is_stationary
            else self._solve(coarse, grid.model_copy(update={"steps": -(-grid.steps // 2)}))
        )
        in_time = min(_distance(coarse, slower).rho / 2, near.rho)
        changes = near.rho - in_time, in_time
        doubt = _missed(own.system) or _rounded_alike(fine.system, coarse.system, found.rho)
        limit = limit_of(*changes) if near.rho > ladder.noise else None
        splits = [Split.of(error, changes, 1) for error in _errors(found, own.system)]
        return Assessment(dataclasses.replace(found, limited_by=limit, doubt=doubt), splits)

    def _solve(self, start: Unknowns, grid: Grid) -> Unknowns:
        problem, floor = start.system.problem.model_copy(update={"grid": grid}), start.system.floor
        if floor and grid.cells < start.system.grid.cells and not floor.plan.survives(grid.cells):
            raise _Lost(f"on {grid} a wall or a door is thinner than a cell")
        self._log(f"Solving on {grid}")
        try:
            room = memory.check(problem, layout_for(problem, start.system.comm.size), start.system.comm)
            system, clock = system_on(start.system, grid, lambda _, ranks: layout_for(problem, ranks)), Clock()
            system.check()
            method = choose_method(system, clock, lambda _: None, room)()
        except InputError as error:
            raise _Unknown(f"the game cannot be solved on {grid} ({error})") from None
        try:
            method.start(start.on(system))
            outcome = drive(method, system.problem, Record(), self._watcher, clock)
        except PmfgError as error:
            raise _Unknown(f"the solve on {grid} failed ({error})") from None
        if outcome == Outcome.STOPPED:
            raise Interrupted
        answer = method.answer()
        if outcome == Outcome.FIRST_ORDER or not answer.residuals.worst <= _NOISE * system.problem.solver.tolerance:
            raise _Unknown(f"the solve on {grid} did not converge")
        return answer.unknowns


def _numbers(solved: Unknowns) -> Numbers:
    outputs = solved.outputs()
    return Numbers(solved.system.grid, outputs.kinetic_cost, outputs.tallies, outputs.results)


def _errors(found: Accuracy, system: System) -> tuple[float, float, float]:
    """The kinetic cost's is a share of that cost, or of the crowd's unit of cost if that is more."""
    unit = sum(each.units.cost * each.total for each in system.members)
    unit /= system.grid.horizon if system.grid.is_stationary else 1.0
    return found.rho, found.phi, found.kinetic_cost.error / max(abs(found.kinetic_cost.computed), unit)


def _missed(system: System) -> str | None:
    thin = system.thin_features()
    return f"the grid misses a feature ({thin[0]})" if thin else None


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


def _rounded_alike(fine: System, coarse: System, error: float) -> str | None:
    opening = fine.floor and coarse.floor and rounded_opening(fine.floor.plan.openings, coarse.floor.plan.openings)
    return opening or fine.comm.from_root(lambda: rounded_region(fine.problem, fine.grid, coarse.grid, error))


def _shortest(grid: Grid) -> int:
    return min([grid.cells[axis] for axis in grid.open_axes] + ([] if grid.is_stationary else [grid.steps]))


def _halved(grid: Grid) -> Grid:
    return grid.model_copy(update={"cells": tuple(-(-n // 2) for n in grid.cells), "steps": -(-grid.steps // 2)})


def _doubled(grid: Grid) -> Grid:
    cells = tuple(2 * count if count > 1 else 1 for count in grid.cells)
    return grid.model_copy(update={"cells": cells, "steps": grid.steps if grid.is_stationary else 2 * grid.steps})
