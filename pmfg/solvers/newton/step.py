"""One inexact Newton step on both equations, with a line search that keeps the density positive."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.clock import Clock
from pmfg.compiled.elementary import clip
from pmfg.compiled.rows import at
from pmfg.parallel.slab import Frame, span_of, sum_squares
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.model import Model
from pmfg.scheme.residual import Defects, Residuals, defects
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.newton.linear import LinearSolver

_SHORTEST_STEP = 1 / 64
_MOST_LOST = 0.9  # the share of its density that a cell may lose in one step
_VALUE_UNIT = 10.0  # In the merit, HJB is in this many times phi's spread, and continuity in mean densities.
_LEAST_SPREAD = 0.1  # of the guessed spread, so that a flat first phi does not put all the weight on HJB
_FLAT = 1e-6  # of the guessed spread: a phi with less has no slope to go by
# The linear solve reduces the defects to this share, since a closer one is wasted on the linearisation's own error.
_FORCING = 0.03
_LAST_FORCING = 0.3  # or only to this share of the tolerance, or of the defects, in the last step


class Iterate(NamedTuple):
    rho: np.ndarray
    phi: np.ndarray
    earlier_phi: np.ndarray


class StepOptions(NamedTuple):
    model: Model
    tolerance: float  # There is no need to go below this residual.
    highest_merit: float  # A step is accepted if it ends below this, or below its start.
    hold_phi: bool  # Solve the continuity equation alone.


class Step(NamedTuple):
    merit_before: float
    merit_after: float
    length: float  # 0 if no step was accepted
    rho_change: float  # the whole step's mean change, over the mean density
    phi_change: float  # likewise, over phi's spread
    reduction: float  # what the linear solver reached
    residuals: Residuals


class Newton:
    def __init__(self, game: DiscreteGame, scales: Scales, clock: Clock) -> None:
        self._game, self._scales, self._clock = game, scales, clock
        self._work, self._change = game.slab.field(2, 2), game.slab.field(2)
        self._linear = LinearSolver(game, self._work, clock)

    def step(self, options: StepOptions, iterate: Iterate, pause: Callable[[], None]) -> Step:
        """The iterate does not change before the last call of `pause`, so an interrupted step can be taken again."""
        game, model, (defect, trial), (rho, phi, earlier_phi) = self._game, options.model, self._work, iterate
        with self._clock("linearisation"):
            spread, fields = self._spread(phi), game.fields(rho, phi)
            value = _VALUE_UNIT * max(spread, _LEAST_SPREAD * self._scales.value)
            expansion = Expansion(earlier_phi, value, spread / self._scales.length, options.hold_phi)
            self._linear.linearise(model, fields, expansion)

        def merit(found: Defects) -> float:
            return math.hypot(found.hjb * game.units.time / value, found.residuals.continuity)

        with self._clock("residual"):
            start = defects(game, model, fields, defect)
        if options.hold_phi:
            defect[0] = 0
        wanted = max(_FORCING, _LAST_FORCING * min(options.tolerance / max(start.residuals.worst, TINY), 1.0))
        with self._clock("Krylov"):
            reduction = self._linear.solve(defect, self._change, wanted, pause)

        length, changes = 1.0, [math.inf, math.inf]
        with self._clock("residual"):
            while length >= _SHORTEST_STEP and reduction < 1:
                sums = _advance(game.slab.frame, iterate, length, self._change, TINY * game.units.density, trial)
                if length == 1:
                    changes = (game.team.sum(sums) / game.grid.size / [game.units.density, spread]).tolist()
                reached = defects(game, model, game.fields(trial[1], trial[0]), defect)
                if merit(reached) < max(merit(start), options.highest_merit):
                    if not options.hold_phi:
                        earlier_phi[:] = phi
                    phi[:], rho[:] = trial
                    return Step(
                        merit(start), merit(reached), length, changes[0], changes[1], reduction, reached.residuals
                    )
                length /= 2
        return Step(merit(start), merit(start), 0.0, changes[0], changes[1], reduction, start.residuals)

    def rounding(self, model: Model, iterate: Iterate) -> float:
        """How much the residual changes when every value moves by its last digit, up and down like a chessboard."""
        game, slab, (before, after) = self._game, self._game.slab, self._work
        with self._clock("residual"):
            colour = (np.indices(slab.padded).sum(axis=0).ravel() + slab.xs.start) % 2
            for shaken, values in zip(self._change, (iterate.phi, iterate.rho), strict=True):
                np.nextafter(values[1:-1], np.where(colour, np.inf, -np.inf), out=shaken[1:-1])
            found = defects(game, model, game.fields(iterate.rho, iterate.phi), before)
            defects(game, model, game.fields(self._change[1], self._change[0]), after)
            after -= before
            hjb, continuity = slab.root_mean(*[sum_squares(slab.frame, change) for change in after])
        as_judged = found.residuals.hjb / found.hjb if found.hjb else 0.0
        return max(hjb * as_judged, continuity * game.units.time / game.units.density)

    def _spread(self, phi: np.ndarray) -> float:
        """The root-mean-square distance of phi from its mean on each slice."""
        slab = self._game.slab
        means = slab.integrals(phi)[slab.times] / math.prod(slab.grid.sides)
        squares = sum(((values - mean) ** 2).sum() for mean, values in zip(means, slab.own(phi), strict=True))
        spread = slab.root_mean(squares)[0]
        return spread if spread > _FLAT * self._scales.value else self._scales.value


@kernel
def _advance(
    frame: Frame, iterate: Iterate, length: float, change: np.ndarray, least: float, out: np.ndarray
) -> tuple[float, float]:
    """out = (phi, rho) + length change, with rho kept positive. Returns the summed changes of rho and of phi."""
    rho_change = phi_change = 0.0
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            phi, d_phi, new_phi = at(iterate.phi, (k, start)), at(change, (0, k, start)), at(out, (0, k, start))
            rho, d_rho, new_rho = at(iterate.rho, (k, start)), at(change, (1, k, start)), at(out, (1, k, start))
            for i in range(n):
                new_phi[i] = phi[i] + length * d_phi[i]
                new_rho[i] = clip(rho[i] + length * d_rho[i], (1.0 - _MOST_LOST) * rho[i] + least, math.inf)
                rho_change += abs(new_rho[i] - rho[i])
                phi_change += abs(d_phi[i])
    return rho_change, phi_change
