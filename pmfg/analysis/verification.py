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
from pmfg.scheme.residual import measure, measure_inclusion
from pmfg.solution import find_solution
from pmfg.solvers import memory
from pmfg.storage.header import opened
from pmfg.storage.reader import read_field

# The same sums round differently on other ranks.
_ROUNDING = 1.01


class Finding(NamedTuple):
    name: str
    value: float
    limit: float | None  # None if it is only reported

    @property
    def passes(self) -> bool:
        return self.limit is None or self.value <= self.limit


def verify(team: Team, source: Path) -> list[Finding]:
    path, header = team.from_root(lambda: find_solution(source))
    problem = header.problem
    grid, limit = problem.grid, _ROUNDING * problem.solver.tolerance
    layout = choose_layout(grid, team.size)
    has_room = memory.check(problem, layout, team)
    slab = Slab(team, grid, whole_time_layout(grid, team.size) if has_room else layout)
    game = DiscreteGame(problem, slab)
    u, phi, prices = slab.field(1 + 2 * grid.dimension), slab.field(), slab.field()
    rho = u[0]
    fields = [("rho", rho, 1), ("phi", phi, 0), ("flux", u[1:], 0)] + [("pressure", prices, 0)] * game.laws.capped
    altered = sum(not read_field(path, name, slab, field, lag) for name, field, lag in fields)
    ends = np.zeros((2, slab.size))
    with team.agree(), opened(path) as file:
        slab.inner(ends)[...] = [file[name][k, slab.xs.start : slab.xs.stop] for name, k in (("rho", 0), ("phi", -1))]

    with np.errstate(all="ignore"):
        if problem.solver.method == "auto":
            residuals = measure(game, rho, phi, slab.field())
        else:
            residuals = measure_inclusion(game, u, phi, slab.field())
        outputs = Outputs(game, rho, phi)
        at_start, at_end = ends[0] - game.initial, ends[1] - outputs.terminal
        if game.laws.planning:  # phi(T) is huge where nobody is; it is weighted as HJB is.
            at_end *= np.minimum(1, rho[-2] / game.laws.sparse)
            prices[-2] += ends[1] / grid.dt * slab.is_last
        start, end = (
            math.sqrt(game.integral(difference**2, counts) / math.prod(grid.sides))
            for difference, counts in ((at_start, slab.is_first), (at_end, slab.is_last))
        )
        negative = float(team.sum((slab.own(rho) < 0).sum())[0])
        gain = exploitability(game, rho, phi, prices) if has_room else math.nan
    return [
        Finding("continuity residual", residuals.continuity, limit),
        Finding("HJB residual", residuals.hjb, limit),
        *[Finding("flux residual", residuals.flux, limit)] * (problem.solver.method != "auto"),
        Finding("error in rho(0)", start / game.density_unit, limit),
        Finding("error in phi(T)", end, limit),
        Finding("mass error", outputs.mass_error, limit * grid.horizon + 1e-14),
        Finding("negative cells", negative, 0),
        Finding("failed checksums", altered, 0),
        Finding("exploitability", gain, None),
    ]
