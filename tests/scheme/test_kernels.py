"""The residual and the Jacobian against plain NumPy."""

import numpy as np
import pytest
from cases import FEATURES, lopsided
from harness import discretise, scatter
from reference import Scheme, SecondOrder, rms

from pmfg.compiled.clock import Clock
from pmfg.linalg.multigrid import plan_for
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.model import NO_FIELD
from pmfg.scheme.residual import defects, measure
from pmfg.solvers.newton.linear import LinearSolver


def random_fields(problem):
    rng, shape = np.random.default_rng(5), (problem.grid.steps, *problem.grid.cells)
    free = Scheme(problem).free
    wealth = 20 * Scheme(problem).x[0] if "c" in problem.controls else 0  # It must be worth having.
    return free * rng.uniform(0.5, 2, shape), free * (0.1 * rng.standard_normal(shape) - wealth)


SMOOTH = [name for name, keys in FEATURES.items() if not {"final_density", "max_density"} & set(keys)]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", SMOOTH)
def test_residuals_are_the_references(team, name, order):
    problem = lopsided(**FEATURES[name], order=order)
    game, (rho, phi) = discretise(team, problem), random_fields(problem)
    scheme = Scheme(problem) if order == 1 else SecondOrder(problem, game.units.density)
    fields = scatter(game.slab, rho), scatter(game.slab, phi)
    found = measure(game, *fields, game.slab.field())
    end = scheme.formula(problem.game.terminal_cost, rho=rho[-1]) + scheme.convolution(
        problem.game.terminal_kernel, rho[-1]
    )
    wanted = scheme.defects(
        np.array([scheme.density(problem.game.initial_density), *rho]), np.array([*phi, end + 0 * phi[0]])
    )
    wanted, horizon = {name: values[..., scheme.free] for name, values in wanted.items()}, problem.grid.horizon
    assert not problem.game.source or game.units.density == pytest.approx(1.5, rel=0.05)
    assert problem.game.source or game.units.density == pytest.approx(1 / scheme.free.sum() / scheme.h.prod())
    assert found.continuity == pytest.approx(rms(wanted["continuity"]) * horizon / game.units.density, rel=1e-12)
    assert defects(game, game.model, game.fields(*fields), game.slab.field(2)).hjb == pytest.approx(
        rms(wanted["hjb"]), rel=1e-12
    )
    if problem.hamiltonian.beta == 2:
        assert found.hjb == pytest.approx(rms(wanted["hjb"]) * horizon / game.units.cost, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", [*SMOOTH, "empty at the end", "maze"])
def test_jacobian_is_the_derivative_of_the_defects(team, name, order):
    problem = lopsided(**FEATURES[name], order=order)
    game = discretise(team, problem)
    slab, point = game.slab, scatter(game.slab, np.array(random_fields(problem)[::-1]))
    direction = scatter(slab, np.random.default_rng(6).standard_normal(slab.own(point).shape))
    game.keep_free(direction)
    model = game.model._replace(sparse=0.0)
    direction[1, -2] *= not model.closes_by_mean  # The last density is then given, and takes its HJB equation's place.

    def both(x):
        out = slab.field(2)
        defects(game, model, game.fields(x[1], x[0]), out)
        return slab.own(out)

    jacobian, product, given = LinearSolver(game, Clock(), plan_for(game.grid)), *slab.field(2, 2, dtype=np.float32)
    jacobian.linearise(model, game.fields(point[1], point[0]), Expansion(NO_FIELD, 3.0, 1.0))
    given[:] = direction
    slab.fill(given, mirror=not game.floor)
    jacobian.multiply(given, product)
    units = np.array([3.0, game.units.density])[:, None, None]
    wanted = (both(point + 1e-8 * direction * units) - both(point - 1e-8 * direction * units)) / 2e-8
    product[0, -2] *= not model.closes_by_mean
    for found, exact in zip(slab.own(product * units / problem.grid.horizon), wanted, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-5 * np.abs(exact).max())
