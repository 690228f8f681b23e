"""What a crowd must pay in all, going by phi alone.

At first order continuity is the transpose of HJB. Multiply HJB by rho and continuity by phi, and add up: the motion
cancels, and with the weight w[k] by which a step's costs are discounted,

    costs paid = <phi[0], rho[0]> + sum of w[k] (<phi[k], arrivals> + discount <phi[k], rho[k+1] - rho[k]>)

In a stationary game the rate of paying is discount <phi, rho> + <phi, arrivals>, plus the ergodic constant times the
mass. Those who switch count as arrivals and departures. No scaling of the residual enters.
"""

import numpy as np

from pmfg.scheme.game import DiscreteGame


def value_on_entry(
    game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, levels: np.ndarray, terminal: np.ndarray
) -> float:
    """For phi less its `levels`, and its value at the end. It is collective."""
    slab, (rate, later, _), is_stationary = game.slab, game.discount, game.grid.is_stationary
    before, kept = slab.before(rho), later / (later + rate) if later else 0.0

    def product(values: np.ndarray, density: np.ndarray) -> float:
        masses = slab.inner(slab.weighed(density * game.formulas.free))
        return float(np.vdot(slab.inner(values), masses)) * game.grid.cell_volume

    total = product(phi[1] + levels[0], game.start.values) if slab.is_first and not is_stationary else 0.0
    for k, step in enumerate(slab.times, 1):
        earlier = 0.0 if is_stationary else rho[k - 1] if k > 1 else game.start.values if before is None else before
        joining = rate * (rho[k] - earlier) + (game.source.rate(k) if game.source else 0.0)
        value = phi[k] + (levels[step] if rate or not is_stationary else 0.0)
        paid = product(value, joining)
        if game.outside is not None:
            paid -= product(value, game.outside[1, k]) + product(game.outside[0, k], rho[k])
        total += paid if is_stationary else paid * kept**step / (later + rate)
    if game.problem.game.final_density and slab.is_last:  # Its multiplier is no cost.
        total -= kept**game.grid.steps * product(terminal + levels[-1], rho[-2])
    return float(game.comm.sum(total)[0])
