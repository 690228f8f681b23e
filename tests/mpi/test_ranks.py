"""The same answers on any ranks. `make test` runs this on 2, 4 and 6."""

import pickle

import numpy as np
import pytest
from cases import FEATURES, UNCROWDED, lopsided, paper, solve_in_pieces
from hard_games import ring_road
from harness import GRIDS, check_gram
from mpi4py import MPI
from reference import relative_residual, residual

import pmfg
from benchmarks.games import random_game
from benchmarks.rooms import random_plan
from pmfg.analysis.verification import verify
from pmfg.parallel import fft
from pmfg.parallel.communicator import Communicator
from pmfg.problem.file import to_toml
from pmfg.solvers.newton import nonlocal_cost

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD
LAYOUTS = [(time, x) for time in range(1, 7) for x in range(1, 7) if time * x == WORLD.size]  # The grids are small.


def in_blocks(problem):
    """With as many axes divided as the ranks allow, from the last one on. A line is left as it is."""
    counts, rest = [], WORLD.size
    for cells in problem.grid.cells[:0:-1]:
        counts.insert(0, 2 if rest % 2 == 0 and cells > 1 else 1)
        rest //= counts[0]
    is_possible = counts and rest <= problem.grid.cells[0]
    return pmfg.read_problem(problem, {"solver.layout": [1, rest, *counts]}) if is_possible else problem


def alone(problem):
    """The one-rank solution."""
    problem = pmfg.read_problem(problem, {"solver.layout": [1, 1]})
    return WORLD.bcast(pmfg.solve(problem, comm=MPI.COMM_SELF) if WORLD.rank == 0 else None)


def assert_same(found, wanted, tolerance=1e-10):
    assert found.converged and wanted.converged
    for name in ("rho", "phi"):
        np.testing.assert_allclose(getattr(found, name)[:], getattr(wanted, name)[:], rtol=0, atol=tolerance)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_gram_inverse(comm, grid, layout):
    wide = grid | {"cells": [grid["cells"][0], 10]} if len(grid["cells"]) == 2 else grid
    check_gram(comm, wide, layout, planning=len(grid["cells"]) == 1)


@pytest.mark.parametrize("grid", [GRIDS[0], GRIDS[2], GRIDS[5]], ids=str)
def test_gram_inverse_by_scipys_transforms(comm, grid, monkeypatch):
    monkeypatch.setattr(fft, "library", fft.Scipy)
    check_gram(comm, grid, (1, WORLD.size))


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature(name, shared_path):
    keys = FEATURES[name] | {"tolerance": 2e-11}
    if "cells" not in keys:
        keys["cells"] = [11, 10]
    if "names" in keys:  # so that every layout fits
        keys |= {"cells": [6, 4, 3, 4], "steps": 6}
    if "data" in keys:
        keys["data"] = {"hill": np.random.default_rng(1).random((11, 10))}
    wanted = alone(lopsided(**keys))
    turn = list(FEATURES).index(name) // (1 if WORLD.size == 2 else 4)  # The features take turns with the slabs.
    for index, problem in enumerate(
        [lopsided(**keys, layout=LAYOUTS[turn % len(LAYOUTS)]), in_blocks(lopsided(**keys))]
    ):
        found = pmfg.solve(problem, output=shared_path / str(index), write_in_turn=(index + turn) % 3 == 0)
        assert_same(found, wanted)
        assert residual(found) <= 2.1e-11
        np.testing.assert_allclose(found.flux[:], wanted.flux, atol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["3d", "beta", "wall across x", "terrain", "everything", "exits", "3d room", "maze", "windy room", "controls"],
)
def test_second_order(comm, name, shared_path):
    problem = in_blocks(lopsided(**FEATURES[name], order=2, tolerance=2e-11))
    found = solve_in_pieces(problem, shared_path, [2, 6])
    assert_same(found, alone(problem))
    assert found.order == 2 and residual(found) <= 2.1e-11
    assert all(finding.passes for finding in verify(comm, shared_path).findings)


@pytest.mark.parametrize("name", UNCROWDED)
def test_one_pass_each_way(name):
    problem = in_blocks(lopsided(**UNCROWDED[name]))
    assert_same(found := pmfg.solve(problem), alone(problem))
    assert found.iterations == 1


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
@pytest.mark.parametrize("order", [1, 2])
def test_jams(order, shared_path):
    problem = pmfg.read_problem(ring_road(24, 12, 0.3, order=order), {"solver.tolerance": 1e-10})
    assert_same(solve_in_pieces(problem, shared_path, [3]), alone(problem), 1e-8)


@pytest.mark.filterwarnings("ignore:game.running_kernel")
@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_a_coarse_level_foretells_a_nonlocal_cost(boundary, monkeypatch):
    monkeypatch.setattr(nonlocal_cost, "_FEWEST_CELLS", 0)
    keys = {"grid.cells": [66, 63], "grid.steps": 4, "grid.boundary": boundary, "parameters.reach": 0.5}
    problem = in_blocks(pmfg.read_problem("aversion", keys))
    assert_same(found := pmfg.solve(problem), wanted := alone(problem), 1e-5)
    assert found.iterations == wanted.iterations


def test_indifferent_agents(comm, shared_path):
    keys = {"axis": "x", "velocity": "u", "cost": "0.01*abs(u)", "lower": -1, "upper": 1}
    problem = lopsided([26], viscosity=0, running_cost="rho", terminal_cost="0", tolerance=1e-7, **{"controls.u": keys})
    found, wanted = solve_in_pieces(problem, shared_path, [3, 12]), alone(problem)
    assert_same(found, wanted, 1e-5)
    np.testing.assert_allclose(found.controls["u"][:], wanted.controls["u"], atol=1e-3)
    assert all(finding.passes for finding in verify(comm, shared_path).findings)


@pytest.mark.parametrize("keys", [{"cost": "u^2*(x - 0.1)"}, {"upper": "0.9 - x", "lower": 0}], ids=str)
def test_a_fault_of_a_control_on_one_rank_is_raised_on_all(keys):
    with pytest.raises(pmfg.InputError, match=r"controls\.u"):
        pmfg.solve(lopsided([24], **{"controls.u": {"axis": "x", "velocity": "u", "cost": "u^2"} | keys}))


def test_a_failure_of_second_order_keeps_the_first_order_answer(comm, obstacle, shared_path):
    obstacle.append(lambda model: True)
    problem = lopsided(order=2, tolerance=2e-11)
    found = solve_in_pieces(problem, shared_path, [4, pmfg.solve(problem).iterations - 1])
    assert found.outcome == pmfg.Outcome.FIRST_ORDER and all(each.passes for each in verify(comm, shared_path).findings)
    np.testing.assert_allclose(found.rho[:], alone(lopsided(tolerance=2e-11)).rho, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "keys", [{"cells": [37], "steps": 18}, {"cells": [19, 16], "steps": 13, "boundary": "wall"}], ids=["1d", "2d"]
)
def test_accuracy(keys, order, shared_path):
    problem = in_blocks(lopsided(**keys, order=order))
    wanted = pmfg.accuracy(alone(problem), comm=MPI.COMM_SELF)
    for output in (None, shared_path):
        found = pmfg.accuracy(pmfg.solve(problem, output=output))
        figures = [[each.rho, each.phi, each.order, *each.kinetic_cost] for each in (found, wanted)]
        np.testing.assert_allclose(*figures, rtol=0.01)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("method", ["pdhg", "split", "pdhg-plain"])
def test_the_papers_methods_take_the_same_steps(method, layout):
    keys = {"cells": [11, 10], "method": method, "max_iterations": 30}
    wanted, found = alone(lopsided(**keys)), pmfg.solve(lopsided(**keys, layout=layout))
    np.testing.assert_allclose(found.rho[:], wanted.rho, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.residuals, wanted.residuals, rtol=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"cells": [2, 1], "steps": 1},
        {"cells": [3], "steps": 2, "viscosity": 0},
        {"layout": [1, 1]},
        FEATURES["saving"] | {"cells": [2], "steps": 2, "drift": "0.1*t", "viscosity": "0.1*x*t", "layout": [1, 1]},
    ],
    ids=str,
)
@pytest.mark.parametrize("order", [1, 2])
def test_idle_ranks(keys, order, shared_path):
    problem = lopsided(**keys, order=order, tolerance=1e-12)
    assert_same(solve_in_pieces(problem, shared_path, [2]), alone(problem))


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("cells", [[3], [9, 1], [7, 2, 1]], ids=str)
def test_kernels_in_newtons_phase_with_more_ranks_than_modes(cells, boundary):
    kernels = {"running_kernel": "cos(2*pi*x) + sin(2*pi*x)", "terminal_kernel": "0.2*cos(2*pi*x)"}
    problem = lopsided(cells, boundary=boundary, viscosity=0, initial_density="x < 0.3", tolerance=1e-11, **kernels)
    found = pmfg.solve(problem)
    assert found._phases.any()
    assert_same(found, alone(problem))


def test_multigrid_levels_shared_among_ranks():
    problem = in_blocks(paper(cells=[75, 50], steps=12, viscosity=0, tolerance=1e-10))
    found, wanted = pmfg.solve(problem), alone(problem)
    assert_same(found, wanted)
    assert found.iterations == wanted.iterations


def test_the_graphs_of_a_floor_plan_are_shared_among_ranks(monkeypatch):
    monkeypatch.setattr("pmfg.linalg.multigrid._FEWEST_CELLS_PER_RANK", 64)
    problem = in_blocks(pmfg.read_problem(random_plan(10), {"grid.steps": 4, "solver.tolerance": 1e-10}))
    found, wanted = pmfg.solve(problem), alone(problem)
    assert_same(found, wanted, 1e-8)
    assert found.iterations == wanted.iterations
    np.testing.assert_allclose(found.outflow["side"], wanted.outflow["side"], atol=1e-10)


@pytest.mark.parametrize(
    "problem", [paper(cells=[26, 26], steps=8, viscosity=0, epsilon=0), *map(random_game, range(3))], ids=range(4)
)
def test_hard_games(problem):
    solution = pmfg.solve(problem)
    assert solution.converged and relative_residual(solution) <= 1e-6


@pytest.mark.parametrize("name", ["newton", "everything", "1d walls", "crowded room"])
def test_cuts_change_no_bit(name, shared_path):
    problem = lopsided(**FEATURES[name])
    whole = pmfg.solve(problem)
    assert_same(
        solve_in_pieces(problem, shared_path, [3, whole.iterations - 6, whole.iterations - 2]), whole, tolerance=0
    )


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [({"method": "pdhg"}, 1e-10), (FEATURES["newton"], 1e-9), ({"order": 2}, 1e-9)],
    ids=["pdhg", "auto", "order 2"],
)
def test_a_run_moves_between_rank_counts(keys, tolerance, shared_path):
    problem = lopsided(**keys)
    wanted = alone(problem)
    for ranks, cut in ((4, 5), (3, wanted.iterations - 4), (1, None)):
        comm = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED)
        if comm:
            seen = []
            pmfg.solve(
                problem,
                comm=comm,
                output=shared_path,
                progress=seen.append,
                stop=lambda s=seen, c=cut: bool(s) and s[-1].iteration == c,
            )
            comm.Free()
        WORLD.Barrier()
    found = pmfg.load(shared_path)
    assert_same(found, wanted, tolerance)
    assert problem.solver.method == "auto" or found.iterations == wanted.iterations


@pytest.mark.parametrize("name", ["newton", "3d room", "controls"])
def test_a_run_moves_between_layouts(name, shared_path):
    problem = lopsided(**FEATURES[name])
    wanted, dimension = alone(problem), problem.grid.dimension
    along_the_last = [*[1] * dimension, min(WORLD.size, problem.grid.cells[-1])]
    for left, layout in ((4, in_blocks(problem).solver.layout), (3, [2, 1]), (2, along_the_last), (-1, [1, 1, 1])):
        seen, posed = [], pmfg.read_problem(problem, {"solver.layout": layout[: 1 + dimension]})
        found = pmfg.solve(
            posed,
            output=shared_path,
            progress=seen.append,
            stop=lambda seen=seen, left=left: bool(seen) and seen[-1].iteration == wanted.iterations - left,
        )
        assert found.converged == (left < 0)
    assert_same(found, wanted, 1e-8)


def test_pieces_smaller_than_a_slice(shared_path, monkeypatch):
    monkeypatch.setattr("pmfg.storage.pieces.PIECE_BYTES", 200)
    assert_same(solve_in_pieces(lopsided(), shared_path, [4]), pmfg.solve(lopsided()), tolerance=0)


def test_a_warm_start_from_another_grid(shared_path):
    pmfg.solve(lopsided([9, 6], steps=4), output=shared_path)
    problem = lopsided(tolerance=2e-11)
    assert_same(pmfg.solve(problem, start_from=shared_path), alone(problem))


def test_each_rank_may_have_its_own_copy_of_the_problem_file(tmp_path):
    (path := tmp_path / f"{WORLD.rank}.toml").write_text(to_toml(lopsided()))
    assert pmfg.solve(path).converged and pmfg.solve(path if WORLD.rank else lopsided()).converged


def test_sub_communicators_solve_their_own_problems():
    comm = WORLD.Split(WORLD.rank % 2)
    solution = pmfg.solve(lopsided(viscosity=0.1 + WORLD.rank % 2), comm=comm)
    assert solution.problem.game.viscosity == 0.1 + WORLD.rank % 2 and residual(solution) <= 1e-9
    comm.Free()


def test_no_rank_holds_a_whole_field_and_indexing_gathers():
    found, wanted = pmfg.solve(lopsided()), alone(lopsided())
    assert found.rho.local.size < wanted.rho.size == WORLD.allreduce(found.rho.local.size)
    for key in (-1, (2, 3, 4), (..., 1), (slice(None, None, -2), slice(3, 9))):
        np.testing.assert_allclose(found.rho[key], wanted.rho[key], atol=1e-8, strict=True)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_costs_velocities_and_sweeps_on_ranks(layout):
    problem = lopsided([11, 10], **FEATURES["cap"], running_kernel="cos(2*pi*x)", terminal_kernel="0.1*cos(2*pi*y)")
    found, wanted = pmfg.solve(pmfg.read_problem(problem, {"solver.layout": layout})), alone(problem)
    assert found.costs == pytest.approx(wanted.costs, abs=1e-8)
    np.testing.assert_allclose(found.velocity[1, 2], wanted.velocity[1, 2], atol=1e-7)
    swept = pmfg.sweep(found.problem, "game.viscosity", [0.09, 0.08])
    np.testing.assert_allclose(swept.rho[1], wanted.rho, atol=1e-7)


def test_errors_reach_every_rank():
    with pytest.raises(pmfg.InputError, match=r"not finite when t = 0\.857"):
        pmfg.solve(lopsided(running_cost="log(0.8 - t)"))
    with pytest.raises(pmfg.InputError, match="different ones"):
        pmfg.solve(lopsided(viscosity=0.1 + WORLD.rank))
    with pytest.raises(ZeroDivisionError):
        pmfg.solve(lopsided(), progress=lambda _: 1 / (WORLD.rank - 1))
    assert pmfg.solve(lopsided(), stop=lambda: WORLD.rank == 1).outcome == pmfg.Outcome.STOPPED


def test_maps_stay_on_rank_0_and_are_never_broadcast(shared_path, monkeypatch):
    hill = np.random.default_rng(0).random((400, 300))
    if WORLD.rank == 0:
        np.save(shared_path / "hill.npy", hill)
        text = to_toml(lopsided(running_cost="0.3*rho")).replace("0.3*rho", "hill*rho")
        (shared_path / "game.toml").write_text(text + '[data]\nhill = "hill.npy"\n')
    sizes, from_root = [], Communicator.from_root

    def watched(comm, action):
        sizes.append(len(pickle.dumps(result := from_root(comm, action))))
        return result

    monkeypatch.setattr(Communicator, "from_root", watched)
    found = solve_in_pieces(shared_path / "game.toml", shared_path / "out", [2, 4])
    with Communicator() as comm:
        assert all(finding.passes for finding in verify(comm, shared_path / "out").findings)
    assert max(sizes) < hill.nbytes / 20 and isinstance(found.problem.data["hill"], np.ndarray) == (WORLD.rank == 0)
    np.testing.assert_array_equal(found.problem.data["hill"], hill)
    assert_same(found, alone(lopsided(data={"hill": hill}, running_cost="hill*rho")), 1e-8)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_units_constants_and_thin_features_do_not_depend_on_the_ranks(layout):
    keys = {"cells": [12, 10], "sampling": "average", "initial_density": "0.1 + (hypot(x - 0.5, y - 0.4) < 0.3)"}
    keys |= {"running_cost": "1e9 + 1e-3*t*x + 0.01*rho", "running_kernel": "50 + cos(2*pi*x)", "tolerance": 1e-10}
    found, wanted = pmfg.solve(lopsided(**keys, layout=layout)), alone(lopsided(**keys))
    np.testing.assert_allclose(found.residuals[0, 0], wanted.residuals[0, 0], rtol=1e-9)
    np.testing.assert_allclose(found.rho[:], wanted.rho, atol=1e-8)
    with pytest.raises(pmfg.ProblemWarning, match=r"thinner than a cell near x = 0\.87"):
        pmfg.solve(lopsided(**keys | {"running_cost": "1e4*(abs(x - 0.875) < 0.002)*(t > 0.8)"}, layout=layout))


def test_a_spread_solution_is_a_start_and_behaves_as_an_array():
    spread, whole = pmfg.solve(lopsided()), alone(lopsided())
    assert pmfg.solve(lopsided(), start_from=spread).iterations == 1
    room = lopsided(**FEATURES["solid"])
    assert pmfg.solve(room, start_from=pmfg.solve(in_blocks(room))).iterations == 1
    np.testing.assert_allclose([spread.rho.max(), spread.flux.mean()], [whole.rho.max(), whole.flux.mean()], atol=1e-8)
    np.testing.assert_allclose(2 * spread.rho, 2 * whole.rho, atol=1e-8)
    with pytest.raises(pmfg.InputError, match="ranks outside comm"):
        pmfg.solve(lopsided(), start_from=spread, comm=MPI.COMM_SELF)
