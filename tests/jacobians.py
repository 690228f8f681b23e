"""Newton's linear systems at seeded fields, on any ranks, and their check against differences of the defects."""

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.parallel.layout import block_layout
from pmfg.parallel.slab import Slab
from pmfg.scheme.bounds import EXACT, UPPER
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.model import NO_FIELD
from pmfg.scheme.residual import defects
from pmfg.solvers.memory import Room
from pmfg.solvers.methods import system_for
from pmfg.solvers.newton.linear import LinearSolver

VALUE = 3.0  # phi's unit in the linear system
EXPANSION = Expansion(NO_FIELD, VALUE, 1.0)
STEP = 2e-9
SEAMS = ["x < 0.05", "x > 0.85", "y < 0.05", "y > 0.8"]  # exits in the first or the last cells of an axis


def for_newton(comm, problem):
    slab = Slab(comm, problem.grid, block_layout(problem.grid, comm.size, problem.solver.layout))
    game = system_for(problem, slab, Room(newton=True, double=True))
    # On a line the law's cross terms act only at phi's ridges, so the solver leaves them out. Here they must be in.
    for member in game.members:
        member.law.has_cross_terms |= member.problem.hamiltonian.beta != 2
    return game


def cap_of(game):
    cap = game.slab.field() + 1
    for k in range(1, len(cap) - 1):
        game.slab.inner(cap[k])[...] = game.slab.inner(
            game.formulas.evaluate(game.model.bounds.during.table, k, 0.0)[0]
        )
    return cap


class Equations:
    """One population's. Under a cap, the pressure p is on the barrier's central path: p (cap - rho) = mu."""

    def __init__(self, game, rho):
        self.game, bounds = game, game.model.bounds._replace(barrier=0.3)
        self.model, self.pressure = game.model._replace(sparse=0.0, bounds=bounds), NO_FIELD
        if bounds.during.kind == UPPER:
            self.pressure = 0.3 * np.minimum(cap_of(game), bounds.mean_density) / (cap_of(game) - rho)

    def with_pressure(self, fields):
        return fields._replace(multiplier=self.pressure)

    def defects(self, fields):
        out = self.game.slab.field(2)
        defects(self.game, self.model, self.with_pressure(fields), out)
        return out

    def unweighted(self, fields):
        """The cap weighs HJB's defect, and Newton's method does not differentiate that weight."""
        out = self.defects(fields)
        if len(self.pressure):
            out[0] *= 1 + self.pressure / (cap_of(self.game) - fields.rho) / self.model.bounds.penalty
        return out


def seeded(game, seed, roughness=1.0):
    """A point (phi, rho), and a direction."""
    rng, shape = np.random.default_rng(seed), (game.grid.steps, *game.grid.cells)
    x = game.grid.nodes(0).reshape(-1, *[1] * (game.grid.dimension - 1))
    phi = 0.1 * roughness * rng.standard_normal(shape) + 0.1 * np.sin(2 * np.pi * x)
    if "c" in game.problem.controls:  # Wealth must be worth having.
        phi -= 20 * x
    rho = game.units.density * (1 + roughness * rng.uniform(-0.5, 1, shape))
    both = game.slab.field(2, 2)
    whole = np.array([[phi, rho], rng.standard_normal((2, *shape))])
    game.slab.own(both)[...] = whole[:, :, : len(game.slab.times), *game.slab.index]
    point, direction = both
    if game.model.bounds.during.kind == UPPER:
        point[1] *= 0.45 * np.minimum(cap_of(game) / game.units.density, 1)
    game.keep_free(point, direction)
    direction[1, -2] *= game.model.bounds.last.kind != EXACT  # A given density takes its HJB equation's place.
    return point, direction


def assert_derivative(game, product, ahead, behind, share):
    """Of the defects at two points, each a STEP from the middle."""
    units = np.array([VALUE, game.units.density])[:, None, None]
    found, wanted = product * units / game.grid.horizon, (ahead - behind) / (2 * STEP)
    for each in (found, wanted):
        each[0, -2] *= game.model.bounds.last.kind != EXACT
    for own, exact in zip(game.slab.own(found), game.slab.own(wanted), strict=True):
        error, size = game.comm.max(
            [np.nan_to_num(abs(each), nan=1e300).max(initial=0) for each in (own - exact, exact)]
        )
        assert error < share * size < 1e100


def point_at(system, equations, fields, scalars):
    point = system.update_couplings(list(fields[:, 1]), list(fields[:, 0]), scalars, [each.model for each in equations])
    return point._replace(fields=list(map(Equations.with_pressure, equations, point.fields)))


def linearised(system, fields, scalars, is_robust=False, is_double=False):
    equations = list(map(Equations, system.members, fields[:, 1]))
    point = point_at(system, equations, fields, scalars)
    out, balance = np.array(list(map(Equations.defects, equations, point.fields))), system.equations.defects(point)
    solver = LinearSolver(system, Clock(), point, is_robust, is_double)
    solver.linearise(point, out, balance, [EXPANSION] * len(fields), free=True)
    return solver, equations, balance


def check_jacobian(comm, problem):
    """It checks the populations' rows, and returns the relative error in those of the aggregates and the prices."""
    system, rng = for_newton(comm, problem), np.random.default_rng(7)
    members = system.members
    fields, directions = map(np.array, zip(*[seeded(each, 5 + p) for p, each in enumerate(members)], strict=True))
    scalars = system.first_scalars() * (1 + 0.1 * rng.random((system.equations.count, system.grid.steps)))
    solver, equations, balance = linearised(system, fields, scalars, is_double=True)

    given, product = np.zeros_like(solver.weights), np.zeros_like(solver.weights)
    (own, shift), (products, of_scalars) = solver.split(given), solver.split(product)
    own[:], shift[:] = directions, rng.standard_normal(shift.shape)
    shift[list(system.equations.closed)] = 0  # A rate of death is only in the Jacobian, to make it regular.
    system.slab.fill(own, mirror=False)
    solver.multiply(given, product)

    units = np.array([[VALUE, member.units.density] for member in members])[..., None, None]

    def at(step):
        moved = fields + step * directions * units, scalars + step * shift * solver.coupling.units[:, None]
        point = point_at(system, equations, *moved)
        return list(map(Equations.unweighted, equations, point.fields)), system.equations.defects(point).defects

    ahead, behind = at(STEP), at(-STEP)
    for p, member in enumerate(members):
        assert_derivative(member, products[p], ahead[0][p], behind[0][p], 1e-4 if system.is_bordered else 1e-5)
    wanted = (ahead[1] - behind[1]) / (2 * STEP * balance.sizes[:, None])
    errors = np.abs(of_scalars - wanted).max(axis=1, initial=0) / np.abs(wanted).max(axis=1, initial=0.1)
    return errors[balance.is_judged].max(initial=0)
