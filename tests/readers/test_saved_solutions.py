"""A saved solution as another problem's data."""

import numpy as np
import pytest
import xarray
from cases import lopsided
from systems import STEADY, huggett

import pmfg


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return pmfg.solve(huggett(103), output=tmp_path_factory.mktemp("steady"))


def transition(rho, phi=(0, 0), **keys):
    ends = {"data.start": rho, "data.end": phi, "game.initial_density": "start", "game.terminal_cost": "end"}
    return huggett(103, **ends | {"grid.horizon": 1, "grid.steps": 2} | keys)


def mass_and_mean(rho, x):
    return rho.sum() * (x[1] - x[0]), (rho * x).sum() / rho.sum()


def sources(solution, name):
    yield {"file": solution._path.parent, "dataset": name}
    yield getattr(solution, name)
    yield solution.to_xarray()[name]
    with xarray.open_dataset(solution._path) as file:
        yield file[name].load()


@pytest.mark.parametrize(("lower", "upper", "cells"), [(-0.15, 7.5, 153), (-1.15, 5, 123), (-0.15, 4, 83)])
def test_a_density_keeps_its_mass_and_its_place_in_another_box(steady, lower, upper, cells):
    box = {"grid.lower": lower, "grid.upper": upper, "grid.cells": [cells]}
    for source in sources(steady, "rho"):
        for problem in (transition(source, **box), pmfg.read_problem(transition(source), box)):
            found = mass_and_mean(problem.data["start"], problem.grid.nodes(0))
            np.testing.assert_allclose(found, mass_and_mean(steady.rho[:], steady.x), atol=1e-6)


def test_in_its_own_box_it_is_taken_as_it_is(steady):
    for source in sources(steady, "phi"):
        np.testing.assert_array_equal(transition(steady.rho, source, **{"grid.cells": [50]}).data["end"], steady.phi)


def test_a_cost_is_interpolated_within_its_box_and_refused_beyond(steady):
    for source in sources(steady, "phi"):
        problem = transition(steady.rho, source, **{"grid.upper": 4, "grid.cells": [50]})
        np.testing.assert_allclose(problem.data["end"][1], np.interp(problem.grid.nodes(0), steady.x, steady.phi[1]))
        with pytest.raises(pmfg.InputError, match=r"data.end: it was solved for x from -0.15 to 5.*to 8.*no value"):
            transition(steady.rho, source, **{"grid.upper": 8})
    given = {"file": steady._path, "dataset": "phi", "missing": 7}
    assert transition(steady.rho, given, **{"grid.upper": 8}).data["end"][0, -1] == 7
    with pytest.raises(pmfg.InputError, match=r"data.start: .* leaves out \d+.*% of its mass"):
        transition(steady.rho, **{"grid.upper": 0})


def test_a_periodic_density_keeps_its_mass_between_walls(tmp_path):
    saved = pmfg.solve(lopsided(**STEADY | {"steps": None}), output=tmp_path)
    found = lopsided(boundary="wall", data={"start": saved.rho}).data["start"]
    wanted = (saved.rho + np.roll(saved.rho, -1, 0)) / 2
    np.testing.assert_allclose(found, (wanted + np.roll(wanted, -1, 1)) / 2)


def test_one_that_did_not_converge_is_never_taken_in_silence(tmp_path):
    stopped = pmfg.solve(huggett(103, **{"solver.max_iterations": 6}), output=tmp_path)
    for source in sources(stopped, "rho"):
        with pytest.raises(pmfg.ProblemWarning, match=r"data.start: .* not converged \(iteration limit\)"):
            pmfg.solve(pmfg.read_problem(transition(source), {"grid.steps": 3}))
    with pytest.raises(pmfg.InputError, match="it is a checkpoint"):
        transition({"file": tmp_path / "checkpoint.h5", "dataset": "rho.0"})
