"""Numbers as formulas of parameters, and what a refusal says of a name."""

import pickle

import numpy as np
import pytest
from cases import lopsided, solve_in_pieces
from systems import huggett

import pmfg
from pmfg.analysis.verification import verify
from pmfg.problem.file import from_toml, to_toml
from pmfg.problem.populations import members

WRITTEN = {"horizon": "T", "upper": ["2*half", 1], "alpha": "half", "epsilon": "half/5", "discount": "1/T"}
WRITTEN |= {"tolerance": "10^(-8)", "parameters": {"half": "T/4", "T": 2}}
PLAIN = {"horizon": 2, "upper": 1, "alpha": 0.5, "epsilon": 0.1, "discount": 0.5, "tolerance": 1e-8}


def test_a_formula_gives_what_its_number_does_and_survives_a_file(tmp_path):
    problem = lopsided(**WRITTEN)
    assert (problem.grid.horizon, problem.grid.upper, problem.parameters["half"]) == (2, (1, 1), 0.5)
    np.testing.assert_array_equal(solve_in_pieces(problem, tmp_path, [3]).rho, pmfg.solve(lopsided(**PLAIN)).rho)
    for same in (pmfg.load(tmp_path).problem, pickle.loads(pickle.dumps(problem)), from_toml(to_toml(problem), {})):
        longer = pmfg.read_problem(same, {"parameters.T": 4})
        assert same == problem and (longer.grid.upper, longer.game.discount) == ((2, 1), 0.25)
    assert pmfg.read_problem(problem, {"grid.horizon": 3, "parameters.T": 1}).grid.horizon == 3
    np.testing.assert_allclose(pmfg.sweep(problem, "T", [2, 3], fields=False).converged, True)


def test_sections_take_formulas_before_they_know_the_parameters():
    grid, game = pmfg.Grid(cells=[8], steps=4, lower="-L", upper="L"), pmfg.Game(initial_density=1, discount="d")
    found = pmfg.Problem(grid=grid, game=game, parameters={"L": 3, "d": "e"}, definitions={"e": "L/10"})
    assert found.grid.sides == (6,) and found.game.discount == 0.3


def test_each_population_evaluates_them_with_its_own_parameters():
    keys = {"populations.a": {"mass": "share", "parameters": {"life": 2}, "hamiltonian": {"beta": "life + 1"}}}
    keys |= {"populations.b": {"mass": "1 - share", "parameters": {"life": "20*share"}}}
    problem = lopsided([9], **keys, discount="rate", parameters={"share": 0.25, "rate": "1/life"})
    assert [each.mass for each in problem.populations.values()] == [0.25, 0.75]
    assert [(each.game.discount, each.hamiltonian.beta) for each in members(problem)] == [(0.5, 3), (0.2, 2)]
    changed = pmfg.read_problem(from_toml(to_toml(problem), {}), {"parameters.share": 0.5})
    assert members(changed)[1].game.discount == 0.1 and pmfg.solve(changed).converged
    with pytest.raises(pmfg.InputError, match=r"grid.horizon: the name rate cannot be used here"):
        pmfg.read_problem(problem, {"grid.horizon": "rate"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"discount": "a - 2"}, r"game.discount: should be greater than or equal to 0, but it is -1"),
        ({"horizon": "1/(a - 1)"}, "grid.horizon: its formula gives inf"),
        ({"upper": "-a"}, "grid.upper: the box is empty"),
        ({"alpha": "x"}, "hamiltonian.alpha: the name x cannot be used here: it is a coordinate.*only a, numbers"),
        ({"parameters.b": "c", "parameters.c": "b"}, "parameters.[bc]: it depends on itself"),
        ({"steps": "a"}, "grid.steps: should be a number, written without quotes"),
        ({"populations.p": {"mass": "-a"}}, "populations.p.mass: should be greater"),
        ({"populations.p": {"parameters": {"b": "q"}}}, "populations.p.parameters.b: the name q"),
        ({"populations.p": {}, "beta": "a"}, "hamiltonian.beta.*should be greater than 1"),
    ],
)
def test_a_bad_formula_is_refused_under_its_key(keys, message):
    with pytest.raises(pmfg.InputError, match=message):
        lopsided(**{"parameters.a": 1} | keys)


@pytest.mark.parametrize(("discount", "bounds"), [("delta", (0.032, 0.2)), ("1/delta", (5, 32))])
def test_a_discount_is_calibrated_to_a_target(comm, discount, bounds, tmp_path):
    rate = pmfg.solve(huggett(300, **{"solver.tolerance": 1e-9})).aggregates["r"]
    prices = {"delta": {"clears": "bonds", "lower": bounds[0], "upper": bounds[1]}}
    problem = huggett(300, **{"prices": prices, "parameters.r": rate, "game.discount": discount})
    found = solve_in_pieces(problem, tmp_path, [4]).aggregates["delta"]
    assert found == pytest.approx(0.05 if discount == "delta" else 20, rel=1e-4)
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)
    with pytest.raises(pmfg.InputError, match=r"game.discount.*delta cannot be used here: it is a price"):
        pmfg.read_problem(problem, {"grid.horizon": 1, "grid.steps": 4, "game.initial_density": 1})


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("game.viscosity", "r", "it is a price, and this key may use only x, income, near, numbers"),
        ("game.running_cost", "c", "it is a control"),
        ("game.running_cost", "y", "it is an axis that the grid lacks"),
        ("game.viscosity", "rho_low", "it is a density"),
        ("game.viscosity", "wealh", r"used here. Choose from: x, income, near, pi\."),
        ("game.running_cost", "wealh", "used here. Did you mean wealth"),
        ("game.viscosity", "later", "through definitions.wealth: the name r cannot be used here: it is a price"),
    ],
)
def test_a_refusal_offers_only_what_the_key_allows(key, text, message):
    with pytest.raises(pmfg.InputError, match=message):
        huggett(**{key: text, "definitions": {"wealth": "r*x", "later": "2*wealth", "near": "x - 1"}})
