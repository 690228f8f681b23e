"""One population's diagonal block of the Jacobian, and the multigrid cycle that preconditions it."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at
from pmfg.linalg.cycle import Smoothing
from pmfg.linalg.multigrid import FAST, ROBUST, Bare, BoxLevel, Constants, Design, finest_level
from pmfg.linalg.plan import Plan, plan_for
from pmfg.linalg.stencil import Stencil
from pmfg.linalg.walled import WalledLevel
from pmfg.parallel.slab import clear, steps_of
from pmfg.problem.model import has_own_motion
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion, Jacobian
from pmfg.scheme.model import Fields, Model
from pmfg.scheme.motion import VELOCITY, derived
from pmfg.scheme.scales import Scales
from pmfg.solvers.newton.low_density import soften_ties
from pmfg.solvers.newton.nonlocal_cost import CoarseCost

# Beside a nonlocal cost more smoothing is wasted, since what multigrid leaves out takes the cycles.
_BRIEF = Smoothing(FAST.dampings[:2])
# Multigrid shares a change of rho in proportion to rho plus this share of the mean, since a thinner crowd is not
# solved for closely. With a uniform source it is, and the source's share is added in its place.
THIN = 1e-3


def coarsening_plan(game: DiscreteGame, scales: Scales, model: Model, fields: Fields) -> Plan:
    """The axes are alike, unless the speeds or the noise tell them apart. It is collective.

    The speeds are typical ones. What a scarce control will come to cannot be told beforehand, so its are measured.
    """
    if not (game.noise.varies or has_own_motion(game.problem)):
        return plan_for(game.grid)
    law = game.law
    speeds = (
        _mean_speeds(game, model, fields) if law.is_scarce else law.drifts + scales.speed * law.stretch * law.steers
    )
    return plan_for(game.grid, model.nu - game.noise.even + game.noise.mean, speeds)


def _mean_speeds(game: DiscreteGame, model: Model, fields: Fields) -> np.ndarray:
    """Along each axis, in the middle step of a slab that has them all. It is collective."""
    velocity = derived(game.slab, model, fields, (game.grid.steps + 1) // 2)[VELOCITY:][: game.grid.dimension]
    speeds = np.where(game.formulas.free, np.abs(velocity), 0.0).sum(axis=1)
    return game.comm.sum(speeds) * game.grid.steps / game.slab.counted


class Block:
    """It has no multigrid if it has no plan. It works in the precision of its `weights`, a pair of fields.

    If it `is_screened`, multigrid takes a local cost a rho for the nonlocal one, K rho, and the defect of HJB is first
    multiplied by a (a + K)^-1.
    """

    def __init__(
        self, game: DiscreteGame, plan: Plan | None, weights: np.ndarray, is_robust: bool, is_screened: bool = False
    ) -> None:
        self._game, slab, floor, dtype = game, game.slab, game.floor, weights.dtype.type
        smoothing = ROBUST if is_robust else _BRIEF if game.is_nonlocal else FAST
        # At second order rates are at centres and carries on faces, so they differ even in a monotone game.
        smoothing = smoothing._replace(keeps_monotone=game.grid.order == 1)
        self.design = design = Design(dtype, smoothing, len(game.noise.maps) > 0)
        self._level: Bare | BoxLevel | WalledLevel
        if plan is None:
            self._level = Bare(slab, (game.formulas.free, game.formulas.reach), design)
        elif floor:
            self._level = WalledLevel(slab, (floor.free, floor.walls.reach), floor.pieces(plan), design)
        else:
            self._level = finest_level(slab, design, plan)
        self.jacobian = Jacobian(game, self._level.stencil.coefficients, weights)
        self._screened = slab.field(2, dtype=dtype) if is_screened else None
        self._weighed = slab.field(2, dtype=dtype) if slab.is_graded and plan is not None else None
        self._coarse_cost = None
        if isinstance(self._level, BoxLevel) and not is_robust:
            self._coarse_cost = CoarseCost.of(game, self._level, dtype)
        self._stand_in: np.ndarray | float = 0.0
        self._own_loss = -1.0 * game.grid.is_stationary  # It takes the difference in time out of the stencil.

    @property
    def stencil(self) -> Stencil:
        return self._level.stencil._replace(loss=self._own_loss)

    @property
    def level(self) -> BoxLevel | WalledLevel:
        """Multigrid's finest."""
        assert not isinstance(self._level, Bare)
        return self._level

    def linearise(self, model: Model, fields: Fields, expansion: Expansion) -> None:
        self.jacobian.linearise(model, fields, expansion)
        if expansion.contrast < math.inf:
            self._game.slab.fill(fields.rho)
            soften_ties(self._game.slab.frame, expansion.contrast, fields.rho, fields.phi, self._level.stencil)
        unit = model.units.density * model.units.time / expansion.value
        if self._coarse_cost:
            self._coarse_cost.unit = 0.0 if expansion.uncoupled else unit
        if self._screened is not None:
            self._stand_in = unit * sum(term.stand_in() for term in self._game.terms)
            self._level.stencil.coefficients[-1, 1:-1] += self._stand_in

    def prepare(self, model: Model, fields: Fields, room: np.ndarray, shift: float = 0.0) -> None:
        """Then set up multigrid, for the block plus `shift` times the identity. It may use a vector's `room`."""
        game, level, loss = self._game, self._level, shift / self._game.grid.steps + self._own_loss
        self.jacobian.complete_stencil()
        nu = model.nu[:, None, None] + (game.noise.shared() if len(model.noise) else 0.0)
        constants = Constants(nu * model.units.time, model.closes_by_mean, model.discount.rate * game.grid.dt, loss)
        if isinstance(level, Bare):
            level.prepare(constants)
        else:
            clear(room)
            level.borrow(room)
            np.multiply(fields.rho[1:-1], 1 / model.units.density, out=room[1, 1:-1], casting="same_kind")
            level.prepare(constants, model.uniform_source or THIN)

    def right_side(self, defects: np.ndarray, out: np.ndarray) -> None:
        """That which cancels the defects of HJB and continuity."""
        factors = -self._game.units.time / np.array([self.jacobian.value, self._game.units.density])
        _unweight(_Right(out, self.jacobian.weights), factors, defects)
        if self._game.slab.is_graded:  # The weights have it, and the defects do not.
            steps_of(out[0])[...] *= self.jacobian.merit_weights

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.jacobian.multiply(self.stencil, x, out)
        if self._screened is not None:
            out[0, 1:-1] += self._stand_in * (self._level.stencil.mass > 0) * x[1, 1:-1]

    def cycle(self, right: np.ndarray, out: np.ndarray, room: np.ndarray) -> None:
        self.level.borrow(room)
        if self._weighed is not None:
            np.multiply(steps_of(right), self._game.slab.volumes, out=steps_of(self._weighed))
            right = self._weighed
        if self._coarse_cost:
            right = self._coarse_cost.added_to(right)
        if self._screened is not None:
            self._screened[:] = right
            for term in self._game.terms:
                term.screen(right[0], self._screened[0])
        self.level.cycle(right if self._screened is None else self._screened, out)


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
        place, factor = (component, 1, 0), factors[component]
        values, weights, defect = at(right.values, place), at(right.weights, place), at(defects, place)
        for i in range((defects.shape[1] - 2) * defects.shape[2]):
            value = factor * defect[i] / (weights[i] if component == 0 else 1.0)
            values[i] = value if weights[i] != 0.0 else 0.0
