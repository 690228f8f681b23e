"""The linear system of a society's Newton step, solved by GMRES.

A small one is preconditioned by its own factors. A larger one is first solved on merged cells, which foresees the
aggregates, the prices and what the populations exchange. With those given, multigrid solves for each population.
"""

import math
import weakref
from collections.abc import Callable

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.compiled.lanes import zeros_with_slack
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.merged import Merged, blocks_along, counts_within
from pmfg.linalg.multigrid import Plan, plan_for
from pmfg.problem.model import has_own_motion
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.model import Fields, Model
from pmfg.scheme.motion import mean_speeds
from pmfg.scheme.system.coupling import Changes, Coupling, Origin
from pmfg.scheme.system.point import Point, halfway
from pmfg.scheme.system.system import System
from pmfg.solvers.newton.linear import THIN, Block, basis_for, unweight

# Multiplications for the merged cells: so many for each unknown, within these limits; more if the solver is careful.
_WORK, _LEAST_WORK, _MOST_WORK, _CAREFUL = 200, 5e7, 5e8, 30
_FOR_PRICES = 3  # The path of a price is ill-conditioned, so it gets more too.
_SHIFT = 1.0  # for each unit of time. Multigrid needs such a loss in a stationary game.


def merged_counts(system: System, is_robust: bool) -> tuple[int, ...]:
    members, scale = len(system.members), _FOR_PRICES if system.economy.markets and system.grid.steps > 1 else 1
    work = min(max(_WORK * 2 * members * system.grid.size, _LEAST_WORK), _MOST_WORK)
    work *= _CAREFUL if is_robust else scale
    return counts_within(system.grid, members, len(system.equations.named), work)


def _plan(game: DiscreteGame, model: Model, fields: Fields) -> Plan:
    """By the speeds as they are. What a scarce control will come to cannot be told beforehand."""
    if not (game.noise.varies or has_own_motion(game.problem)):
        return plan_for(game.grid)
    return plan_for(game.grid, model.nu - game.noise.even + game.noise.mean, mean_speeds(game, model, fields))


class JointSolver:
    """A vector has each population's pair of fields, and then the scalars, of which every rank has a copy."""

    def __init__(self, system: System, clock: Clock, point: Point, is_robust: bool, is_roomy: bool) -> None:
        self._system, self._clock = system, clock
        members, slab, grid = system.members, system.slab, system.grid
        self._counts = counts = merged_counts(system, is_robust)
        self._is_whole, is_double = counts == grid.cells, is_robust and is_roomy
        self._dtype = dtype = np.float64 if is_double or self._is_whole or grid.is_stationary else np.float32
        self._merged = self._merge([np.arange(count) for count in counts]) if self._is_whole else None
        self._plans = self._plans_for(point)
        self._blocks = [
            Block(member, plan, is_robust, dtype) for member, plan in zip(members, self._plans, strict=True)
        ]
        self._shapes = (len(members), 2, len(slab.times) + 2, slab.size), (system.equations.count, grid.steps)
        (count, products), length = basis_for(members[0], is_robust, is_double), sum(map(math.prod, self._shapes))
        with system.comm.agree():
            self._vectors = zeros_with_slack((count, length), dtype)
            self.weights, self._change = (zeros_with_slack((length,), dtype) for _ in range(2))
        self._gmres = Gmres(weakref.proxy(self), system.comm, self._vectors, products)
        self._right, self._cycles = slab.field(2, dtype=dtype), 0
        self._is_held = np.zeros(self._shapes[1], bool)
        self._shifts = [0.0] * len(members)

    def _merge(self, owners: list[np.ndarray]) -> Merged:
        shapes = [(member.formulas.free, member.formulas.reach) for member in self._system.members]
        return Merged(self._system.slab, owners, shapes)

    def _merge_to_suit(self, typical: list[np.ndarray]) -> Merged:
        slab, grid, owners = self._system.slab, self._system.grid, []
        crowd = sum(slab.own(each).sum(axis=0) for each in typical)
        for axis, count in enumerate(self._counts):
            along = np.zeros(grid.cells[axis])
            along[slab.xs if axis == 0 else ...] = np.sum(crowd, tuple(set(range(grid.dimension)) - {axis}))
            owners.append(blocks_along(slab.comm.sum(along), count))
        return self._merge(owners)

    def _plans_for(self, point: Point) -> list[Plan | None]:
        if self._is_whole:
            return [None] * len(point.models)
        return list(map(_plan, self._system.members, point.models, point.fields))

    def suits(self, point: Point) -> bool:
        return self._plans_for(point) == self._plans

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields, scalars = self._shapes
        return vector[: math.prod(fields)].reshape(fields), vector[math.prod(fields) :].reshape(scalars)

    def linearise_each(self, point: Point, expansions: list[Expansion]) -> list[np.ndarray]:
        """The populations' own Jacobians. Returns the weights of their HJB defects."""
        for block, model, fields, expansion in zip(self._blocks, point.models, point.fields, expansions, strict=True):
            block.jacobian.linearise(model, fields, expansion)
        return [block.jacobian.weights[0] for block in self._blocks]

    def couple(self, origin: Origin, free: bool) -> None:
        """Complete the linearisation. The aggregates and the prices must be held unless they are `free`."""
        system, point = self._system, origin.point
        self._origin = origin
        self._coupling = coupling = Coupling(system, origin, self._dtype, free)
        weights, of_scalars = self._split(self.weights)
        of_scalars[:] = system.comm.is_root * math.sqrt(system.slab.counted / system.grid.steps)
        for p, block in enumerate(self._blocks):
            weights[p] = block.jacobian.weights
            self._shifts[p] = 0.0 if self._is_whole else coupling.mean_loss(p) + _SHIFT * system.grid.is_stationary
            block.prepare(point.models[p], point.fields[p], self._shifts[p] / system.grid.steps + self._own_loss)
        typical = [f.rho / member.units.density + THIN for member, f in zip(system.members, point.fields, strict=True)]
        with self._clock("factorisation"):
            if not self._is_whole:
                self._merged = None  # Free the old one before the new one is made.
                is_tied = coupling.border.columns or coupling.border.rows or system.switching.rates
                if is_tied or system.grid.is_stationary:
                    self._merged = self._merge_to_suit(typical)
            if self._merged:
                stencils = [block.level.stencil._replace(loss=self._own_loss) for block in self._blocks]
                self._merged.prepare(stencils, typical, coupling.single_links(), coupling.border)

    @property
    def _is_all_in_stencils(self) -> bool:
        """Or in the ties that are merged with them."""
        members = self._system.members
        is_wide = any(each.is_nonlocal or each.law.has_cross_terms or each.model.closes_by_mean for each in members)
        return self._system.grid.order == 1 and not (is_wide or self._coupling.has_fluxes)

    @property
    def _own_loss(self) -> float:
        """It takes the difference in time out of a stationary game's stencil."""
        return -1.0 * self._system.grid.is_stationary

    def solve(self, given: np.ndarray, reduction: float, pause: Callable[[], None]) -> tuple[float, int]:
        """Cancel the defects. `given` has the change of each number that is held, and NaN for the others.

        Returns the reduction reached, and the cycles.
        """
        origin, (right, scalars) = self._origin, self._split(self._vectors[0])
        for p, (member, block) in enumerate(zip(self._system.members, self._blocks, strict=True)):
            factors = -member.units.time / np.array([origin.values[p], member.units.density])
            unweight(origin.defects[p], block.jacobian.weights, factors, right[p])
        self._is_held, self._cycles = ~np.isnan(given), 0
        scalars[:] = np.where(self._is_held, given / self._coupling.units[:, None], -origin.balance.relative)
        if self._merged:
            self._merged.hold(self._is_held)
        if self._merged and self._merged.is_exact and self._is_all_in_stencils:
            self.precondition(self._vectors[0], self._change)
            return float(self._system.comm.max(0.0 if np.isfinite(self._change).all() else math.inf)[0]), 1
        return self._gmres.solve(self._change, reduction, pause), self._cycles

    def change(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's fields in their units, and the scalars as rank 0 has them."""
        (fields, scalars), comm = self._split(self._change), self._system.comm
        return fields, comm.sum(scalars * self._coupling.units[:, None] * comm.is_root)

    def felt_scales(self) -> np.ndarray:
        """The sizes of the aggregates and the prices that agents answer to, and infinity for the other scalars."""
        scales = np.full((self._system.equations.count, 1), math.inf)
        for index, _ in self._coupling.border.columns:
            scales[index] = self._coupling.units[index] if index < len(self._system.equations.named) else math.inf
        return scales

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        system, (fields, scalars), (products, of_scalars) = self._system, self._split(x), self._split(out)
        for block, pair, product in zip(self._blocks, fields, products, strict=True):
            block.jacobian.multiply(block.level.stencil._replace(loss=self._own_loss), pair, product)
        changes = Changes(
            [halfway(pair[0]) if system.grid.order == 2 else pair[0] for pair in fields],
            [block.jacobian.moving(pair) for block, pair in zip(self._blocks, fields, strict=True)],
            system.equations.in_step(scalars, 0.0),
        )
        total = self._coupling.total_of(changes.v)
        for p, member in enumerate(system.members):
            self._coupling.add(p, changes, total, products[p])
            member.keep_free(products[p])
        if scalars.size:
            of_scalars[:] = np.where(self._is_held, scalars, self._coupling.of_scalars(changes, fields, scalars))

    def precondition(self, right: np.ndarray, out: np.ndarray) -> None:
        self._cycles += 1
        (fields, scalars), (found, found_numbers) = self._split(right), self._split(out)
        found[:], found_numbers[:] = 0, scalars
        if self._merged:
            with self._clock("factorisation"):
                found_numbers[:] = self._merged.solve(fields, scalars, found)
        if self._is_whole:
            self._system.slab.fill(found, mirror=False)
            return
        changes, rest = Changes(list(found[:, 0]), list(found[:, 1]), found_numbers), self._right
        total = self._coupling.total_of(changes.v)
        for p, (member, block) in enumerate(zip(self._system.members, self._blocks, strict=True)):
            np.multiply(found[p], -self._shifts[p], out=rest)
            self._coupling.add(p, changes, total, rest)
            np.subtract(fields[p], rest, out=rest)
            member.keep_free(rest)
            if total is not None:
                total -= member.units.density * found[p, 1]
            with self._clock("multigrid"):
                block.cycle(rest, found[p])
            if total is not None:
                total += member.units.density * found[p, 1]
