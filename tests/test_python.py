"""What a Python caller may pass, and what the results let it do."""

import pickle

import h5py
import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided

import pmfg


@pytest.mark.parametrize(
    "wrap", [lambda value: np.array(value)[()], np.array, xarray.DataArray], ids=["scalar", "0-d", "xarray"]
)
def test_numpy_values_serve_for_numbers_and_booleans(wrap, tmp_path):
    def build(number):
        return pmfg.Problem(
            grid={
                "cells": [number(6)],
                "steps": number(3),
                "lower": number(-1),
                "upper": number(2.0),
                "boundary": number("wall"),
            },
            hamiltonian={"alpha": number(0.5), "epsilon": number(1), "speed": number(2.5)},
            game={"viscosity": number(0.5), "normalize": number(False), "initial_density": "1 + a*x^2"},
            parameters={"a": number(3)},
            solver={"tolerance": number(1e-5), "layout": [number(1), number(1)]},
        )

    assert build(wrap) == build(lambda value: value)
    options = {"overwrite": True, "checkpoint_every": 5, "wall_time": 100.0, "write_in_turn": False, "progress": False}
    solution = pmfg.solve(build(wrap), output=tmp_path, **{name: wrap(value) for name, value in options.items()})
    assert solution.converged and solution.sample_agents(wrap(2), wrap(1)).shape == (4, 2, 1)
    assert pmfg.read_problem("paper", {"grid.upper": np.float32(2), "solver.layout": np.array([1, 1])}).grid.upper == (
        2,
        2,
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("progress", "yes"),
        ("stop", True),
        ("output", 3),
        ("overwrite", "no"),
        ("write_in_turn", np.ones(2)),
        ("checkpoint_every", "10m"),
        ("checkpoint_every", None),
        ("wall_time", ""),
        ("wall_time", np.nan),
        ("start_from", np.ones((8, 11, 8))),
        ("comm", 2),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_wrong_type_for_solve_is_named(name, value):
    with pytest.raises(pmfg.InputError, match=f"^{name}: "):
        pmfg.solve(lopsided(), **{name: value})


def test_wrong_types_elsewhere_are_named():
    for name, call in [
        ("problem", lambda: pmfg.solve({"grid": {}})),
        ("source", lambda: pmfg.read_problem(None)),
        ("overrides", lambda: pmfg.read_problem("paper", ["game.viscosity=1"])),
        ("overrides", lambda: pmfg.read_problem("paper", {1: 2})),
        ("path", lambda: pmfg.load(lopsided())),
        ("grid.cells", lambda: pmfg.Grid(cells=np.array(4), steps=1)),
        ("grid.steps", lambda: pmfg.Grid(cells=[4], steps=np.True_)),
        ("data.a", lambda: lopsided(data={"a": object()})),
        ("count", lambda: pmfg.solve(lopsided()).sample_agents(2.5)),
    ]:
        with pytest.raises(pmfg.InputError, match=f"^{name}: "):
            call()


def test_read_problem_varies_a_problem():
    problem = lopsided(**FEATURES["data"])
    assert pmfg.read_problem(problem) == problem
    assert pmfg.read_problem(problem, {"game.viscosity": 0.3}) == lopsided(**FEATURES["data"], viscosity=0.3) != problem


def test_a_solution_serves_as_a_start_wherever_it_is(tmp_path):
    coarse, fine = lopsided([9, 6], steps=4), lopsided(viscosity=0.07)
    with pmfg.solve(coarse, output=tmp_path) as closed:
        wanted = pmfg.solve(fine, start_from=tmp_path)
    for start in (pmfg.solve(coarse), pmfg.load(tmp_path), closed):
        np.testing.assert_array_equal(pmfg.solve(fine, start_from=start).residuals, wanted.residuals)
    with pytest.raises(pmfg.InputError, match=r"start_from: .*as many axes"):
        pmfg.solve(lopsided([9]), start_from=pmfg.solve(coarse))


def test_progress_true_shows_a_bar(capsys):
    solution = pmfg.solve(lopsided(), progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{solution.iterations}, residual {solution.residual:.1e}" in last and f"[{'#' * 20}] 100%" in last


SCRIPT = [
    "rho.max()", "rho.min(axis=0)", "rho.sum()", "flux.mean()", "np.max(rho)", "rho.std()", "rho.argmax()", "rho.T",
    "2*rho - phi", "-rho", "1/rho", "abs(phi)**2", "np.exp(rho)", "rho @ np.ones(8)", "np.ones(8) + rho", "rho > 1",
    "rho == phi", "rho[rho > 1]", "rho[::-1]", "rho[:, None]", "rho[2, :, [3, 1]]", "rho[[5, 1, 1], 2]",
    "rho.reshape(8, -1)", "rho.astype('f4').max()", "rho.copy()", "np.diff(rho, axis=0)", "list(rho)", "rho.size",
]  # fmt: skip


def test_one_script_works_with_and_without_output(tmp_path):
    kept, stored = pmfg.solve(lopsided()), pmfg.solve(lopsided(), output=tmp_path)
    assert isinstance(stored.rho, h5py.Dataset) and stored.rho.name == "/rho"
    for line in SCRIPT:
        found, wanted = (eval(line, {"np": np} | vars(solution)) for solution in (stored, kept))
        np.testing.assert_allclose(found, wanted, rtol=1e-12, err_msg=line, strict=True)
    rho = stored.rho
    rho *= 2
    np.testing.assert_array_equal(rho, 2 * stored.rho)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kept)).rho, stored.rho)


def test_extremes_of_a_stored_field_are_read_a_slice_at_a_time(tmp_path, monkeypatch):
    solution, sizes, read = pmfg.solve(lopsided(), output=tmp_path), [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *key: sizes.append(read(*key).size) or read(*key))
    assert solution.rho.max() > 1 > solution.flux.min() and set(sizes) == {11 * 8}
