"""Checking a solution file against its own problem, on any ranks."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmfg.analysis.exploitability import exploitability
from pmfg.analysis.saved_game import game_of, problem_of
from pmfg.parallel.layout import choose_layout, whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.team import Team
from pmfg.problem.model import control_datasets
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.outputs import Outputs, saves_velocity
from pmfg.scheme.residual import OWN_SHARE, Residuals, crowd_share, measure, measure_inclusion, measure_with_flux
from pmfg.scheme.scales import estimate
from pmfg.solvers import memory
from pmfg.storage import format1
from pmfg.storage.header import Header, opened
from pmfg.storage.reader import read_field
from pmfg.storage.solution_file import find_solution

# The same sums round differently on other ranks.
_ROUNDING = 1.01


class Finding(NamedTuple):
    """A figure and its limit. It is NaN if it could not be computed, and then it fails."""

    name: str
    value: float
    limit: float
    advice: str = ""  # for when it is NaN

    @property
    def passes(self) -> bool:
        return abs(self.value) <= self.limit


def verify(team: Team, source: Path) -> list[Finding]:
    path, header = team.from_root(lambda: find_solution(source))
    problem = problem_of(team, header)
    grid, limit = problem.grid, _ROUNDING * problem.solver.tolerance
    layout = choose_layout(grid, team.size)
    has_room, is_double = memory.check(problem, layout, team)
    slab = Slab(team, grid, whole_time_layout(grid, team.size) if has_room else layout)
    game = game_of(problem, header, slab)
    u, phi, prices, ends = slab.field(1 + 2 * grid.dimension), slab.field(), slab.field(), np.zeros((2, slab.size))
    rho, xs = u[0], slice(slab.xs.start, slab.xs.stop)
    with team.agree(), opened(path) as file:
        is_relative = "phi_relative" in file
        slab.inner(ends)[...] = file["rho"][0, xs], file["phi_relative" if is_relative else "phi"][-1, xs]
    fields = [("rho", rho, 1), ("phi", phi, 0), ("flux", u[1:], 0)]
    fields += [(name, prices, 0) for term in game.terms for name in term.saved_prices]
    if is_relative:
        fields.append(("phi_relative", phi, 0))
    altered = sum(not read_field(path, name, slab, field, lag) for name, field, lag in fields)

    if saves_velocity(game):
        altered += not read_field(path, "velocity", slab, slab.field(grid.dimension))
    altered += sum(not read_field(path, name, slab, slab.field()) for name in control_datasets(problem).values())

    outside = slab.inner(game.formulas.free) == 0
    trespassers = float(team.sum(np.count_nonzero(slab.own(rho)[:, outside]))[0])
    with np.errstate(all="ignore"):
        if not is_relative:
            game.remove_level(rho, phi)
            ends[1] -= game.levels(rho)[-1]
        game.keep_free(phi, ends[1])
        has_flux = problem.solver.method != "auto" or not game.law.is_lipschitz
        if problem.solver.method != "auto":
            residuals = measure_inclusion(game, u, phi, slab.field())
        else:
            residuals = measure_with_flux(game, rho, phi, u[1:]) if has_flux else measure(game, rho, phi, slab.field())
        outputs = Outputs(game, rho, phi, u[1:] if has_flux and game.floor else None)
        at_start = (ends[0] - game.start.values) / game.units.density
        at_end = (ends[1] - outputs.terminal) / np.maximum(game.units.cost, OWN_SHARE * np.abs(outputs.terminal))
        if game.model.sparse:  # phi(T) is then huge where nobody is; it is weighted as HJB is.
            at_end *= np.minimum(1, rho[-2] / game.model.sparse)
        if slab.is_last:
            prices[-2] += sum(term.terminal_price(ends[1]) for term in game.terms) * game.discount.later
        start, end = (
            math.sqrt(slab.integral(difference**2, counts) / math.prod(grid.sides))
            for difference, counts in ((at_start, slab.is_first), (at_end, slab.is_last))
        )
        negative = float(team.sum((slab.own(rho) < 0).sum())[0])
        apart = (
            [Finding("phi against relative", _level_error(path, slab, outputs.levels), 1e-12)] if is_relative else []
        )
        gain = exploitability(game, rho, phi, prices, is_double) if has_room else math.nan
    allowed = Residuals(*[limit * factor for factor in format1.allowances(header)])
    advice = "the best response could not be solved" if has_room else "it needs more memory; verify on more nodes"
    return [
        Finding("continuity residual", residuals.continuity, allowed.continuity),
        Finding("HJB residual", residuals.hjb, allowed.hjb),
        *([Finding("flux residual", residuals.flux, allowed.flux)] if has_flux else []),
        Finding("error in rho(0)", start, limit),
        Finding("error in phi(T)", end, allowed.hjb),
        *apart,
        Finding("mass error", outputs.mass_error, allowed.continuity + 1e-14),
        *([Finding("error in the tallies", _tally_error(header, outputs), limit + 1e-14)] if outputs.tallies else []),
        *([Finding("crowded solid cells", trespassers, 0)] if game.floor else []),
        Finding("negative cells", negative, 0),
        Finding("failed checksums", altered, 0),
        Finding("exploitability", gain, limit * _cost_at_stake(game, outputs), advice),
    ]


def _tally_error(header: Header, outputs: Outputs) -> float:
    """How far the saved mass and outflow are from the fields', as a share of the crowd."""
    saved, found = header.tallies, outputs.tallies
    if not (saved and found and all(a.shape == b.shape for a, b in zip(saved, found, strict=True))):
        return math.nan
    return float(np.abs(np.vstack(saved) - np.vstack(found)).max() / found.total)


def _cost_at_stake(game: DiscreteGame, outputs: Outputs) -> float:
    """The unit of cost, or what an agent pays for moving if that is more, or what HJB is judged beside."""
    crowding = crowd_share(game) * estimate(game).aversion * game.units.density * game.units.time
    return max(game.units.cost, outputs.kinetic_cost / game.total, crowding)


def _level_error(path: Path, slab: Slab, levels: np.ndarray) -> float:
    """How far phi is from phi_relative plus the level, as a share of their size."""
    worst, xs = 0.0, slice(slab.xs.start, slab.xs.stop)
    with slab.team.agree(), opened(path) as file:
        for k in range(slab.times.start, slab.times.stop + slab.is_last):
            phi, relative = file["phi"][k, xs], file["phi_relative"][k, xs]
            phi, relative = (
                np.where(np.isnan(phi) & np.isnan(relative), each, values)
                for each, values in ((levels[k], phi), (0, relative))
            )
            errors = np.abs(phi - relative - levels[k]) / (np.abs(relative) + np.abs(levels).max() + 1e-300)
            worst = max(worst, np.nan_to_num(errors, nan=np.inf).max())
    return float(slab.team.max(worst)[0])
