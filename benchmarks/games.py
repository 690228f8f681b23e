"""Seeded random monotone games with default settings: a hundred plain ones, and twelve for each further feature."""

from collections import Counter

import numpy as np
from reference import relative_residual

import pmfg
from benchmarks.tools import table

GRIDS = {1: (40, 130, 24), 2: (20, 41, 16), 3: (10, 17, 10)}  # fewest cells, most cells, steps
MOST_SECONDS = 60  # for one game; most take under one
COUPLINGS = ("0", "u", "u^2", "log(u)")
FEATURES = ("walls", "planning", "kernel", "cap", "law", "data")


def random_game(seed, feature=None):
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
    data = {}
    if feature == "walls":
        grid["boundary"] = ["wall", *rng.choice(["wall", "periodic"], dimension - 1)]
    elif feature == "planning":
        game |= {"terminal_cost": "0", "final_density": f"0.05 + {crowd()}"}
    elif feature == "kernel":
        waves = [
            f"{rng.uniform():.4f}*cos({2 * k}*pi*{x}) + {rng.normal():.4f}*sin({2 * k}*pi*{x})"
            for x in axes
            for k in (1, 2)
        ]
        game["running_kernel"] = f"{scale}*({' + '.join(waves)})"
    elif feature == "cap":
        game["max_density"] = (
            f"({rng.uniform(1.5, 3):.4f} + {landscape()}/2 + {3**dimension}*(1 - t/{horizon})^2)/{volume}"
        )
    elif feature == "law":
        law = f"1 + {u}^{hamiltonian['alpha']}/2" if rng.random() < 0.5 else f"1 + 0.8*tanh({u})"
        hamiltonian = {"beta": beta, "speed": f"exp({landscape()}*cos(3*t/{horizon}))", "congestion": law}
    elif feature == "data":
        patches = rng.random([4] * dimension)
        data["ground"] = patches[np.ix_(*[4 * np.arange(count) // count for count in grid["cells"]])]
        game["running_cost"] += f" + {scale}*ground"
    return pmfg.Problem(grid=grid, hamiltonian=hamiltonian, game=game, data=data)


def main():
    tally, failures = {}, []
    for feature, seeds in [
        (None, range(100)),
        *[(name, range(100 + 12 * i, 112 + 12 * i)) for i, name in enumerate(FEATURES)],
    ]:
        outcomes = tally[feature or "plain"] = Counter()
        for seed in seeds:
            problem = random_game(seed, feature)
            solution, law = pmfg.solve(problem, wall_time=MOST_SECONDS), problem.hamiltonian
            outcomes[str(solution.outcome)] += 1
            if not solution.converged:
                share = law.alpha * law.beta / (4 * (law.beta - 1))
                noise = float(problem.game.viscosity * problem.grid.horizon / problem.grid.sides[0] ** 2)
                failures.append(
                    [
                        seed,
                        feature or "plain",
                        problem.grid.dimension,
                        law.beta,
                        share,
                        noise,
                        solution.outcome,
                        solution.residual,
                    ]
                )
            elif not relative_residual(solution) <= 1.001e-6:
                outcomes["WRONGLY CALLED CONVERGED"] += 1
    table(["Games", "Outcomes"], ([name, dict(outcomes)] for name, outcomes in tally.items()))
    table(["Seed", "Feature", "Dimension", "beta", "alpha / its bound", "nu T / L²", "Outcome", "Residual"], failures)
