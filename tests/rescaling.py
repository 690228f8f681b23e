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
        length, time, density, cost = self
        grid, law, game = problem.grid, problem.hamiltonian, problem.game
        units = {"x": length, "y": length, "z": length, "t": time, "rho": density}

        def restate(text, unit):
            inside = re.sub(r"\b(x|y|z|t|rho)\b", lambda name: f"({name[0]}/{units[name[0]]!r})", text)
            return f"{unit!r}*({inside})"

        mass = density * length**grid.dimension
        formulas = {
            "game.initial_density": (game.initial_density, density),
            "game.final_density": (game.final_density, density),
            "game.max_density": (game.max_density, density),
            "game.running_cost": (game.running_cost, cost / time),
            "game.terminal_cost": (None if game.final_density else game.terminal_cost, cost),
            "game.running_kernel": (game.running_kernel, cost / time / mass),
            "game.terminal_kernel": (game.terminal_kernel, cost / mass),
            "game.source": (game.source, density / time),
            "grid.solid": (grid.solid, 1.0),
            "hamiltonian.congestion": (law.congestion, 1.0),
            "hamiltonian.speed": (law.speed or "1", cost / time * (length / cost) ** law.beta * density**law.alpha),
        }
        for name, keys in problem.exits.items():
            formulas |= {f"exits.{name}.where": (keys.where, 1.0), f"exits.{name}.cost": (keys.cost, cost)}
        if problem.controls:
            del formulas["hamiltonian.speed"]
        for name, keys in problem.controls.items():
            sizes = {"velocity": length / time, "cost": cost / time, "lower": 1.0, "upper": 1.0}
            formulas |= {f"controls.{name}.{key}": (getattr(keys, key), size) for key, size in sizes.items()}

        def by_axis(value, unit):
            if isinstance(value, tuple):
                return [restate(text, unit) for text in value]
            return restate(value, unit) if isinstance(value, str) else value and value * unit

        numbers = {
            "grid.lower": [length * end for end in grid.lower],
            "grid.upper": [length * end for end in grid.upper],
            "grid.horizon": time * grid.horizon,
            "game.viscosity": by_axis(game.viscosity, length**2 / time),
            "game.drift": by_axis(game.drift, length / time),
            "game.discount": game.discount / time,
        }
        numbers |= {} if problem.controls else {"hamiltonian.epsilon": law.epsilon * density}
        return pmfg.read_problem(problem, numbers | {key: restate(*pair) for key, pair in formulas.items() if pair[0]})
