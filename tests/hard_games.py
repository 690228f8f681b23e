"""Small members of the families on which plain Newton fails."""

import pmfg


def walled(cells, steps, hamiltonian=None, grid=None, **game):
    grid = {"cells": cells, "steps": steps, "boundary": "wall"} | (grid or {})
    return pmfg.Problem(grid=grid, hamiltonian=hamiltonian or {}, game=game)


def boxes(cells=32, steps=16, **keys):
    return walled([cells], steps, initial_density="abs(x - 0.25) < 0.1", final_density="abs(x - 0.75) < 0.1", **keys)


def at_rest(beta):
    game = {"initial_density": "1 + 0.5*cos(2*pi*x)", "running_cost": "rho", "terminal_cost": "0.01*x"}
    return walled([128], 32, {"beta": beta}, **game)


def door(cap="where((abs(x - 1) < 0.1)*(abs(y - 0.5) > 0.15), 0.02, 3)", viscosity=0.005, **hamiltonian):
    game = {"initial_density": "exp(-((x - 0.4)/0.3)^4 - ((y - 0.5)/0.38)^4)", "terminal_cost": "3*(x - 1.8)^2"}
    return walled([32, 16], 12, hamiltonian, {"upper": [2, 1]}, viscosity=viscosity, max_density=cap, **game)


SPECTRUM = "exp(-((x - {})/{})^2) + 5*exp(-abs(x - {})/0.004)"
DISC, BELL = "(x - {})^2 + (y - 0.5)^2 < 0.15^2", "exp(-((x - {0})^2 + (y - {0})^2)/0.005)"
TRANSPORTS = {
    "boxes": ([64], "abs(x - 0.25) < 0.1", "abs(x - 0.75) < 0.1", 0.125),
    "spikes": ([100], SPECTRUM.format(0.3, 0.1, 0.35), SPECTRUM.format(0.65, 0.08, 0.7), 0.06196),
    "discs": ([20, 20], DISC.format(0.3), DISC.format(0.7), 0.08),
    "bells": ([20, 20], BELL.format(0.3), BELL.format(0.7), 0.16),
}


def transport(name, cells, steps, **grid):
    _, start, end, _ = TRANSPORTS[name]
    return walled(cells, steps, None, grid, initial_density=start, final_density=end)


def life_cycle(cells=(300, 15)):
    """Saving over a life, after Moll: x is wealth, and y an income that reverts to its mean."""
    return pmfg.Problem(
        grid={"cells": cells, "steps": 75, "horizon": 75, "lower": [0, 0.75], "upper": [100, 2.5], "boundary": "wall"},
        controls={"c": {"axis": "x", "velocity": "y + 0.035*x - c", "cost": "1/c", "lower": 0}},
        aggregates={"wealth": "x*rho"},
        game={
            "discount": 0.05,
            "drift": [0, "y*(0.32 - 0.9*log(y))"],
            "viscosity": [0, "0.32*y^2"],
            "initial_density": "x < 1/3",
            "terminal_cost": "1e-8/(1e-8 + x)",
        },
    )


def ring_road(cells=60, steps=120, horizon=3, **grid):
    """Huang, Di, Du and Chen's, without viscosity. Jams travel backwards."""
    return pmfg.Problem(
        grid={"cells": [cells], "steps": steps, "horizon": horizon} | grid,
        controls={"u": {"axis": "x", "velocity": "u", "cost": "(1 - rho - u)^2/2", "lower": 0, "upper": 1}},
        game={"normalize": False, "initial_density": "0.05 + 0.9*exp(-(x - 0.5)^2/0.02)"},
    )
