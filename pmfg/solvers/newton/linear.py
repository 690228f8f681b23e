"""The linear system of a Newton step, solved by GMRES with multigrid."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.clock import Clock
from pmfg.compiled.rows import at
from pmfg.linalg.cycle import Smoothing
from pmfg.linalg.gmres import Gmres
from pmfg.linalg.multigrid import FAST, ROBUST, Bare, BoxLevel, Constants, Design, Plan, finest_level, plan_for
from pmfg.linalg.walled import WalledLevel
from pmfg.problem.model import has_own_motion
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion, Jacobian
from pmfg.scheme.model import Fields, Model
from pmfg.scheme.scales import Scales

# Restarts stall on the hardest games, so coarse and small grids get the longer basis that fits.
_FEWEST_VECTORS = 13
# Beside a nonlocal cost more smoothing is wasted, since what multigrid leaves out takes the cycles.
_BRIEF = Smoothing(FAST.dampings[:2])
_FAST_PRODUCTS, _CAREFUL_PRODUCTS = 50, 400  # the most in a solve
# Values, over all ranks and for each unknown, that any grid may use; more if the solver is careful and memory allows.
_SMALL_BASIS, _ROOMY_BASIS = 2**24, 2**27
# Multigrid shares a change of rho in proportion to rho plus this share of the mean, since a thinner crowd is not
# solved for closely. With a trickle it is, and nothing is added.
THIN = 1e-3


def merging_plan(game: DiscreteGame, scales: Scales, model: Model) -> Plan:
    """The axes are alike, unless drifts, controls or the noise tell them apart."""
    if not (game.noise.varies or has_own_motion(game.problem)):
        return plan_for(game.grid)
    law, viscosities = game.law, model.nu - game.noise.even + game.noise.mean
    return plan_for(game.grid, viscosities, law.drifts + scales.speed * law.stretch * law.steers)


class Block:
    """One game's Jacobian, and its multigrid unless it has no plan. The careful one has a steadier smoother."""

    def __init__(self, game: DiscreteGame, plan: Plan | None, is_robust: bool, dtype: type) -> None:
        self._game, slab, floor = game, game.slab, game.floor
        smoothing = ROBUST if is_robust else _BRIEF if game.is_nonlocal else FAST
        # At second order rates are at centres and carries on faces, so they differ even in a monotone game.
        smoothing = smoothing._replace(keeps_monotone=game.grid.order == 1)
        design = Design(dtype, smoothing, len(game.noise.maps) > 0)
        self.level: Bare | BoxLevel | WalledLevel
        if plan is None:
            self.level = Bare(slab, (game.formulas.free, game.formulas.reach), design)
        elif floor:
            self.level = WalledLevel(slab, (floor.free, floor.walls.reach), floor.pieces(plan), design)
        else:
            self.level = finest_level(slab, design, plan)
        self.jacobian = Jacobian(game, self.level.stencil.coefficients)

    def prepare(self, model: Model, fields: Fields, loss: float = 0.0) -> None:
        """After the Jacobian has been linearised."""
        game, level = self._game, self.level
        self.jacobian.add_surplus_noise()
        nu = model.nu[:, None, None] + (game.noise.shared() if len(model.noise) else 0.0)
        constants = Constants(nu * model.units.time, model.closes_by_mean, model.discount.rate * game.grid.dt, loss)
        if isinstance(level, Bare):
            level.prepare(constants)
        else:
            np.multiply(fields.rho[1:-1], 1 / model.units.density, out=level.typical_v[1:-1], casting="same_kind")
            level.prepare(constants, 0.0 if model.uniform_source else THIN)

    def cycle(self, right: np.ndarray, out: np.ndarray) -> None:
        assert not isinstance(self.level, Bare)
        self.level.cycle(right, out)


def basis_for(game: DiscreteGame, is_robust: bool, is_double: bool) -> tuple[int, int]:
    """How many vectors GMRES has, and the most products in a solve."""
    room = max(_FEWEST_VECTORS * game.problem.grid.size, _ROOMY_BASIS if is_robust and is_double else _SMALL_BASIS)
    products = _CAREFUL_PRODUCTS if is_robust else _FAST_PRODUCTS
    return min(room // game.grid.size, products + 2), products


def unweight(defects: np.ndarray, weights: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """The right-hand side for the defects of HJB and continuity, each times a factor."""
    _unweight(_Right(out, weights), factors, defects)


class LinearSolver:
    """The careful one has more patience too."""

    def __init__(
        self, game: DiscreteGame, clock: Clock, plan: Plan, is_robust: bool = False, is_double: bool = False
    ) -> None:
        self._game, self._clock, slab, dtype = game, clock, game.slab, np.float64 if is_double else np.float32
        self._block, self.plan = Block(game, plan, is_robust, dtype), plan
        self._jacobian = self._block.jacobian
        self.weights = self._jacobian.weights
        vectors, products = basis_for(game, is_robust, is_double)
        self._vectors = slab.field(vectors, 2, dtype=dtype)
        # Without a cycle of references, the memory is freed as soon as the solver is dropped.
        self._gmres = Gmres(weakref.proxy(self), game.comm, self._vectors, products)
        self.change = slab.field(2, dtype=dtype)  # in the expansion's value, and in mean densities
        self._cycles = 0
        # GMRES copes best with a strong nonlocal cost by itself, if its basis can hold all the modes.
        is_screened = is_robust and sum(term.rank for term in game.terms) > len(self._vectors)
        self._screened = slab.field(2, dtype=dtype) if is_screened else None
        self._stand_in: np.ndarray | float = 0.0

    def lend(self, count: int) -> np.ndarray:
        """Fields in double precision, with zeros in their ghosts, which last until `solve` has read its defects."""
        shape = (count, *self.change.shape[1:])
        fields = self._vectors[1:].reshape(-1).view(float)[: math.prod(shape)].reshape(shape)
        fields[:, [0, -1]] = 0
        self._game.slab.clear_ghosts(fields)
        return fields

    def linearise(self, model: Model, fields: Fields, expansion: Expansion) -> None:
        self._jacobian.linearise(model, fields, expansion)
        if self._screened is not None:
            unit = model.units.density * model.units.time / expansion.value
            self._stand_in = unit * sum(term.stand_in() for term in self._game.terms)
            self._block.level.stencil.coefficients[-1, 1:-1] += self._stand_in
        self._block.prepare(model, fields)

    def solve(self, defects: np.ndarray, reduction: float, pause: Callable[[], None]) -> tuple[float, int]:
        """Find the `change` of (phi, rho) that cancels the defects. Returns the reduction reached, and the cycles."""
        factors = -self._game.units.time / np.array([self._jacobian.value, self._game.units.density])
        unweight(defects, self.weights, factors, self._vectors[0])
        self._cycles = 0
        return self._gmres.solve(self.change, reduction, pause), self._cycles

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._jacobian.multiply(self._block.level.stencil, x, out)
        if self._screened is not None:
            out[0, 1:-1] += self._stand_in * (self._block.level.stencil.mass > 0) * x[1, 1:-1]

    def precondition(self, right: np.ndarray, out: np.ndarray) -> None:
        self._cycles += 1
        with self._clock("multigrid"):
            self._block.cycle(self._screen(right), out)

    def _screen(self, right: np.ndarray) -> np.ndarray:
        if self._screened is None:
            return right
        self._screened[:] = right
        for term in self._game.terms:
            term.screen(right[0], self._screened[0])
        return self._screened


class _Right(NamedTuple):
    values: np.ndarray
    weights: np.ndarray

    @property
    def variant(self) -> str:
        return self.values.dtype.char


@kernel
def _unweight(right: _Right, factors: np.ndarray, defects: np.ndarray) -> None:
    """HJB's defects come weighted, and continuity's do not. An entry that does not count may hold anything."""
    for component in range(2):
        place, factor = (component, 0, 0), factors[component]
        values, weights, defect = at(right.values, place), at(right.weights, place), at(defects, place)
        for i in range(defects.shape[1] * defects.shape[2]):
            value = factor * defect[i] / (weights[i] if component == 0 else 1.0)
            values[i] = value if weights[i] != 0.0 else 0.0
