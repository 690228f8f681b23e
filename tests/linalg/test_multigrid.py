"""The smoother against dense linear algebra, and the whole cycle on seeded stencils."""

import numpy as np
import pytest
from harness import GRIDS, gather, scatter

from pmfg import Grid
from pmfg.linalg.multigrid import FAST, ROBUST, Constants, Design, finest_level
from pmfg.linalg.smoother import relax
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_UP, multiply
from pmfg.parallel.layout import block_layout
from pmfg.parallel.slab import Slab


def random_level(comm, keys, dtype, is_lagged, dampings=FAST):
    """The stencil of a potential game, and a right-hand side."""
    grid, rng = Grid(steps=4, **keys), np.random.default_rng(0)
    slab, shape = Slab(comm, grid, block_layout(grid, comm.size)), (4, *grid.cells)
    level, values = finest_level(slab, Design(dtype, dampings)), np.zeros((PER_AXIS * grid.dimension + 1, *shape))
    for axis, (count, wall) in enumerate(zip(grid.cells, grid.walls, strict=True)):
        own = values[PER_AXIS * axis :]
        rates = rng.uniform(0, count / 4, (2, *shape))
        rates[0].swapaxes(0, axis + 1)[-1] *= not wall
        rates[1].swapaxes(0, axis + 1)[0] *= not wall
        own[RATE_UP : RATE_UP + 2] = own[CARRY_UP : CARRY_UP + 2] = rates
        own[EDGE] = rng.uniform(0.5, 1, shape) * count**2
    values[-1] = rng.uniform(0, 1, shape)
    level.stencil.coefficients[:] = scatter(slab, values)
    level.borrow(room := slab.field(2, dtype=dtype))
    room[1] = scatter(slab, np.ones(shape))
    level.prepare(Constants(np.full((grid.dimension, 1, 1), 0.01), is_lagged))
    right = slab.field(2, dtype=dtype)
    right[:] = scatter(slab, rng.standard_normal((2, *shape)))
    return level, right


def product(level, x):
    out = level.slab.field(2, dtype=x.dtype.type)
    level.slab.fill(x)
    multiply(level.stencil, x, out)
    return out


@pytest.mark.parametrize("is_lagged", [False, True])
@pytest.mark.parametrize("keys", GRIDS[:5], ids=str)
def test_a_jacobi_step_solves_each_cells_line_exactly(comm, keys, is_lagged):
    level, right = random_level(comm, keys, np.float64, is_lagged)
    slab, b = level.slab, gather(level.slab, right)
    columns = [gather(slab, product(level, scatter(slab, unit))) for unit in np.eye(b.size).reshape(-1, *b.shape)]
    matrix, cell = np.reshape(columns, (b.size, b.size)).T, np.arange(b.size) % b[0, 0].size
    x, out = np.random.default_rng(1).standard_normal(b.shape), slab.field(2)
    wanted = x.ravel() + 0.8 * np.linalg.solve(matrix * (cell[:, None] == cell), b.ravel() - matrix @ x.ravel())
    slab.fill(start := scatter(slab, x))
    relax(
        level.stencil, level.smoother.jacobi._replace(dampings=np.array([0.8]), least_e=slab.field()), right, start, out
    )
    np.testing.assert_allclose(gather(slab, out).ravel(), wanted, atol=1e-11)


@pytest.mark.parametrize(("dtype", "dampings"), [(np.float32, FAST), (np.float64, ROBUST)], ids=["fast", "robust"])
@pytest.mark.parametrize("keys", [*GRIDS, {"cells": [1030]}, {"cells": [45, 37], "boundary": "wall"}], ids=str)
def test_cycles_converge_by_themselves(comm, keys, dtype, dampings):
    level, right = random_level(comm, keys, dtype, False, dampings)
    left, change = right.copy(), level.slab.field(2, dtype=dtype)
    for _ in range(12):
        level.cycle(left, change)
        left -= product(level, change)
    assert np.abs(left).max() < 1e-3 * np.abs(right).max()
