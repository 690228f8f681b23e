"""The smoother against dense linear algebra, and the whole cycle on seeded stencils."""

import numpy as np
import pytest
from harness import GRIDS, gather, random_level, scatter

from pmfg.linalg.multigrid import FAST, ROBUST
from pmfg.linalg.smoother import relax
from pmfg.linalg.stencil import multiply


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
