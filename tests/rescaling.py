"""The same game in other units."""

import re
from typing import NamedTuple

import numpy as np

import pmfg


class Rescaling(NamedTuple):
    """What a length, a time, a density and a cost of 1 become."""

    length: float
    time: float
    density: float
    cost: float

    @classmethod
    def random(cls, seed, problem, decades=12):
        """A game that is scaled to mass 1 leaves no choice of the density."""
        length, time, density, cost = (10 ** np.random.default_rng(seed).uniform(-decades, decades, 4)).tolist()
        return cls(length, time, length**-problem.grid.dimension if problem.game.normalize else density, cost)

    def apply(self, problem):
        """Controls, aggregates and prices keep their values."""
        length, time, density, cost = self
        grid, mass = problem.grid, density * length**problem.grid.dimension
        units = dict.fromkeys(grid.axes, length) | {"t": time}

        def restate(value, unit):
            if isinstance(value, tuple):
                return [restate(each, unit) for each in value]
            if not isinstance(value, str):
                return value * unit
            inside = re.sub(
                rf"\b({'|'.join(units)}|rho\w*)\b", lambda name: f"({name[0]}/{units.get(name[0], density)!r})", value
            )
            return f"{unit!r}*({inside})"

        def of_game(prefix, game):
            sizes = dict.fromkeys(("initial_density", "final_density", "max_density"), density)
            sizes |= {"running_cost": cost / time, "running_kernel": cost / time / mass, "terminal_kernel": cost / mass}
            sizes |= {"source": density / time, "viscosity": length**2 / time, "drift": length / time}
            sizes |= {"discount": 1 / time} | ({} if game.terminal_cost == "0" else {"terminal_cost": cost})
            return {f"{prefix}.{key}": (getattr(game, key), size) for key, size in sizes.items()}

        def of_law(prefix, law):
            speed = cost / time * (length / cost) ** law.beta * density**law.alpha
            sizes = {"congestion": (law.congestion, 1.0), "speed": (law.speed or "1", speed)}
            return {f"{prefix}.{key}": pair for key, pair in (sizes | {"epsilon": (law.epsilon, density)}).items()}

        keys = of_game("game", problem.game) | ({} if problem.controls else of_law("hamiltonian", problem.hamiltonian))
        keys |= {"grid.lower": (grid.lower, length), "grid.upper": (grid.upper, length)}
        keys |= {"grid.horizon": (np.inf if grid.is_stationary else grid.horizon, time), "grid.solid": (grid.solid, 1)}
        keys |= {f"definitions.{name}": (text, 1) for name, text in problem.definitions.items()}
        volume = length**grid.dimension
        keys |= {f"aggregates.{name}": (text, 1 / volume) for name, text in problem.aggregates.items()}
        keys |= {f"prices.{name}.clears": (price.clears, 1) for name, price in problem.prices.items()}
        for name, each in problem.exits.items():
            keys |= {f"exits.{name}.where": (each.where, 1), f"exits.{name}.cost": (each.cost, cost)}
        for name, each in problem.controls.items():
            sizes = {"velocity": length / time, "cost": cost / time, "lower": 1, "upper": 1}
            keys |= {f"controls.{name}.{key}": (getattr(each, key), size) for key, size in sizes.items()}
        for name, each in problem.populations.items():
            prefix = f"populations.{name}"
            usual = 1 / len(problem.populations) if problem.game.normalize else None
            keys |= of_game(prefix, each) | {f"{prefix}.mass": (usual if each.mass is None else each.mass, mass)}
            keys |= of_law(f"{prefix}.hamiltonian", each.hamiltonian) if each.hamiltonian else {}
            keys |= {f"{prefix}.switch.{other}": (rate, 1 / time) for other, rate in each.switch.items()}
        return pmfg.read_problem(problem, {key: restate(*pair) for key, pair in keys.items() if pair[0] is not None})
