"""The sweep, the resolvent and the Gram inverse against plain NumPy."""

import numpy as np
import pytest
from cases import lopsided
from harness import GRIDS, check_gram, discretise, gather, scatter
from reference import Scheme

from pmfg.solvers.splitting.sweep import Iterate, sweep

THIN = [{"cells": [1]}, {"cells": [2, 1]}, {"cells": [1, 3], "steps": 1}, {"cells": [600], "steps": 2}]


def one_sweep(game, sigma, z, delta, warm=None):
    """(rho, w) = resolvent(z + 2 sigma C delta), and its balance."""
    slab = game.slab
    rho = scatter(slab, np.ones_like(delta) if warm is None else warm)
    state, balance = Iterate(scatter(slab, z), rho, slab.field(), slab.field(), scatter(slab, delta)), slab.field()
    slab.fill(state.delta)
    sweep(slab.frame, game.model, sigma, 1.0, state, balance)
    game.close_balance(game.model, state.rho, balance)
    return gather(slab, state.z), gather(slab, state.adjoint), gather(slab, balance)


@pytest.mark.parametrize("grid", GRIDS + THIN, ids=str)
def test_operators_are_adjoint_and_are_the_papers(comm, grid):
    problem = lopsided(**grid)
    game, scheme, rng = discretise(comm, problem), Scheme(problem), np.random.default_rng(1)
    phi = rng.standard_normal((problem.grid.steps, *problem.grid.cells))
    z = np.zeros((1 + 2 * problem.grid.dimension, *phi.shape))
    z[0] = 5
    u, adjoint, balance = one_sweep(game, (1e-3, 0.1), z, phi)
    rho = np.concatenate([scheme.density(problem.game.initial_density)[None], u[0]])
    w = u[1:].reshape(-1, 2, *phi.shape)
    np.testing.assert_allclose(
        adjoint, scheme.a_adjoint(np.concatenate([phi, 0 * phi[:1]])), atol=1e-13 * np.abs(adjoint).max()
    )
    np.testing.assert_allclose(balance, scheme.a(rho) + scheme.divergence(w), atol=1e-12 * np.abs(balance).max())
    balance[0] += rho[0] / scheme.dt
    assert np.vdot(balance, phi) == pytest.approx(np.vdot(u[0], adjoint) - np.vdot(w, scheme.gradient(phi)), rel=1e-11)


@pytest.mark.parametrize("planning", [False, True])
@pytest.mark.parametrize("grid", GRIDS + THIN[:3], ids=str)
def test_gram_inverse_is_exact(comm, grid, planning):
    check_gram(comm, grid, planning=planning)


@pytest.mark.parametrize("sigma", [(1.0, 1.0), (1e-3, 50.0), (200.0, 1e-2)])
@pytest.mark.parametrize("cost", ["0", "rho^2 - 1", "log(rho)", "sqrt(rho)", "max(rho - 1, 0)"])
@pytest.mark.parametrize(
    ("beta", "alpha", "epsilon"),
    [(2, 0, 0), (2, 1, 0.1), (2, 1, 0), (2, 2, 1e-3), (1.3, 0.9, 0), (1.5, 0.5, 1), (3, 1, 0.1)],
)
def test_resolvent_satisfies_its_inclusion_over_extreme_inputs(comm, beta, alpha, epsilon, cost, sigma):
    problem = lopsided([700], steps=1, beta=beta, alpha=alpha, epsilon=epsilon, running_cost=cost, terminal_cost="0")
    scheme, rng = Scheme(problem), np.random.default_rng(2)
    z = rng.choice([-1, 0, 1, 1], (3, 1, 700)) * 10 ** rng.uniform(-9, 7, (3, 1, 700))
    warm = rng.choice([0, 1], (1, 700)) * 10 ** rng.uniform(-12, 12, (1, 700))
    (rho, forward, backward), _, _ = one_sweep(discretise(comm, problem), sigma, z, np.zeros((1, 700)), warm)
    assert (rho >= 0).all() and (forward >= 0).all() and (backward <= 0).all()

    # w = rho r^(beta - 1) / c along p, where sigma r = |p| - |w|; r is found here by bisection.
    p, c = np.array([np.maximum(z[1], 0), np.minimum(z[2], 0)]), np.maximum(scheme.congestion(rho), 1e-200)
    size = np.hypot(*p)
    low, high = np.full_like(size, -600), np.log(np.maximum(size, 1e-200) / sigma[1])
    for _ in range(70):
        r = np.exp((low + high) / 2)
        over = rho * r ** (beta - 1) / c + sigma[1] * r > size
        low, high = np.where(over, low, np.log(r)), np.where(over, np.log(r), high)
    flux = rho * r ** (beta - 1) / c * p / np.maximum(size, 1e-200)
    assert (np.abs([forward, backward] - flux) <= 1e-9 * size).all()
    f, h = sigma[0] * scheme.formula(cost, rho=rho), sigma[0] * r**beta / (beta * c) * (size > 0)
    defect, scale = rho - z[0] + f - h, np.abs(z[0]) + rho + np.abs(f) + h + sigma[0]
    assert (defect >= -1e-9 * scale).all()
    assert (defect <= 1e-9 * scale)[rho > 1e-99].all()
