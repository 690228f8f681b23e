"""Games in which nobody feels the density take one pass backward and one forward, for each path of the aggregates."""

import itertools

import numpy as np
import pytest
import reference_system
from cases import UNCROWDED, lopsided
from hard_games import life_cycle
from harness import failures
from reference import relative_residual
from systems import priced

import pmfg
from benchmarks.hard import counting_cycles
from pmfg.linalg.band import Chain, bandwidth
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.sampling.walls import NO_WALLS, open_sides
from pmfg.solvers import settings


@pytest.mark.parametrize("name", UNCROWDED)
def test_one_pass_each_way_solves_the_scheme(comm, name, tmp_path):
    solution = pmfg.solve(lopsided(**UNCROWDED[name], tolerance=1e-9), output=tmp_path)
    residual = reference_system.residual(solution) if solution.populations else relative_residual(solution)
    assert solution.converged and solution.iterations == 1 and residual <= 1e-9 and not failures(comm, tmp_path)


def test_saving_over_a_life_gives_the_wealth_of_an_independent_script():
    solution = pmfg.solve(life_cycle())
    assert solution.iterations == 1 and solution.aggregates["wealth"][40] == pytest.approx(1.6874913, abs=2e-7)


def test_a_wide_slice_is_left_to_policy_iteration_on_all_steps(monkeypatch):
    marched = pmfg.solve(problem := lopsided(**UNCROWDED["room"]))
    monkeypatch.setattr(settings.MARCHING, "widest_band", 4)
    other = pmfg.solve(problem)
    assert other.iterations > 1
    np.testing.assert_allclose(other.rho, marched.rho, atol=1e-7)


def test_order_2_starts_from_the_pass():
    solution = pmfg.solve(lopsided(**UNCROWDED["periodic"], order=2))
    assert solution.converged and solution.order == 2 and relative_residual(solution) <= 1e-6


def newton_steps(problem, **keys):
    with counting_cycles() as steps:
        solution = pmfg.solve(problem, **keys)
    assert solution.converged and reference_system.residual(solution) <= problem.solver.tolerance
    return solution, len(steps)


def test_rounds_clear_a_market_without_newtons_method(comm, tmp_path):
    solution, steps = newton_steps(priced(tolerance=1e-9), output=tmp_path)
    assert steps == 0 and 1 < solution.iterations < 20 and not failures(comm, tmp_path)


def test_rounds_start_from_the_aggregates_of_a_guess():
    guess, nearby = pmfg.solve(priced()), priced(terminal_cost="(x - 0.8001 + 0.2*mean)^2")
    assert newton_steps(nearby, start_from=guess)[0].iterations < pmfg.solve(nearby).iterations


def test_aggregates_that_are_right_at_once_still_get_a_close_solve_of_hjb():
    problem = priced(**{"aggregates": {"demand": "rho", "mean": "rho"}, "prices.price": {"clears": "demand - price"}})
    solution, steps = newton_steps(problem)
    assert steps == 0 and solution.iterations <= 2


def test_a_condition_without_its_price_is_left_to_newtons_method():
    solution, steps = newton_steps(priced(**{"prices.price": {"clears": "demand - 0.2*sin(5*t)"}}))
    assert steps == solution.iterations


def test_rounds_that_gain_too_little_give_way_to_newtons_method(monkeypatch):
    marched = pmfg.solve(problem := priced(tolerance=1e-9))
    monkeypatch.setattr(settings.MARCHING, "mixing", 0.0)
    solution, steps = newton_steps(problem)
    assert 0 < steps == solution.iterations - settings.MARCHING.patience - 1
    np.testing.assert_allclose(solution.rho, marched.rho, atol=1e-7)


def test_no_round_takes_a_price_beyond_its_bounds():
    with pytest.raises(pmfg.InputError, match="no price within its bounds"):
        pmfg.solve(priced(**{"prices.price": {"clears": "demand - price", "lower": -1e-3, "upper": 1e-3}}))


@pytest.mark.parametrize("problem", [lopsided(**UNCROWDED["switching"]), priced()], ids=["one round", "several"])
def test_cuts_between_slices_change_no_bit(problem, tmp_path):
    runs = []
    while not runs or runs[-1].outcome == pmfg.Outcome.STOPPED:
        asked = itertools.count()
        runs.append(pmfg.solve(problem, output=tmp_path, stop=lambda asked=asked: next(asked) > 3))
    whole = pmfg.solve(problem)
    assert len(runs) > 3 and np.array_equal(runs[-1].rho[:], whole.rho) and np.array_equal(runs[-1].phi[:], whole.phi)


@pytest.mark.parametrize("seed", range(9))
def test_banded_elimination_solves_a_random_chain_and_its_transpose(comm, seed):
    rng, dimension = np.random.default_rng(seed), 1 + seed % 3
    cells, members, sides = rng.integers(2, 6, dimension), int(rng.integers(1, 4)), 2 * dimension
    grid = pmfg.Grid(cells=cells, steps=1, boundary=rng.choice(["wall", "periodic"], dimension).tolist())
    slab = Slab(comm, grid, Layout(1, 1))
    is_open, numbers = open_sides(slab, NO_WALLS), np.arange(members * cells.prod()).reshape(members, *cells)
    rates, right = rng.random((members, sides + members, slab.size)), rng.random((members, slab.size))
    matrix = 0.7 * np.eye(numbers.size)
    for p, link in np.ndindex(rates.shape[:2]):
        targets = np.roll(numbers[p], 2 * (link % 2) - 1, link // 2) if link < sides else numbers[link - sides]
        rate = slab.inner(rates[p, link])
        np.add.at(matrix, (numbers[p], numbers[p]), rate)
        np.add.at(matrix, (numbers[p], targets), -rate * (slab.inner(is_open[link]) if link < sides else 1))
    chain = Chain(slab, np.array([is_open] * members))
    assert bandwidth(grid, members) <= 2 * numbers.size // cells.max()
    for is_transposed in (False, True):
        wanted = np.linalg.solve(matrix.T if is_transposed else matrix, slab.inner(right).ravel())
        np.testing.assert_allclose(slab.inner(chain.solve(0.7, rates, right, is_transposed)).ravel(), wanted)
