"""Each fault gets one message with the key, the cause and the fix."""

import codecs
import math

import pytest
from cases import PLANNING, lopsided
from commands import ROOT

import pmfg
from pmfg.problem.file import parse_override

REFUSED = [
    ({"game.viscosty": 1}, r"game\.viscosty.*Did you mean viscosity"),
    ({"grid.viscosity": 1}, r"grid\.viscosity.*Did you mean game\.viscosity"),
    ({"gird.steps": 1}, r"gird.*Did you mean grid"),
    ({"game": {"initial_densty": "1"}}, r"Did you mean initial_density"),
    ({"game": {}}, r"game\.initial_density.*required"),
    ({"grid.steps.x": 1}, "steps is a value"),
    ({"grid": 3}, "grid: should be a table"),
    ({"beta": 1}, r"hamiltonian\.beta.*greater than 1"),
    ({"alpha": -1}, r"hamiltonian\.alpha"),
    ({"epsilon": math.inf}, r"hamiltonian\.epsilon.*finite"),
    ({"discount": "0.1*x"}, r"game\.discount.*it is a coordinate"),
    ({"viscosity": math.nan}, r"game\.viscosity"),
    ({"steps": 2.5}, r"grid\.steps.*integer"),
    ({"steps": True}, r"grid\.steps"),
    ({"grid.cells": 40}, r"grid\.cells.*list"),
    ({"grid.cells": [4, 0]}, r"grid\.cells.*greater than 0"),
    ({"grid.cells": [10**6, 10**6]}, r"grid\.cells.*memory"),
    ({"grid.cells": [10**30, 10**30]}, r"grid\.cells.*memory"),
    ({"upper": [1, 0]}, r"grid\.upper.*empty"),
    ({"lower": [0]}, r"grid\.lower.*2 entries"),
    ({"boundary": "walls"}, r"grid\.boundary.*'periodic' or 'wall'"),
    ({"method": "pdgh"}, r"solver\.method.*'pdhg'"),
    ({"sigma": 0.5}, r"solver\.sigma.*auto"),
    ({"layout": [2, 1]}, r"solver\.layout.*1 rank"),
    ({"layout": [1, 1, 2]}, r"solver\.layout.*1 rank.*along y"),
    ({"layout": [1, 1, 1, 1]}, r"solver\.layout.*too long.*time, x, y"),
    ({"layout": [1]}, r"solver\.layout.*along time"),
    ({"parameters.x": 1}, r"parameters\.x.*Rename"),
    ({"running_cost": "2x"}, r"game\.running_cost.*2\*x"),
    ({"running_cost": "sin(x"}, "parentheses"),
    ({"running_cost": ""}, "empty"),
    ({"running_cost": "sinn(x)"}, "Did you mean sin"),
    ({"running_cost": "min(x)"}, "takes 2"),
    ({"running_cost": "x > 0 & y > 0"}, "Write and instead"),
    ({"running_cost": "2*sin"}, r"write sin\(\.\.\.\)"),
    ({"running_cost": "x(1 - x)"}, r"write x\*\(\.\.\.\)"),
    ({"running_cost": "x or " * 200 + "x"}, "nested"),
    ({"running_cost": "z"}, "the name z cannot"),
    ({"running_cost": "0,5*x"}, "decimals with a point"),
    ({"running_cost": "x # + y"}, "'#'"),
    ({"running_cost": "x \u2212 1"}, "Write - instead"),
    ({"running_cost": "x.real"}, "not allowed"),
    ({"running_cost": "__import__('os')"}, "not allowed"),
    ({"running_cost": "x if y else 1"}, "well-formed"),
    ({"running_cost": "1e999"}, "not finite"),
    ({"running_cost": "9^9^9^9"}, "not finite"),
    ({"running_cost": "x+" * 6000 + "x"}, "limit is"),
    ({"running_cost": "x+" * 4000 + "x"}, "nested"),
    ({"running_cost": "(" * 300 + "x" + ")" * 300}, "nested"),
    ({"running_cost": "-" * 9000 + "x"}, "nested"),
    ({"running_cost": "rho/(t - 3/7)"}, r"game\.running_cost.*not finite when t = 0\.428571"),
    ({"terminal_cost": "t"}, r"game\.terminal_cost.*the name t"),
    ({"terminal_cost": "log(0.9 - x)"}, r"game\.terminal_cost.*not finite at x = 0\.909"),
    ({"initial_density": "x - 0.5"}, r"game\.initial_density.*negative"),
    ({"initial_density": "1/x"}, r"game\.initial_density.*not finite"),
    ({"initial_density": "0"}, r"game\.initial_density.*no mass"),
    ({"final_density": "1"}, r"game\.final_density.*terminal_cost"),
    (PLANNING | {"terminal_kernel": "1"}, r"game\.final_density.*terminal_kernel"),
    (PLANNING | {"normalize": False}, r"game\.final_density.*mass"),
    (PLANNING | {"max_density": "1.5"}, r"game\.max_density.*final_density exceeds"),
    ({"max_density": "2 - 1.1*t"}, r"game\.max_density.*t = 1 .*mass of 0\.9"),
    ({"max_density": "9*(x > 0.5)"}, r"game\.max_density.*noise"),
    ({"running_kernel": "1/abs(x)"}, r"game\.running_kernel.*not finite"),
    ({"running_kernel": "rho"}, r"game\.running_kernel.*the name rho"),
    ({"speed": "x"}, r"hamiltonian\.speed.*not a positive"),
    ({"congestion": "1 + rho"}, r"hamiltonian\.congestion.*Remove alpha"),
    ({"congestion": "1 - rho", "alpha": 0, "epsilon": 0}, r"hamiltonian\.congestion.*not a positive"),
]


@pytest.mark.parametrize(("keys", "message"), REFUSED, ids=[str(keys)[:50] for keys, _ in REFUSED])
def test_refused_before_anything_is_written(keys, message, tmp_path):
    with pytest.raises(pmfg.InputError, match=message):
        pmfg.solve(lopsided(**keys), output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"alpha": 2.1}, "hamiltonian.alpha"),
        ({"beta": 1.2}, "hamiltonian.alpha"),
        ({"running_cost": "-0.1*rho"}, "game.running_cost"),
        ({"terminal_cost": "-0.1*(rho > 1)"}, "game.terminal_cost"),
        ({"running_kernel": "-0.1*cos(2*pi*x)"}, "game.running_kernel"),
        ({"running_kernel": "-0.1*exp(-9*x^2)", "boundary": "wall"}, "game.running_kernel"),
        ({"congestion": "1 + rho^3", "alpha": 0, "epsilon": 0}, "hamiltonian.congestion"),
        ({"congestion": "1/(1 + rho)", "alpha": 0, "epsilon": 0}, "hamiltonian.congestion"),
    ],
    ids=str,
)
def test_a_game_that_is_not_monotone_is_warned_of_once(keys, key):
    with pytest.warns(pmfg.ProblemWarning, match="neither uniqueness nor convergence") as caught:
        pmfg.solve(lopsided(**keys, max_iterations=1))
    assert [str(warning.message).split(":")[0] for warning in caught] == [key]


@pytest.mark.parametrize(
    ("text", "value"),
    [("a=[2,3]", [2, 3]), ("a=.5", 0.5), ("a=x==1", "x==1"), ('a="wall"', "wall"), ("a=1\nb=2", "1\nb=2")],
)
def test_an_override_is_toml_or_else_text(text, value):
    assert parse_override(text) == ("a", value)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (b"", "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_files_from_any_editor_read_alike(tmp_path, mark, encoding, ending):
    text = "# Café\n" + (ROOT / "examples/paper.toml").read_text()
    (tmp_path / "game.toml").write_bytes(mark + text.replace("\n", ending).encode(encoding))
    assert pmfg.read_problem(tmp_path / "game.toml") == pmfg.read_problem("paper")


def test_unreadable_problems(tmp_path):
    (tmp_path / "bad.toml").write_text("[game]\nrunning_cost = 2*x\n")
    for source, message in [
        (tmp_path / "bad.toml", "line 2.*quotes"),
        (tmp_path, "cannot be read"),
        ("papre", "Did you mean paper"),
    ]:
        with pytest.raises(pmfg.InputError, match=message):
            pmfg.read_problem(source)
