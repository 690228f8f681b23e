"""Named axes, and four of them."""

import re

import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided

import pmfg
from pmfg.problem.file import to_toml

PAIRS = [("x", "u", 0.5, 8), ("y", "v", -0.3, 6)]


def double_integrators(pairs, steps=4):
    """Each pair is the names of a place and its velocity, with the place's goal and the count of its cells."""
    places, speeds, _, counts = zip(*pairs, strict=True)
    grid = {"names": places + speeds, "cells": [*counts, *[7] * len(pairs)], "steps": steps}
    game = {"drift": [*speeds, *[0] * len(pairs)], "viscosity": [0] * len(pairs) + [0.05] * len(pairs)}
    game["initial_density"] = "*".join(f"exp(-({x}^2 + {v}^2)/0.5)" for x, v, *_ in pairs)
    game["terminal_cost"] = " + ".join(f"({x} - {goal})^2 + {v}^2/2" for x, v, goal, _ in pairs)
    controls = {f"a{v}": {"axis": v, "velocity": f"a{v}", "cost": f"a{v}^2/2"} for v in speeds}
    grid |= {"lower": -1.5, "upper": 1.5, "boundary": "wall"}
    return pmfg.solve(pmfg.Problem(grid=grid, game=game, controls=controls, solver={"tolerance": 1e-9}))


def test_two_double_integrators_are_one_in_the_plane():
    both, first, second = map(double_integrators, (PAIRS, PAIRS[:1], PAIRS[1:]))
    np.testing.assert_allclose(both.phi, first.phi[:, :, None, :, None] + second.phi[:, None, :, None], atol=1e-7)
    np.testing.assert_allclose(both.rho.sum(axis=(2, 4)) * second.volume.mean(), first.rho, atol=1e-8)
    np.testing.assert_allclose(both.rho.sum(axis=(1, 3)) * first.volume.mean(), second.rho, atol=1e-8)


def test_their_density_tends_to_the_product_with_the_step():
    """An implicit step along all axes is not the product of steps along each pair."""

    def distance(steps):
        both, first, second = (double_integrators(each, steps) for each in (PAIRS, PAIRS[:1], PAIRS[1:]))
        return (
            np.abs(both.rho[-1] - first.rho[-1, :, None, :, None] * second.rho[-1, None, :, None]) * both.volume
        ).sum()

    assert distance(16) < min(0.02, 0.6 * distance(8))


def test_names_change_nothing_else(tmp_path):
    wanted = pmfg.solve(lopsided(**FEATURES["steered room"]))
    text = to_toml(wanted.problem)
    for old, new in (("x", "wealth"), ("y", "x")):
        text = re.sub(rf"\b{old}\b", new, text)
    (tmp_path / "game.toml").write_text(text)
    pmfg.solve(pmfg.read_problem(tmp_path / "game.toml", {"grid.names": ["wealth", "x"]}), output=tmp_path)
    found = pmfg.load(tmp_path)
    assert np.array_equal(found.rho, wanted.rho) and np.array_equal(found.x, wanted.x)
    with xarray.open_dataset(tmp_path / "solution.h5", engine="h5netcdf") as file:
        assert file.rho.dims == found.to_xarray().rho.dims == ("t", "wealth", "x")
        assert np.array_equal(file.x, wanted.y)


def test_the_usual_names_are_then_free():
    game = {"initial_density": 1, "terminal_cost": "y*(age - x)^2", "viscosity": 0.1}
    grid = {"cells": [9], "steps": 4, "names": ["age"], "boundary": "wall"}
    found = pmfg.solve(pmfg.Problem(grid=grid, game=game, parameters={"x": 0.5, "y": 2}))
    np.testing.assert_allclose(found.phi[-1], 2 * (found.x - 0.5) ** 2)


def test_maps_find_the_axes_by_their_names(tmp_path):
    wanted, names = np.arange(1.0, 13).reshape(4, 3), ["wealth", "x"]
    rows = [f"{j};{wanted[i, j]};{i}" for j in range(3) for i in range(4)]
    (tmp_path / "list.csv").write_text("\r\n".join(["x;toll;Wealth [EUR]", *rows]), "utf-8-sig")
    np.save(tmp_path / "turned.npy", wanted.T)
    data = {"a": xarray.DataArray(wanted.T, dims=names[::-1]), "b": tmp_path / "list.csv"}
    data["c"] = {"file": tmp_path / "turned.npy", "axes": names[::-1]}
    problem = pmfg.Problem(grid={"cells": [4, 3], "steps": 2, "names": names}, game={"initial_density": 1}, data=data)
    assert all(np.array_equal(each, wanted) for each in problem.data.values())


def test_a_solution_with_four_axes_serves_as_a_map_and_a_start(tmp_path):
    first = pmfg.solve(lopsided(**FEATURES["four axes"]), output=tmp_path)
    keys = {"data.last": first.to_xarray().rho[-1].transpose(), "game.initial_density": "last"}
    found = pmfg.solve(pmfg.read_problem(first.problem, keys), start_from=tmp_path)
    assert found.converged and not (tmp_path / "solution.xdmf").exists()
    np.testing.assert_allclose(found.rho[0], first.rho[-1], atol=1e-8)


def test_agents_and_accuracy_with_four_axes():
    found = pmfg.solve(lopsided(**FEATURES["four axes"] | {"cells": [8, 8, 8, 8], "steps": 8, "tolerance": 1e-6}))
    assert found.sample_agents(5).shape == (9, 5, 4) and 0 < pmfg.accuracy(found).rho < 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"grid.cells": [4] * 4}, "four axes need names"),
        ({"grid.cells": [4] * 5}, "Give 1 to 4"),
        ({"grid.names": ["a"]}, "grid.names.*2 entries"),
        ({"grid.names": ["a", "a"]}, "two axes are called a"),
        ({"grid.names": ["a", "net worth"]}, "could not name 'net worth'"),
        *[({"grid.names": ["a", name]}, f"{name} already has a meaning") for name in ("t", "rho", "pi", "flux")],
        ({"grid.names": ["a", "b"], "parameters.b": 1}, "parameters.b.*as an axis"),
        ({"grid.names": ["a", "b"], "game.terminal_cost": "x"}, "terminal_cost.*x"),
        ({"grid.names": ["a", "b"], "controls.u": {"axis": "x", "velocity": "u", "cost": "u^2"}}, "axis.*a, b"),
        ({"grid.names": ["a", "b"], "game.initial_density": "a - 0.5"}, "at a = 0.25, b = 0"),
    ],
    ids=str,
)
def test_bad_axes(keys, words):
    problem = pmfg.Problem(grid={"cells": [4, 4], "steps": 2}, game={"initial_density": 1})
    with pytest.raises(pmfg.InputError, match=words):
        pmfg.solve(pmfg.read_problem(problem, keys))
