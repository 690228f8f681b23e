"""The linear system of a Newton step, solved by GMRES:

    | D + L   B | | x |     | the populations' defects   |
    | C       E | | s | = - | those of the scalar unknowns |

D has each population's own block, and L the links between them. Most games have only D, of one block.

The preconditioner first solves the whole system on merged cells, by sparse factors. This is the coarse correction for
the scalar unknowns and the switching terms, and is exact on a small grid. Then each block takes one multigrid cycle.
"""

import math
import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.compiled.lanes import zeros_with_slack
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.merged import Merged, blocks_along, counts_within
from pmfg.linalg.plan import Plan
from pmfg.parallel.slab import clear, clear_ends, steps_of
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.system.coupling import Changes, Coupling, Origin
from pmfg.scheme.system.point import Point, halfway
from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.scheme.system.system import System
from pmfg.solvers.newton.block import THIN, Block, coarsening_plan

# Restarts stall on the hardest games, so coarse and small grids get the longer basis that fits.
_FEWEST_VECTORS, _MORE_VECTORS = 10, 14
_FAST_PRODUCTS, _ROBUST_PRODUCTS = 50, 400  # the most in a solve
# Values, over all ranks and for each unknown, that any grid may use; more if the solver is robust and memory allows.
_SMALL_BASIS, _ROOMY_BASIS = 2**24, 2**27
# Multiplications for the merged cells: so many for each unknown, within these limits; more if the solver is robust.
_WORK, _LEAST_WORK, _MOST_WORK, _ROBUST = 200, 5e7, 5e8, 30
_FOR_PRICES = 3  # The path of a price is ill-conditioned, so it gets more too.


def merged_counts(problem: Problem, grid: Grid, scalars: int, is_robust: bool = False) -> tuple[int, ...]:
    members, scale = len(problem.populations) or 1, _FOR_PRICES if problem.prices and grid.steps > 1 else 1
    work = min(max(_WORK * 2 * members * grid.size, _LEAST_WORK), _MOST_WORK)
    work *= _ROBUST if is_robust else scale
    return counts_within(grid, members, scalars, work)


class LinearSolver:
    """A vector has each population's pair of fields, and then the scalar unknowns, of which every rank has a copy.

    The robust one smooths more gently and has more patience. Each method is collective.
    """

    def __init__(
        self, system: System, clock: Clock, point: Point, is_robust: bool = False, is_double: bool = False
    ) -> None:
        self._system, self._clock, members, slab, grid = system, clock, system.members, system.slab, system.grid
        self._counts = (
            merged_counts(system.problem, grid, len(system.equations.named), is_robust) if system.is_bordered else ()
        )
        self._is_whole = self._counts == grid.cells
        # Single precision would lose the differences between thin cells.
        is_precise = is_double or self._is_whole or grid.is_stationary or slab.is_graded
        self._dtype = dtype = np.float64 if is_precise else np.float32
        self._merged = self._merge([np.arange(count) for count in self._counts]) if self._is_whole else None
        self._shapes = (len(members), 2, len(slab.times) + 2, slab.size), (system.equations.count, grid.steps)
        is_hard = is_robust or any(member.is_nonlocal for member in members)  # Multigrid leaves a nonlocal cost out.
        room = (_MORE_VECTORS if is_hard else _FEWEST_VECTORS) * system.problem.grid.size // grid.size
        room = max(room, (_ROOMY_BASIS if is_robust and is_double else _SMALL_BASIS) // grid.size)
        self.most_products = products = _ROBUST_PRODUCTS if is_robust else _FAST_PRODUCTS
        count, length = min(room, products + 2), sum(map(math.prod, self._shapes))
        with system.comm.agree():
            self._vectors = zeros_with_slack((count, length), dtype, grid.is_stationary)
            self.weights = zeros_with_slack((length,), dtype, grid.is_stationary)
        weights, of_scalars = self.split(self.weights)
        of_scalars[:] = system.comm.is_root * math.sqrt(slab.counted / grid.steps)
        self._plans, self._blocks = self._plans_for(point), []
        for member, plan, own in zip(members, self._plans, weights, strict=True):
            # GMRES copes best with a strong nonlocal cost by itself, if its basis can hold all the modes.
            is_screened = is_robust and not self._counts and sum(term.rank for term in member.terms) > count
            self._blocks.append(Block(member, plan, own, is_robust, is_screened))
        # Without a cycle of references, the memory is freed as soon as the solver is dropped.
        self._gmres = Gmres(weakref.proxy(self), system.comm, self._vectors, self._parts())
        self._is_held, self._shifts, self._cycles = np.zeros(self._shapes[1], bool), [0.0] * len(members), 0

    def _parts(self) -> np.ndarray:
        """Where each field's steps begin and end in a vector, and then the scalar unknowns."""
        (members, _, slices, size), length = self._shapes[0], self._vectors.shape[1]
        starts = slices * size * np.arange(2 * members + 1)
        return np.vstack([np.column_stack([starts[:-1] + size, starts[1:] - size]), [starts[-1], length]])

    def _plans_for(self, point: Point) -> list[Plan | None]:
        if self._is_whole:
            return [None] * len(point.models)
        return list(map(coarsening_plan, self._system.members, self._system.scales, point.models, point.fields))

    def suits(self, point: Point) -> bool:
        return self._plans_for(point) == self._plans

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of its fields and its scalar unknowns."""
        fields, scalars = self._shapes
        return vector[: math.prod(fields)].reshape(fields), vector[math.prod(fields) :].reshape(scalars)

    def lend(self, count: int, from_end: bool = False) -> np.ndarray:
        """So many fields for each population, in double precision and with zeros in their ghosts, until `solve`.

        They lie at either end of the spare vectors, where even a short solve takes memory.
        """
        shape, spare = (self._shapes[0][0], count, *self._shapes[0][2:]), self._vectors[2:-1].reshape(-1)
        values = spare[: len(spare) // 2 * 2].view(float)
        fields = (values[len(values) - math.prod(shape) :] if from_end else values[: math.prod(shape)]).reshape(shape)
        clear_ends(fields)
        self._system.slab.clear_ghosts(fields)
        return fields

    def linearise(
        self, point: Point, defects: np.ndarray, scalar_defects: ScalarDefects, expansions: list[Expansion], free: bool
    ) -> None:
        """Set up the system that cancels the defects. The aggregates and prices must be held unless they are `free`."""
        system, (right, _) = self._system, self.split(self._vectors[0])
        for p, block in enumerate(self._blocks):
            block.linearise(point.models[p], point.fields[p], expansions[p])
            block.right_side(defects[p], right[p])
        # Only a price that meets a bound calls for a second solve.
        self._right = system.slab.copy_of(right) if free and np.isfinite(system.equations.bounds).any() else None
        self._relative_defects, weights = scalar_defects.relative, [block.jacobian.weights[0] for block in self._blocks]
        origin = Origin(point, defects, scalar_defects, expansions, weights)
        self.coupling = Coupling(system, origin, self._dtype, free)
        room, _ = self.split(self._vectors[1])
        for p, block in enumerate(self._blocks):
            # A stationary block may be singular, so its multigrid takes a loss at the rate 1 / T.
            self._shifts[p] = 0.0 if self._is_whole else self.coupling.mean_loss(p) + system.grid.is_stationary
            block.prepare(point.models[p], point.fields[p], room[p], self._shifts[p])
        if self._counts:
            with self._clock("factorisation"):
                self._factorise(point)

    def _factorise(self, point: Point) -> None:
        system, coupling = self._system, self.coupling
        typical = [f.rho / member.units.density + THIN for member, f in zip(system.members, point.fields, strict=True)]
        if not self._is_whole:
            self._merged = None  # Free the old one before the new one is made.
            if coupling.border.columns or coupling.border.rows or system.switching.rates or system.grid.is_stationary:
                self._merged = self._merge(self._blocks_to_suit(typical))
        if self._merged:
            stencils = [block.stencil for block in self._blocks]
            self._merged.prepare(stencils, typical, coupling.single_links(), coupling.border)

    def _merge(self, owners: list[np.ndarray]) -> Merged:
        shapes = [(member.formulas.free, member.formulas.reach) for member in self._system.members]
        return Merged(self._system.slab, owners, shapes)

    def _blocks_to_suit(self, typical: list[np.ndarray]) -> list[np.ndarray]:
        """Along each axis, the merged cell that each cell belongs to. They are narrow where the crowd is."""
        slab, grid, owners = self._system.slab, self._system.grid, []
        crowd = sum(slab.weighed(slab.own(each).sum(axis=0)) for each in typical)
        for axis, count in enumerate(self._counts):
            along = np.zeros(grid.cells[axis])
            along[slab.index[axis]] = np.sum(crowd, tuple(set(range(grid.dimension)) - {axis}))
            owners.append(blocks_along(slab.comm.sum(along), count))
        return owners

    @property
    def _is_factorised_exactly(self) -> bool:
        members = self._system.members
        is_wide = any(each.is_nonlocal or each.law.has_cross_terms or each.model.closes_by_mean for each in members)
        is_all_merged = self._system.grid.order == 1 and not (is_wide or self.coupling.has_fluxes)
        return bool(self._merged and self._merged.is_exact and is_all_merged)

    def solve(
        self, given: np.ndarray, reduction: float, pause: Callable[[], None], budget: float = math.inf
    ) -> tuple[float, int]:
        """`given` has the change of each scalar unknown that is held, and NaN for the others. The `budget` limits
        the products.

        Returns the reduction of the defects that was reached, and the cycles.
        """
        right, scalars = self.split(self._vectors[0])
        if self._right is not None:
            steps_of(right)[...] = steps_of(self._right)
        self._is_held, self._cycles = ~np.isnan(given), 0
        scalars[:] = np.where(self._is_held, given / self.coupling.units[:, None], -self._relative_defects)
        if self._merged:
            self._merged.hold(self._is_held)
        if self._is_factorised_exactly:
            self._gmres.start = math.nan
            self.precondition(self._vectors[0], self._vectors[-1], self._vectors[1])
            return float(self._system.comm.max(0.0 if np.isfinite(self._vectors[-1]).all() else math.inf)[0]), 1
        return self._gmres.solve(reduction, int(min(budget, self.most_products)), pause), self._cycles

    def share_left(self, defects: np.ndarray) -> float:
        """After `solve`: the size of the populations' defects over that of those it solved for, in its own norm.

        It is NaN after an exact solve, whose direction descends in any norm.
        """
        right, scalars = self.split(self._vectors[0])
        scalars[:] = 0
        for block, own, out in zip(self._blocks, defects, right, strict=True):
            block.right_side(own, out)
        return self._gmres.size() / (self._gmres.start or math.nan)

    def change(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each population's phi and rho, in their units; and of the scalar unknowns, as rank 0 has it."""
        (fields, scalars), comm = self.split(self._vectors[-1]), self._system.comm
        return fields, comm.sum(scalars * self.coupling.units[:, None] * comm.is_root) if scalars.size else scalars

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        system, (fields, scalars), (products, of_scalars) = self._system, self.split(x), self.split(out)
        for block, pair, product in zip(self._blocks, fields, products, strict=True):
            block.multiply(pair, product)
        if self.coupling.is_empty and not scalars.size:
            return
        changes = Changes(
            [halfway(pair[0]) if system.grid.order == 2 else pair[0] for pair in fields],
            [block.jacobian.moving(pair) for block, pair in zip(self._blocks, fields, strict=True)],
            system.equations.in_step(scalars, 0.0),
        )
        total = self.coupling.total_of(changes.v)
        for p, member in enumerate(system.members):
            self.coupling.add(p, changes, total, products[p])
            member.keep_free(products[p])
        if scalars.size:
            of_scalars[:] = np.where(self._is_held, scalars, self.coupling.of_scalars(changes, fields, scalars))

    def precondition(self, right: np.ndarray, out: np.ndarray, room: np.ndarray) -> None:
        self._cycles += 1
        (fields, scalars), (found, found_scalars), (spare, _) = map(self.split, (right, out, room))
        found_scalars[:] = scalars
        if self.coupling.is_empty and not self._merged:
            with self._clock("multigrid"):
                for p, block in enumerate(self._blocks):
                    block.cycle(fields[p], found[p], spare[p])
            return
        clear(found)
        if self._merged:
            with self._clock("factorisation"):
                found_scalars[:] = self._merged.solve(fields, scalars, found)
        if self._is_whole:
            self._system.slab.fill(found, mirror=False)
        else:
            self._sweep(fields, found, found_scalars, spare[0])

    def _sweep(self, right: np.ndarray, found: np.ndarray, scalars: np.ndarray, room: np.ndarray) -> None:
        """One sweep of block Gauss-Seidel over the populations."""
        changes, rest = Changes(list(found[:, 0]), list(found[:, 1]), scalars), self._rest
        total = self.coupling.total_of(changes.v)
        for p, (member, block) in enumerate(zip(self._system.members, self._blocks, strict=True)):
            np.multiply(steps_of(found[p]), -self._shifts[p], out=steps_of(rest))
            self.coupling.add(p, changes, total, rest)
            np.subtract(steps_of(right[p]), steps_of(rest), out=steps_of(rest))
            member.keep_free(rest)
            if total is not None:
                total -= member.units.density * found[p, 1]
            with self._clock("multigrid"):
                block.cycle(rest, found[p], room)
            if total is not None:
                total += member.units.density * found[p, 1]

    @cached_property
    def _rest(self) -> np.ndarray:
        return self._system.slab.field(2, dtype=self._dtype)
