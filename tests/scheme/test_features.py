"""What is special to walls, planning, kernels, caps and other Hamiltonians."""

import numpy as np
import pytest
from cases import FEATURES, lopsided, paper
from reference import Scheme, relative_residual, residual

import pmfg
from benchmarks import games

TRANSPORT = {"viscosity": 0, "alpha": 0, "terminal_cost": "0", "boundary": "wall"}


@pytest.mark.parametrize("method", ["auto", "pdhg"])
def test_walls_equal_the_mirrored_periodic_game(method):
    keys = {
        "initial_density": "1 + abs(x)*abs(y)^2",
        "terminal_cost": "0.2*(abs(x) - 0.3)^2 + 0.1*abs(y)",
        "normalize": False,
    }
    keys |= {"steps": 6, "method": method, "tolerance": 1e-11}
    walled = pmfg.solve(paper(cells=[5, 8], boundary="wall", **keys))
    mirrored = pmfg.solve(paper(cells=[10, 16], lower=[-0.9, -0.9375], upper=[1.1, 1.0625], **keys))
    np.testing.assert_allclose(walled.x, mirrored.x[5:])
    np.testing.assert_allclose(walled.rho, mirrored.rho[:, 5:, 8:], atol=1e-9)
    np.testing.assert_allclose(walled.phi, mirrored.phi[:, 5:, 8:], atol=1e-9)
    assert walled.mass_error < 1e-11 and not walled.flux[0, :, -1].any() and not walled.flux[1, :, 0].any()


def test_transport_converges_at_first_order_to_the_closed_form():
    errors = []
    for cells in (32, 64, 128):
        solution = pmfg.solve(pmfg.read_problem("transport", {"grid.cells": [cells], "grid.steps": cells}))
        t, x = solution.t[1:, None], solution.x
        s = np.sqrt(2 * t * x + (t / 2 - 1) ** 2)
        errors.append(
            [abs(2 * solution.kinetic_cost - 1 / 120), np.abs(solution.rho[1:] - (s + t - 1) / (t * s)).mean()]
        )
        assert abs(np.vdot(solution.phi[-1], solution.rho[-1])) < 1e-4
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.2)
    assert errors[-1][0] < 0.02 / 120


def test_a_translation_costs_half_its_squared_length():
    bump = "exp(-40*((x - {})^2 + (y - {})^2))"
    keys = TRANSPORT | {"initial_density": bump.format(0.4, 0.45), "final_density": bump.format(0.6, 0.55)}
    solutions = [pmfg.solve(paper(cells=[n, n], steps=n // 2, **keys)) for n in (24, 48)]
    assert all(solution.converged and residual(solution) <= 1e-6 for solution in solutions)
    coarse, fine = (solution.kinetic_cost / (0.05 / 2) - 1 for solution in solutions)
    assert abs(fine) < 0.5 * abs(coarse) and abs(fine) < 0.02


def test_the_papers_methods_warn_of_an_empty_final_cell():
    keys = TRANSPORT | {"initial_density": "abs(x - 0.3) < 0.2", "final_density": "abs(x - 0.7) < 0.2"}
    with pytest.warns(pmfg.ProblemWarning, match="game.final_density.*auto"):
        pmfg.solve(paper(cells=[40], method="pdhg", max_iterations=1, **keys))


def test_equal_masses_need_no_normalising():
    solution = pmfg.solve(paper(cells=[16], initial_density="2*x + 1", final_density=2, normalize=False, **TRANSPORT))
    np.testing.assert_allclose(solution.rho[-1], 2, atol=1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_a_kernel_wraps_only_on_a_periodic_axis(boundary):
    keys = {"terminal_cost": "0", "running_cost": "0", "terminal_kernel": "exp(-200*x^2)*(1 + 5*x)", "horizon": 1e-4}
    solution = pmfg.solve(lopsided([20], boundary=boundary, initial_density="x < 0.04", tolerance=1e-7, **keys))
    kernel = Scheme(solution.problem).formula(keys["terminal_kernel"], x=np.array([0.05, -0.05]))
    np.testing.assert_allclose(solution.phi[-1, [1, -1]], kernel * [1, boundary == "periodic"], atol=0.02)


def test_the_cap_binds_and_only_there_is_there_pressure():
    solution = pmfg.solve(lopsided(**FEATURES["cap"]))
    scheme = Scheme(solution.problem)
    room = scheme.formula(solution.problem.game.max_density, t=scheme.t[1:]) - solution.rho[1:]
    assert room.min() > -1e-8 and solution.pressure.min() == 0 and solution.pressure.max() > 1
    assert np.abs(room * solution.pressure).max() < 1e-7


def test_a_constant_speed_rescales_time():
    keys = {"running_cost": "0", "viscosity": 0}
    fast, long = pmfg.solve(lopsided(speed=2, **keys)), pmfg.solve(lopsided(horizon=2, **keys))
    np.testing.assert_allclose(fast.rho, long.rho, atol=1e-7)


def test_the_users_law_can_restate_the_built_in_one():
    own = pmfg.solve(lopsided(alpha=0, epsilon=0, congestion="sqrt(rho + 0.1)"))
    np.testing.assert_allclose(own.rho, pmfg.solve(lopsided(alpha=0.5)).rho, atol=1e-9)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("feature", games.FEATURES)
def test_random_games_with_each_feature(feature, seed):
    solution = pmfg.solve(games.random_game(seed, feature))
    assert solution.converged and relative_residual(solution) <= 1e-6
