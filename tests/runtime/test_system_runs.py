"""Games with populations, aggregates, prices or no horizon, through files and the command line."""

import h5py
import numpy as np
import pytest
import xarray
from cases import lopsided, solve_in_pieces
from commands import pmfg as command
from harness import failures
from systems import NAMES, huggett, system

import pmfg
from pmfg.cli.main import main
from pmfg.problem.file import to_toml


@pytest.mark.parametrize("name", NAMES)
def test_cuts_change_no_bit_and_the_file_verifies(comm, name, tmp_path):
    problem = system(name, order=1 + NAMES.index(name) % 2)
    whole = pmfg.solve(problem)
    found = solve_in_pieces(problem, tmp_path, range(1, whole.iterations, 3))
    assert found.converged and found.problem == problem and not failures(comm, tmp_path)
    for field in ("rho", "phi", "flux", "residuals"):
        np.testing.assert_array_equal(getattr(found, field)[:], getattr(whole, field))
    np.testing.assert_equal(found.aggregates, whole.aggregates)


def test_the_search_of_the_bounds_goes_on_after_cuts(tmp_path):
    with pytest.raises(pmfg.InputError, match="no price within") as whole:
        pmfg.solve(problem := huggett(**{"prices.r.upper": 0.001}))
    with pytest.raises(pmfg.InputError) as cut:
        solve_in_pieces(problem, tmp_path, range(2, 200, 3))
    assert str(cut.value) == str(whole.value)


def test_verify_fails_a_market_that_does_not_clear_and_the_population_that_could_do_better(comm, tmp_path):
    pmfg.solve(huggett(), output=tmp_path)
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["rho"][1] = np.roll(file["rho"][1], 1)
    assert "aggregates residual" in failures(comm, tmp_path)
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["bonds"][()] = file["rho"][:].sum(axis=0) @ file["x"][:] * 5.15 / 120
    assert {"aggregates residual", "clearing by r"} & failures(comm, tmp_path) == {"clearing by r"}
    pmfg.solve(system("pair"), output=tmp_path, overwrite=True)
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["phi"][1, :-1] *= 1.5
    assert {"exploitability of a", "exploitability of b"} & failures(comm, tmp_path) == {"exploitability of b"}


def test_a_saved_steady_state_is_data_population_by_population(tmp_path):
    steady = pmfg.solve(huggett(), output=tmp_path / "steady")
    backwards = dict(reversed(steady.problem.populations.items()))
    text = to_toml(huggett(populations=backwards, **{"grid.horizon": 5, "grid.steps": 4, "game.initial_density": "1"}))
    text = text.replace('density = "1"', 'density = "start"').replace('terminal_cost = "0"', 'terminal_cost = "end"')
    text += '[data]\nstart = {file = "steady", dataset = "rho"}\nend = {file = "steady", dataset = "phi"}\n'
    (tmp_path / "game.toml").write_text(text + 'poor = {file = "steady", dataset = "rho", population = "low"}\n')
    found = pmfg.solve(tmp_path / "game.toml")
    assert found.populations == ["high", "low"]
    np.testing.assert_array_equal(found.problem.data["poor"], steady.rho[0])
    np.testing.assert_allclose(found.rho[::-1, -1], steady.rho[:], atol=1e-5)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_has_everything_by_name(engine, tmp_path):
    keys = {"aggregates": {"bonds": "x*rho", "mass": "rho"}, "grid.horizon": 3, "grid.steps": 4, "prices": {}}
    found = pmfg.solve(huggett(**keys, parameters={"r": 0.01}, **{"game.initial_density": "x < 1"}), output=tmp_path)
    with xarray.open_dataset(tmp_path / "solution.h5", engine=engine) as data:
        assert data.rho.dims == ("population", "t", "x") and data.c.dims == ("population", "t_start", "x")
        np.testing.assert_array_equal(data.phi.sel(population="high"), found.phi[1])
        np.testing.assert_allclose(data.bonds, (data.rho * data.x).sum(["population", "x"]) * 5.15 / 120)
        np.testing.assert_allclose(data["aggregate mass"], 1)


def test_a_file_without_these_keys_keeps_its_layout(tmp_path):
    pmfg.solve(lopsided([9], definitions={"toll": "0.1*x"}, running_cost="toll + rho"), output=tmp_path)
    with h5py.File(tmp_path / "solution.h5") as file:
        scales = {"t", "t_start", "x", "direction", "iteration", "equation"}
        assert set(file) - {"data", "mesh"} == {"rho", "phi", "flux", "volume", "residuals", "phase"} | scales
        assert file["rho"].shape == (8, 9)


@pytest.mark.parametrize(
    ("name", "words", "figures"),
    [
        ("huggett", ["low: mass 0.5", "bonds: ", "r: 0.01"], ["snapshots-low", "controls-high"]),
        ("switching", ["b: mass from 0 to", "mean cost"], ["space-time-b", "aggregates"]),
        ("stream", ["east"], ["snapshots"]),
    ],
)
def test_the_summary_and_the_figures_name_things(name, words, figures, tmp_path):
    (tmp_path / "game.toml").write_text(to_toml(system(name)))
    summary = command("run", tmp_path / "game.toml", "-o", tmp_path).stdout
    assert [word for word in words if word not in summary] == []
    assert main(["plot", str(tmp_path), "--no-animation"]) == 0
    assert set(figures) <= {path.stem for path in tmp_path.glob("*.png")}


def test_a_warm_start_and_the_estimate_of_a_prices_error():
    coarse, cold = pmfg.solve(huggett(500)), pmfg.solve(huggett(1000))
    warm = pmfg.solve(huggett(1000, **{"game.discount": 0.0501}), start_from=cold)
    assert warm.converged and warm.iterations < cold.iterations
    assert pmfg.solve(huggett(1000), start_from=coarse).aggregates["r"] == pytest.approx(cold.aggregates["r"])
    assert pmfg.accuracy(cold).aggregates["r"].value == pytest.approx(0.0361, abs=2e-4)


def test_agents_of_one_population_follow_its_density():
    found = pmfg.solve(pmfg.read_problem("counterflow", {"grid.cells": [48, 8], "grid.steps": 32}))
    mean = (found.rho[1, -1].T @ found.x).sum() / found.rho[1, -1].sum()
    assert found.sample_agents(500, population="west")[-1, :, 0].mean() == pytest.approx(mean, abs=0.05)
    assert found.sample_agents(500, with_populations=True)[1].mean() == pytest.approx(0.5, abs=0.07)
