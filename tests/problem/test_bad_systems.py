"""Faults in populations, aggregates, prices, definitions and stationary games."""

import re

import numpy as np
import pytest
from systems import huggett

import pmfg

FAULTS = [
    ({"definitions": {"a": "b + 1", "b": "2*a"}}, "definitions.a: it depends on itself, in the cycle a -> b -> a"),
    ({"aggregates": {"bonds": "m*rho", "m": "bonds*rho"}}, "in the cycle bonds -> m -> bonds"),
    (
        {"definitions": {f"d{n}": f"d{n + 1}*d{n + 1}" for n in range(60)} | {"d60": "x"}, "game.running_cost": "d0"},
        "too long",
    ),
    ({"definitions.late": "r", "game.initial_density": "late"}, "through definitions.late: the name r cannot"),
    ({"definitions.r": "1"}, "definitions.r: this name already has a meaning in formulas, as prices.r"),
    ({"aggregates.income": "rho"}, "parameters.income: this name already has a meaning"),
    ({"aggregates.c": "rho"}, "aggregates.c: this name already has a meaning in formulas, as controls.c"),
    ({"aggregates.bonds": "log(x)*rho"}, "aggregates.bonds, for low: the integrand is not finite at x = -0.12"),
    ({"populations.a b": {}}, "populations.a b: this cannot be a name"),
    ({"populations.third": {}}, "controls.c.velocity, for third: the name income cannot be used"),
    ({"populations.low.game.discount": 1}, "populations.low.game: there is no such table"),
    ({"populations.low.switch": {"hihg": 1}}, "switch.hihg: there is no such population. Did you mean high?"),
    ({"populations.low.switch": {"low": 1}}, "switch.low: it is this population itself"),
    (
        {"game.running_cost": "rho_hihg"},
        "game.running_cost: the name rho_hihg cannot be used here. Did you mean rho_high?",
    ),
    ({"populations.low.running_cost": "log(x)"}, "populations.low.running_cost: the cost is not finite"),
    (
        {"populations.low.switch.high": "1 - x"},
        "populations.low.switch.high: the rate is negative or not finite at x = 1.0",
    ),
    ({"populations.low.mass": 0, "populations.high.mass": 0}, "nobody ever belongs to this crowd"),
    ({"populations.low.discount": 0}, "all or none of them must discount"),
    ({"prices.q.clears": "bonds"}, "prices.q: nothing depends on it"),
    ({"prices.r.clears": "1"}, "prices.r.clears: it has no aggregate in it"),
    ({"prices.r.clears": "bonds = 0"}, "prices.r.clears: it is an excess, and not an equation"),
    ({"prices.r.clears": "bonds - income"}, "income may differ between them"),
    ({"prices.r.clears": "log(-1 - bonds^2)"}, "prices.r.clears: it is not finite at the first guess"),
    ({"prices.r.lower": 1}, "prices.r.lower: it is not a number below prices.r.upper"),
    ({"grid.steps": 10}, "grid.steps: a stationary game has none"),
    ({"grid.horizon": "inf"}, "grid.horizon: should be a number, written without quotes"),
    ({"game.terminal_cost": "x"}, "game.terminal_cost: a stationary game has no end"),
    ({"game.running_cost": "t"}, "game.running_cost: it depends on t"),
    ({"game.source": "1"}, "grows for ever"),
    ({"exits.end.where": "x > 5"}, "exits: without game.source"),
    ({"grid.solid": "abs(x - 2) < 0.1", "game.discount": 0}, "costs add up apart in a sealed room"),
    ({"data.start": np.ones((3, 120))}, "after one for the populations"),
    ({"solver.method": "pdhg"}, 'Use "auto"'),
]


@pytest.mark.parametrize(("keys", "message"), FAULTS, ids=[message[:40] for _, message in FAULTS])
def test_each_is_named(keys, message):
    with pytest.raises(pmfg.InputError, match=re.escape(message)):
        pmfg.solve(huggett(**keys))


@pytest.mark.parametrize(("lower", "upper"), [(0.0, 0.005), (0.04, 0.049)])
def test_a_market_that_cannot_clear_is_refused_with_the_excess_at_each_bound(lower, upper):
    with pytest.raises(pmfg.InputError, match=r"prices\.r: no price within its bounds clears") as refusal:
        pmfg.solve(huggett(200, **{"prices.r.lower": lower, "prices.r.upper": upper}))
    fixed = [pmfg.solve(huggett(200, prices={}, parameters={"r": rate})).aggregates["bonds"] for rate in (lower, upper)]
    np.testing.assert_allclose(np.double(re.findall(r"(\S+) at the \w+ bound", str(refusal.value))), fixed, rtol=1e-4)


def test_a_name_of_the_users_wins_over_a_density():
    game = {"initial_density": 1, "running_cost": "rho_total"}
    found = pmfg.solve(pmfg.Problem(grid={"cells": [4], "steps": 2}, game=game, parameters={"rho_total": 7}))
    np.testing.assert_allclose(found.phi[0], 7)
