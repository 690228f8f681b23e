"""Whole solves against reference values, closed forms and the independent residual."""

import math

import numpy as np
import pytest
from cases import FEATURES, TABLE, lopsided, paper, table_row
from reference import Scheme, relative_residual, residual, scheme_of

import pmfg
from benchmarks.games import random_game
from pmfg.scheme.residual import Residuals
from pmfg.solvers.newton.step import Newton


@pytest.mark.parametrize(("keys", "row"), TABLE, ids=[str(keys) for keys, _ in TABLE])
def test_reference_table(keys, row):
    solution = pmfg.solve(paper(**keys))
    assert solution.converged and residual(solution) <= 1e-6
    np.testing.assert_allclose(table_row(solution), row, rtol=0, atol=1e-6 if keys["viscosity"] else 1e-5)


@pytest.mark.parametrize(("cells", "steps"), [(20, 16), (32, 20), (40, 32), (160, 64)])
@pytest.mark.parametrize(("method", "most"), [("pdhg", 197), ("auto", 32)])
def test_iterations_do_not_grow_with_the_grid(cells, steps, method, most):
    solution = pmfg.solve(paper(cells=[cells, cells], steps=steps, method=method, tolerance=1e-5, sampling="average"))
    assert solution.converged and solution.iterations <= most


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_satisfies_the_independent_scheme_and_keeps_its_mass(name):
    problem = lopsided(**FEATURES[name])
    solution = pmfg.solve(problem)
    scheme = scheme_of(solution)
    assert solution.converged and residual(solution) <= 1e-9
    masses = (solution.rho * scheme.volume).reshape(len(solution.rho), -1).sum(axis=1)
    np.testing.assert_allclose(solution.mass, masses, rtol=1e-13)
    arrivals = (
        scheme.formula(problem.game.source or "0", t=scheme.step_times) * scheme.free * scheme.volume
        + 0 * solution.rho[1:]
    )
    joined = masses[0] + np.append(0, arrivals.reshape(len(arrivals), -1).sum(axis=1).cumsum()) * scheme.dt
    error = np.abs(masses + sum(solution.outflow.values()) - joined).max() / joined[-1]
    assert masses[0] == pytest.approx(0 if name == "source" else 1) and error <= 1e-9
    assert solution.mass_error == pytest.approx(error, abs=1e-14)
    h, w = scheme.hamiltonian(moving := scheme.carrier(solution.rho), np.nan_to_num(solution.phi[:-1]))
    np.testing.assert_allclose(solution.flux, w.reshape(solution.flux.shape), atol=1e-10)
    cost = (problem.hamiltonian.beta - 1) * (moving * h * scheme.volume).sum()
    if problem.controls or problem.game.drift:  # L is the Legendre transform of H.
        q = scheme.slopes(np.nan_to_num(solution.phi[:-1]))
        cost = -((w * q / np.where(scheme.reach, scheme.flux_factor, 1)[:, :, None]).sum(axis=(0, 1)) + moving * h)
        cost = (cost * scheme.volume).sum()
    cost *= scheme.dt
    assert solution.kinetic_cost == pytest.approx(cost, rel=1e-10)


@pytest.mark.parametrize("method", ["pdhg", "pdhg-plain", "split", "split-plain"])
@pytest.mark.parametrize("name", ["2d", "beta", "planning", "kernels", "cap"])
def test_the_papers_four_algorithms_reach_the_same_solution(name, method):
    keys = FEATURES[name] | {
        "cells": [5, 4],
        "steps": 3,
        "viscosity": 0.1,
        "max_iterations": 200_000,
        "tolerance": 1e-8,
    }
    wanted, found = pmfg.solve(lopsided(**keys)), pmfg.solve(lopsided(**keys, method=method))
    assert found.converged
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-6)
    np.testing.assert_allclose(found.phi, wanted.phi, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "sigma", "tau"),
    [("pdhg", 1, 1), ("split", 0.6, 0.6), ("pdhg-plain", 0.5, 0.5), ("split-plain", 0.1, 0.1)],
)
def test_unsafe_steps_are_refused(method, sigma, tau):
    with pytest.raises(pmfg.InputError, match=r"solver\.tau.*unsafe"):
        pmfg.solve(lopsided(method=method, sigma=sigma, tau=tau))


def test_steps_can_be_set():
    slow, fast = (pmfg.solve(lopsided(method="pdhg", sigma=step, tau=step)) for step in (0.5, 0.95))
    assert fast.converged and fast.iterations < slow.iterations == pmfg.solve(lopsided(method="pdhg")).iterations


@pytest.mark.parametrize("viscosity", [0.1, 0])
def test_mirror_symmetry(viscosity):
    solution = pmfg.solve(
        paper(viscosity=viscosity, tolerance=1e-10, cells=[16, 16], initial_density="2 + cos(2*pi*x)*cos(4*pi*y)")
    )
    for field in (solution.rho, solution.phi):
        for axis in (1, 2):
            np.testing.assert_allclose(field, np.roll(np.flip(field, axis), 1, axis), atol=1e-9)


def test_first_order_convergence_to_the_closed_form():
    m, slope, bend = "(1 + 0.5*sin(2*pi*x))", "(pi*cos(2*pi*x))", "(-2*pi^2*sin(2*pi*x))"
    u = f"-0.1*({m} + 0.1*log({m}))"
    du, ddu = f"(-0.1*{slope}*(1 + 0.1/{m}))", f"(-0.1*({bend}*(1 + 0.1/{m}) - 0.1*{slope}^2/{m}^2))"
    cost = f"-0.1*{ddu} + {du}^2/(2*({m} + 0.1)) + rho - {m}"
    errors = []
    for n in (32, 64, 128, 256):
        problem = paper(cells=[n], steps=n // 2, initial_density=m, terminal_cost=u, running_cost=cost, tolerance=1e-8)
        solution, scheme = pmfg.solve(problem), Scheme(problem)
        errors.append([np.abs(solution.rho - scheme.formula(m)).max(), np.abs(solution.phi - scheme.formula(u)).max()])
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.2)


@pytest.mark.parametrize("epsilon", [0, 0.02, 0.1, 1, 5])
@pytest.mark.parametrize("viscosity", [0.02, 0.005, 0])
def test_low_viscosity_needs_no_tuning(viscosity, epsilon):
    solution = pmfg.solve(paper(cells=[28, 28], steps=12, viscosity=viscosity, epsilon=epsilon))
    assert solution.converged and residual(solution) <= 1e-6


def test_a_cost_that_is_a_barrier_and_undefined_beyond_it():
    solution = pmfg.solve(lopsided([16], running_cost="-log(3 - rho)", terminal_cost="5*x", tolerance=1e-6))
    assert solution.converged and residual(solution) <= 1e-6 and 2.9 < solution.rho.max() < 3


def test_phi_is_the_value_function_where_nobody_is():
    """Without congestion or coupling, phi cannot depend on where the crowd is."""
    keys = {"cells": [40], "viscosity": 0, "alpha": 0, "running_cost": "0", "terminal_cost": "0.1*cos(2*pi*x)"}
    sparse, full = (pmfg.solve(lopsided(**keys, initial_density=density)) for density in ("abs(x - 0.4) < 0.05", "1"))
    assert (sparse.rho < 1e-9).mean() > 0.5
    np.testing.assert_allclose(sparse.phi, full.phi, atol=1e-8)


@pytest.mark.parametrize("seed", range(18))
def test_random_monotone_games(seed):
    solution = pmfg.solve(random_game(seed))
    assert solution.converged and relative_residual(solution) <= 1e-6


@pytest.mark.parametrize("method", ["auto", "pdhg"])
def test_a_tolerance_below_round_off_ends_soon_and_names_one_that_works(method, caplog):
    caplog.set_level("INFO", "pmfg")
    solution = pmfg.solve(lopsided([400], method=method, tolerance=1e-17))
    assert solution.outcome == pmfg.Outcome.ROUND_OFF and solution.iterations < 1000
    reachable = float(caplog.text.split("solver.tolerance = ")[1].split()[0])
    assert reachable < 1e-9 and pmfg.solve(lopsided([400], method=method, tolerance=reachable)).converged


def test_splitting_has_a_low_round_off_floor_on_a_fine_grid():
    solution = pmfg.solve(lopsided([2048], viscosity=0.1, method="pdhg", tolerance=1e-8))
    assert solution.converged


def test_a_failure_is_never_called_converged():
    solution = pmfg.solve(paper(viscosity=0, max_iterations=12))
    assert solution.outcome == pmfg.Outcome.ITERATION_LIMIT and not solution.converged
    assert 1 - 1e-12 <= solution.residual / relative_residual(solution) < 1.1


def test_a_run_whose_linear_solver_always_fails_ends_as_stalled(monkeypatch, caplog):
    monkeypatch.setattr("pmfg.linalg.gmres.Gmres.solve", lambda *_: math.inf)
    monkeypatch.setattr("pmfg.solvers.settings.DOUGLAS_RACHFORD.newton_cost", 1)
    caplog.set_level("INFO", "pmfg")
    solution = pmfg.solve(lopsided())
    assert "changing to its robust form" in caplog.text and solution.outcome == pmfg.Outcome.STALLED
    assert solution.iterations < 50 and np.isfinite(solution.residual)


def test_fields_that_blow_up_are_not_put_down_to_round_off(monkeypatch):
    step, calls = Newton.step, []

    def spoilt(self, task, iterates, *arguments):
        """The second step of the last stage ends far away, where the rounding is far above the best residual."""
        calls.append(task.tolerance > 0)
        taken = step(self, task, iterates, *arguments)
        if not (calls[-1] and sum(calls) == 2):
            return taken
        iterates[0].phi[...] *= 1e12
        self._last = None
        return taken._replace(residuals=Residuals(1e20, 1e20, 0.0), rho_change=1.0)

    monkeypatch.setattr(Newton, "step", spoilt)
    assert pmfg.solve(lopsided(**FEATURES["newton"])).converged and sum(calls) > 2


def test_densities_are_cell_averages_by_default():
    solution = pmfg.solve(
        paper(cells=[20], initial_density="exp(-100*(x - 0.3)^2)", terminal_cost=0, sampling="average", normalize=False)
    )
    edges = np.array([math.erf(10 * (x - 0.3)) for x in (np.arange(21) - 0.5) / 20])
    np.testing.assert_allclose(solution.rho[0, 1:], np.diff(edges)[1:] * math.sqrt(math.pi), atol=1e-11)
