"""Solid cells, exits and arrivals."""

import re
import warnings

import h5py
import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided
from PIL import Image
from reference import relative_residual

import pmfg
from benchmarks.rooms import maze, random_plan, work
from pmfg.analysis.verification import verify
from pmfg.cli.main import main

ORDERS = pytest.mark.parametrize("order", [1, 2])


def room(cells, steps, grid=None, exits=None, hamiltonian=None, data=None, **game):
    return pmfg.Problem(
        grid={"cells": cells, "steps": steps, "boundary": "wall"} | (grid or {}),
        exits={name: keys if isinstance(keys, dict) else {"where": keys} for name, keys in (exits or {}).items()},
        hamiltonian=hamiltonian or {},
        game={"initial_density": 1} | game,
        data=data or {},
    )


def solved(problem, **options):
    solution = pmfg.solve(problem, **options)
    assert solution.converged and solution.mass_error <= 1e-6
    return solution


def orders_of(errors):
    return np.log2(np.abs(errors[0]) / np.abs(errors[1]))


@ORDERS
def test_the_time_to_leave_a_corridor(order):
    def error(cells):
        grid = {"horizon": 10, "order": order}
        solution = solved(room([cells], 50, grid, {"left": "x < 0"}, viscosity=0.1, running_cost=1))
        k = 1 / (0.1 * 2**0.5)
        return np.abs(solution.phi[0] + 0.2 * np.log(np.cosh(k * (1 - solution.x)) / np.cosh(k))).max()

    errors = error(64), error(128)
    assert orders_of(errors) > 0.9 * order and errors[1] < (5e-3, 3e-4)[order - 1]


@ORDERS
@pytest.mark.parametrize(
    ("alpha", "wanted"), [(0.75, [0.46528, 0.31535, 0.89318]), (0, [0.3903618, 0.2507346, 0.8779367])]
)
def test_a_congested_corridor_empties(order, alpha, wanted):
    def errors(n):
        law = {"alpha": alpha, "epsilon": 1}
        solution = solved(room([n], n, {"order": order}, {"right": "x > 1"}, law, viscosity=0.2, running_cost=1))
        return np.abs(np.subtract([solution.mass[n // 2], solution.mass[n], solution.phi[0, 0]], wanted))

    # The crowd starts against the exit, and then falls below the limiter's floor there. Both lower the mass's order.
    coarse, fine = errors(128), errors(256)
    assert fine.max() < (0.5 / 256, 4e-5)[order - 1]
    assert (orders_of([coarse, fine]) > ([0.9, 0.9, 0.9], [1.5, 1.5, 1.9])[order - 1]).all()


@ORDERS
@pytest.mark.parametrize("wall", ["abs(x - 0.5) < 0.01", "abs(x + y/2 - 0.75) < 0.0115"], ids=["straight", "slanting"])
def test_nothing_passes_a_wall_one_cell_thick(order, wall):
    crowd = "exp(-((x - 0.2)^2 + (y - 0.5)^2)/0.01)*(x < 0.23)"
    keys = {"viscosity": 0.02, "initial_density": crowd, "terminal_cost": "2*(x - 0.9)^2"}
    solution = solved(room([49, 24 if "y" not in wall else 49], 12, {"solid": wall, "order": order}, **keys))
    beyond = solution.solid.cumsum(axis=0) > 0
    assert solution.rho[:, beyond].max() < 1e-30 and (solution.rho[:, solution.solid] == 0).all()
    assert (np.isnan(solution.phi) == solution.solid).all()
    cells = (solution.sample_agents(300) * solution.solid.shape).astype(int).clip(0, np.array(beyond.shape) - 1)
    assert not beyond[cells[..., 0], cells[..., 1]].any() and cells[-1, :, 0].mean() > 18


@ORDERS
@pytest.mark.parametrize("name", ["beta", "cap", "planning", "terrain"])
def test_a_box_cut_out_of_a_larger_one_is_the_walled_box(order, name):
    keys = FEATURES[name] | {"order": order, "boundary": "wall"}
    wanted = pmfg.solve(lopsided([10, 8], **keys))
    larger = {"lower": [-0.25, -0.125], "upper": [1.25, 1.25], "solid": "(x < 0) + (x > 1) + (y < 0) + (y > 1)"}
    found = pmfg.solve(lopsided([15, 11], **keys | larger | {"boundary": ["periodic", "wall"]}))
    for field in ("rho", "phi"):
        np.testing.assert_allclose(getattr(found, field)[:, 3:13, 1:9], getattr(wanted, field), atol=1e-8)
    assert found.kinetic_cost == pytest.approx(wanted.kinetic_cost, rel=1e-7)


def test_phi_round_a_corner_approaches_the_geodesic_distance():
    """With H = q^2 / 2 and a cost of 1/2 for each unit of time, the cost of leaving is the length of the way."""

    def error(n, order):
        grid = {"solid": "(x < 0.5)*(y > 0.25)", "horizon": 4, "order": order}
        start = "1 - (x < 0.5)*(y > 0.25)"
        solution = solved(room([n, n], 16, grid, {"west": "x < 0"}, running_cost=0.5, initial_density=start))
        x, y = np.meshgrid(solution.x, solution.y, indexing="ij")
        return np.nanmax(np.abs(solution.phi[0] - np.where(y < 0.25, x, 0.5 + np.hypot(x - 0.5, y - 0.25))))

    coarse, fine = error(24, 1), error(48, 1)
    assert fine < 0.65 * coarse < 0.04 and error(48, 2) < 0.6 * fine


def test_transport_round_a_wall_pays_for_the_way_round():
    spot = "(abs(x - {}) < 1/16)*(y < 1/8)"
    ends = {"initial_density": spot.format(3 / 16), "final_density": spot.format(13 / 16)}
    coarse, fine = (solved(room([n, n], n, {"solid": "(abs(x - 0.5) < 1/16)*(y < 0.5)"}, **ends)) for n in (16, 32))
    cost = (2 * np.hypot(1 / 4, 7 / 16) + 1 / 8) ** 2 / 2  # between the spots' middles
    assert 0 < fine.kinetic_cost - cost < 0.65 * (coarse.kinetic_cost - cost) and relative_residual(fine) <= 1e-6


def test_transport_through_a_maze_with_long_steps():
    plan = {"plan": maze(np.random.default_rng(3), (31, 31), 8)}
    ends = {"initial_density": "(x < 7/31)*(y < 7/31)", "final_density": "(x > 24/31)*(y > 24/31)"}
    assert relative_residual(solved(room([31, 31], 32, {"solid": "plan"}, data=plan, **ends))) <= 1e-6


def test_planning_in_separate_rooms_of_which_one_is_empty():
    ends = {"initial_density": "(x < 0.3) + 2*(x > 0.7)", "final_density": "(x < 0.3)*x/0.15 + 2*(x > 0.7)"}
    solution = solved(room([40], 8, {"solid": "abs(abs(x - 0.5) - 0.175) < 0.025"}, **ends))
    np.testing.assert_allclose(solution.rho[:, :12].sum(axis=1) / 40, 1 / 3, atol=1e-6)
    assert (solution.rho[:, 12:28] == 0).all() and np.isfinite(solution.phi[:, 14:26]).all()


@ORDERS
def test_a_room_that_starts_empty_fills_to_its_steady_state(order):
    """Nothing is at stake, so the crowd only diffuses: nu rho'' = -1, with 0 at the exit."""
    keys = {"viscosity": 0.5, "initial_density": 0, "source": 1}
    solution = solved(room([32], 32, {"horizon": 16, "order": order}, {"out": "x > 1"}, **keys))
    np.testing.assert_allclose(solution.rho[-1], 1 - solution.x**2, atol=3e-4)
    np.testing.assert_allclose(solution.mass + solution.outflow["out"], solution.t, atol=1e-5)
    paths = solution.sample_agents(2000)[..., 0]
    assert np.isnan(paths[16]).mean() == pytest.approx(15 / 32, abs=0.04) and np.isfinite(paths[-1]).all()


def test_agents_leave_as_the_crowd_does_and_stay_where_they_left():
    exits = {"left": {"where": "x < 0", "cost": 0.2}, "right": "x > 0.875"}
    solution = solved(room([64], 32, {"order": 2}, exits, viscosity=0.05, running_cost=1, initial_density="x < 0.875"))
    paths = solution.sample_agents(3000)[..., 0]
    for name, face in (("left", 0), ("right", 0.875)):
        has_left = np.isclose(paths, face, atol=1e-12)
        np.testing.assert_allclose(has_left.mean(axis=1), solution.outflow[name], atol=0.03)
        assert (np.diff(has_left.astype(int), axis=0) >= 0).all()


def test_the_results_in_the_file_the_summary_and_verify(comm, tmp_path):
    solution = solved(lopsided(**FEATURES["exits"], horizon=4), output=tmp_path)
    log, left = (tmp_path / "pmfg.log").read_text(), sum(solution.outflow.values())
    assert (
        f"hatch: {solution.outflow['hatch'][-1]:.5g} (" in log
        and f"at t = {np.interp(0.95, left, solution.t):.4g}" in log
    )
    with xarray.open_dataset(tmp_path / "solution.h5") as data:
        np.testing.assert_array_equal(data.outflow.sel(exit="north"), solution.outflow["north"])
        assert data.mass.dims == ("t",) and (data.solid == data.phi.isnull()).all() and data.solid.sum() == 6
    solution.close()
    for name, index, fault in (("outflow", (1, 3), "error in the tallies"), ("rho", (2, 5, 0), "crowded solid cells")):
        with h5py.File(tmp_path / "solution.h5", "r+") as file:
            file[name][index] += 1e-6
        assert fault in {finding.name for finding in verify(comm, tmp_path).findings if not finding.passes}


def test_a_start_from_another_grid_and_another_plan():
    wanted = solved(lopsided(**FEATURES["exits"]))
    for start in (lopsided([16, 9], **FEATURES["exits"]), lopsided(**FEATURES["solid"]), lopsided()):
        np.testing.assert_allclose(solved(wanted.problem, start_from=solved(start)).rho, wanted.rho, atol=1e-7)
    np.testing.assert_allclose(solved(lopsided(), start_from=wanted).rho, solved(lopsided()).rho, atol=1e-7)


def test_a_formula_need_make_no_sense_in_solid_cells():
    keys = {"initial_density": "sqrt(x - 0.25)", "running_cost": "log(x - 0.25) + 0.1*log(rho)", "viscosity": 0.05}
    assert solved(room([16], 4, {"solid": "x < 0.25"}, None, {"speed": "x > 0.25"}, **keys)).kinetic_cost > 0


def test_a_wall_of_a_picture_is_kept_wherever_it_falls(tmp_path):
    """The picture is twice as fine as the grid, and its wall is one cell thick but lies half in each of two."""
    pixels = np.full((16, 32), 255, np.uint8)
    pixels[4:, 15:17] = 0
    Image.fromarray(pixels).save(tmp_path / "plan.png")
    problem = room(
        [16, 8], 2, {"solid": "plan < 0.5"}, data={"plan": tmp_path / "plan.png"}, initial_density="x < 0.25"
    )
    assert np.argwhere(solved(problem).solid).tolist() == [[7, y] for y in range(6)]


def test_accuracy_knows_of_exits_and_of_walls_that_coarse_grids_lose(tmp_path, capsys):
    law, keys = {"alpha": 0.75, "epsilon": 1}, {"viscosity": 0.2, "running_cost": 1}
    found = pmfg.accuracy(solved(room([64], 64, None, {"right": "x > 1"}, law, **keys), output=tmp_path))
    left = found.outflow["right"]
    assert 0.5 < left.error / abs(left.computed - 0.68465) < 2 and abs(left.value - 0.68465) < left.error / 3
    assert main(["accuracy", str(tmp_path)]) == 0 and "half had left at" in capsys.readouterr().out
    for half_width in (1, 0.5):  # The quarter loses the first wall, and the half the second.
        grid = {"solid": f"abs(x - {20.5 / 64}) < {half_width / 64}"}
        found = pmfg.accuracy(solved(room([64], 16, grid, initial_density="x < 0.25", viscosity=0.01)))
        assert 0 < found.rho < 0.05 and np.isnan(found.order)


@pytest.mark.parametrize("seed", [5, 6, 7, 13])
def test_random_floor_plans_take_little_more_than_the_empty_box(seed):
    walled, empty = (work(pmfg.read_problem(random_plan(seed, each), {"grid.steps": 8})) for each in (False, True))
    assert walled < 2.5 * empty < np.inf


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"grid": {"solid": "x > -1"}}, "grid.solid: every cell is solid"),
        ({"exits": {"all": "1"}}, "exits: every cell"),
        ({"grid": {"solid": "log(x - 0.5)"}}, "grid.solid: it is not a number at x = "),
        ({"grid": {"solid": "t > 0"}}, "grid.solid"),
        ({"exits": {"door": "x > 2"}}, "exits.door.where: the exit touches no free cell"),
        ({"exits": {"door": "x > 1"}, "grid": {"boundary": "periodic"}}, "exits.door.where: .*wall"),
        ({"exits": {"door": "x > 1"}, "grid": {"solid": "x > 0.8"}}, "touches no free cell"),
        ({"exits": {"door": {"cost": 1}}}, "exits.door.where: this key is required"),
        ({"exits": {"door": {"where": "x > 1", "price": 1}}}, "exits.door.price: there is no such key"),
        ({"exits": {"door": {"where": "x > 1", "cost": "rho"}}}, "exits.door.cost"),
        ({"exits": {"door": {"where": "x > 1", "cost": "1/(t - 0.5)"}}}, "exits.door.cost: .*t = 0.5 at x = 1"),
        ({"exits": {"$a.b": "x > 1"}}, "cannot be a name"),
        ({"exits": {"T\ufffdr": "x > 1"}}, "Save the file as UTF-8"),
        ({"source": "x - t"}, "game.source: it is negative or not finite in the step from t = 0 at x = "),
        ({"source": "0", "initial_density": 0}, "has no mass"),
        ({"grid": {"solid": "x < 0.5"}, "initial_density": "x < 0.4"}, "no mass outside the solid cells"),
        ({"exits": {"door": "x > 1"}, "final_density": 1}, "no meaning with exits"),
        ({"source": 1, "final_density": 1}, "no meaning with game.source"),
        ({"source": 1, "max_density": 1.6}, "at t = 1 the cap holds a mass of 1.6, but the crowd's is 2"),
        (
            {"grid": {"solid": "abs(x - 0.5) < 0.1"}, "initial_density": "x < 0.3", "final_density": "x > 0.7"},
            "walls make it unreachable. The room near x = 0.8",
        ),
    ],
    ids=str,
)
def test_bad_rooms(keys, words):
    with pytest.raises(pmfg.InputError, match=words):
        pmfg.solve(room([16], 4, **keys))


@pytest.mark.parametrize(("name", "words"), [("solid", "solid cells or exits"), ("source", "a source")])
def test_the_papers_methods_refuse(name, words):
    with pytest.raises(pmfg.InputError, match=f"pdhg cannot solve a game with {words}"):
        pmfg.solve(lopsided(**FEATURES[name], method="pdhg"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"grid": {"solid": "x < 0.25"}, "initial_density": 1}, "initial_density: 25% of it lies in solid cells"),
        ({"grid": {"solid": "x > 0.75"}, "source": "t"}, "source: 25% of it lies in solid cells"),
        ({"grid": {"solid": "abs(x - 0.5) < 0.1"}, "exits": {"door": "x > 1"}}, "100% of the crowd can reach none"),
        ({"grid": {"solid": "abs(x - 0.5) < 0.01"}}, r"a wall thinner than a cell near x = 0\.5,"),
        ({"grid": {"solid": "abs(x + y/3 - 0.7) < 0.02"}}, "a wall thinner than a cell"),
        ({"grid": {"solid": "abs(x - 0.5) < 0.1 and abs(y - 0.5) > 0.01"}}, r"a door thinner .* y = 0\.5,"),
        ({"grid": {"solid": "hypot(x - 0.62, y - 0.5) < 0.222"}}, None),
        ({"grid": {"solid": "abs(x - 0.5) < 0.1"}}, None),
    ],
    ids=str,
)
def test_warnings(keys, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solved(room([16, 16], 2, **{"initial_density": "x < 0.25"} | keys))
    assert [bool(re.search(words, str(each.message))) for each in caught] == [True] * bool(words)
