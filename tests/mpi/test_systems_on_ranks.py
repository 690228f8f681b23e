"""Populations, aggregates, prices and stationary games on any ranks."""

from unittest import mock

import numpy as np
import pytest
import reference_system
from cases import solve_in_pieces
from mpi4py import MPI
from spoilt import aiyagari, bridge, shock
from systems import NAMES, huggett, priced, system
from test_ranks import alone, assert_same, in_blocks

import pmfg
from benchmarks.errors import cases
from pmfg.analysis.verification import verify
from pmfg.linalg.dissection import Dissected
from pmfg.problem.file import to_toml

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("name", NAMES)
def test_each_through_a_checkpoint(comm, name, shared_path):
    problem = in_blocks(system(name, order=1 + NAMES.index(name) // 2 % 2))
    found, wanted = solve_in_pieces(problem, shared_path, [4]), alone(problem)
    assert_same(found, wanted, 1e-8)
    assert reference_system.residual(found) <= 1.1e-9 and all(
        each.passes for each in verify(comm, shared_path).findings
    )
    for key, values in wanted.aggregates.items():
        np.testing.assert_allclose(found.aggregates[key], values, atol=1e-8)


@pytest.mark.parametrize("name", ["herd", "room", "ergodic", "stream"])
def test_merged_cells_that_straddle_ranks(name, monkeypatch):
    monkeypatch.setattr("pmfg.solvers.newton.linear.merged_counts", lambda _, grid, *rest: [n // 3 for n in grid.cells])
    assert_same(pmfg.solve(in_blocks(system(name))), alone(system(name)), 1e-8)


@pytest.mark.parametrize("name", ["huggett", "market", "ergodic", "herd"])
def test_the_ranks_share_the_factorisation(name, monkeypatch):
    monkeypatch.setattr("pmfg.linalg.dissection._FEWEST_PARTS", 2)
    monkeypatch.setattr("pmfg.linalg.dissection._SMALLEST_PART", 4)
    problem = huggett() if name == "huggett" else system(name)
    with mock.patch("pmfg.linalg.merged.Dissected", side_effect=Dissected) as shared:
        found = pmfg.solve(problem)
    assert shared.called
    assert_same(found, alone(problem), 1e-8)


@pytest.mark.parametrize("cells", [2, 23])  # With the first, some ranks may be idle.
def test_marching_in_rounds(cells, shared_path):
    problem = priced(cells=[cells], tolerance=1e-10)
    assert_same(solve_in_pieces(problem, shared_path, [2]), alone(problem), 1e-8)


@pytest.mark.parametrize("name", ["market", "ergodic"])
def test_more_ranks_than_cells(name, shared_path):
    problem = system(name, cells=[2] if name == "market" else [1, 5])
    assert_same(solve_in_pieces(problem, shared_path, [2]), alone(problem), 1e-8)


def test_a_run_of_one_rank_goes_on_with_all_and_serves_as_data(shared_path):
    if WORLD.rank == 0:
        seen = []
        pmfg.solve(huggett(), comm=MPI.COMM_SELF, output=shared_path, progress=seen.append, stop=lambda: len(seen) == 5)
        text = to_toml(huggett(**{"grid.horizon": 5, "grid.steps": 4, "game.initial_density": "x + 1"}))
        text = text.replace('"x + 1"', '"start"').replace('terminal_cost = "0"', 'terminal_cost = "end"')
        data = '[data]\nstart = {file = ".", dataset = "rho"}\nend = {file = ".", dataset = "phi"}\n'
        (shared_path / "game.toml").write_text(text + data)
    WORLD.Barrier()
    steady = pmfg.solve(huggett(), output=shared_path)
    assert_same(steady, alone(huggett()), 1e-8)
    found = solve_in_pieces(shared_path / "game.toml", shared_path / "out", [2])
    np.testing.assert_allclose(found.rho[:, -1], steady.rho[:], atol=1e-5)
    assert pmfg.solve(huggett(), start_from=pmfg.solve(huggett())).iterations <= 2


def test_refusals_and_warnings_reach_every_rank():
    for keys, message in [
        ({"populations.low.switch.high": "4.9 - x"}, "the rate is negative"),
        ({"aggregates.bonds": "log(x)*rho"}, "the integrand is not finite"),
        ({"prices.r.upper": 0.001}, "no price within its bounds"),
    ]:
        with pytest.raises(pmfg.InputError, match=message):
            pmfg.solve(huggett(**keys))
    game = {"running_cost": "cos(4*pi*x)", "discount": 0.5}
    with pytest.raises(pmfg.ProblemWarning, match="not unique"):
        pmfg.solve(pmfg.Problem(grid={"cells": [40], "horizon": np.inf}, game=game))


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
def test_the_notes_do_not_depend_on_the_ranks(comm, shared_path):
    pmfg.solve(pmfg.read_problem("aiyagari", {"grid.cells": [100]}), output=shared_path / "steady")
    blown = bridge(final_density=None, drift=[5])
    for index, problem in enumerate([aiyagari(8), bridge(), blown, shock(shared_path / "steady", 10)]):
        found = solve_in_pieces(problem, shared_path / str(index), [] if problem is blown else [3])  # That one marches.
        assert found.notes == alone(problem).notes and any("decides this answer" in note for note in found.notes)
        assert list(map(str, verify(comm, shared_path / str(index)).remarks)) == found.notes


def test_a_huge_wall_and_an_averaged_source(comm, shared_path):
    problem = system("stream", sampling="average", source="2*(x < 0.3)")
    assert pmfg.solve(problem).outflow["east"] == pytest.approx(0.6)
    problem = system("ergodic", running_cost="rho + 1e15*(x < 0.15)", tolerance=1e-7)
    assert_same(solve_in_pieces(problem, shared_path, [4]), alone(problem), 1e-6)
    assert all(each.passes for each in verify(comm, shared_path).findings)


@pytest.mark.parametrize("name", ["graded market", "graded pair", "huggett"])
@pytest.mark.parametrize("layout", ["blocks", "time"])
def test_statistics_of_spread_fields(name, layout):
    problem = system(name)
    is_in_time = layout == "time" and not problem.grid.is_stationary
    problem = pmfg.read_problem(problem, {"solver.layout": [WORLD.size, 1]}) if is_in_time else in_blocks(problem)
    found, wanted = pmfg.solve(problem), alone(problem)
    formula = " + ".join(f"{each}^2" for each in ["x", "rho", *wanted.controls])
    for call in (lambda s: s.marginal(0), lambda s: s.quantile(formula, [0.2, 0.9]), lambda s: s.gini(formula)):
        np.testing.assert_allclose(call(found), call(wanted), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["Riccati", "2D, inviscid"])
def test_refining_through_a_checkpoint(name, shared_path):
    problem = pmfg.read_problem(cases()[name][0], {"solver.error": 0.1 if "2D" in name else 0.01})
    wanted, seen = alone(problem), []
    best = pmfg.solve(
        problem, output=shared_path, progress=seen.append, stop=lambda: len(seen) >= wanted.iterations - 1
    )
    assert best.outcome == "stopped" and best.error > problem.solver.error and best.rho.shape < wanted.rho.shape
    best.close()
    found = pmfg.solve(problem, output=shared_path)
    assert found.problem.grid == wanted.problem.grid != problem.grid and found.error == pytest.approx(
        wanted.error, 0.01
    )
    assert_same(found, wanted, 1e-4)
