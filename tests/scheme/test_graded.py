"""Graded cells. The features and systems that other tests run through include graded ones."""

import numpy as np
import pytest
import reference_system
import xarray
from cases import FEATURES, graded, lopsided
from closed_forms import GAMES
from reference import relative_residual

import pmfg
from benchmarks.graded import LIMIT, play

ORDERS = pytest.mark.parametrize("order", [1, 2])
SQUARED = {"cells": [12], "boundary": "wall", "grading": "s^2"}


def test_where_the_faces_and_nodes_lie(tmp_path):
    found = pmfg.solve(lopsided(**SQUARED, lower=1, upper=4), output=tmp_path)
    np.testing.assert_allclose(found.x, 1 + 3 * ((np.arange(12) + 0.5) / 12) ** 2)
    np.testing.assert_allclose(found.volume, np.diff(3 * (np.arange(13) / 12) ** 2))
    with xarray.open_dataset(tmp_path / "solution.h5", engine="h5netcdf") as file:
        np.testing.assert_allclose((file.rho * file.volume).sum("x"), 1, atol=1e-8)


@ORDERS
@pytest.mark.parametrize("name", ["beta", "exits", "controls"])
def test_even_cells_by_a_grading_give_the_even_answer(order, name):
    """The second grading is not known to be even, so it takes the graded cells' kernels."""
    keys = FEATURES[name] | {"boundary": "wall", "order": order}
    wanted, *others = (pmfg.solve(lopsided(**keys, grading=each)) for each in (None, "s", "s + 0*s"))
    assert np.array_equal(others[0].rho, wanted.rho)
    np.testing.assert_allclose([others[1].rho, others[1].phi], [wanted.rho, wanted.phi], atol=1e-7)


@ORDERS
@pytest.mark.parametrize("name", ["1D, viscous", "1D, congested"])
def test_the_order_is_kept(order, name):
    game = GAMES[name]
    solutions = [pmfg.solve(game.problem(n, n // 2, order, grading="s^1.5")) for n in (256, 512)]
    assert (np.log2(np.divide(*map(game.errors, solutions)))[:2] > 0.9 * order).all()
    assert relative_residual(solutions[0]) <= 1e-6 and solutions[0].mass_error <= 1e-6


def test_huggetts_interest_rate_is_of_second_order():
    solutions = [pmfg.solve(pmfg.read_problem("huggett", {"grid.cells": [cells]})) for cells in (100, 200)]
    coarse, fine = (abs(each.aggregates["r"] - LIMIT) for each in solutions)
    assert fine < min(1e-4, coarse / 4) and reference_system.residual(solutions[1]) <= 1e-6
    assert 0.5 < pmfg.accuracy(solutions[1]).aggregates["r"].error / fine < 2


def test_a_warm_start_goes_between_gradings(tmp_path):
    keys = {"cells": [40, 12], "boundary": "wall", "viscosity": 0.01}
    pmfg.solve(lopsided(**keys, grading=["1 - (1 - s)^2", "s"]), output=tmp_path)
    problem = lopsided(**keys, grading=["s^2", "s^1.5"])
    cold, warm = pmfg.solve(problem), pmfg.solve(problem, start_from=tmp_path)
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.rho, cold.rho, atol=1e-6)


def test_a_map_covers_the_box_evenly_whatever_the_cells():
    keys = SQUARED | {"normalize": False, "initial_density": "steps", "data": {"steps": np.array([1.0, 2, 3, 4])}}
    masses = np.interp((np.arange(13) / 12) ** 2, np.linspace(0, 1, 5), np.array([0, 1, 3, 6, 10]) / 4)
    found = pmfg.solve(lopsided(**keys))
    np.testing.assert_allclose(found.rho[0] * found.volume, np.diff(masses))


@pytest.mark.parametrize("grading", ["s^2", "s", "1 - (1 - s)^2"])
def test_a_graded_solution_is_a_map_with_its_own_cells(grading, tmp_path):
    first = pmfg.solve(lopsided(**SQUARED), output=tmp_path / "first")
    keys = {"normalize": False, "initial_density": "last", "grading": grading}
    data = {"last": xarray.load_dataset(tmp_path / "first/solution.h5", engine="h5netcdf").rho[-1]}
    pmfg.solve(lopsided(**SQUARED | keys, data=data), output=tmp_path / "second")
    found = pmfg.solve(pmfg.load(tmp_path / "second").problem)
    below = [np.cumsum([0, *each]) for each in (first.volume, first.rho[-1] * first.volume, found.volume)]
    np.testing.assert_allclose(found.rho[0] * found.volume, np.diff(np.interp(below[2], *below[:2])), atol=1e-12)


def test_agents_follow_the_density():
    found = pmfg.solve(lopsided(**graded({"cells": [40]}), steps=20, order=2, terminal_cost="2*(x - 0.2)^2"))
    shares, places = [0.1, 0.5, 0.9], found.sample_agents(8000)[..., 0]
    np.testing.assert_allclose(
        np.quantile(places, shares, axis=1).T[::10], found.quantile("x", shares)[::10], atol=0.02
    )


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7, 51, 7051])
def test_random_games(seed):
    assert play(seed)[3] == "converged"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"grading": "2*s"}, "it is 2 at s = 1.*rises from 0 to 1"),
        ({"grading": "(1 + s)/2"}, "it is 0.5 at s = 0"),
        ({"grading": "s + 0.3*sin(2*pi*s)"}, "does not rise near s = 0.3"),
        ({"grading": "s + 0.01*sin(48*pi*s)"}, "does not rise near"),
        ({"grading": "min(2*s, 1)"}, "does not rise near s = 0.5"),
        ({"grading": "x^2"}, "grid.grading.*x"),
        ({"grading": ["s", "s"]}, "grid.grading.*1 entries"),
        ({"boundary": "periodic"}, "x is periodic"),
        ({"grading": "s^20", "lower": 1, "upper": 2}, "too thin"),
        ({"running_kernel": "cos(x)"}, "running_kernel.*FFT"),
        ({"method": "pdhg"}, "solver.method.*graded cells"),
    ],
    ids=str,
)
def test_bad_gradings(keys, words):
    with pytest.raises(pmfg.InputError, match=words):
        pmfg.solve(lopsided(**SQUARED | keys))
