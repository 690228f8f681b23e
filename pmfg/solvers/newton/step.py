"""One inexact Newton step on both equations, with a line search that keeps the density positive."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.clock import Clock
from pmfg.compiled.rows import at
from pmfg.parallel.slab import Frame
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Jacobian
from pmfg.scheme.model import TINY, Laws, clip, empty_density
from pmfg.scheme.residual import Defects, Residuals, defects, sum_squares
from pmfg.scheme.scales import Scales

_SHORTEST_STEP = 1 / 64
# HJB defects are counted in units of this many times phi's spread, and continuity's in mean densities.
_VALUE_UNIT = 10.0


class Aim(NamedTuple):
    laws: Laws
    residual: float  # there is no need to go below this
    allowance: float  # the merit may rise as far as this
    frozen: bool  # leave phi as it is, and solve the continuity equation alone


class Step(NamedTuple):
    before: float  # the merit: both defects, each in its own unit
    after: float
    length: float  # 0 if no step was accepted
    moved: float  # the whole step's mean change of rho, in its unit
    shifted: float  # and of phi
    reduction: float  # what the linear solver reached
    residuals: Residuals


class Newton:
    def __init__(self, game: DiscreteGame, scales: Scales, clock: Clock) -> None:
        self.game, self._scales, self._clock = game, scales, clock
        self._jacobian = Jacobian(game, clock)
        self._change = game.slab.field(2)

    def step(self, aim: Aim, fields: dict[str, np.ndarray], pause: Callable[[], None]) -> Step:
        """Advance the fields rho, phi and earlier_phi.

        They do not change before the last call of `pause`, so a step that it interrupts can be taken again.
        """
        game, (defect, trial) = self.game, self._jacobian.work
        rho, phi = fields["rho"], fields["phi"]
        with self._clock("linearisation"):
            spread = self._spread(phi)
            value = _VALUE_UNIT * max(spread, 0.1 * self._scales.value)
            sizes = value, spread / self._scales.length
            self._jacobian.linearise(aim.laws, rho, phi, fields["earlier_phi"], sizes, aim.frozen)

        def merit(found: Defects) -> float:
            return math.hypot(found.hjb * game.units.time / value, found.residuals.continuity)

        with self._clock("residual"):
            start = defects(game, aim.laws, rho, phi, defect)
        if aim.frozen:
            defect[0] = 0
        before = merit(start)
        wanted = min(max(0.03, 0.3 * aim.residual / max(start.residuals.worst, TINY)), 0.3)
        with self._clock("Krylov"):
            reduction = self._jacobian.solve(defect, self._change, wanted, pause)

        length, sizes = 1.0, (math.inf, math.inf)
        with self._clock("residual"):
            while length >= _SHORTEST_STEP and reduction < 1:
                changes = _advance(game.slab.frame, game.laws, rho, phi, length, self._change, trial)
                if length == 1:
                    sizes = (game.team.sum(changes) / game.grid.size / [game.mean_density, spread]).tolist()
                reached = defects(game, aim.laws, trial[1], trial[0], defect)
                if merit(reached) < max(before, aim.allowance):
                    if not aim.frozen:
                        fields["earlier_phi"][:] = phi
                    phi[:], rho[:] = trial
                    return Step(before, merit(reached), length, *sizes, reduction, reached.residuals)
                length /= 2
        return Step(before, before, 0.0, *sizes, reduction, start.residuals)

    def rounding(self, laws: Laws, rho: np.ndarray, phi: np.ndarray) -> float:
        """How much the defects change when every value moves by its last digit, up and down like a chessboard."""
        game, slab, (before, after) = self.game, self.game.slab, self._jacobian.work
        with self._clock("residual"):
            colour = (np.indices(slab.padded).sum(axis=0).ravel() + slab.xs.start) % 2
            for shaken, values in zip(self._change, (phi, rho), strict=True):
                np.nextafter(values[1:-1], np.where(colour, np.inf, -np.inf), out=shaken[1:-1])
            found = defects(game, laws, rho, phi, before)
            defects(game, laws, self._change[1], self._change[0], after)
            after -= before
            hjb, continuity = game.root_mean(*[sum_squares(slab.frame, change) for change in after])
        return max(
            hjb * found.residuals.hjb / max(found.hjb, 1e-300), continuity * game.units.time / game.units.density
        )

    def _spread(self, phi: np.ndarray) -> float:
        """The root-mean-square distance of phi from its mean on each slice."""
        game, slab = self.game, self.game.slab
        sums = np.zeros(game.grid.steps)
        sums[slab.times] = [values.sum() for values in slab.own(phi)]
        means = game.team.sum(sums)[slab.times] / math.prod(game.grid.cells)
        spread = game.root_mean(
            sum(((values - mean) ** 2).sum() for mean, values in zip(means, slab.own(phi), strict=True))
        )
        return spread[0] if spread[0] > 1e-6 * self._scales.value else self._scales.value


@kernel
def _advance(
    frame: Frame, laws: Laws, density: np.ndarray, value: np.ndarray, length: float, change: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """out = (phi, rho) + length change, but no cell loses more than nine tenths. Returns how far rho and phi moved."""
    moved = shifted = 0.0
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            start = frame.rows[row, 0]
            phi, d_phi, new_phi = at(value, (k, start)), at(change, (0, k, start)), at(out, (0, k, start))
            rho, d_rho, new_rho = at(density, (k, start)), at(change, (1, k, start)), at(out, (1, k, start))
            for i in range(frame.rows[row, 1]):
                new_phi[i] = phi[i] + length * d_phi[i]
                new_rho[i] = clip(rho[i] + length * d_rho[i], 0.1 * rho[i] + empty_density(laws), math.inf)
                moved += abs(new_rho[i] - rho[i])
                shifted += abs(d_phi[i])
    return moved, shifted
