"""Checking a solution file against its own problem, on any ranks."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmfg.analysis.exploitability import exploitability
from pmfg.parallel.layout import choose_layout, whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.team import Team
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.outputs import Outputs
from pmfg.scheme.residual import CROWD_SHARE, OWN_SHARE, Residuals, measure, measure_inclusion
from pmfg.scheme.scales import estimate
from pmfg.solution import find_solution
from pmfg.solvers import memory
from pmfg.storage import format1
from pmfg.storage.header import opened
from pmfg.storage.reader import read_field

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
    problem = header.problem
    if team.is_root:
        problem = problem.model_copy(update={"data": {name: np.asarray(v) for name, v in problem.data.items()}})
    grid, limit = problem.grid, _ROUNDING * problem.solver.tolerance
    layout = choose_layout(grid, team.size)
    has_room = memory.check(problem, layout, team)
    slab = Slab(team, grid, whole_time_layout(grid, team.size) if has_room else layout)
    game = DiscreteGame(problem, slab, adaptive=not format1.is_format_1(header))
    u, phi, prices, ends = slab.field(1 + 2 * grid.dimension), slab.field(), slab.field(), np.zeros((2, slab.size))
    rho, xs = u[0], slice(slab.xs.start, slab.xs.stop)
    with team.agree(), opened(path) as file:
        is_relative = "phi_relative" in file
        slab.inner(ends)[...] = file["rho"][0, xs], file["phi_relative" if is_relative else "phi"][-1, xs]
    fields = [("rho", rho, 1), ("phi", phi, 0), ("flux", u[1:], 0)]
    fields += [("pressure", prices, 0)] * game.laws.capped + [("phi_relative", phi, 0)] * is_relative
    altered = sum(not read_field(path, name, slab, field, lag) for name, field, lag in fields)

    with np.errstate(all="ignore"):
        levels = game.level.by_time(game.masses(rho), grid.dt)
        if not is_relative:
            game.remove_level(rho, phi)
            ends[1] -= levels[-1]
        if problem.solver.method == "auto":
            residuals = measure(game, rho, phi, slab.field())
        else:
            residuals = measure_inclusion(game, u, phi, slab.field())
        outputs = Outputs(game, rho, phi)
        at_start = (ends[0] - game.initial) / game.units.density
        at_end = (ends[1] - outputs.terminal) / np.maximum(game.units.cost, OWN_SHARE * np.abs(outputs.terminal))
        if game.laws.planning:  # phi(T) is huge where nobody is; it is weighted as HJB is.
            at_end *= np.minimum(1, rho[-2] / game.laws.sparse)
            prices[-2] += ends[1] / grid.dt * slab.is_last
        start, end = (
            math.sqrt(game.integral(difference**2, counts) / math.prod(grid.sides))
            for difference, counts in ((at_start, slab.is_first), (at_end, slab.is_last))
        )
        negative = float(team.sum((slab.own(rho) < 0).sum())[0])
        apart = [Finding("phi against relative", _level_error(path, slab, levels), 1e-12)] if is_relative else []
        gain = exploitability(game, rho, phi, prices) if has_room else math.nan
    allowed = Residuals(*[limit * factor for factor in format1.allowances(header)])
    advice = "the best response could not be solved" if has_room else "it needs more memory; verify on more nodes"
    return [
        Finding("continuity residual", residuals.continuity, allowed.continuity),
        Finding("HJB residual", residuals.hjb, allowed.hjb),
        *[Finding("flux residual", residuals.flux, allowed.flux)] * (problem.solver.method != "auto"),
        Finding("error in rho(0)", start, limit),
        Finding("error in phi(T)", end, allowed.hjb),
        *apart,
        Finding("mass error", outputs.mass_error, allowed.continuity + 1e-14),
        Finding("negative cells", negative, 0),
        Finding("failed checksums", altered, 0),
        Finding("exploitability", gain, limit * _cost_at_stake(game, outputs), advice),
    ]


def _cost_at_stake(game: DiscreteGame, outputs: Outputs) -> float:
    """The unit of cost, or what an agent pays for moving if that is more; for beta < 2, as HJB is judged."""
    crowding = estimate(game).aversion * game.units.density * game.units.time if game.laws.beta < 2 else 0.0
    return max(game.units.cost, outputs.kinetic_cost / game.mass, CROWD_SHARE * crowding)


def _level_error(path: Path, slab: Slab, levels: np.ndarray) -> float:
    """How far phi is from phi_relative plus the level, as a share of their size."""
    worst, xs = 0.0, slice(slab.xs.start, slab.xs.stop)
    with slab.team.agree(), opened(path) as file:
        for k in [*slab.times, *[slab.grid.steps] * slab.is_last]:
            phi, relative = file["phi"][k, xs], file["phi_relative"][k, xs]
            errors = np.abs(phi - relative - levels[k]) / (np.abs(relative) + np.abs(levels).max() + 1e-300)
            worst = max(worst, np.nan_to_num(errors, nan=np.inf).max())
    return float(slab.team.max(worst)[0])
