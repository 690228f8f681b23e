"""Marginals, quantiles, Gini coefficients, and the agents of systems."""

import numpy as np
import pytest
from cases import graded, lopsided
from systems import system

import pmfg


@pytest.fixture(scope="module")
def economy():
    return pmfg.solve("huggett")


@pytest.fixture(scope="module")
def resting():
    """Uniform on [0, 1] x [0, 2], on graded cells."""
    grid = {"cells": [60, 40], "steps": 2, "upper": [1, 2], "boundary": "wall", "grading": "s^2", "names": ["a", "b"]}
    return pmfg.solve(pmfg.Problem(grid=grid, game={"initial_density": 1, "viscosity": 0.1}, parameters={"k": 3}))


def test_of_a_uniform_crowd(resting):
    np.testing.assert_allclose(resting.marginal("b"), np.full((3, 40), 0.5))
    np.testing.assert_allclose(resting.quantile("k*b + t", [0, 0.3, 1]), resting.t[:, None] + [0, 1.8, 6], atol=1e-8)
    np.testing.assert_allclose(resting.quantile("a^2", 0.5), 0.25, atol=1e-3)
    np.testing.assert_allclose(resting.quantile("a + b/2", 0.125), 0.5, atol=2e-3)
    np.testing.assert_allclose([resting.gini("a"), resting.gini("b^2")], [[1 / 3] * 3, [1 / 2] * 3], atol=1e-3)
    assert (resting.quantile("a > 0.25", [0.2, 0.3])[0] == [0, 1]).all() and np.isnan(resting.gini("-a")).all()


def test_against_plain_sums_from_memory_and_from_a_file(tmp_path):
    found = pmfg.solve(system("graded market"), output=tmp_path)
    masses, values = (found.rho * found.volume)[3].ravel(), found.controls["u"][3].ravel() ** 2
    gini = masses @ np.abs(values - values[:, None]) @ masses / (2 * masses.sum() * (masses @ values))
    for each in (found, pmfg.load(tmp_path)):
        assert each.gini("u^2")[3] == pytest.approx(gini)
        assert each.quantile("u^2", 0.4)[3] == pytest.approx(
            np.quantile(values, 0.4, weights=masses, method="inverted_cdf")
        )


def test_a_marginal_is_a_density_along_its_axis():
    found = pmfg.solve(lopsided(**graded({})))
    widths = found.volume.sum(axis=0)
    np.testing.assert_allclose(found.marginal("x"), found.rho @ widths)
    assert np.array_equal(found.marginal(1), found.marginal("y"))


def test_of_populations_together_and_apart(economy):
    np.testing.assert_allclose(economy.marginal("wealth"), economy.rho.sum(axis=0))
    np.testing.assert_allclose(economy.marginal("wealth", "high"), economy.rho[1])
    assert economy.gini("income") == pytest.approx(1 / 6) and economy.gini("income", "low") == pytest.approx(0)
    assert economy.quantile("income + r", 0.7) == pytest.approx(0.2 + economy.aggregates["r"])
    assert np.isnan(economy.gini("wealth"))  # Its mean is 0.


def test_households_keep_their_stationary_distribution(economy):
    places, who = economy.sample_agents(4000, horizon=10, steps=10, with_populations=True)
    for p, name in enumerate(economy.populations):
        found = np.quantile(places[-1, who[-1] == p], [0.1, 0.5, 0.9])
        np.testing.assert_allclose(found, economy.quantile("wealth", [0.1, 0.5, 0.9], name), atol=0.012)


def test_they_switch_at_their_rates(economy):
    who = economy.sample_agents(4000, population="low", horizon=1, steps=4, with_populations=True)[1]
    np.testing.assert_allclose(who.mean(axis=1), (1 - np.exp(-2.4 * np.linspace(0, 1, 5))) / 2, atol=0.025)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda each: each.marginal("x"), "no axis 'x'.*a, b"),
        (lambda each: each.marginal(2), "no axis 2"),
        (lambda each: each.quantile("a", [50]), "shares.*from 0 to 1"),
        (lambda each: each.quantile("c", 0.5), "formula.*c"),
        (lambda each: each.gini(3), "formula.*in quotes"),
        (lambda each: each.gini("log(a - 0.5)"), "not finite at a ="),
        (lambda each: each.gini("a", "low"), "population"),
        (lambda each: each.sample_agents(3, horizon=2), "horizon"),
    ],
)
def test_bad_questions(resting, call, words):
    with pytest.raises(pmfg.InputError, match=words):
        call(resting)
