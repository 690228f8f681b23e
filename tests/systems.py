"""Small games with populations, aggregates, prices or no horizon, which the tests share."""

import numpy as np
from cases import DOORS, WALL, WIND, graded, lopsided

import pmfg

STEADY = {"horizon": np.inf, "terminal_cost": "0", "running_cost": "0.3*rho + 0.2*sin(2*pi*x)"}
PAIR = {
    "populations.a": {"mass": 0.7, "running_cost": "0.3*rho + 0.2*rho_b + 0.1*x"},
    "populations.b": {"mass": 0.4, "viscosity": 0.03, "terminal_cost": "0.2*sin(2*pi*x) + 0.1*rho_total"},
}
STEERED = {"axis": "x", "velocity": "u", "cost": "u^2/2 + price*u"}
HUGGETT = {
    "grid": {"cells": [1000], "horizon": np.inf, "lower": -0.15, "upper": 5, "boundary": "wall"},
    "controls": {"c": {"axis": "x", "velocity": "income + r*x - c", "cost": "1/c", "lower": 0}},
    "populations": {
        "low": {"parameters": {"income": 0.1}, "switch": {"high": 1.2}},
        "high": {"parameters": {"income": 0.2}, "switch": {"low": 1.2}},
    },
    "aggregates": {"bonds": "x*rho"},
    "prices": {"r": {"clears": "bonds", "lower": 0, "upper": 0.049}},
    "game": {"discount": 0.05},
}
# Each is solved serially at both orders, on many ranks, and through checkpoints.
SYSTEMS = {
    "pair": PAIR | {"congestion": "0.5 + 0.3*rho_total", "alpha": 0, "epsilon": 0},
    "switching": {
        "cells": [23],
        "populations.a": {"mass": 1, "switch": {"b": "2*(1 + sin(2*pi*x))*t"}, "parameters": {"toll": 0.3}},
        "populations.b": {"mass": 0, "switch": {"a": 0.5}, "hamiltonian": {"beta": 2.5}},
        "parameters": {"toll": 0},
        "running_cost": "0.3*rho_total + toll*x",
    },
    "herd": {
        "boundary": ["wall", "periodic"],
        "aggregates": {"mean": "x*rho", "spread": "(x - mean)^2*rho"},
        "definitions": {"away": "x - mean", "unease": "(1 + spread)*away^2"},
        "running_cost": "unease + 0.1*rho",
        "terminal_cost": "(x - 0.8 + 0.2*mean)^2",
        "drift": ["-0.3*away", "0.1"],
    },
    "market": {
        "cells": [23],
        "boundary": "wall",
        "controls.u": STEERED,
        "aggregates": {"demand": "u*rho"},
        "prices.price": {"clears": "demand - 0.2*sin(5*t)"},
    },
    "room": DOORS
    | {"boundary": "wall", "solid": WALL, "running_cost": "1 + 0.3*rho_total"}
    | {"populations.a": {"switch": {"b": 1}}, "populations.b": {"max_density": "1.1", "source": "0.1*(x < 0.3)"}},
    "3d maps": {
        "cells": [7, 4, 5],
        "populations": {"a": {}, "b": {"running_kernel": "cos(2*pi*z)"}},
        "data": {"hill": np.random.default_rng(1).random((2, 7, 4, 5))},
        "running_cost": "0.2*hill + 0.2*rho_total",
    },
    "carried": {
        "cells": [23],
        "terminal_cost": "0",
        "populations.a": {"final_density": "1.2 + sin(2*pi*x + 2)"},
        "populations.b": {"running_cost": "0.3*rho_total"},
    },
    "ergodic": STEADY
    | {"populations.a": {"switch": {"b": "1 + y"}}, "populations.b": {"switch": {"a": 2}, "drift": ["0.3", "0.1"]}}
    | {"populations.c": {"running_cost": "rho + 0.2*rho_a*cos(2*pi*y)^2"}},
    "discounted": STEADY
    | {"discount": 0.4, "drift": [WIND[1], "0.3*wave"], "aggregates": {"wave": "sin(2*pi*x)*rho"}}
    | {"boundary": ["periodic", "wall"]},
    "stream": STEADY
    | {"boundary": "wall", "solid": WALL, "exits.east": {"where": "(x > 1)*(y > 0.4)"}, "source": "2*(x < 0.3)"}
    | {"running_cost": "1 + 0.3*rho"},
}
SYSTEMS |= {f"graded {name}": graded(SYSTEMS[name]) for name in ("pair", "market", "ergodic", "stream")}


def huggett(cells=120, **overrides):
    return pmfg.read_problem(pmfg.Problem(**HUGGETT), {"grid.cells": [cells]} | overrides)


def system(name, order=1, **keys):
    if name == "huggett":
        return huggett(**{"grid.order": order, "solver.tolerance": 1e-9})
    keys = SYSTEMS[name] | {"order": order} | keys
    stationary = {"grid.horizon": keys.pop("horizon")} if "horizon" in keys else {}
    return lopsided(**keys | ({"steps": None} | stationary if stationary else {}))


def priced(**keys):
    """Nobody feels the density, but a price rises with the demand, and the last cost follows the crowd's mean."""
    felt = {"aggregates": {"demand": "u*rho", "mean": "x*rho"}, "terminal_cost": "(x - 0.8 + 0.2*mean)^2"}
    market = {"controls.u": STEERED, "prices.price": {"clears": "demand - 0.2*sin(5*t) - price - price^3"}}
    return lopsided(**{"cells": [23], "boundary": "wall", "running_cost": "0.2*sin(6*(x - t))"} | felt | market | keys)


NAMES = [*SYSTEMS, "huggett"]


def transition(steady, horizon, steps, **overrides):
    """From a stationary solution, and back to it."""
    ends = {"data.start": steady.rho, "data.end": steady.phi, "game.initial_density": "start"}
    times = {"grid.horizon": horizon, "grid.steps": steps, "game.terminal_cost": "end"}
    return pmfg.read_problem(steady.problem, ends | times | overrides)
