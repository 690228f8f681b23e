"""Whole arrays in and out of the distributed kernels, on any ranks."""

import numpy as np
from cases import lopsided
from reference import Scheme

from pmfg import Grid
from pmfg.analysis.verification import verify
from pmfg.linalg.multigrid import FAST, Constants, Design, finest_level
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_UP
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.layout import block_layout, slab_layout
from pmfg.parallel.series import series_of
from pmfg.parallel.slab import Slab
from pmfg.solvers.memory import Room
from pmfg.solvers.methods import system_for
from pmfg.solvers.splitting.gram import Gram

GRIDS = [
    {"cells": [13]},
    {"cells": [12], "boundary": "wall"},
    {"cells": [7, 10], "upper": [1, 2.5]},
    {"cells": [6, 7], "boundary": ["wall", "periodic"]},
    {"cells": [7, 6], "boundary": ["periodic", "wall"]},
    {"cells": [6, 2, 5], "boundary": ["wall", "wall", "periodic"]},
    {"cells": [6, 3, 2]},
]


def discretise(comm, problem):
    slab = Slab(comm, problem.grid, slab_layout(problem.grid, comm.size, problem.solver.layout))
    return system_for(problem, slab, Room(newton=True, double=True)).members[0]


def scatter(slab, whole):
    field = slab.field(*whole.shape[: -1 - len(slab.cells)])
    slab.own(field)[...] = whole[DistributedArray(series_of(slab, field)).local_index]
    return field


def gather(slab, field):
    return DistributedArray(series_of(slab, field))[...]


def check_gram(comm, grid, layout=None, planning=False):
    """Against a dense solve, with a matrix made from the reference's adjoints."""
    problem = lopsided(**grid, **({"layout": layout} if layout else {}))
    scheme, slab = Scheme(problem), discretise(comm, problem).slab
    shape, sigma = (problem.grid.steps, *problem.grid.cells), (0.7, 1.9)
    adjoints, slopes = [], []
    for unit in np.eye(problem.grid.size).reshape(-1, *shape):
        adjoint = scheme.a_adjoint(np.concatenate([unit, 0 * unit[:1]]))
        if planning:
            adjoint[-1] = adjoint[-1].mean()
        adjoints.append(adjoint.ravel())
        slopes.append(scheme.gradient(unit).ravel())
    adjoints, slopes = np.array(adjoints), np.array(slopes)
    right = np.random.default_rng(0).standard_normal(shape)
    wanted = np.linalg.solve(sigma[0] * adjoints @ adjoints.T + sigma[1] * slopes @ slopes.T, right.ravel()).reshape(
        shape
    )
    out = slab.field()
    Gram(slab, scheme.nu, sigma, planning).solve(scatter(slab, right), -2.0, out)
    np.testing.assert_allclose(gather(slab, out), -2 * wanted, rtol=0, atol=1e-11 * np.abs(wanted).max())


def failures(comm, directory):
    """The names of the checks that a saved solution does not pass."""
    return {finding.name for finding in verify(comm, directory).findings if not finding.passes}


def random_level(comm, keys, dtype, is_lagged, dampings=FAST, wanted=None):
    """The stencil of a potential game, and a right-hand side."""
    grid, rng = Grid(steps=4, **keys), np.random.default_rng(0)
    slab, shape = Slab(comm, grid, block_layout(grid, comm.size, wanted)), (4, *grid.cells)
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
