"""Typical sizes of a game's solution, guessed from its data.

They set the solvers' steps, and never decide convergence. Verification takes the crowd's aversion from them.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.scheme.costs import LocalCost
from pmfg.scheme.game import DiscreteGame

_FEATURES = 4  # A landscape is taken to have about this many slopes across the box.
_SECANT = 0.1  # of the mean density, on either side of it


class Scales(NamedTuple):
    density: float
    length: float
    value: float  # the spread of phi over the box
    speed: float
    mobility: float  # speed / slope
    aversion: float  # how fast the running cost grows with rho
    mean_f: float
    mean_g: float


class _Moments(NamedTuple):
    mean: float
    spread: float
    growth: float  # with rho


def _moments(game: DiscreteGame, cost: LocalCost) -> _Moments:
    """At the mean density, with huge costs cut off.

    The growth is a secant, since the cost may have a cusp there, or a barrier just above.
    """
    slab, rho, sums = game.slab, game.units.density, np.zeros(3)
    slices = game.formulas.slices_of(cost.key)
    for k in slices:
        value, sparser, denser = (
            np.minimum(slab.inner(game.formulas.evaluate(cost.table, k, rho * (1 + change))[0]), cost.ceiling(1.0))
            for change in (0, -_SECANT, _SECANT)
        )
        rise = np.nan_to_num(np.where(np.isfinite(denser), (denser - sparser) / 2, value - sparser), posinf=0.0)
        sums += np.array([value.sum(), (value**2).sum(), np.abs(rise).sum()]) * len(slab.times) / len(slices)
    mean, square, rise = game.comm.sum(sums) / game.grid.size
    return _Moments(mean, math.sqrt(max(square - mean**2, 0.0)), rise / (_SECANT * rho))


@np.errstate(all="ignore")  # An overflow shows in the first iteration, which reports it.
def estimate(game: DiscreteGame) -> Scales:
    law, rho, horizon, length = game.law, game.units.density, game.units.time, game.units.length / _FEATURES
    f, g = (_moments(game, cost) for cost in game.costs)
    aversion, final_aversion = np.sum([(f.growth, g.growth), *[term.crowding() for term in game.terms]], axis=0)
    # A running cost builds up over the horizon, or until the slope that it makes is steep enough to pay for it.
    running, exits = f.spread + rho * aversion, game.floor.exit_costs if game.floor else None
    if exits:  # What is paid everywhere then counts too, and phi starts level with the exits.
        running += abs(f.mean)
        f, g = f._replace(mean=0.0), g._replace(mean=exits[0], spread=g.spread + float(np.ptp([*exits, g.mean])))
    value = (
        min(running * game.discount.duration, length * law.balancing_slope(running)) + g.spread + rho * final_aversion
    )
    if game.model.bounds.exist or not value > 0:
        value += length * law.typical_slope(length / horizon) or game.units.cost
    slope = value / length
    speed = law.typical_speed(slope)
    return Scales(*map(float, (rho, length, value, speed, speed / slope, aversion, f.mean, g.mean)))
