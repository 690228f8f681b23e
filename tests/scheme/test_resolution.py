"""Features thinner than a cell: densities are integrated, and the rest are warned of."""

import math

import numpy as np
import pytest

import pmfg
from pmfg.problem.formula import evaluate, parse
from pmfg.problem.functions import FUNCTIONS
from pmfg.problem.intervals import enclose

BASE = {"viscosity": 0.001, "initial_density": "exp(-200*(x - 0.2)^2)", "terminal_cost": "2*(x - 0.9)^2"}


def begin(cells, boundary="wall", upper=1, data=None, speed=None, **game):
    grid = {"cells": cells, "steps": 12, "boundary": boundary, "upper": upper}
    sections = {"hamiltonian": {"speed": speed}, "data": data or {}, "solver": {"max_iterations": 1}}
    return pmfg.solve(pmfg.Problem(grid=grid, game=game, **sections))


@pytest.mark.parametrize("seed", range(60))
def test_bounds_hold_at_every_point_of_a_box(seed):
    rng = np.random.default_rng(seed)

    def formula(depth):
        if depth == 0:
            return rng.choice(["x", "y", "2", "(-3)", "0.5", "0"])
        if rng.random() < 0.5:
            return f"({formula(depth - 1)} {rng.choice([*'+-*/^<>', '<=', '==', '!='])} {formula(depth - 1)})"
        name = rng.choice(list(FUNCTIONS))
        return f"{name}({', '.join(formula(depth - 1) for _ in range(FUNCTIONS[name][0]))})"

    lows, widths = rng.uniform(-3, 3, (2, 40, 1)), 10 ** rng.uniform(-3, 0.5, (2, 40, 1))
    points = dict(zip("xy", lows + widths * rng.random((2, 40, 30)), strict=True))
    for text in [formula(1 + index % 2) for index in range(12)]:
        node = parse(text, "key", "xy")
        low, high, _ = enclose(node, {}, {name: (a, a + w) for name, a, w in zip("xy", lows, widths, strict=True)})
        # What follows a NaN, as in sqrt(-1) < 2, has no meaning.
        has_value = np.all(
            [np.isfinite(evaluate(part, points) + 0 * points["x"]) for part in (node, *node.arguments)], 0
        )
        values = np.where(has_value, evaluate(node, points), np.nan)
        slack = 1e-9 * (1 + np.abs(values))
        assert not ((values < low - slack) | (values > high + slack)).any(), text


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_two_narrow_groups_keep_their_people(boundary, width):
    peaks = f"250*(exp(-((x - 0.25)/{width})^2/2) + exp(-((x - 0.7)/{width})^2/2))/({width}*sqrt(2*pi))"
    start = begin([48], boundary, initial_density=peaks, normalize=False).rho[0] / 48
    np.testing.assert_allclose([start[:24].sum(), start[24:].sum()], 250, rtol=1e-6)


@pytest.mark.parametrize(
    ("cells", "density", "mass", "error"),
    [
        ([16, 12], "1e-6 + exp(-((x - 0.31)^2 + (y - 0.6)^2)/1e-6)", 1e-6 * (1 + math.pi), 1e-5),
        ([16, 12], "0.2 < x < 0.2001 and y > 0.33", 1e-4 * 0.67, 1e-5),
        ([16, 12], "hypot(x - 0.4, y - 0.5) < 0.2", math.pi * 0.04, 1e-4),
        ([8, 9, 7], "exp(-hypot(x - 0.3, y - 0.4, z - 0.5)^2/1e-4)", (math.pi * 1e-4) ** 1.5, 1e-2),
    ],
)
def test_masses_in_more_dimensions(cells, density, mass, error):
    assert begin(cells, initial_density=density, normalize=False).rho[0].mean() == pytest.approx(mass, rel=error)


@pytest.mark.parametrize(
    ("cells", "first", "second"),
    [
        ([48], "0.01 + 2*(10 < x < 30)", "0.01 + 2*(61 < x < 81)"),
        ([300], "1 + 0.01*(x < 33.1)", "1 + 0.01*(x > 66.9)"),
        ([9], "1 + max(0, 1 - abs(x - 31)/7)", "1.07"),
        ([20, 20], "0.1 + (hypot(x - 30, y - 41) < 15)", "0.1 + (hypot(x - 68.3, y - 55) < 15)"),
    ],
)
def test_equal_masses_are_accepted_and_unequal_ones_are_not(cells, first, second):
    keys = {"upper": 100, "normalize": False, "initial_density": first}
    assert begin(cells, final_density=second, **keys).iterations == 1
    with pytest.raises(pmfg.InputError, match="Make them equal"):
        begin(cells, final_density=f"({second})*{1.00001 if len(cells) == 1 else 1.005}", **keys)


LINE = np.ones((480, 8))
LINE[241] = 0


@pytest.mark.parametrize(
    ("key", "keys", "place"),
    [
        ("game.running_cost", {"running_cost": "1e6*(abs(x - 0.5) < 0.005)"}, r"x = 0\.(49|50)"),
        ("game.running_cost", {"running_cost": "1e9 + x + 1e9*(abs(x - 0.503) < 1e-7)*rho"}, r"x = 0\.503"),
        ("game.running_cost", {"running_cost": "50*exp(-((x - 0.4 - 0.2*t)/0.001)^2)"}, r"x = 0\.[345]"),
        ("game.running_cost", {"running_cost": "x*(abs(t - 0.3) < 0.01)"}, r"t = 0\.(29|3)"),
        ("game.terminal_cost", {"terminal_cost": "-5*(x > 0.997)"}, r"x = 0\.99"),
        ("game.terminal_cost", {"terminal_cost": "9*(abs(x - 24.5/48) < 1e-4)"}, r"x = 0\.5104"),
        ("game.max_density", {"max_density": "where(abs(x - 0.5) < 0.003, 0.01, 20)"}, r"x = 0\.(49|50)"),
        ("hamiltonian.speed", {"speed": "1 - 0.999*(abs(x - 0.5) < 0.003)"}, r"x = 0\.(49|50)"),
        ("game.running_kernel", {"running_kernel": "100*exp(-(x/0.001)^2)"}, "x = 0,"),
        (
            "game.initial_density",
            {"sampling": "point", "initial_density": "1 + 99*(abs(x - 0.5) < 0.003)"},
            "x = 0.[45]",
        ),
        ("game.running_cost", {"data": {"plan": LINE}, "running_cost": "100*(plan < 0.5)"}, r"x = 0\.5104"),
        ("hamiltonian.speed", {"data": {"plan": LINE}, "speed": "plan + 1e-4"}, r"x = 0\.5104"),
    ],
)
def test_a_thin_feature_is_warned_of_by_key_and_place(key, keys, place):
    with pytest.warns(pmfg.ProblemWarning, match=rf"{key}: .*thinner than a (cell|time step) near {place}") as caught:
        begin([48, 2], **(BASE | keys))
    assert len(caught) == 1


def test_a_ring_too_thin_to_integrate_is_warned_of():
    with pytest.warns(pmfg.ProblemWarning, match="game.initial_density: .*thinner than a cell"):
        begin([16, 16], initial_density="1e-6 + (abs(hypot(x - 0.5, y - 0.5) - 0.3) < 1e-5)")


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("cells", [[8, 9], [20, 20], [48, 31]], ids=str)
def test_what_the_grid_resolves_gets_no_warning(cells, boundary):
    costs = [
        "sin(2*pi*(x - t)) + cos(4*pi*y)",
        "30*(hypot(x - 0.5, y - 0.5 + t/4) <= 0.25)",
        "1e6*(0.3 < x < 0.5 and y < 0.75)",
        "9*abs(x - 0.37) + 9*(x + 1e-9)^0.3*(0.1 + y)" if boundary == "wall" else "9*abs(x - 0.37)",
        "-log(x) - 1/y" if boundary == "wall" else "x*(1 - x)*(t > 0.5)",
        "100*noise",
    ]
    data = {"noise": np.random.default_rng(0).random((70, 90)) < 0.1}
    assert all(begin(cells, boundary, data=data, **BASE, running_cost=cost).iterations == 1 for cost in costs)


def test_a_barrier_that_the_grid_holds_stops_the_crowd():
    game = BASE | {"running_cost": "1e6*(abs(x - 0.51) < 0.005)"}
    solution = pmfg.solve(pmfg.Problem(grid={"cells": [48], "steps": 24, "boundary": "wall"}, game=game))
    assert (solution.x * solution.rho[-1]).mean() == pytest.approx(0.455, abs=1e-3)
