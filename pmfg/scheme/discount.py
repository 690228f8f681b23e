"""The discount, and HJB's difference in time, which is later (phi[k] - phi[k+1]) + rate phi[k]."""

import math
from typing import NamedTuple

from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem


class Discount(NamedTuple):
    rate: float
    later: float  # 1 / dt; at second order, what makes the step exact for a cost that is constant within it
    duration: float  # the horizon, with each moment discounted


def discount_of(problem: Problem, grid: Grid) -> Discount:
    rate, dt = problem.game.discount, grid.dt
    if grid.is_stationary:
        return Discount(rate, 0.0, grid.horizon)
    if not rate * dt:
        return Discount(0.0, 1 / dt, grid.horizon)
    kept = math.exp(-min(rate * dt, 100.0))
    later = rate * kept / -math.expm1(-rate * dt) if grid.order == 2 else 1 / dt
    return Discount(rate, later, -math.expm1(-rate * grid.horizon) / rate)
