"""grid.order = 2, as users meet it."""

import h5py
import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided, solve_in_pieces
from closed_forms import GAMES
from harness import failures
from reference import relative_residual, residual, scheme_of
from rescaling import Rescaling

import pmfg
from benchmarks.games import random_game


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_obeys_the_references_equations_and_verifies(comm, name, tmp_path):
    solution = pmfg.solve(lopsided(**FEATURES[name], order=2), output=tmp_path)
    assert solution.converged and solution.order == 2 and residual(solution) <= 1.1e-9
    assert solution.mass_error < 1e-9 and not failures(comm, tmp_path)


@pytest.mark.parametrize("name", GAMES)
def test_the_error_falls_at_second_order(name):
    game, cells = GAMES[name], 256 if name == "1D, inviscid" else 64 if name.startswith("1D") else 32
    coarse, fine = (game.errors(pmfg.solve(game.problem(n, n // 2, 2))) for n in (cells, 2 * cells))
    assert min(np.log2(np.divide(coarse, fine))[:2]) >= 1.8 and fine.kinetic_cost < coarse.kinetic_cost / 3


def test_a_narrowing_gaussian_is_within_one_per_cent():
    game = GAMES["1D, viscous"]
    solution = pmfg.solve(game.problem(128, 64, 2))
    assert np.abs(solution.rho - game.rho(solution))[32].mean() < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_mass_and_sign_are_kept_at_any_step_size(seed):
    """Steps so long that a block would cross the whole box in each, with nothing to smooth it."""
    rng = np.random.default_rng(seed)
    keys = {"steps": 1 + seed % 4, "viscosity": 0, "horizon": 10 ** rng.uniform(0, 2), "order": 2}
    keys |= {"boundary": rng.choice(["wall", "periodic"]), "terminal_cost": f"{rng.uniform(1, 20)}*sin(2*pi*x)"}
    solution = pmfg.solve(lopsided([40] if seed % 2 else [14, 9], initial_density="abs(x - 0.3) < 0.15", **keys))
    assert solution.converged and relative_residual(solution) <= 1.001e-9
    # Newton's method keeps its iterates positive, so the sign alone shows nothing. But a density that had been held up
    # against the equations would leave a defect of continuity in its own cell, and would add to the mass.
    scheme = scheme_of(solution)
    assert np.abs(scheme.defects(solution.rho, solution.phi)["continuity"]).max() * scheme.dt < 1e-7
    assert solution.mass_error < 1e-9


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_random_games_in_random_units(seed):
    problem = pmfg.read_problem(random_game(seed), {"grid.order": 2})
    rescaling = Rescaling.random(seed, problem, decades=6)
    plain, scaled = pmfg.solve(problem), pmfg.solve(rescaling.apply(problem))
    assert scaled.converged and relative_residual(scaled, with_flux=problem.hamiltonian.beta < 2) <= 1.001e-6
    np.testing.assert_allclose(scaled.rho / scaled.rho.mean(), plain.rho / plain.rho.mean(), atol=1e-4)


def test_a_file_is_judged_by_its_own_order(comm, tmp_path):
    pmfg.solve(lopsided(order=2), output=tmp_path).close()
    with xarray.open_dataset(tmp_path / "solution.h5") as data:
        assert data.attrs["order"] == 2 and data.velocity.sel(axis="y").shape == (7, 11, 8)
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file.attrs["order"] = 1
    assert failures(comm, tmp_path) >= {"continuity residual", "HJB residual"}


def test_agents_follow_the_order():
    game = GAMES["1D, viscous"]
    means = [pmfg.solve(game.problem(64, 32, order)).sample_agents(20_000).mean(axis=(1, 2)) for order in (1, 2)]
    first, second = (np.abs(mean - game.mean(0, np.linspace(0, 1, 33))).max() for mean in means)
    assert second < min(0.002, first / 4)


@pytest.mark.parametrize("keys", [FEATURES["newton"], FEATURES["beta"]], ids=["newton", "beta"])
def test_a_failure_keeps_the_first_order_answer_and_says_so(comm, obstacle, keys, tmp_path):
    obstacle.append(lambda model: True)
    wanted, whole = pmfg.solve(lopsided(**keys)), pmfg.solve(lopsided(**keys, order=2))
    found = solve_in_pieces(lopsided(**keys, order=2), tmp_path, [1, 5, whole.iterations - 2])
    assert (found.outcome, found.converged, found.order) == (pmfg.Outcome.FIRST_ORDER, False, 1)
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-8)
    assert "The first-order answer is kept" in (tmp_path / "pmfg.log").read_text() and not failures(comm, tmp_path)


@pytest.mark.parametrize("name", ["newton", "cap", "empty at the end"])
def test_the_order_is_raised_from_the_first_if_need_be_and_through_checkpoints(obstacle, name, tmp_path):
    problem = lopsided(**FEATURES[name], order=2)
    obstacle.append(lambda model: False)
    direct = pmfg.solve(problem)
    obstacle[0] = lambda model: model.share == 1 and model.nu[0] > problem.game.viscosity + 0.01
    whole = pmfg.solve(problem)
    found = solve_in_pieces(problem, tmp_path, range(1, whole.iterations, 6))
    assert found.converged and found.order == 2 and "raising the order" in (tmp_path / "pmfg.log").read_text()
    np.testing.assert_array_equal(found.rho, whole.rho)
    np.testing.assert_allclose(found.rho, direct.rho, atol=1e-7)


def test_a_start_from_the_other_order():
    first, second = (pmfg.solve(lopsided(order=order)) for order in (1, 2))
    for start, wanted in ((first, second), (second, first)):
        np.testing.assert_allclose(pmfg.solve(wanted.problem, start_from=start).rho, wanted.rho, atol=1e-8)
    assert np.abs(first.rho - second.rho).max() > 0.01


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"order": 3}, "Give 1 or 2"), ({"order": 0}, "grid.order"), ({"order": 2, "method": "pdhg"}, "auto")],
)
def test_bad_orders(keys, words):
    with pytest.raises(pmfg.InputError, match=words):
        pmfg.solve(lopsided(**keys))
