"""Newton's linear systems at seeded fields, on any ranks, and their check against differences of the defects."""

import numpy as np
from harness import gather, scatter

from pmfg.compiled.clock import Clock
from pmfg.linalg.multigrid import plan_for
from pmfg.parallel.layout import whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.scheme.bounds import EXACT
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.model import NO_FIELD
from pmfg.scheme.residual import defects
from pmfg.scheme.society.coupling import Origin
from pmfg.solvers.memory import Room
from pmfg.solvers.methods import game_for
from pmfg.solvers.newton.linear import LinearSolver
from pmfg.solvers.society.linear import JointSolver

VALUE = 3.0  # phi's unit in the linear system
EXPANSION = Expansion(NO_FIELD, VALUE, 1.0)
STEP = 1e-8
SEAMS = ["x < 0.05", "x > 0.85", "y < 0.05", "y > 0.8"]  # exits in the first or the last cells of an axis


def for_newton(team, problem):
    slab = Slab(team, problem.grid, whole_time_layout(problem.grid, team.size))
    return game_for(problem, slab, Room(newton=True, double=True))


def seeded(game, seed, roughness=1.0):
    """A point (phi, rho), and a direction."""
    rng, shape = np.random.default_rng(seed), (game.grid.steps, *game.grid.cells)
    phi = 0.1 * roughness * rng.standard_normal(shape) + 0.1 * np.sin(2 * np.pi * game.grid.nodes(0)).reshape(
        -1, *[1] * (len(shape) - 2)
    )
    if "c" in game.problem.controls:  # Wealth must be worth having.
        phi -= 20 * game.grid.nodes(0)
    rho = game.units.density * (1 + roughness * rng.uniform(-0.5, 1, shape))
    point, direction = (scatter(game.slab, each) for each in (np.array([phi, rho]), rng.standard_normal((2, *shape))))
    game.keep_free(point, direction)
    direction[1, -2] *= game.model.bounds.last.kind != EXACT  # A given density takes its HJB equation's place.
    return point, direction


def assert_derivative(game, product, weights, ahead, behind, share):
    """Of the defects at two points, each a STEP from the middle."""
    units = np.array([VALUE, game.units.density])[:, None, None]
    found, wanted = product * units / game.grid.horizon, (ahead - behind) / (2 * STEP)
    found[0] *= weights[0]
    for each in (found, wanted):
        each[0, -2] *= game.model.bounds.last.kind != EXACT
    for own, exact in zip(gather(game.slab, found), gather(game.slab, wanted), strict=True):
        np.testing.assert_allclose(own, exact, atol=share * np.abs(exact).max())


def check_crowd(team, problem):
    game = for_newton(team, problem)
    (point, direction), model = seeded(game, 5), game.model._replace(sparse=0.0)

    def at(step):
        x, out = point + step * direction * np.array([VALUE, game.units.density])[:, None, None], game.slab.field(2)
        defects(game, model, game.fields(x[1], x[0], model), out)
        return out

    solver, (product, given) = LinearSolver(game, Clock(), plan_for(game.grid)), game.slab.field(2, 2, dtype=np.float32)
    solver.linearise(model, game.fields(point[1], point[0], model), EXPANSION)
    given[:] = direction
    game.slab.fill(given, mirror=not game.floor)
    solver.multiply(given, product)
    assert_derivative(game, product, solver.weights, at(STEP), at(-STEP), 1e-5)


def evaluate(society, fields, numbers):
    models = [member.model._replace(sparse=0.0) for member in society.members]
    point, out = society.settle(list(fields[:, 1]), list(fields[:, 0]), numbers, models), np.zeros_like(fields)
    for arguments in zip(society.members, models, point.fields, out, strict=True):
        defects(*arguments)
    return point, out, society.accounts.balance(point)


def linearised(society, fields, numbers):
    point, out, balance = evaluate(society, fields, numbers)
    solver, expansions = JointSolver(society, Clock(), point, False, False), [EXPANSION] * len(fields)
    solver.couple(Origin(point, out, balance, expansions, solver.linearise_each(point, expansions)), True)
    return solver, balance


def check_society(team, problem):
    society, rng = for_newton(team, problem), np.random.default_rng(7)
    accounts, members = society.accounts, society.members
    fields, directions = map(np.array, zip(*[seeded(each, p) for p, each in enumerate(members)], strict=True))
    numbers = society.first_numbers() * (1 + 0.1 * rng.random((accounts.count, society.grid.steps)))
    solver, balance = linearised(society, fields, numbers)

    given, product = np.zeros_like(solver.weights), np.zeros_like(solver.weights)
    (own, shift), (products, of_numbers) = solver._split(given), solver._split(product)
    own[:], shift[:] = directions, rng.standard_normal(shift.shape)
    shift[list(accounts.closed)] = 0  # A rate of death is only in the Jacobian, to make it regular.
    society.slab.fill(own, mirror=False)
    solver.multiply(given, product)

    units = np.array([[VALUE, member.units.density] for member in members])[..., None, None]
    ahead, behind = (
        evaluate(society, fields + step * directions * units, numbers + step * shift * solver._coupling.units[:, None])
        for step in (STEP, -STEP)
    )
    for p, (member, weights) in enumerate(zip(members, solver._split(solver.weights)[0], strict=True)):
        assert_derivative(member, products[p], weights, ahead[1][p], behind[1][p], 1e-4)
    wanted = (ahead[2].defects - behind[2].defects) / (2 * STEP * balance.sizes[:, None])
    for found, exact in zip(of_numbers[balance.is_judged], wanted[balance.is_judged], strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-4 * max(np.abs(exact).max(), 0.1))
