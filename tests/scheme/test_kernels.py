"""The compiled kernels against plain NumPy."""

import numpy as np
import pytest
from cases import FEATURES, lopsided
from harness import GRIDS, check_gram, discretise, gather, scatter
from reference import Scheme, rms

from pmfg.compiled.clock import Clock
from pmfg.problem.formula import parse
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.residual import defects, measure
from pmfg.solvers.newton.linear import LinearSolver
from pmfg.solvers.splitting.sweep import Iterate, sweep

THIN = [{"cells": [1]}, {"cells": [2, 1]}, {"cells": [1, 3], "steps": 1}, {"cells": [600], "steps": 2}]


def one_sweep(game, sigma, z, delta, warm=None):
    """(rho, w) = resolvent(z + 2 sigma C delta), and its balance."""
    slab = game.slab
    rho = scatter(slab, np.ones_like(delta) if warm is None else warm)
    state, balance = Iterate(scatter(slab, z), rho, slab.field(), slab.field(), scatter(slab, delta)), slab.field()
    slab.fill(state.delta)
    sweep(slab.frame, game.model, sigma, 1.0, state, balance)
    game.close_balance(state.rho, balance)
    return gather(slab, state.z), gather(slab, state.adjoint), gather(slab, balance)


@pytest.mark.parametrize("grid", GRIDS + THIN, ids=str)
def test_operators_are_adjoint_and_are_the_papers(team, grid):
    problem = lopsided(**grid)
    game, scheme, rng = discretise(team, problem), Scheme(problem), np.random.default_rng(1)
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
def test_gram_inverse_is_exact(team, grid, planning):
    check_gram(team, grid, planning=planning)


@pytest.mark.parametrize("sigma", [(1.0, 1.0), (1e-3, 50.0), (200.0, 1e-2)])
@pytest.mark.parametrize("cost", ["0", "rho^2 - 1", "log(rho)", "sqrt(rho)", "max(rho - 1, 0)"])
@pytest.mark.parametrize(
    ("beta", "alpha", "epsilon"),
    [(2, 0, 0), (2, 1, 0.1), (2, 1, 0), (2, 2, 1e-3), (1.3, 0.9, 0), (1.5, 0.5, 1), (3, 1, 0.1)],
)
def test_resolvent_satisfies_its_inclusion_over_extreme_inputs(team, beta, alpha, epsilon, cost, sigma):
    problem = lopsided([700], steps=1, beta=beta, alpha=alpha, epsilon=epsilon, running_cost=cost, terminal_cost="0")
    scheme, rng = Scheme(problem), np.random.default_rng(2)
    z = rng.choice([-1, 0, 1, 1], (3, 1, 700)) * 10 ** rng.uniform(-9, 7, (3, 1, 700))
    warm = rng.choice([0, 1], (1, 700)) * 10 ** rng.uniform(-12, 12, (1, 700))
    (rho, forward, backward), _, _ = one_sweep(discretise(team, problem), sigma, z, np.zeros((1, 700)), warm)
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


@pytest.mark.parametrize(
    "text",
    [
        "rho^2.5 + rho^-1 + 2^rho + (rho - 3)^3 + rho^rho + (2*rho)^x + (rho*x)^2 + rho^1 + rho^0",
        "sin(rho*x) + cos(rho)/rho - tan(rho/9) + tanh(t*rho)",
        "exp(-rho)*log(rho) + sqrt(rho) - abs(rho - 2)",
        "min(rho, 1 + x) * max(rho^2, 2) + (rho > 1) - (rho <= x)",
        "where(rho > 1, log(rho - 1), -rho) + where(x > 0.5, log(x - 0.5)*rho, 0)",
        "sinh(rho) - cosh(rho/2) + asinh(rho) + acosh(1 + rho) + atanh(rho/6) + log10(rho) + log2(rho)",
        "asin(rho/6) + 2*acos(rho/7) + atan(rho) + atan2(rho, x - rho^2) + hypot(rho, x*rho^2)",
        "erf(rho) + erfc(x*rho)",
        "floor(rho)*rho + ceil(rho) + sign(rho - 2) + mod(3*rho, 1 + rho) + mod(-rho, 2)",
        # An infinite derivative meets one that is 0.
        "sqrt(max(rho - 1, 0)) + sqrt((x > 0.5)*rho) + max(rho - 2, 0)^0.3 + asin(min(rho, 1)) + (x > 0.5)^rho",
    ],
)
def test_compiled_formulas_and_their_derivatives(team, text):
    problem = lopsided([301])
    game, scheme = discretise(team, problem), Scheme(problem)
    rho = np.random.default_rng(3).uniform(0.05, 5, 303)
    value, slope = game.slab.inner(
        game.formulas.evaluate(game.formulas.compile(parse(text, "f", ["t", "x", "rho"])).table, 3, rho)
    )

    def exact(shift):
        return scheme.formula(text, t=2 * scheme.dt, rho=rho[1:-1] + shift)

    np.testing.assert_allclose(value, exact(0), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(slope, (exact(1e-7) - exact(-1e-7)) / 2e-7, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_vector_exp_and_log_over_their_whole_range(team, name):
    game, rng = discretise(team, lopsided([4000])), np.random.default_rng(4)
    x = rng.uniform(-700, 700, 4000) if name == "exp" else np.exp(rng.uniform(-740, 709, 4000))
    x[:8] = 0, 1, np.inf, -np.inf, np.nan, -800, 800, 1 + 1e-12
    value = game.formulas.evaluate(game.formulas.compile(parse(f"{name}(rho)", "f", ["rho"])).table, 1, np.pad(x, 1))[
        0, 1:-1
    ]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(value, getattr(np, name)(x), rtol=7e-16)


def random_fields(problem):
    rng, shape = np.random.default_rng(5), (problem.grid.steps, *problem.grid.cells)
    return rng.uniform(0.5, 2, shape), 0.1 * rng.standard_normal(shape)


SMOOTH = [name for name, keys in FEATURES.items() if not {"final_density", "max_density"} & set(keys)]


@pytest.mark.parametrize("name", SMOOTH)
def test_residuals_are_the_references(team, name):
    problem = lopsided(**FEATURES[name])
    game, scheme, (rho, phi) = discretise(team, problem), Scheme(problem), random_fields(problem)
    fields = scatter(game.slab, rho), scatter(game.slab, phi)
    found = measure(game, *fields, game.slab.field())
    end = scheme.formula(problem.game.terminal_cost, rho=rho[-1]) + scheme.convolution(
        problem.game.terminal_kernel, rho[-1]
    )
    wanted = scheme.defects(np.array([scheme.density(problem.game.initial_density), *rho]), np.array([*phi, end]))
    horizon = problem.grid.horizon
    assert found.continuity == pytest.approx(rms(wanted["continuity"]) * horizon * scheme.sides.prod(), rel=1e-12)
    assert defects(game, game.model, game.fields(*fields), game.slab.field(2)).hjb == pytest.approx(
        rms(wanted["hjb"]), rel=1e-12
    )
    if problem.hamiltonian.beta == 2:
        assert found.hjb == pytest.approx(rms(wanted["hjb"]) * horizon / game.units.cost, rel=1e-12)


@pytest.mark.parametrize("name", SMOOTH)
def test_jacobian_is_the_derivative_of_the_defects(team, name):
    problem = lopsided(**FEATURES[name])
    game = discretise(team, problem)
    slab, point = game.slab, scatter(game.slab, np.array(random_fields(problem)[::-1]))
    direction = scatter(slab, np.random.default_rng(6).standard_normal(slab.own(point).shape))

    def both(x):
        out = slab.field(2)
        defects(game, game.model, game.fields(x[1], x[0]), out)
        return slab.own(out)

    jacobian, product = LinearSolver(game, slab.field(2, 2), Clock()), slab.field(2)
    jacobian.linearise(game.model, game.fields(point[1], point[0]), Expansion(point[0], 3.0, 1.0))
    slab.fill(direction)
    jacobian.multiply(direction, product)
    units = np.array([3.0, game.units.density])[:, None, None]
    wanted = (both(point - 1e-8 * direction * units) - both(point + 1e-8 * direction * units)) / 2e-8
    for found, exact in zip(slab.own(product * units / problem.grid.horizon), wanted, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-5 * np.abs(exact).max())
