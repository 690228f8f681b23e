"""What is said when the box, the grid or the horizon decides the answer."""

import json

import numpy as np
import pytest
from spoilt import aiyagari, bridge, shock
from systems import huggett

import pmfg
from pmfg.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::pmfg.ProblemWarning")


def warned(problem, words, **options):
    with pytest.warns(pmfg.ProblemWarning, match=words) as caught:
        solution = pmfg.solve(problem, **options)
    assert solution.converged and len(caught) == 1 and caught[0].filename == __file__
    return solution


def test_a_box_that_is_too_small_is_named_by_the_run_by_verify_and_by_accuracy(tmp_path, capsys):
    found = warned(aiyagari(8), r"grid.upper: the wall at x = 8 holds back (19|20)", output=tmp_path)
    assert found.aggregates["r"] > 0.05 and "the wall at x = 8" in (tmp_path / "pmfg.log").read_text()
    assert main(["verify", str(tmp_path)]) == 0 and "Warning: grid.upper: the wall at x = 8" in capsys.readouterr().out
    assert main(["verify", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["notes"] == found.notes
    accuracy = pmfg.accuracy(tmp_path)
    assert "the wall at x = 8" in accuracy.doubt and accuracy.needed is None and list(accuracy.notes) == found.notes


def test_a_borrowing_limit_is_a_fact_and_no_warning():
    found = pmfg.solve(aiyagari(40, 1000))
    assert found.aggregates["r"] == pytest.approx(0.04105, abs=2e-4) and pmfg.accuracy(found).doubt is None
    assert [note.split(" holds back")[0] for note in found.notes] == ["the wall at x = 0"]


def test_it_is_the_control_that_tells_the_two_ends_apart():
    debts = {"grid.lower": -8, "grid.upper": 0, "controls.c.velocity": "c + r*x - wage*skill"}
    warned(aiyagari(8, **debts, **{"aggregates.capital": "-x*rho"}), "grid.lower: the wall at x = -8")


@pytest.mark.parametrize("viscosity", [1e-4, 0.003, 0.02])
def test_noise_spreads_the_pile_and_keeps_it_off_the_wall(viscosity):
    warned(aiyagari(8, **{"game.viscosity": viscosity}), r"the wall at x = 8 holds back [123]\d")
    assert not any("x = 60" in note for note in pmfg.solve(aiyagari(60, 600, **{"game.viscosity": viscosity})).notes)


def test_when_no_price_clears_the_wall_is_blamed_first():
    with pytest.raises(pmfg.InputError, match=r"no price within .* the wall at x = 8 .* Move that wall outwards first"):
        pmfg.solve(aiyagari(8, **{"prices.r.lower": 0.01, "prices.r.upper": 0.0499}))
    with pytest.raises(pmfg.InputError, match=r"no price within .*\. Widen the bounds"):
        pmfg.solve(huggett(**{"prices.r.upper": 0.001}))


@pytest.mark.parametrize("order", [1, 2])
def test_a_bridge_that_the_grid_smears(order):
    found = warned(bridge(order=order), r"the scheme's own diffusion .* Raise grid.cells along x and grid.steps")
    assert found.kinetic_cost > 1.4 * 1.746


def test_and_one_that_it_resolves():
    found = pmfg.solve(bridge(240, 150, 2))
    assert found.kinetic_cost == pytest.approx(1.746, rel=0.05) and not found.notes


def test_a_crowd_that_is_only_blown_along_has_no_cost_to_show_it():
    warned(bridge(final_density=None, drift=[5]), "more than doubles the crowd's width")
    assert not pmfg.solve(bridge(order=2, final_density=None, drift=[5])).notes


def test_a_transition_that_is_cut_off(tmp_path):
    pmfg.solve(pmfg.read_problem("aiyagari", {"grid.cells": [100]}), output=tmp_path)
    short = warned(shock(tmp_path, 10), "grid.horizon: at the end .* steady state of data.steady_cost")
    assert "steady state" in pmfg.accuracy(short).doubt
    assert not any("steady" in note for note in pmfg.solve(shock(tmp_path, 100)).notes)


@pytest.mark.parametrize("name", ["paper", "counterflow", "transport", "maze", "swarm"])
def test_the_examples_are_quiet(name):
    assert not pmfg.solve(pmfg.read_problem(name, {"solver.tolerance": 1e-3})).notes


def test_a_crowd_that_chooses_to_stand_at_a_wall_is_not_held_back():
    game = {"viscosity": 0.02, "running_cost": "0.05*rho - x"}
    found = pmfg.solve(pmfg.Problem(grid={"cells": [100], "horizon": np.inf, "boundary": "wall"}, game=game))
    assert found.rho[-1] > 4 and not found.notes
