"""The prices, and the aggregates of controls, at the horizon, where no step begins.

They are extrapolated from the last steps, and then solve the markets' equations at that time,

    clears(T, aggregates, prices) = 0,

by the least change, measured beside the uncertainty of each extrapolation. An aggregate of the state is known there.
"""

import numpy as np
from numpy.polynomial import Polynomial

from pmfg.problem.formula import evaluate
from pmfg.scheme.system.scalars import STEP
from pmfg.scheme.system.system import System

_CERTAIN = 1e-6  # of a series' size: the least uncertainty
_ROUNDS = 8  # of the Gauss-Newton method


@np.errstate(all="ignore")
def extend_to_horizon(system: System, by_step: dict[str, np.ndarray], by_time: dict[str, np.ndarray]) -> None:
    """Complete `by_time`, which has every aggregate and price, for those that are given `by_step`."""
    grid, doubts = system.grid, []
    for name, values in by_step.items():
        if grid.order == 2 and grid.steps > 4:
            # The last step takes the final density for that at its middle, and so is only of first order.
            by_time[name][-2:] = Polynomial.fit([-3.5, -2.5, -1.5], values[-4:-1], 2)(np.array([-1.0, 0.0]))
        bend = np.diff(values[-3:], 2).sum() if grid.steps > 2 else np.ptp(values)
        doubts.append(abs(bend) + _CERTAIN * (np.abs(values).max() or 1.0))
    ends, markets = {name: values[-1] for name, values in by_time.items()}, system.economy.markets
    lower, upper = np.transpose([markets[name][2:] if name in markets else (-np.inf, np.inf) for name in by_step])
    clearing = [market.clears for market in markets.values() if not market.is_of_state]

    def excess(unknowns: np.ndarray) -> np.ndarray:
        given = system.members[0].problem.parameters | ends | dict(zip(by_step, unknowns, strict=True))
        return np.array([evaluate(node, given | {"t": grid.horizon}) for node in clearing])

    found = np.clip([ends[name] for name in by_step], lower, upper)
    for _ in range(_ROUNDS if clearing else 0):
        nudges = STEP * (np.abs(found) + doubts)
        slopes = np.transpose([excess(found + each) - excess(found) for each in np.diag(nudges)]) * (doubts / nudges)
        if not np.isfinite(slopes).all():
            break
        sizes = np.linalg.norm(slopes, axis=1) + 1e-300
        change = np.linalg.lstsq(slopes / sizes[:, None], excess(found) / sizes)[0] * doubts
        trial = np.clip(found - change, lower, upper)
        if not np.linalg.norm(excess(trial) / sizes) < np.linalg.norm(excess(found) / sizes):
            break
        found = trial
    for name, value in zip(by_step, found, strict=True):
        by_time[name][-1] = value
