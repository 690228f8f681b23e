"""A seeded family of random monotone games."""

import numpy as np

from pmfg.problem.model import Problem

GRIDS = {1: (40, 130, 24), 2: (20, 41, 16), 3: (10, 17, 10)}  # fewest cells, most cells, steps
COUPLINGS = ("0", "u", "u^2", "log(u)")


def random_game(seed):
    """The game of this seed. Densities are written in units of their mean, so costs keep their scale in any box."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    dimension = 1 + seed % 3
    fewest, most, steps = GRIDS[dimension]
    side, horizon, scale = spread(0.1, 50), spread(0.1, 10), spread(0.01, 100)
    sides = [side * rng.uniform(0.7, 1) ** (axis > 0) for axis in range(dimension)]
    volume = float(np.prod(sides))
    axes = [f"({name}/{length:.17g})" for name, length in zip("xyz", sides, strict=False)]
    u = f"(rho*{volume:.17g})"

    def landscape():
        waves = [
            f"{rng.uniform(0.3, 1) / k:.4f}*sin({2 * k}*pi*({x} + {rng.uniform():.4f}))" for x in axes for k in (1, 2)
        ]
        return f"({' + '.join(waves)})/{dimension}"

    def crowd():
        offsets = [f"(({x} - {rng.uniform(0.3, 0.7):.4f})/{rng.uniform(0.15, 0.3):.4f})" for x in axes]
        square = " + ".join(f"{offset}^2" for offset in offsets)
        block = "*".join(f"(abs({offset}) < 1)" for offset in offsets)
        return rng.choice([f"exp(-2*({square}))", f"max(0, 1 - ({square}))", block])

    beta = rng.choice([2.0, rng.uniform(1.3, 2), rng.uniform(1.3, 2)])
    hamiltonian = {
        "beta": beta,
        "alpha": rng.choice([0, 1, rng.uniform(), rng.uniform()]) * 4 * (beta - 1) / beta,
        "epsilon": spread(0.02, 1) / volume,
    }
    game = {
        "viscosity": rng.choice([0, spread(1e-3, 0.3), spread(1e-3, 0.3)]) * side**2 / horizon,
        "initial_density": crowd(),
        "running_cost": f"{scale}*({rng.choice(COUPLINGS).replace('u', u)} + {rng.uniform():.4f}*{landscape()})",
        "terminal_cost": f"{scale}*({rng.choice([0, 0, 1])}*{u} + {landscape()})",
    }
    grid = {"cells": rng.integers(fewest, most, dimension), "steps": steps, "horizon": horizon, "upper": sides}
    return Problem(grid=grid, hamiltonian=hamiltonian, game=game)
