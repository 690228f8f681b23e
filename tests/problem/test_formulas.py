"""The formula language."""

import math

import numpy as np
import pytest
from cases import lopsided

import pmfg
from pmfg.problem.formula import evaluate, parse, split_constant


def value_of(text, **names):
    return evaluate(parse(text, "key", names), names)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("1 < 2 < 1.5", 0),
        ("(1<2) - (2<1) + (1<2)", 2),
        ("007 + .5e1 +\n lambda", 15),
        ("ln(e^2) + log10(1000) + log2(8)", 8),
        ("arcsin(1) + arccos(0) + 4*arctan(1) + atan2(0, -1)", 3 * math.pi),
        ("cosh(1) - sinh(1) + arctanh(0)", 1 / math.e),
        ("hypot(2, 3, 6) + min(4, 1, 2) + max(1, 2, 5, 3)", 13),
        ("erf(0.5)", math.erf(0.5)),
        ("floor(-1.5) + 10*ceil(1.2) + 100*sign(-3)", -82),
        ("mod(-1, 3) + 7 % 4", 5),
        ("2 and 3", 1),
        ("0 or 0.5", 1),
        ("1 < 2 or 2 < 1 and 3 < 2", 1),
        ("not 1 < 2 or not(0)", 1),
        ("not 2 < 1 and 0", 0),
    ],
)
def test_values_and_precedence(text, value):
    assert value_of(text, **{"lambda": 3}) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("name", ["e", "floor", "sign", "mod", "ln", "and", "or", "not"])
def test_a_users_name_hides_a_built_in_one(name):
    assert value_of(f"2*{name} + floor(1.5)", **{name: 5}) == 11
    assert lopsided(**{f"parameters.{name}": 5}, running_cost=f"{name}*rho").parameters == {name: 5}


def test_a_map_named_e_is_not_eulers_number_where_maps_have_no_value():
    with pytest.raises(pmfg.InputError, match="the name e cannot"):
        lopsided(data={"e": np.ones((2, 2))}, running_kernel="e")


@pytest.mark.parametrize(
    "name", ["sinc", "sech", "cot", "coth", "log1p", "log100", "exp2", "expm1", "erfi", "sqr", "sec"]
)
def test_another_function_is_not_called_a_misspelling(name):
    with pytest.raises(pmfg.InputError, match=f"no function {name}. Write it with these: sin, "):
        value_of(f"{name}(1)")


@pytest.mark.parametrize(("typed", "meant"), [("sinn", "sin"), ("sqtr", "sqrt"), ("Log10", "log10"), ("SINH", "sinh")])
def test_a_slip_of_the_fingers_is(typed, meant):
    with pytest.raises(pmfg.InputError, match=rf"Did you mean {meant}\?"):
        value_of(f"{typed}(1)")


@pytest.mark.parametrize(
    ("text", "constant", "rest"),
    [("1e20 + x - a", 1e20, 0.5), ("a - x", 3, -0.5), ("a*(x + 1e20)/2", 1.5e20, 0.75), ("a*(1 - x) + x", 0, 2)],
)
def test_a_constant_is_split_off_without_rounding_the_rest(text, constant, rest):
    number, node = split_constant(parse(text, "key", ["a", "x"]), {"a": 3})
    assert (number, evaluate(node, {"a": 3, "x": 0.5})) == (constant, rest)


@pytest.mark.parametrize(
    ("cost", "kinetic_cost"),
    [
        ("sqrt(max(rho - 1, 0))", 0.077422),
        ("where(rho > 1, sqrt(rho - 1), 0)", 0.077422),
        ("max(rho - 1, 0)^0.5", 0.077422),
        ("sqrt((x > 0.5)*rho)", 0.032967),
    ],
)
def test_a_finite_cost_with_an_infinite_derivative(cost, kinetic_cost):
    game = {"viscosity": 0.01, "initial_density": "exp(-50*(x - 0.3)^2)", "terminal_cost": "(x - 0.7)^2"}
    solution = pmfg.solve(
        pmfg.Problem(grid={"cells": [32], "steps": 12, "boundary": "wall"}, game=game | {"running_cost": cost})
    )
    assert solution.converged and solution.kinetic_cost == pytest.approx(kinetic_cost, abs=1e-6)
