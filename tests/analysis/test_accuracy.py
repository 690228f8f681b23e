"""The estimate of the discretisation error, against true errors."""

import json
import math

import numpy as np
import pytest
from cases import FEATURES, lopsided
from closed_forms import GAMES
from spoilt import market

import pmfg
from pmfg.cli.main import main

GAUSSIAN = GAMES["1D, viscous"]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("name", "cells"), [("1D, viscous", 256), ("1D, congested", 128), ("2D, congested", 64)])
def test_the_fields_estimates_are_within_a_factor_of_two_and_a_numbers_bar_covers_it(name, cells, order):
    solution = pmfg.solve(GAMES[name].problem(cells, cells // 2, order))
    found, true = pmfg.accuracy(solution), GAMES[name].errors(solution)
    assert found.doubt is None and abs(found.order - order) < 0.55
    assert 0.5 < found.rho / true.rho < 2 and 0.5 < found.phi / true.phi < 2
    # A number's errors in space and in time may cancel, so its bar is a whole difference between two grids. That is
    # 2^order - 1 times Richardson's estimate. It must cover the true error, and hardly exceed that multiple of it.
    assert 0.8 < found.kinetic_cost.error / true.kinetic_cost < 1.3 * (2**order - 1)
    solution.kinetic_cost = found.kinetic_cost.value
    assert order == 2 or GAMES[name].errors(solution).kinetic_cost < true.kinetic_cost / 3


@pytest.mark.parametrize(("order", "wanted"), [(1, 0.05), (2, 0.001)])
def test_the_grid_that_is_named_gives_about_the_wanted_error(order, wanted):
    needed = pmfg.accuracy(pmfg.solve(GAUSSIAN.problem(256 // order, 128 // order, order)), error=wanted).needed
    error = GAUSSIAN.errors(pmfg.solve(GAUSSIAN.problem(*needed.cells, needed.steps, order))).rho
    assert wanted / 3 < error < 1.25 * wanted and needed.error == wanted and needed.memory > 100 * needed.steps


@pytest.mark.parametrize(("cells", "steps", "limit"), [(96, 256, "space"), (512, 32, "time")])
def test_it_says_whether_space_or_time_limits(cells, steps, limit):
    found = pmfg.accuracy(pmfg.solve(GAUSSIAN.problem(cells, steps, 2)), error=1e-3)
    finer = {"space": found.needed.cells[0] / cells, "time": found.needed.steps / steps}
    assert found.limited_by == limit == max(finer, key=finer.get)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cells", [6, 16, 32])
def test_a_coarse_grid_gives_no_comfort(cells, order):
    found = pmfg.accuracy(pmfg.solve(GAMES["1D, inviscid"].problem(cells, cells, order)))
    assert found.doubt and found.needed is None and not found.rho < 0.2


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
def test_nor_does_a_barrier_that_every_grid_misses():
    problem = lopsided([64], steps=32, running_cost="1000*(abs(x - 0.507) < 0.001)", sampling="average")
    assert "game.running_cost" in pmfg.accuracy(pmfg.solve(problem)).doubt


def test_a_game_that_every_grid_solves_exactly():
    found = pmfg.accuracy(pmfg.solve(pmfg.Problem(grid={"cells": [16], "steps": 8}, game={"initial_density": "1"})))
    assert found.doubt is None and found.rho < 1e-6 and math.isnan(found.order) and found.needed is None


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["wall across x", "everything", "empty at the end", "data"])
def test_odd_grids_and_other_games_against_a_finer_grid(name, order):
    keys = FEATURES[name] | {"sampling": "average", "tolerance": 1e-4, "order": order, "boundary": "wall"}
    solution = pmfg.solve(lopsided(**keys | {"cells": [21, 18], "steps": 15}))
    finer = pmfg.solve(lopsided(**keys | {"cells": [42, 36], "steps": 30})).rho[2::2]
    apart = np.abs(finer.reshape(15, 21, 2, 18, 2).mean(axis=(2, 4)) - solution.rho[1:]).mean()
    # The true error is 2 apart at first order, and 4/3 apart at second.
    found, true = pmfg.accuracy(solution), apart / (1 - 0.5**order)
    if name == "data":  # A map of white noise has no order on these grids, and the estimate must say so.
        assert "hardly fall" in found.doubt and true < found.rho < 10 * true
    else:
        assert true / 2 < found.rho < 2 * true


def test_the_command_reports_and_changes_nothing(tmp_path, capsys):
    pmfg.solve(GAUSSIAN.problem(128, 64, 2), output=tmp_path).close()
    assert f"pmfg accuracy {tmp_path}" in (tmp_path / "pmfg.log").read_text()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["accuracy", str(tmp_path), "--error", "0.1%", "--json"]) == 0
    found, wanted = json.loads(capsys.readouterr().out), pmfg.accuracy(tmp_path, error=0.001)
    assert (found["rho"], found["phi"], found["order"]) == (wanted.rho, wanted.phi, wanted.order)
    assert found["kinetic_cost"]["value"] == wanted.kinetic_cost.value and found["needed"]["error"] == 0.001
    assert main(["accuracy", str(tmp_path)]) == 0
    assert "grid.cells = [" in capsys.readouterr().out
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_bad_requests(tmp_path):
    with pytest.raises(pmfg.InputError, match="not converged"):
        pmfg.accuracy(pmfg.solve(lopsided(max_iterations=1)))
    with pytest.raises(pmfg.InputError, match="no such solution"):
        pmfg.accuracy(tmp_path)
    for error in (0, -1, 5, "small", math.nan):
        with pytest.raises(pmfg.InputError, match="error"):
            pmfg.accuracy(tmp_path, error=error)


def test_an_extrapolation_beyond_a_prices_bound_is_doubted():
    problem = pmfg.Problem(
        grid={"cells": [128, 16], "horizon": np.inf, "lower": [0, 0.3], "upper": [50, 1.5], "boundary": "wall"},
        definitions={"demand": "0.9*(0.33/(r + 0.05))^(1/0.67)", "wage": "0.67*(demand/0.9)^0.33"},
        controls={"c": {"axis": "x", "velocity": "wage*y + r*x - c", "cost": "1/c", "lower": 0}},
        aggregates={"capital": "x*rho"},
        prices={"r": {"clears": "demand - capital", "lower": 0.01, "upper": 0.04999}},
        game={"discount": 0.05, "drift": [0, "0.25*(0.9 - y)"], "viscosity": [0, 0.0002]},
    )
    assert "beyond its bound of 0.04999" in pmfg.accuracy(pmfg.solve(problem)).doubt


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"exits.door.where": "x > 8 and abs(y - 4) < 1.12"}, "exits.door"),
        ({"grid.solid": "6 < x < 7 and abs(y - 4) > 1.12", "game.initial_density": "x < 6"}, "grid.solid"),
        ({"game.running_cost": "1 + 2*(3.38 < x < 4.12)"}, "game.running_cost"),
        ({}, None),
    ],
)
def test_so_is_geometry_that_the_grids_round_alike(keys, key):
    room = pmfg.Problem(
        grid={"cells": [32, 32], "steps": 32, "horizon": 8, "upper": [8, 8], "boundary": "wall"},
        exits={"door": {"where": "x > 8 and abs(y - 4) < 1"}},
        game={"viscosity": 0.5, "initial_density": 1, "running_cost": 1},
    )
    doubt = pmfg.accuracy(pmfg.solve(pmfg.read_problem(room, keys))).doubt
    assert f"{key} alike" in doubt if key else doubt is None


@pytest.mark.parametrize("order", [1, 2])
def test_the_error_of_a_path_of_prices(order, tmp_path, capsys):
    solution = pmfg.solve(market(order), output=tmp_path)
    found, true = pmfg.accuracy(solution).aggregates["price"], -6.8391 - np.sin(10 * solution.t)
    error = np.abs(found.computed - true).max()
    assert 0.5 < found.error / error < 3 and (order == 2 or np.abs(found.value - true).max() < error / 3)
    assert main(["accuracy", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["aggregates"]["price"]["value"] == found.value.tolist()
