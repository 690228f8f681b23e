"""Costs, velocities, datasets, sweeps, functions as maps, and what a notebook shows."""

import math
import pickle
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided
from commands import ROOT
from systems import huggett, system

import pmfg

WITH_CONSTANTS = {"running_cost": "1e4 + 0.3*rho", "running_kernel": "50 + cos(2*pi*x)", "terminal_cost": "1e4 + x"}
GAMES = ["2d", "beta", "kernels", "cap", "exits", "drift", "windy room", "controls", "planning"]


@pytest.mark.parametrize("keys", [*map(FEATURES.get, GAMES), WITH_CONSTANTS], ids=[*GAMES, "constants"])
def test_the_parts_of_the_cost_add_up_to_the_mean_value(keys):
    found = pmfg.solve(lopsided(**keys | {"discount": 0}))
    total, *parts = found.costs.values()
    assert total == pytest.approx(sum(parts)) and ("exits" in found.costs) == bool(found.outflow)
    assert total == pytest.approx(np.nansum(found.phi[0] * found.rho[0]) / found.rho[0].sum(), abs=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_a_discounted_cost_approaches_the_mean_value(order):
    errors = []
    for size in (1, 2):
        found = pmfg.solve(lopsided([32 * size], steps=16 * size, order=order, discount=1.5))
        errors.append(found.costs["total"] - np.average(found.phi[0], weights=found.rho[0]))
    assert abs(errors[0] / errors[1]) > 0.8 * 2**order


def test_each_part_of_the_cost():
    found = pmfg.solve(lopsided(**FEATURES["cap"], running_cost="rho"))
    wanted = {"moving": found.kinetic_cost, "running": np.mean(found.rho[1:] ** 2)}
    wanted |= {"terminal": np.mean(found.phi[-1] * found.rho[-1]), "pressure": np.mean(found.pressure * found.rho[1:])}
    assert found.costs == pytest.approx(wanted | {"total": sum(wanted.values())})


def test_the_costs_of_populations_and_of_stationary_games():
    pair, ergodic, steady = (pmfg.solve(system(name)) for name in ("pair", "ergodic", "discounted"))
    for name, rho, phi in zip(pair.populations, pair.rho, pair.phi, strict=True):
        assert pair.costs[name]["total"] == pytest.approx(np.average(phi[0], weights=rho[0]))
    assert ergodic.costs["c"]["total"] == pytest.approx(ergodic.ergodic_constant[2])
    assert steady.costs["total"] == pytest.approx(0.4 * np.average(steady.phi, weights=steady.rho))


@pytest.mark.parametrize("kept", ["format-1/solution", "format-3/room-solution", "format-3/second-solution"])
def test_the_costs_of_an_earlier_file(kept):
    found = pmfg.load(ROOT / "tests/data" / kept)
    assert found.costs == pytest.approx(pmfg.solve(found.problem).costs, abs=1e-5)


def test_a_velocity_that_is_not_saved(tmp_path):
    problem = lopsided(alpha=0, epsilon=0)
    kept, stored = pmfg.solve(problem), pmfg.solve(problem, output=tmp_path)
    ahead, behind = (11 * (kept.phi - np.roll(kept.phi, shift, 1))[:-1] for shift in (-1, 1))
    np.testing.assert_allclose(kept.velocity[0], np.maximum(ahead, 0) - np.maximum(behind, 0), atol=1e-12)
    for key in (..., 1, (0, -1), (..., 3), (slice(None), slice(5, 1, -2), 2), (1, 2, 3, 4), (0, [2, 1]), (0, slice(0))):
        np.testing.assert_array_equal(stored.velocity[key], kept.velocity[key], strict=True)
    assert stored.velocity.max() == kept.velocity.max() and stored.velocity.shape == (2, 7, 11, 8)


@pytest.mark.parametrize("problem", [lopsided(), lopsided(**FEATURES["crowded room"]), system("market"), huggett()])
def test_a_dataset_has_what_the_file_has(problem, tmp_path):
    stored = pmfg.solve(problem, output=tmp_path)
    with xarray.open_dataset(tmp_path / "solution.h5") as file:
        for found in (stored.to_xarray(), pmfg.solve(problem).to_xarray()):
            for name in set(file) - {"phase"}:
                xarray.testing.assert_equal(found[name], file[name])
            assert found.velocity.shape == stored.velocity.shape and found.attrs["converged"]
    wanted = stored.costs["low"] if stored.populations else stored.costs
    assert found.mean_cost.sel(cost_part="total").values.ravel()[0] == wanted["total"]
    stored.to_xarray().to_netcdf(tmp_path / "copy.nc")


def test_a_sweep_starts_warm_and_resumes(tmp_path):
    rates = np.array([0.05, 0.0505, 0.051])
    found = pmfg.sweep(huggett(300), "game.discount", rates, output=tmp_path)
    cold = pmfg.solve(huggett(300, **{"game.discount": 0.051}))
    assert found.rho.dims == ("discount", "population", "x") and found.converged.all()
    assert found.r.sel(discount=0.051) == pytest.approx(cold.aggregates["r"], abs=1e-7)
    assert found.iterations[-1] < cold.iterations
    xarray.testing.assert_equal(pmfg.sweep(huggett(300), "game.discount", rates, output=tmp_path), found)


def test_a_sweep_marks_a_value_that_fails_and_goes_on():
    found = pmfg.sweep(huggett(300, **{"grid.upper": 3}), "game.discount", [0.1, 0.05, 0.1, 0.04])
    assert found.converged.values.tolist() == [False, True, False, True] and found.outcome[0] == "refused"
    assert found.r[1] == pytest.approx(0.030781, abs=1e-6) and found.r[3] < found.r[1]
    assert "no price within its bounds" in found.reason[2].item() and found.reason[1] == ""
    assert found.r[::2].isnull().all() and found.rho[::2].isnull().all() and found.rho[1].notnull().all()
    utility = {"parameters.gamma": 2, "controls.c.cost": "c^(1 - gamma)/(gamma - 1)"}
    assert "controls.c.cost" in pmfg.sweep(huggett(**utility), "gamma", [1]).reason.item()
    assert "max_iterations" in pmfg.sweep(lopsided([9]), "solver.max_iterations", [1, 500]).reason[0].item()


def test_a_sweep_keeps_an_aggregate_that_is_named_as_an_ending():
    found = pmfg.sweep(lopsided([9], aggregates={"order": "2*rho"}), "game.viscosity", [0.1])
    assert found.order == 1 and np.allclose(found["aggregate order"], 2)


@pytest.mark.parametrize("game", [huggett, lopsided])
def test_a_stored_solution_and_its_dataset_are_copied_and_pickled(game, tmp_path):
    wanted, stored = pmfg.solve(game()), pmfg.solve(game(), output=tmp_path)
    for call in (
        lambda data: data.copy(deep=True).velocity,
        lambda data: data.rho.interp(x=0.31),
        lambda data: data.sortby("x", ascending=False).phi,
        lambda data: xarray.align(data.rho, data.phi.isel(x=slice(3, 9)))[0],
        lambda data: pickle.loads(pickle.dumps(data)).velocity,
        lambda data: pickle.loads(pickle.dumps(data.rho.isel(x=xarray.DataArray([4, 1], dims="p")))),
    ):
        xarray.testing.assert_equal(call(stored.to_xarray()), call(wanted.to_xarray()))
    data = stored.to_xarray()
    assert len(pickle.dumps(data.flux.variable[..., :1])) < len(pickle.dumps(data.flux.variable)) - data.flux.nbytes / 2
    data.rho.copy()[0] = -1
    assert data.rho.min() >= 0
    pickles = [pickle.dumps(stored), pickle.dumps(stored.rho)]
    stored.close()
    pickles.append(pickle.dumps(stored))
    shutil.rmtree(tmp_path)
    first, rho, closed = map(pickle.loads, pickles)
    np.testing.assert_array_equal([first.rho, rho, closed.rho], [wanted.rho] * 3)
    assert first.costs == wanted.costs and pmfg.solve(game(), start_from=first).iterations <= 2


def test_a_sweep_of_a_parameter_or_of_the_grid():
    problem = lopsided([9], parameters={"toll": 0}, running_cost="toll + 0.3*rho")
    found = pmfg.sweep(problem, "toll", [0, 2], fields=False)
    assert "rho" not in found and np.diff(found.mean_cost.sel(cost_part="running")) == pytest.approx(2)
    finer = pmfg.sweep(problem, "grid.cells", [[9], [18]])
    assert "rho" not in finer and list(finer.cells) == ["[9]", "[18]"] and finer.mass.dims == ("cells", "t")
    for key, values in (("parameters.tol", [1]), ("toll", []), ("toll", 3), ("game.viscosity", [0.1, -1])):
        with pytest.raises(pmfg.InputError):
            pmfg.sweep(problem, key, values)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (lambda x, y: np.sin(x) * y, "sin(x)*y"),
        (lambda a, b: math.sin(a) if b > 0.4 else 0, "sin(x)*(y > 0.4)"),
        (lambda y, scale=2: scale * y, "2*y"),
        (np.hypot, "hypot(x, y)"),
        (lambda x, y: 3, "3"),
    ],
)
def test_a_function_serves_as_a_map_on_any_grid(function, formula):
    problem = pmfg.read_problem(lopsided(data={"hill": function}, running_cost="hill"), {"grid.cells": [7, 6]})
    found = pickle.loads(pickle.dumps(pmfg.solve(problem)))
    np.testing.assert_allclose(found.phi, pmfg.solve(lopsided([7, 6], running_cost=formula)).phi, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda t, x: x, "of space alone"), (lambda x, y: {}[1], "raised KeyError"), (lambda x, y: x + np.nan, "missing")],
)
def test_a_function_that_gives_no_map(function, message):
    with pytest.raises(pmfg.InputError, match=f"^data.hill: .*{message}"):
        lopsided(data={"hill": function})


def test_a_notebook_shows_the_users_words_as_text(tmp_path):
    problem = lopsided(**FEATURES["exits"], data={"hill": np.ones((2, 2))}, terminal_cost="x<y")
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(problem._repr_html_() + pmfg.solve(problem, output=tmp_path / "<b>&")._repr_html_())
    assert {"game.terminal_cost", "x<y", "data.hill", "mean cost", str(tmp_path / "<b>&/solution.h5")} <= set(texts)
