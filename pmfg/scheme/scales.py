"""Typical sizes in a game, estimated from its data, so that no step or threshold depends on its units."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.scheme.game import DiscreteGame


class Scales(NamedTuple):
    density: float
    length: float
    value: float  # the spread of phi over the box
    speed: float
    mobility: float  # speed / slope
    aversion: float  # df / drho, with the kernels
    mean_f: float
    mean_g: float


@np.errstate(all="ignore")  # An overflow shows in the first iteration, which reports it.
def estimate(game: DiscreteGame) -> Scales:
    slab, grid, laws, rho = game.slab, game.grid, game.laws, game.mean_density

    def moments(table: np.ndarray, weight: float) -> np.ndarray:
        """The mean, the spread, and the mean derivative."""
        sums = np.zeros(3)
        slices = game.slices_of("game.running_cost") if table is laws.running else range(1, 1 + slab.active)
        for k in slices:
            value, sparser, denser = (slab.inner(game.evaluate(table, k, rho * share)[0]) for share in (1, 0.9, 1.1))
            # A secant, since the mean density may be just where the cost has a cusp, or a barrier may lie above it.
            slope = np.nan_to_num(np.where(np.isfinite(denser), (denser - sparser) / 2, value - sparser), posinf=0.0)
            slope /= 0.1 * rho
            sums += np.array([value.sum(), (value**2).sum(), np.abs(slope).sum()]) * len(slab.times) / len(slices)
        mean, square, derivative = game.team.sum(sums) / grid.size
        return weight * np.array([mean, math.sqrt(max(square - mean**2, 0.0)), derivative])

    f, g, c = moments(laws.running, 1.0), moments(laws.terminal, 1.0), moments(laws.congestion, 1.0)[0]
    norms = {key: convolution.norm for key, convolution in game.kernels.items()}
    aversion = f[2] + norms.get("running_kernel", 0.0)
    length = game.units.length / 4
    crossing = (c * length / grid.horizon) ** (1 / (laws.beta - 1))  # the slope that crosses the box in time

    # A running cost builds up over the horizon, or until the slope it makes is steep enough to pay for it.
    running = f[1] + rho * aversion
    value = min(running * grid.horizon, length * (laws.beta * c * running) ** (1 / laws.beta))
    value += g[1] + rho * (g[2] + norms.get("terminal_kernel", 0.0) * grid.dt)
    if laws.planning or laws.capped or not value > 0:
        value += length * crossing
    slope = value / length
    speed = slope ** (laws.beta - 1) / c
    return Scales(*map(float, (rho, length, value, speed, speed / slope, aversion, f[0], g[0])))
