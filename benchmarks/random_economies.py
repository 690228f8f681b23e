"""Seeded random games with populations, aggregates, prices or no horizon."""

import numpy as np

import pmfg

INF = float("inf")


def _utility(rng):
    gamma = rng.choice([1, 1.5, 2, 3])
    return "-log(c)" if gamma == 1 else f"c^{1 - gamma}/{gamma - 1}"


def _ladder(rng, count, slowest, fastest):
    """Populations that switch to their neighbours."""
    return [
        {f"p{q}": float(np.exp(rng.uniform(*np.log([slowest, fastest])))) for q in (p - 1, p + 1) if 0 <= q < count}
        for p in range(count)
    ]


def huggett(rng):
    count, discount, low = rng.integers(2, 5), rng.uniform(0.03, 0.08), rng.uniform(0.05, 1)
    incomes = low * np.linspace(1, rng.uniform(1.5, 3), count)
    return {
        "grid": {"cells": [rng.integers(300, 3000)], "horizon": INF, "boundary": "wall"}
        | {"lower": -low * rng.uniform(1, 4), "upper": low * rng.uniform(30, 60)},
        "controls": {"c": {"axis": "x", "velocity": "income + r*x - c", "cost": _utility(rng), "lower": 0}},
        "populations": {
            f"p{p}": {"parameters": {"income": income}, "switch": switch}
            for p, (income, switch) in enumerate(zip(incomes, _ladder(rng, count, 0.3, 2), strict=True))
        },
        "aggregates": {"bonds": "x*rho"},
        "prices": {"r": {"clears": f"bonds - {low * rng.uniform(0, 2)}", "lower": -0.2, "upper": discount}},
        "game": {"discount": discount},
    }


def aiyagari(rng):
    """With the interest rate as a price in two ways, or as a definition."""
    count, discount, share = rng.integers(2, 4), rng.uniform(0.03, 0.07), rng.uniform(0.25, 0.4)
    rate = f"{share}*output*(capital/labour)^{share - 1} - 0.06"
    tables = {
        "grid": {"cells": [rng.integers(200, 800)], "horizon": INF, "boundary": "wall", "upper": rng.uniform(30, 60)},
        "controls": {"c": {"axis": "x", "velocity": "wage*skill + r*x - c", "cost": _utility(rng), "lower": 0}},
        "populations": {
            f"p{p}": {"parameters": {"skill": skill}, "switch": switch}
            for p, (skill, switch) in enumerate(
                zip(np.linspace(rng.uniform(0.2, 0.7), 1.4, count), _ladder(rng, count, 0.1, 1), strict=True)
            )
        },
        "definitions": {"output": "1", "wage": f"{1 - share}*output*(capital/labour)^{share}"},
        "aggregates": {"capital": "x*rho", "labour": "skill*rho"},
        "game": {"discount": discount},
    }
    match rng.integers(3):
        case 0:
            tables["definitions"]["r"] = rate
        case 1:
            tables["prices"] = {"r": {"clears": f"{rate} - r"}}
        case _:
            tables["definitions"]["demand"] = f"({share}*output/(r + 0.06))^{1 / (1 - share)}"
            tables["definitions"]["wage"] = f"{1 - share}*output*demand^{share}"
            tables["prices"] = {"r": {"clears": "capital - labour*demand", "lower": -0.03, "upper": 2 * discount}}
    return tables


def transition(rng, grading=None):
    """From a steady state and back to it, after a shock to output or to incomes.

    With a `grading`, both are on graded cells.
    """
    is_huggett, shock = rng.random() < 0.5, f"(1 + {rng.uniform(-0.1, 0.1)}*exp(-t/{rng.uniform(2, 10)}))"
    tables = huggett(rng) if is_huggett else aiyagari(rng)
    tables["grid"]["cells"] = [rng.integers(150, 500)]
    tables["grid"]["grading"] = grading
    steady = pmfg.solve(pmfg.Problem(**tables))
    steady = steady.to_xarray() if grading else steady  # Its arrays then know their cells.
    tables["grid"] |= {"horizon": rng.uniform(30, 150), "steps": rng.integers(40, 160)}
    tables["data"] = {"start": steady.rho, "end": steady.phi}
    tables["game"] |= {"initial_density": "start", "terminal_cost": "end"}
    if is_huggett:
        tables["controls"]["c"]["velocity"] = f"income*{shock} + r*x - c"
        tables["prices"]["r"] |= {"lower": -0.2, "upper": 0.3}
    else:
        tables["definitions"]["output"] = shock
    return tables


def diffusive_income(rng, cells=None):
    """Wealth and an income that reverts to its mean, as two axes."""
    discount, pull = rng.uniform(0.04, 0.07), rng.uniform(0.2, 1)
    return {
        "grid": {"cells": cells or [rng.integers(80, 260), rng.integers(16, 60)], "horizon": INF, "boundary": "wall"}
        | {"lower": [-rng.uniform(0, 1), 0.5], "upper": [rng.uniform(20, 40), 1.5]},
        "controls": {"c": {"axis": "x", "velocity": "wage*y + r*x - c", "cost": _utility(rng), "lower": 0}},
        "definitions": {"demand": "(0.33/(r + 0.08))^(1/0.67)", "wage": "0.67*demand^0.33"},
        "aggregates": {"capital": "x*rho"},
        "prices": {"r": {"clears": "capital - demand", "lower": 0, "upper": 1.2 * discount}},
        "game": {
            "discount": discount,
            "drift": ["0", f"{pull}*(1 - y)"],
            "viscosity": [0, pull * rng.uniform(0.03, 0.1)],
        },
    }


def _bell(rng, axes, width=0.15):
    return "exp(-(" + " + ".join(f"({axis} - {rng.uniform(0.2, 0.8):.3f})^2" for axis in axes) + f")/{width**2})"


def _waves(rng, axes):
    return " + ".join(
        f"{rng.uniform(-1, 1):.3f}*cos(2*pi*({rng.integers(1, 3)}*{a} + {rng.random():.3f}))" for a in axes
    )


def _box(rng, dimension, **keys):
    cells = rng.integers(*{1: (60, 300), 2: (24, 64), 3: (10, 24)}[dimension], dimension)
    return {"cells": cells.tolist(), "boundary": "wall", "order": int(rng.integers(1, 3))} | keys


def _viscosity(rng, least=0.003):
    return float(np.exp(rng.uniform(np.log(least), np.log(0.2))))


def price(rng):
    """A price for each axis makes the purchases meet a supply."""
    axes = "xy"[: rng.integers(1, 3)]
    return {
        "grid": _box(rng, len(axes), steps=rng.integers(20, 80), lower=-0.5, upper=1.5),
        "controls": {
            f"u{a}": {"axis": a, "velocity": f"u{a}", "cost": f"{rng.uniform(0.3, 2)}*u{a}^2 + p{a}*u{a}"} for a in axes
        },
        "aggregates": {f"d{a}": f"u{a}*rho" for a in axes},
        "prices": {f"p{a}": {"clears": f"d{a} - {rng.uniform(0.2, 0.8)}*sin({rng.uniform(3, 10)}*t)"} for a in axes},
        "game": {
            "initial_density": _bell(rng, axes, 0.3),
            "viscosity": rng.choice([0, 0.01, 0.05]),
            "running_cost": f"{rng.choice([0, 0.2])}*rho",
            "terminal_cost": " + ".join(f"{rng.uniform(0.5, 5)}*({a} - {rng.random()})^2" for a in axes),
        },
    }


def herding(rng):
    """Costs and a drift that follow the crowd's mean, its variance and its mean control."""
    return {
        "grid": _box(rng, 1, steps=rng.integers(30, 120), horizon=rng.uniform(1, 4), lower=-2, upper=3),
        "controls": {
            "u": {"axis": "x", "velocity": "u", "cost": f"{rng.uniform(0.2, 1)}*(u - {rng.uniform(-1, 0.6)}*flow)^2"}
        },
        "aggregates": {"mean": "x*rho", "spread": "(x - mean)^2*rho", "flow": "u*rho"},
        "game": {
            "initial_density": _bell(rng, "x", 0.3),
            "viscosity": _viscosity(rng, 0.01),
            "drift": [f"{rng.uniform(0, 1)}*(mean - x)"],
            "discount": rng.uniform(0, 0.5),
            "running_cost": f"(1 + spread)*(x - {rng.uniform(-1, 0.9)}*mean)^2",
            "terminal_cost": f"{rng.uniform(0, 2)}*(x - 1 + 0.3*mean)^2",
        },
    }


def _crowd(rng, axes):
    goal = " + ".join(f"({axis} - {rng.uniform(0.1, 0.9):.3f})^2" for axis in axes)
    return {"initial_density": _bell(rng, axes), "terminal_cost": f"{rng.uniform(0.5, 3)}*({goal})"}


def crowds(rng):
    """Up to ten, who slow each other down."""
    axes = "xyz"[: rng.choice([1, 2, 2, 3])]
    count = rng.choice([2, 3, 10] if len(axes) == 1 else [2, 3, 4])
    return {
        "grid": _box(rng, len(axes), steps=rng.integers(12, 40)),
        "hamiltonian": {"congestion": f"1 + {rng.uniform(0, 0.5)}*rho_total"} if rng.random() < 0.5 else {},
        "populations": {f"p{p}": _crowd(rng, axes) | {"mass": rng.uniform(0.3, 2) / count} for p in range(count)},
        "game": {
            "viscosity": _viscosity(rng),
            "running_cost": f"{rng.uniform(0.02, 0.2)}*rho + {rng.uniform(0, 0.3)}*rho_total",
        },
    }


def _room(rng, **keys):
    door = rng.uniform(0.3, 0.7)
    return {
        "grid": _box(rng, 2, solid=f"(abs(x - 0.5) < 0.04)*(abs(y - {door}) > 0.12)", **keys),
        "exits": {"east": {"where": f"(x > 1)*(abs(y - {rng.uniform(0.2, 0.8)}) < 0.15)"}},
    }


def switching(rng):
    """A calm crowd in a room, some of whom begin to hurry."""
    start = f"{_bell(rng, 'xy')}*(abs(x - 0.5) > 0.06)"
    return _room(rng, steps=rng.integers(16, 40), horizon=2) | {
        "populations": {
            "calm": {"mass": 1, "initial_density": start, "switch": {"hurried": f"{rng.uniform(0.5, 10)}*(1 + x*t)"}},
            "hurried": {"mass": 0, "running_cost": "2 + 0.1*rho_total", "switch": {"calm": rng.uniform(0, 10)}},
        },
        "game": {"viscosity": _viscosity(rng, 0.01), "running_cost": "0.3 + 0.1*rho_total"},
    }


def ergodic(rng):
    axes, count = "xyz"[: rng.integers(1, 4)], rng.integers(1, 4)
    switches = _ladder(rng, count, 0.2, 5) if rng.random() < 0.5 else [{}] * count
    crowding = f"{rng.uniform(0, 1)}*rho^{rng.integers(1, 3)} + {rng.uniform(0, 0.3)}*rho_total"
    return {
        "grid": _box(rng, len(axes), horizon=INF, boundary=str(rng.choice(["wall", "periodic"]))),
        "hamiltonian": {"beta": rng.choice([2, 2, 3]), "speed": rng.uniform(0.5, 2)},
        "populations": {
            f"p{p}": {"running_cost": f"{crowding} + {_waves(rng, axes)}", "switch": switch}
            for p, switch in enumerate(switches)
        },
        "game": {"viscosity": _viscosity(rng, 0.02)},
    }


def throughflow(rng):
    """A steady stream through a room."""
    return _room(rng, horizon=INF) | {
        "hamiltonian": {"alpha": rng.choice([0, 0.5, 1]), "epsilon": 1},
        "game": {
            "viscosity": _viscosity(rng),
            "source": f"{rng.uniform(0.5, 5)}*(x < 0.2)",
            "discount": rng.choice([0, 0.3]),
            "running_cost": f"1 + {rng.uniform(0, 0.5)}*rho",
        },
    }


def discounted(rng):
    """With a drift, an aggregate, and a kernel or a cap."""
    axes = "xy"[: rng.integers(1, 3)]
    extra = [{}, {"running_kernel": f"{rng.uniform(0.5, 3)}*cos(2*pi*x)"}, {"max_density": rng.uniform(1.3, 2.5)}]
    return {
        "grid": _box(rng, len(axes), horizon=INF, boundary="periodic"),
        "aggregates": {"wave": "sin(2*pi*x)*rho"},
        "game": extra[rng.integers(3)]
        | {
            "viscosity": _viscosity(rng, 0.01),
            "discount": rng.uniform(0.05, 2),
            "drift": [_waves(rng, axes[-1 - index]) for index in range(len(axes))],
            "running_cost": f"{rng.uniform(0.05, 0.5)}*rho + {_waves(rng, axes)} + wave*sin(2*pi*x)",
        },
    }


KINDS = (
    huggett,
    aiyagari,
    transition,
    diffusive_income,
    price,
    herding,
    crowds,
    switching,
    ergodic,
    throughflow,
    discounted,
)


def random_game(seed):
    """Its kind, and the problem."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, pmfg.Problem(**kind(np.random.default_rng(seed)))
