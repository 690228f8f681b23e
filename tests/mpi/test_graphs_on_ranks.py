"""What the ranks find out together about graphs, plans and matrices, against SciPy on the whole."""

import numpy as np
import pytest
from cases import lopsided
from harness import gather, random_level
from mpi4py import MPI
from scipy import ndimage
from scipy.sparse import coo_array, csgraph
from systems import system
from test_ranks import in_blocks

import pmfg
from benchmarks.rooms import random_plan
from pmfg.linalg.direct import Entries
from pmfg.linalg.dissection import Dissected, parts_of
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.components import node_numbers
from pmfg.parallel.layout import block_layout
from pmfg.parallel.maps import share_problem
from pmfg.parallel.markov import closed_classes
from pmfg.parallel.slab import Slab
from pmfg.runtime.forecast import Forecast, count_cycle
from pmfg.sampling.plan import SharedPlan

pytestmark = pytest.mark.mpi(min_size=2)
SHAPES = [(23, 17), (9, 8, 7), (14, 31), (61,)]


def slab_for(comm, problem):
    return Slab(comm, problem.grid, block_layout(problem.grid, comm.size, in_blocks(problem).solver.layout))


def speckled(seed):
    """A picture with random cells solid. It has many rooms and doors, some of which wrap round."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    boundary = rng.choice(["wall", "periodic"], len(shape)).tolist()
    grid = {"cells": shape, "steps": 2, "boundary": boundary, "solid": "plan < 0.35"}
    exits = {"out": {"where": "x > 0.8 and plan > 0.7"}}
    return pmfg.Problem(grid=grid, data={"plan": rng.random(shape)}, exits=exits, game={"initial_density": "1"})


@pytest.mark.parametrize("seed", range(16))
def test_rooms_doors_and_exits(comm, seed):
    problem = speckled(seed) if seed % 3 else random_plan(seed)
    light = share_problem(comm, lambda: problem)
    found = SharedPlan(light, slab := slab_for(comm, light))
    with Communicator(MPI.COMM_SELF) as own:
        wanted = SharedPlan(problem, whole := slab_for(own, problem))
        rooms = whole.inner(wanted.rooms)
        assert not all(problem.grid.walls) or np.array_equal(rooms, ndimage.label(wanted.block.free)[0])
        np.testing.assert_array_equal(slab.inner(found.rooms), rooms[slab.index])
        np.testing.assert_array_equal(found.has_exit, wanted.has_exit)
        assert [each[:2] for each in found.openings] == [each[:2] for each in wanted.openings]
        np.testing.assert_allclose([each[2:] for each in found.openings], [each[2:] for each in wanted.openings])
        assert found.thin_features == wanted.thin_features
        assert found.place_of(found.room_count) == wanted.place_of(wanted.room_count)
        solid, copy_to = np.zeros(problem.grid.cells), found.solid_cells()
        copy_to(solid)
        assert comm.rank or np.array_equal(solid, wanted.block.cells < 0)


@pytest.mark.parametrize("seed", range(8))
def test_closed_classes(comm, seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    slab = slab_for(comm, pmfg.Problem(grid={"cells": shape, "steps": 1}, game={"initial_density": "1"}))
    states, numbers = np.arange(np.prod(shape)).reshape(shape), node_numbers(slab)[0]
    inside, leaks, whole, own = slab.is_inside, rng.random(states.size) < 0.01, [], []
    for axis, stride in enumerate(slab.frame.strides):
        for step in (1, -1):
            moves = rng.random(shape) < 0.45
            whole.append(np.array([states, np.roll(states, -step, axis)])[:, moves])
            sources = np.flatnonzero(moves.ravel()[numbers] & (inside | np.roll(inside, -step * stride)))
            own.append([sources, sources + step * stride])
    links = np.hstack(whole)
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(states.size,) * 2)
    classes = csgraph.connected_components(graph, connection="strong")[1]
    sources, targets = classes[links]
    wanted = ~np.isin(classes, [*sources[sources != targets], *classes[leaks]])
    (is_closed,), (is_root,) = closed_classes(slab, np.hstack(own), leaks[numbers][None])
    np.testing.assert_array_equal(is_closed[inside], wanted[numbers][inside])
    assert comm.sum(is_root[inside].sum())[0] == len(set(classes[wanted])) > 0


@pytest.mark.parametrize("shape", [*SHAPES, (2, 2)], ids=str)
def test_nested_dissection(comm, shape):
    rng, cells = np.random.default_rng(0), np.arange(np.prod(shape)).reshape(shape)
    rows = np.tile(cells.ravel(), 2 * len(shape) + 1)
    columns = np.ravel([cells, *[np.roll(cells, step, axis) for axis in range(len(shape)) for step in (1, -1)]])
    values = rng.uniform(-1, 1, len(rows)) + 7 * (rows == columns)
    parts = parts_of(shape, [axis % len(shape) for axis in range(min(comm.size.bit_length() - 1, 2))])
    factors, right = Dissected(comm, parts.ravel(), Entries(rows, columns, values)), rng.random((cells.size, 3))
    wanted = np.linalg.solve(coo_array((values, (rows, columns))).toarray(), right)
    np.testing.assert_allclose(factors.solve(right), wanted[factors.own], atol=1e-13)
    np.testing.assert_allclose(factors.solve(right[:, 0]), wanted[factors.own, 0], atol=1e-13)
    assert sorted(np.concatenate(comm.collect(factors.own))) == list(range(cells.size))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: lopsided([37, 26], steps=5),
        lambda: lopsided([12, 11, 13], steps=3, boundary=["wall", "periodic", "wall"]),
        lambda: pmfg.read_problem(random_plan(10), {"grid.steps": 4}),
        lambda: speckled(1),
        lambda: system("ergodic", cells=[40, 30]),
        lambda: lopsided([301], steps=4),
    ],
    ids=["box", "3d", "rooms", "speckled", "stationary", "line"],
)
def test_the_model_of_a_cycle_equals_the_counts(comm, problem, monkeypatch):
    monkeypatch.setattr("pmfg.linalg.multigrid._FEWEST_CELLS_PER_RANK", 64)
    monkeypatch.setattr("pmfg.linalg.smoother._LEAST_OVERLAPPED", 256)
    counted = count_cycle(problem(), comm)
    assert counted == comm.from_root(lambda: Forecast(problem()).counts(comm.size)) and min(counted) > 0


@pytest.mark.parametrize(
    "keys",
    [
        {"cells": [27, 22]},
        {"cells": [26, 9, 10], "boundary": ["wall", "periodic", "periodic"]},
        {"cells": [30, 21], "boundary": "wall"},
        {"cells": [83]},
    ],
    ids=str,
)
def test_a_cycle_that_overlaps_its_halos_is_that_of_one_rank(comm, keys, monkeypatch):
    monkeypatch.setattr("pmfg.linalg.multigrid._FEWEST_CELLS_PER_RANK", 32)
    monkeypatch.setattr("pmfg.linalg.smoother._LEAST_OVERLAPPED", 32)

    def cycled(comm):
        level, right = random_level(comm, keys, np.float64, False, wanted=in_blocks(lopsided(**keys)).solver.layout)
        level.cycle(right, x := level.slab.field(2))
        return gather(level.slab, x)

    with Communicator(MPI.COMM_SELF) as own:
        np.testing.assert_allclose(cycled(comm), cycled(own), atol=1e-12)
