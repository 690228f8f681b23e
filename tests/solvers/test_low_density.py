"""A softened tie, and the limiter after it, leave the flux that the linear step foresaw."""

import numpy as np
import pytest
from hard_games import boxes
from harness import discretise, scatter

from pmfg.linalg.stencil import EDGE, PER_AXIS, Stencil
from pmfg.solvers.newton.advance import Move
from pmfg.solvers.newton.iterate import iterate_of
from pmfg.solvers.newton.low_density import limit_low_density, soften_ties

CONTRAST, STEPS = 100.0, 60


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dense", [0, 1])
def test_the_flux_between_a_dense_cell_and_a_thin_one(comm, seed, dense):
    game, rng, thin = discretise(comm, boxes(2, STEPS)), np.random.default_rng(seed), 1 - dense
    slab, (phi, change), rho = game.slab, rng.normal(size=(2, STEPS, 2)), np.ones((STEPS, 2))
    rho[:, thin] = 10 ** rng.uniform(-6, 0, STEPS)
    old = iterate_of({"rho": scatter(slab, rho), "phi": scatter(slab, phi)})
    move, new = Move(scatter(slab, np.array([change, change])), 1.0, 1.0, 0.0, 0.0, 0.0), scatter(slab, phi + change)
    for field in (old.rho, old.phi, move.change):
        slab.fill(field)
    stencil = Stencil(slab.field(PER_AXIS + 1) + 1, np.ones(slab.size), np.zeros((1, 1, slab.size)), slab.frame.strides)
    soften_ties(slab.frame, CONTRAST, old.rho, old.phi, stencil)
    limit_low_density(slab.frame, game.model.walls, CONTRAST, old, move, new)

    ratio = np.append(rho[:-1, thin], rho[-2:, thin].mean())
    slope, more, found = (each[:, dense] - each[:, thin] for each in (phi, change, slab.own(new)))
    theta = np.where(slope > 0, np.minimum(1, CONTRAST * ratio), 1)
    np.testing.assert_allclose(slab.own(stencil.coefficients[EDGE])[:, 0], theta)
    foreseen = np.where(slope > 0, slope + theta * more, ratio * (slope + more))
    np.testing.assert_allclose(np.maximum(found, 0), np.maximum(foreseen, 0), atol=1e-14)
    assert (theta < 1).any() and (slab.own(new)[:, dense] == (phi + change)[:, dense]).all()
