"""Jams that travel backwards, by Godunov's flux."""

import numpy as np
import pytest
from hard_games import ring_road
from harness import failures
from jacobians import check_jacobian
from reference import relative_residual, rms, scheme_of

import pmfg

pytestmark = pytest.mark.filterwarnings("ignore:controls.u. it breaks the Lasry-Lions")
ORDERS = pytest.mark.parametrize("order", [1, 2])


def entropy_solution(cells, horizon, finer=64):
    """Lighthill, Whitham and Richards's equation, by explicit steps with the flux of supply and demand."""
    count = cells * finer
    x, steps = ((np.arange(count) + 0.5) / count - 0.5 / cells) % 1, int(1.1 * horizon * count)
    rho = 0.05 + 0.9 * np.exp(-((x - 0.5) ** 2) / 0.02)
    for _ in range(steps):
        free, dense = np.minimum(rho, 0.5), np.maximum(np.roll(rho, -1), 0.5)
        flux = np.minimum(free * (1 - free), dense * (1 - dense))
        rho = rho - horizon / steps * count * (flux - np.roll(flux, 1))
    return rho.reshape(cells, finer).mean(axis=1)


def continuity_by_godunov(solution):
    scheme, rho, phi = scheme_of(solution), solution.rho[:], solution.phi[:]
    faces = {side: values for side, *values in scheme.faces(scheme.carrier(rho), phi[:-1])}
    w = np.zeros((1, 2, *phi[:-1].shape))
    for (axis, back), (own, q, c, place) in faces.items():
        beyond = scheme.neighbour(faces[axis, 1 - back][0], axis, 1 - 2 * back)
        fluxes = np.abs([r * scheme.motion(q, r, c, place)[1][axis, back] for r in (own, (own + beyond) / 2, beyond)])
        w[axis, back] = (1 - 2 * back) * np.where(own <= beyond, fluxes.min(axis=0), fluxes.max(axis=0))
    return rms(scheme.continuity(rho, w))


def test_traffic_without_noise_tends_to_the_entropy_solution():
    errors = []
    for cells in (30, 60):
        solution, wanted = pmfg.solve(ring_road(cells, 4 * cells)), entropy_solution(cells, 3, 16)
        assert solution.converged and np.abs(solution.phi).max() < 1e-7 and solution.rho.max() <= 0.95
        errors.append(np.abs(solution.rho[-1] - wanted).sum() / wanted.sum())
    assert errors[1] < min(0.04, 0.65 * errors[0])


@ORDERS
def test_the_flux_is_godunovs(comm, order, tmp_path):
    problem = pmfg.read_problem(ring_road(24, 12, 0.3, order=order), {"game.terminal_cost": "0.01*sin(2*pi*x)"})
    solution = pmfg.solve(problem, output=tmp_path)
    assert solution.converged and solution.order == order and not failures(comm, tmp_path)
    assert continuity_by_godunov(solution) < 1e-6 and relative_residual(solution) > 1e-2


@ORDERS
def test_its_jacobian(comm, order):
    control = {"axis": "x", "velocity": "u", "cost": "(2 - rho - u)^2/2"}
    check_jacobian(
        comm, pmfg.read_problem(ring_road(13, 5, order=order), {"controls.u": control, "game.normalize": True})
    )


def test_enough_noise_keeps_the_upwind_flux():
    assert relative_residual(pmfg.solve(pmfg.read_problem(ring_road(32, 16, 1), {"game.viscosity": 0.02}))) <= 1e-6


def test_towards_an_empty_road_a_jam_needs_noise():
    keys = {"game.final_density": "abs(x - 0.5) < 0.4", "game.normalize": True, "solver.max_iterations": 1}
    with pytest.warns(pmfg.ProblemWarning) as caught:
        pmfg.solve(pmfg.read_problem(ring_road(32, 16), keys))
    assert any("jams travel backwards" in str(each.message) for each in caught)
