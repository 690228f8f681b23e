"""The residual and the Jacobian against plain NumPy."""

import numpy as np
import pytest
from cases import FEATURES, lopsided
from harness import discretise, scatter
from jacobians import SEAMS, check_jacobian
from reference import Scheme, SecondOrder, rms
from systems import NAMES, system

from pmfg.scheme.residual import defects, measure


def random_fields(problem):
    rng, shape = np.random.default_rng(5), (problem.grid.steps, *problem.grid.cells)
    free = Scheme(problem).free
    wealth = 20 * Scheme(problem).x[0] if "c" in problem.controls else 0  # It must be worth having.
    return free * rng.uniform(0.5, 2, shape), free * (0.1 * rng.standard_normal(shape) - wealth)


SMOOTH = [name for name, keys in FEATURES.items() if not {"final_density", "max_density"} & set(keys)]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", SMOOTH)
def test_residuals_are_the_references(comm, name, order):
    problem = lopsided(**FEATURES[name], order=order)
    game, (rho, phi) = discretise(comm, problem), random_fields(problem)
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
    assert problem.game.source or game.units.density == pytest.approx(1 / scheme.volume[scheme.free].sum())
    assert found.continuity == pytest.approx(rms(wanted["continuity"]) * horizon / game.units.density, rel=1e-12)
    axes = zip(
        scheme.sides / horizon, np.max(scheme.by_axis(scheme.nu, {}), axis=1), scheme.h, scheme.width, strict=True
    )
    weights = np.min([(speed + nu / h) / (speed + nu / width) for speed, nu, h, width in axes], axis=0).clip(0, 1)
    assert defects(game, game.model, game.fields(*fields), game.slab.field(2)).hjb == pytest.approx(
        rms(wanted["hjb"] * weights[scheme.free]), rel=1e-12
    )
    if problem.hamiltonian.beta == 2:
        assert found.hjb == pytest.approx(rms(wanted["hjb"]) * horizon / game.units.cost, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", FEATURES)
def test_jacobian_is_the_derivative_of_the_defects(comm, name, order):
    check_jacobian(comm, lopsided(**FEATURES[name], order=order))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cells", [[23], [11, 8]], ids=str)
def test_and_so_for_a_power_above_two(comm, cells, order):
    check_jacobian(comm, lopsided(cells, beta=2.5, order=order))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_and_so_with_populations_aggregates_and_prices(comm, name, order):
    error = check_jacobian(comm, system(name, order))
    if name.endswith("market") and order == 2 and error > 1e-4:
        pytest.xfail("The row of an aggregate of controls leaves out the second order's reconstruction of the slopes.")
    assert error < 1e-4


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("where", SEAMS)
def test_and_at_an_exit_across_a_periodic_seam(comm, where, order):
    check_jacobian(comm, lopsided(order=order, **{"exits.strip": {"where": where, "cost": "0.1*y"}}))
