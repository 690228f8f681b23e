"""Small problems that the tests share."""

import numpy as np

import pmfg

ALIASES = dict.fromkeys(pmfg.Grid.model_fields, "grid")
ALIASES |= dict.fromkeys(pmfg.Hamiltonian.model_fields, "hamiltonian")
ALIASES |= dict.fromkeys(pmfg.Game.model_fields, "game") | dict.fromkeys(pmfg.Solver.model_fields, "solver")


def paper(**keys):
    """The paper's first example on the grid of the reference table, with keys replaced by their short names."""
    keys = {"cells": [32, 32], "steps": 20, "sampling": "point"} | keys
    if any(key.startswith("controls.") for key in keys):
        keys = {"hamiltonian": {}} | keys
    return pmfg.read_problem(
        "paper", {f"{ALIASES[key]}.{key}" if key in ALIASES else key: v for key, v in keys.items()}
    )


def lopsided(cells=(11, 8), **keys):
    """A game without any symmetry, in as many dimensions as `cells` has."""
    phase = " + ".join(f"{i + 1}*{name}" for i, name in enumerate(keys.get("names", "xyz"[: len(cells)])))
    defaults = {
        "cells": list(cells),
        "steps": 7,
        "viscosity": 0.08,
        "initial_density": f"exp(sin(2*pi*({phase}) + 0.4) + 0.7*cos(2*pi*x))",
        "running_cost": "0.3*rho + 0.2*sin(2*pi*(x - t))",
        "terminal_cost": f"0.1*cos(2*pi*({phase}) + 1) + 0.1*sin(2*pi*x) + 0.05*rho",
        "tolerance": 1e-9,
    }
    keys = defaults | keys
    taken = [keys["solid"]] if "solid" in keys else []
    taken += [value["where"] for key, value in keys.items() if key.startswith("exits.")]
    for key in ("initial_density", "final_density", "source") if taken else ():
        keys |= {key: f"({keys[key]})*({' + '.join(f'({each})' for each in taken)} == 0)"} if key in keys else {}
    return paper(**keys)


PLANNING = {"terminal_cost": "0", "final_density": "1.2 + sin(2*pi*x + 2)"}
# Conditions are products, since the reference reads formulas as NumPy does.
WALL = "(abs(x - 0.5) < 0.05)*(abs(y - 0.5) > 0.15)"
DOORS = {
    "exits.west": {"where": "(x < 0)*(y > 0.4)", "cost": "0.1*t*y"},
    "exits.north": {"where": "(y > 1)*(x > 0.7)", "cost": "0.05*x"},
    "exits.hatch": {"where": "hypot(x - 0.77, y - 0.3) < 0.09", "cost": "0.1 + 0.2*(x - y)"},
}
WIND = ["0.8*sin(2*pi*y) + 0.3*t", "0.5*cos(2*pi*x) - 0.2"]
NOISE = ["0.1*max(0, sin(2*pi*(x + t)))", "0.02 + 0.1*x*y"]
# One game for each feature, and some with several. Each is solved serially, on many ranks, and through checkpoints.
FEATURES = {
    "1d": {"cells": [23]},
    "2d": {},
    "3d": {"cells": [7, 4, 5], "lower": [-1, 0, 0.5], "upper": [0, 2, 1.5], "horizon": 0.7},
    "beta": {"beta": 1.6, "alpha": 0.5, "running_cost": "rho^2"},
    "newton": {
        "cells": [29, 14],
        "viscosity": 0,
        "running_cost": "0",
        "initial_density": "max(0, sin(2*pi*x) + y - 0.4)",
    },
    "walls": {"boundary": "wall"},
    "wall across x": {"boundary": ["wall", "periodic"], "viscosity": 0.005},
    "wall across y": {"cells": [7, 4, 5], "boundary": ["periodic", "wall", "periodic"]},
    "1d walls": {"cells": [23], "boundary": "wall", "running_kernel": "exp(-8*x^2)*(1 + 2*x)"},
    "planning": PLANNING,
    "transport": PLANNING | {"viscosity": 0, "alpha": 0, "running_cost": "0", "boundary": "wall"},
    "empty at the end": PLANNING | {"final_density": "max(0, sin(2*pi*x + 2) + y - 0.5)", "viscosity": 0.01},
    "kernels": {"running_kernel": "cos(2*pi*x) + 2*sin(2*pi*(x + y))", "terminal_kernel": "0.1*cos(2*pi*y)"},
    "cap": {"max_density": "1.25 + 0.5*(1 - t) + 0.1*sin(2*pi*y)", "terminal_cost": "sin(2*pi*x)"},
    "terrain": {"speed": "1 + 0.6*sin(2*pi*(x + t))", "congestion": "0.3 + tanh(rho)", "alpha": 0, "epsilon": 0},
    "data": {"data": {"hill": np.random.default_rng(1).random((11, 8))}, "running_cost": "hill*(1 + rho)"},
    "solid": {"solid": "(abs(x - 0.5) < 0.06)*(y > 0.3)", "speed": "1 + x*y"},
    "exits": DOORS | {"boundary": "wall", "solid": WALL, "running_cost": "1 + 0.3*rho", "beta": 1.7, "alpha": 0.5},
    "source": {"source": "(1 + t)*(1 + sin(2*pi*x))", "initial_density": "0", "running_kernel": "3 + cos(2*pi*x)"},
    "3d room": {
        "cells": [7, 4, 5],
        "boundary": ["periodic", "wall", "periodic"],
        "solid": "(abs(x - 0.4) < 0.1)*(z < 0.5)",
        "exits.floor": {"where": "(y < 0)*(x < 0.2)"},
        "exits.seam": {"where": "(x > 0.8)*(z > 0.7)", "cost": "0.2*y"},
    },
    "crowded room": DOORS
    | {"boundary": "wall", "solid": WALL, "max_density": "1.3", "source": "2*(x < 0.3)", "viscosity": 0.01},
    "maze": PLANNING | {"boundary": "wall", "solid": WALL, "viscosity": 0, "final_density": "(x > 0.7)*(1 + y)"},
    "drift": {"drift": WIND, "boundary": ["wall", "periodic"], "discount": 0.7, "viscosity": [0, 0.05]},
    "drift and beta": {"drift": WIND, "beta": 1.6, "alpha": 0.5, "viscosity": NOISE, "boundary": ["periodic", "wall"]},
    "windy room": DOORS
    | {"boundary": "wall", "solid": WALL, "drift": WIND, "viscosity": NOISE, "discount": 1.5, "terminal_kernel": "0.1"},
    "noisy planning": PLANNING
    | {"final_density": "max(0, sin(2*pi*x + 2) + y - 0.5)", "viscosity": ["0.02*x^2", "0.01*y"], "discount": 0.5},
    "controls": {
        "controls.u": {"axis": "x", "velocity": "(1 + y)*u - 0.3*x", "cost": "(1 + rho)*u^2 + t*u", "upper": "0.2 + y"},
        "controls.v": {"axis": "y", "velocity": "0.2 - v/2", "cost": "cosh(v) + 0.05*abs(v - 0.1)", "lower": -0.1},
        "drift": ["0.1*t", "0.2*sin(2*pi*x)"],
        "boundary": ["wall", "periodic"],
        "discount": 0.3,
    },
    "steered room": DOORS
    | {
        "controls.u": {"axis": "y", "velocity": "u", "cost": "(0.5 + x)*u^2", "lower": -0.5, "upper": 0.3},
        "drift": ["y - 0.5", "0"],
        "viscosity": ["0", "0.05*(1 + y)"],
        "boundary": "wall",
        "solid": WALL,
    },
    "plain control": {
        "controls.u": {"axis": "x", "velocity": "0.2*y - (1 + y)*u", "cost": "(1 + rho)*u^2 + t*u + x"},
        "drift": ["0.7*cos(2*pi*x) + t*y", "0.3"],
        "boundary": ["wall", "periodic"],
    },
    "saving": {
        "cells": [23],
        "controls.c": {"axis": "x", "velocity": "0.3 + 0.2*x - c", "cost": "-log(c)", "lower": 0},
        "boundary": "wall",
        "viscosity": "0.02*x^2",
        "terminal_cost": "0",
    },
    "3d controls": {
        "cells": [7, 4, 5],
        "upper": [1, 2, 1],
        "controls.u": {"axis": "z", "velocity": "u", "cost": "u^2/2"},
        "drift": ["sin(2*pi*z)", "0", "0.3"],
        "viscosity": [0, 0.1, 0.02],
        "running_kernel": "cos(2*pi*z)",
        "max_density": "3 - 1.8*t",
    },
    "everything": PLANNING
    | {
        "boundary": ["wall", "periodic"],
        "beta": 1.8,
        "speed": "1 + 0.5*x*t",
        "running_kernel": "exp(-10*x^2)*(1 + x)*cos(2*pi*y)",
        "max_density": "2.2 - 3.6*t*(1 - t)",
    },
}

FEATURES["four axes"] = {
    "cells": [5, 4, 3, 4],
    "names": ["x", "y", "u", "v"],
    "boundary": ["periodic", "wall", "wall", "periodic"],
    "steps": 4,
    "running_kernel": "1 + cos(2*pi*(x - v))",
}
FEATURES["four-axis room"] = FEATURES["four axes"] | {
    "running_kernel": None,
    "grading": ["s", "s", "s^2", "s"],
    "solid": "(abs(x - 0.4) < 0.1)*(v < 0.4)",
    "exits.floor": {"where": "(y < 0)*(u < 0.5)"},
    "controls.a": {"axis": "v", "velocity": "a - u", "cost": "(1 + rho)*a^2"},
}


def graded(keys):
    """With walls on the first two axes, and cells that thin towards one end of x and both ends of y."""
    count = len(keys.get("cells", "xy"))
    grading = ["(s + s^3)/2", "s - 0.1*sin(2*pi*s)", "s"][:count]
    return keys | {"grading": grading, "boundary": ["wall", "wall", "periodic"][:count]}


_GRADED = "beta", "empty at the end", "cap", "terrain", "exits", "drift and beta", "controls", "steered room", "saving"
FEATURES |= {f"graded {name}": graded(FEATURES[name]) for name in _GRADED}

# Nothing depends on the crowd in these.
IDLE = {"alpha": 0, "running_cost": "1 + 0.2*sin(2*pi*(x - t))", "terminal_cost": "0.3*cos(2*pi*x)"}
UNCROWDED = {
    "periodic": IDLE,
    "room": IDLE | DOORS | {"boundary": "wall", "solid": WALL, "source": "t*x", "viscosity": ["0.01", "0.05*(1 + y)"]},
    "3d": IDLE | {"cells": [4, 7, 3], "beta": 1.5, "boundary": ["wall", "periodic", "periodic"], "discount": 0.5},
    "bang-bang": {
        "cells": [19],
        "controls.u": {"axis": "x", "velocity": "u", "cost": "0.1*abs(u)", "lower": -1, "upper": 1},
        "running_cost": "sin(2*pi*(x - t))",
        "terminal_cost": "0",
    },
    "switching": IDLE
    | {
        "populations.a": {"mass": 1, "switch": {"b": "2*(1 + sin(2*pi*x))*t"}},
        "populations.b": {"mass": 0.3, "switch": {"a": 0.5}, "running_cost": "y"},
    },
}
UNCROWDED["graded room"] = graded(UNCROWDED["room"])

# max rho(0.5), min rho(1), max rho(1), min phi(0), max phi(0), from an independent serial implementation.
TABLE = [
    ({"viscosity": 0.1}, [1.0325443, 0.6363256, 1.3633092, 0.0940585, 0.0967249]),
    ({"viscosity": 0.02}, [1.9503635, 0.0017413, 2.6569806, 0.0595905, 0.0959360]),
    ({"viscosity": 0, "epsilon": 0}, [9.5377774, 0, 12.7187836, 0, 0.0666125]),
    ({"viscosity": 0, "epsilon": 0.02}, [9.6049854, 0, 12.7526246, 0, 0.0679388]),
    ({"viscosity": 0, "epsilon": 0.1}, [9.7614942, 0, 12.8355758, 0, 0.0724958]),
    ({"viscosity": 0, "epsilon": 1}, [10.0848407, 0, 12.9900196, 0, 0.1226285]),
    ({"viscosity": 0, "epsilon": 5}, [9.7147361, 0.0000007, 11.8029839, 0, 0.1831687]),
    ({"viscosity": 0.1, "alpha": 0, "running_cost": "rho"}, [1.0050540, 0.7412281, 1.3123388, 1.0596336, 1.1557157]),
    ({"viscosity": 0, "alpha": 0, "running_cost": "rho"}, [1.0121967, 0.3733128, 1.7782514, 0.9698080, 1.2355967]),
]


def table_row(solution):
    rho, phi = solution.rho, solution.phi
    return np.array([rho[len(rho) // 2].max(), rho[-1].min(), rho[-1].max(), phi[0].min(), phi[0].max()])


def solve_in_pieces(problem, output, cuts, comms=(None,)):
    """Solve, stopping after each of the iterations in `cuts`, and resuming on the next of `comms`."""
    for index, cut in enumerate([*cuts, None]):
        seen = []
        solution = pmfg.solve(
            problem,
            comm=comms[index % len(comms)],
            output=output,
            progress=seen.append,
            stop=lambda seen=seen, cut=cut: bool(seen) and seen[-1].iteration == cut,
        )
        assert cut is None or (solution.outcome, solution.iterations) == (pmfg.Outcome.STOPPED, cut)
    return solution
