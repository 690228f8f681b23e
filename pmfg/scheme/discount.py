"""The discount, and HJB's difference in time, which is later (phi[k] - phi[k+1]) + rate phi[k]."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pmfg.errors import InputError
from pmfg.problem.formula import evaluate
from pmfg.problem.grid import Grid
from pmfg.problem.keys import tree
from pmfg.problem.model import Problem


class Discount(NamedTuple):
    rate: float
    later: float  # 1 / dt; at second order, what makes the step exact for a cost that is constant within it
    duration: float  # the horizon, with each moment discounted


def rate_of(problem: Problem, numbers: Mapping[str, Any]) -> float:
    """A stationary game's may be a formula of prices, whose values are among the `numbers`."""
    if not isinstance(problem.game.discount, str):
        return problem.game.discount
    return float(evaluate(tree(problem, "game.discount"), {**problem.parameters, **numbers}).item())


def discount_of(problem: Problem, grid: Grid, numbers: Mapping[str, Any]) -> Discount:
    rate, dt = rate_of(problem, numbers), grid.dt
    if isinstance(problem.game.discount, str) and not 0 < rate < math.inf:
        raise InputError(f"game.discount: it is {rate:.6g}. Give its price bounds that keep it above 0.")
    if grid.is_stationary:
        return Discount(rate, 0.0, grid.horizon)
    if not rate * dt:
        return Discount(0.0, 1 / dt, grid.horizon)
    kept = math.exp(-min(rate * dt, 100.0))
    later = rate * kept / -math.expm1(-rate * dt) if grid.order == 2 else 1 / dt
    return Discount(rate, later, -math.expm1(-rate * grid.horizon) / rate)
