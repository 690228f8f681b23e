"""The line search's condition, the control of the stages, and the predictor."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pmfg.scheme.residual import Residuals
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.level_state import _predicted
from pmfg.solvers.newton.line_search import Step, is_acceptable, lengths

HOMOTOPY = SimpleNamespace(handover=0.0, inviscid=1e-3, least_parameter=lambda failures: 1e-6)


def step(merit, length=1.0):
    """From a merit of 1."""
    return Step(1.0, merit, length, 0.0, 0.0, 1.0, 1, Residuals(merit))


def passes(k, *trial, share_left=2.0):
    return is_acceptable(k, step(1.0), step(*trial), lambda: share_left)


def test_the_slack_lets_early_steps_raise_the_merit_and_late_ones_must_lower_it():
    assert passes(1, 1.9) and not passes(1, 2.0) and passes(2, 1.2) and not passes(3, 1.2)
    assert passes(1000, 0.999) and not passes(1000, 1.0)


def test_a_step_that_descends_in_the_linear_solvers_norm_passes():
    assert passes(5, 10.0, share_left=0.99) and not passes(5, 10.0, share_left=1.0)


def test_only_the_shortest_step_may_cross_a_kink():
    assert [passes(5, 10.0, length) for length in lengths()] == [False, False, False, False, True]


@pytest.mark.parametrize("merit", [101.0, math.inf, math.nan])
def test_no_step_blows_up(merit):
    assert not any(passes(1, merit, length, share_left=0.0) for length in lengths())


def test_a_stage_fails_once_its_merit_has_stopped_halving():
    assert not Controller(merits=[1.0] * 19).has_failed(step(0.9))
    assert Controller(merits=[1.0] * 20).has_failed(step(0.9))
    assert not Controller(merits=[1.0] * 20).has_failed(step(0.4))


@pytest.mark.parametrize(("steps", "factor"), [(1, 0.1), (3, 0.25 ** (4 / 3)), (4, 0.25), (8, 0.5), (30, 0.5)])
def test_quick_stages_lengthen_the_next(steps, factor):
    controller = Controller(parameter=0.2, merits=[1.0] * steps)
    controller.advance(HOMOTOPY)
    assert (controller.accepted, controller.parameter) == pytest.approx((0.2, 0.2 * factor))


def test_failures_return_ever_nearer_to_the_accepted_point_and_end_the_path():
    controller, tried = Controller(parameter=0.05, accepted=0.2), []
    while not controller.is_hopeless:
        controller.retreat(HOMOTOPY)
        tried.append(controller.parameter)
    assert tried == pytest.approx([0.2 * 0.25 ** (0.5**n) for n in (1, 2, 3, 4)])


def test_a_first_stage_that_fails_backs_off():
    (controller := Controller(parameter=0.1)).retreat(HOMOTOPY)
    assert controller.parameter == pytest.approx(0.6)


@pytest.mark.parametrize("seed", range(3))
def test_the_predictor_is_exact_on_a_straight_path_and_keeps_a_density_positive(seed):
    origin, slope = np.random.default_rng(seed).uniform(0.5, 1, (2, 20))
    controller = Controller(parameter=0.25, accepted=1.0, merits=[1.0] * 4)
    reach = controller.advance(HOMOTOPY)
    for name in ("rho", "phi"):
        found = _predicted(name, origin + 0.25 * slope, origin + slope, reach)
        np.testing.assert_allclose(found, origin + controller.parameter * slope)
    assert (_predicted("rho", origin, 100 * origin, reach) > 0).all()
