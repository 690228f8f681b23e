"""Populations, aggregates, prices and stationary games against known answers."""

import numpy as np
import pytest
import reference_system
from cases import lopsided
from systems import NAMES, huggett, system, transition

import pmfg
from benchmarks.random_economies import random_game

INF = np.inf
WALLS = {"boundary": "wall"}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_each_satisfies_the_independent_equations(name, order):
    solution = pmfg.solve(system(name, order))
    assert solution.converged and solution.order == order and solution.mass_error < 1e-9
    assert reference_system.residual(solution) <= 1.1e-9


@pytest.mark.parametrize("name", ["pair", "herd", "room", "ergodic", "discounted", "stream", "huggett"])
def test_merged_cells_and_multigrid_give_what_the_factors_give(name, monkeypatch):
    wanted = pmfg.solve(system(name))
    monkeypatch.setattr("pmfg.solvers.newton.linear.merged_counts", lambda _, grid, *rest: [n // 3 for n in grid.cells])
    found = pmfg.solve(system(name))
    assert found.converged
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-7)


@pytest.mark.parametrize(("cells", "rate"), [(1000, 0.033475), (4000, 0.035436), (16000, 0.035932)])
def test_huggetts_interest_rate(cells, rate):
    solution = pmfg.solve(huggett(cells))
    assert solution.converged and solution.aggregates["r"] == pytest.approx(rate, abs=6e-7)
    assert solution.populations == ["low", "high"] and solution.t is None and solution.rho.shape == (2, cells)


def test_an_economy_in_other_units_takes_the_same_steps():
    money, year, utility = 3e7, 2e-4, 5e9
    keys = {"grid.lower": -0.15 * money, "grid.upper": 5 * money, "game.discount": 0.05 / year}
    keys |= {"controls.c.cost": f"{utility * money / year**2}/c", "prices.r.upper": 0.049 / year}
    for name, other, income in (("low", "high", 0.1), ("high", "low", 0.2)):
        keys[f"populations.{name}"] = {"parameters": {"income": income * money / year}, "switch": {other: 1.2 / year}}
    found, wanted = pmfg.solve(huggett(**keys)), pmfg.solve(huggett())
    assert found.converged and found.iterations == wanted.iterations
    assert found.aggregates["r"] * year == pytest.approx(wanted.aggregates["r"], rel=1e-7)
    np.testing.assert_allclose(found.phi / utility, wanted.phi, rtol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_a_price_makes_the_purchases_meet_a_supply(order):
    tables = {
        "controls": {"u": {"axis": "x", "velocity": "u", "cost": "u^2/2 + price*u"}},
        "aggregates": {"demand": "u*rho"},
        "prices": {"price": {"clears": "demand - sin(10*t)"}},
        "game": {"initial_density": "(0 < x < 1)*sin(pi*x)^2", "terminal_cost": "5*x^2"},
    }
    errors = []
    for size in (1, 2):
        grid = WALLS | {"cells": [70 * size], "steps": 50 * size, "lower": -0.25, "upper": 1.5, "order": order}
        found = pmfg.solve(pmfg.Problem(grid=grid, **tables))
        misses = found.aggregates["price"] + np.sin(10 * found.t) + 6.8390715
        errors.append(np.abs(misses[:-2]).mean())  # The last step is of first order.
    assert errors[0] / errors[1] > 0.85 * 2**order


def test_traders_follow_the_equation_of_their_mean():
    errors = []
    for size in (1, 2):
        found = pmfg.solve(pmfg.read_problem("trading", {"grid.cells": [100 * size], "grid.steps": 50 * size}))
        errors.append(np.abs(found.aggregates["inventory"][[10 * size, 25 * size]] - [2.549409, 0.325046]).max())
    assert errors[1] < 0.03 and errors[0] / errors[1] > 3.3


def test_a_herd_follows_riccatis_equations():
    grid = WALLS | {"cells": [256], "steps": 64, "lower": -2, "upper": 2, "order": 2}
    game = {"viscosity": 0.05, "drift": ["-0.5*x"], "discount": 0.3, "initial_density": "exp(-(x + 0.5)^2/0.08)"}
    game |= {"running_cost": "(x - 0.5*mean)^2", "terminal_cost": "(x - 1)^2/2"}
    aggregates = {"mean": "x*rho", "variance": "(x - mean)^2*rho", "entropy": "rho*log(rho)"}
    found = pmfg.solve(pmfg.Problem(grid=grid, game=game, aggregates=aggregates)).aggregates
    variance = np.array([0.0364123, 0.0347171])
    np.testing.assert_allclose(found["mean"][[32, 64]], [-0.1595088, 0.1740762], atol=3e-4)
    np.testing.assert_allclose(found["variance"][[32, 64]], variance, atol=3e-4)
    np.testing.assert_allclose(found["entropy"][[32, 64]], -np.log(2 * np.pi * np.e * variance) / 2, atol=4e-3)


def ergodic(cells, **grid):
    game = {"viscosity": 1, "running_cost": "rho^2 - sin(2*pi*x) - sin(2*pi*y) - cos(4*pi*x)", "initial_density": 1}
    return pmfg.solve(
        pmfg.Problem(grid={"cells": [cells] * 2, "horizon": INF} | grid, hamiltonian={"speed": 2}, game=game)
    )


def test_the_ergodic_constant():
    coarse, fine = (ergodic(cells, order=2).ergodic_constant for cells in (32, 64))
    assert (4 * fine - coarse) / 3 == pytest.approx(0.9784025, abs=1e-5)
    assert ergodic(128).ergodic_constant == pytest.approx(0.9784025, abs=1e-5)


def test_the_middle_of_a_long_horizon_is_the_stationary_game():
    steady, long = ergodic(16), ergodic(16, horizon=4, steps=32)
    np.testing.assert_allclose(long.rho[16], steady.rho, atol=1e-6)
    np.testing.assert_allclose(long.phi[16] - long.phi[16].mean(), steady.phi, atol=1e-6)
    assert (long.phi[12] - long.phi[20]).mean() == pytest.approx(steady.ergodic_constant, abs=1e-6)


def test_half_a_turn_swaps_two_opposing_crowds():
    found = pmfg.solve(pmfg.read_problem("counterflow", {"grid.cells": [36, 12], "grid.steps": 12}))
    east, west = found.rho
    np.testing.assert_allclose(east, west[:, ::-1, ::-1], atol=1e-5)
    assert (east[-1].T @ found.x).sum() / east[-1].sum() > 2.2


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("switch", [0, 3])
def test_two_identical_populations_are_one(order, switch):
    keys = {"order": order, "alpha": 0, "epsilon": 0, "congestion": "0.5 + rho_total"}
    keys |= {
        "running_cost": "0.3*rho_total + 0.2*sin(2*pi*(x - t))",
        "terminal_cost": "0.1*sin(2*pi*y) + 0.1*rho_total",
    }
    keys |= {"congestion": "0.8"} if order == 2 else {}  # With congestion they differ, as the next test shows.
    halves = {"a": {"switch": {"b": switch}}, "b": {"switch": {"a": switch}}}
    one, two = pmfg.solve(lopsided(**keys)), pmfg.solve(lopsided(**keys, populations=halves))
    for rho, phi in zip(two.rho, two.phi, strict=True):
        np.testing.assert_allclose(2 * rho, one.rho, atol=1e-8)
        np.testing.assert_allclose(phi, one.phi, atol=1e-8)


def test_under_congestion_at_second_order_they_are_one_to_that_order():
    """On a face, each limits its own density and takes the plain mean of the other's."""

    def apart(cells):
        keys = {"order": 2, "alpha": 0, "epsilon": 0, "congestion": "0.5 + rho_total", "steps": cells // 2}
        keys |= {"running_cost": "0.3*rho_total + 0.2*sin(2*pi*(x - t))", "terminal_cost": "0.1*sin(2*pi*x)"}
        one, two = (pmfg.solve(lopsided([cells], **keys, **more)) for more in ({}, {"populations": {"a": {}, "b": {}}}))
        np.testing.assert_allclose(two.rho[0], two.rho[1], atol=1e-8)
        return np.abs(two.rho.sum(axis=0) - one.rho).mean()

    coarse, fine = apart(64), apart(128)
    assert 0 < fine < coarse / 3.4 < 1e-3


def test_a_transition_rests_without_a_shock_and_clears_the_market_with_one():
    steady = pmfg.solve(huggett(200, **{"solver.tolerance": 1e-10}))
    still = pmfg.solve(transition(steady, 30, 20))
    np.testing.assert_allclose(still.aggregates["r"], steady.aggregates["r"], atol=1e-9)
    np.testing.assert_allclose(still.rho, np.repeat(steady.rho[:, None], 21, 1), atol=1e-8)
    moved = pmfg.solve(transition(steady, 30, 20, **{"controls.c.velocity": "income*(1 - 0.01*exp(-t/5)) + r*x - c"}))
    assert moved.converged and np.ptp(moved.aggregates["r"]) > 1e-3
    np.testing.assert_allclose(moved.rho.sum(axis=0) @ moved.x * 5.15 / 200, 0, atol=1e-10)


def test_the_shipped_steady_state_solves_its_example():
    found, data = pmfg.solve("aiyagari"), pmfg.read_problem("aiyagari-transition").data
    np.testing.assert_allclose(found.rho, data["steady_density"], atol=1e-7)
    np.testing.assert_allclose(found.phi, data["steady_cost"], atol=1e-6)


def test_a_steady_stream_leaves_as_it_arrives():
    grid = WALLS | {"cells": [200], "horizon": INF, "order": 2}
    game = {"viscosity": 0.5, "source": 3}  # Nobody steers, so rho'' = -6, and rho is 0 at the exit.
    found = pmfg.solve(pmfg.Problem(grid=grid, game=game, exits={"end": {"where": "x > 1"}}))
    np.testing.assert_allclose(found.rho, 3 * (1 - found.x**2), atol=1e-4)
    assert found.outflow["end"] == pytest.approx(3) and found.mass == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("grid", "game"),
    [
        ({}, {"running_cost": "cos(4*pi*x)"}),
        ({"solid": "abs(x - 0.5) < 0.05"}, {"running_cost": "rho + x", "viscosity": 0.05}),
    ],
    ids=["two wells", "two rooms"],
)
def test_a_stationary_density_that_is_not_unique_is_said_to_be_so(grid, game):
    grid, game = WALLS | {"cells": [40], "horizon": INF} | grid, game | {"discount": 0.5}
    with pytest.warns(pmfg.ProblemWarning, match="stationary density is not unique"):
        assert pmfg.solve(pmfg.Problem(grid=grid, game=game)).converged
    assert pmfg.solve(pmfg.Problem(grid=grid | {"solid": None}, game=game | {"viscosity": 0.1})).converged


def test_populations_that_mind_each_other_more_than_themselves_are_warned_of():
    costs = {"populations.a.running_cost": "0.1*rho + 0.2*rho_b", "populations.b.running_cost": "0.1*rho + 0.2*rho_a"}
    with pytest.warns(pmfg.ProblemWarning, match="a and b mind each other's density more"):
        pmfg.solve(lopsided([9], **costs))


@pytest.mark.parametrize("seed", [0, 1, 5, 8, 10])
def test_random_games(seed):
    solution = pmfg.solve(random_game(seed)[1])
    assert solution.converged and reference_system.residual(solution) <= 1.1e-6
