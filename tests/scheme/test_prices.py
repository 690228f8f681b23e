"""Prices at the horizon, and trial prices that leave agents no feasible control."""

import numpy as np
import pytest
from spoilt import market
from systems import huggett

import pmfg


@pytest.mark.parametrize("order", [1, 2])
def test_what_is_reported_at_the_horizon_clears_and_is_of_the_schemes_order(order):
    errors = []
    for steps in (50, 100):
        found = pmfg.solve(market(order, steps))
        assert found.aggregates["bought"][-1] == pytest.approx(np.sin(10), abs=1e-9)
        errors.append(np.abs(found.aggregates["price"] + 6.8391 + np.sin(10 * found.t)))
    coarse, fine = (np.ptp(each[-3:]) for each in errors)  # what the end adds to the error of the steps before
    assert order == 1 or (coarse > 4 * fine and errors[1].max() < 0.01)
    assert order == 2 or errors[1][-1] < 1.2 * errors[1][:-2].max() < 0.7 * errors[0].max()


def without_income(**bounds):
    keys = {"grid.lower": 0, "grid.upper": 3, "populations.low.parameters.income": 0}
    return huggett(300, **keys, **{"prices.r": {"clears": "bonds - 0.5"} | bounds})


@pytest.mark.parametrize("bounds", [{}, {"lower": -0.5, "upper": 0.049}, {"upper": 0.049}, {"lower": -0.5}], ids=str)
def test_an_infeasible_trial_price_is_no_bad_input(bounds):
    found = pmfg.solve(without_income(**bounds))
    assert found.converged and found.aggregates["r"] == pytest.approx(0.0091606, abs=1e-7)


def test_if_no_trial_is_feasible_the_refusal_names_the_price():
    with pytest.raises(pmfg.InputError, match=r"That is at r = -0.3, and no other trial"):
        pmfg.solve(without_income(lower=-0.5, upper=-0.1))
