"""One inexact Newton step on both equations, with a line search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.clock import Clock
from pmfg.compiled.rows import at, dot, scratch
from pmfg.parallel.slab import Frame, span_of, sum_squares
from pmfg.scheme.bounds import EXACT
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.model import Fields, Model
from pmfg.scheme.residual import Defects, Residuals, defects
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.newton.advance import NOTES, Iterate, Move, advance
from pmfg.solvers.newton.fields import new_field
from pmfg.solvers.newton.fringe import hold_fringe
from pmfg.solvers.newton.linear import LinearSolver

_RISE, _RISE_WITH_MEMORY = 1.2, 5.0  # A step is accepted if it multiplies the merit by less than this.
# A step this short is taken even if the merit rises, short of a blow-up: it crosses the kink that stopped longer ones.
_SHORT_STEP, _BLOW_UP = 1 / 16, 100
# So is one that cuts HJB's residual to this share: continuity is linear in rho, and will follow.
_HJB_FALL = 0.5
_SHORTEST_STEP = 1 / 64
# Near the solution of a transport into empty space, a whole step often raises the merit, and the next one makes up for
# that.
_NEAR = 1e-2
_STEADYING = 0.02  # of the residual: the density that is added to the last steps' flux in the Jacobian
_VALUE_UNIT = 10.0  # In the merit, HJB is in this many times phi's spread, and continuity in mean densities.
# At second order multigrid's error turns a defect of HJB into one of continuity that grows as the cells shrink. So the
# linear solver's unit is then the spread over this many cells.
_VALUE_CELLS = 16
_LEAST_SPREAD = 0.1  # of the guessed spread, so that a flat first phi does not put all the weight on HJB
_FLAT = 1e-6  # of the guessed spread: a phi with less has no slope to go by
_LEFT_BEHIND = 0.1  # of the mean density. Where most have left, the path must still follow the rest.
_UNDER_TRICKLE = 0.1  # of a step's trickle: a density that no cell falls below
# The linear solve reduces the defects to this share, since a closer one is wasted on the linearisation's own error.
_FORCING = 0.03
_LAST_FORCING = 0.3  # or only to this share of the tolerance, or of the defects, in the last step


class StepOptions(NamedTuple):
    model: Model
    tolerance: float  # There is no need to go below this residual.
    hold_phi: bool  # Solve the continuity equation alone.
    is_steadied: bool  # Thin cells answer to phi as if they were denser, which multigrid finds easier.
    earlier_merit: float  # before the last step of this stage


class Step(NamedTuple):
    merit_before: float
    merit_after: float
    length: float  # 0 if no step was accepted
    rho_change: float  # the whole step's root-mean-square change, relative to rho plus a thin density
    phi_change: float  # likewise, relative to phi's spread
    reduction: float  # what the linear solver reached
    shortfall: float  # that over what it was asked for
    cycles: int  # of multigrid
    residuals: Residuals


class Newton:
    def __init__(self, game: DiscreteGame, scales: Scales, clock: Clock, linear: LinearSolver) -> None:
        self._game, self._scales, self._clock = game, scales, clock
        self._linear, self.plan = linear, linear.plan
        self._new_memory = new_field(game, "memory") if game.law.remembers else NO_MEMORY[1]
        self._value_unit = (
            _VALUE_UNIT if game.grid.order == 1 else min(_VALUE_UNIT, _VALUE_CELLS / max(game.grid.cells))
        )

    def step(self, options: StepOptions, iterate: Iterate, pause: Callable[[], None]) -> Step:
        """The iterate does not change before the last call of `pause`, so an interrupted step can be taken again."""
        game, model, linear, density = self._game, options.model, self._linear, self._game.units.density
        if model.bounds.last.kind == EXACT and game.slab.is_last:
            iterate.rho[-2] = game.formulas.evaluate(model.bounds.last.table, 1, 0.0)[0]
        with self._clock("linearisation"):
            spread, fields = self._spread(iterate.phi), self._fields(model, iterate)
            typical = max(spread, _LEAST_SPREAD * self._scales.value)
        with self._clock("residual"):
            start = defects(game, model, fields, defect := linear.lend(2))
        with self._clock("linearisation"):
            steadying = options.is_steadied * _STEADYING * min(start.residuals.continuity, 1.0)
            steadying *= density * self._scales.mobility
            value, slope = self._value_unit * typical, spread / self._scales.length
            expansion = Expansion(
                iterate.last_change, value, slope, options.hold_phi, steadying, (iterate.memory, self._new_memory)
            )
            linear.linearise(model, fields, expansion)

        def merit(found: Defects) -> float:
            return math.hypot(found.hjb * game.units.time / (_VALUE_UNIT * typical), found.residuals.continuity)

        rise = _RISE_WITH_MEMORY if game.law.remembers else _RISE
        may_rise = model.closes_by_mean and merit(start) < min(_NEAR, _RISE * options.earlier_merit)
        if options.hold_phi:
            defect[0] = 0
        wanted = max(_FORCING, _LAST_FORCING * min(options.tolerance / max(start.residuals.worst, TINY), 1.0))
        with self._clock("Krylov"):
            reduction, cycles = linear.solve(defect, wanted, pause)
        untaken = Step(
            merit(start), merit(start), 0.0, math.inf, math.inf, reduction, reduction / wanted, cycles, start.residuals
        )

        length, (defect, trial) = 1.0, self._room(iterate)
        least = density * max(TINY, _UNDER_TRICKLE * model.trickle / game.grid.steps)
        thin = model.trickle or (_LEFT_BEHIND if game.problem.exits else 1.0)
        with self._clock("residual"):
            if model.closes_by_mean:
                game.slab.fill(iterate.rho)
            while length >= _SHORTEST_STEP and reduction < 1:
                move = Move(linear.change, length * value, length * density, least, thin * density)
                squares = advance(game.slab.frame, model.bounds, model.walls, iterate, move, trial)
                if model.closes_by_mean and not options.hold_phi:
                    hold_fringe(game.slab.frame, model.walls, iterate, move, trial.phi)
                if length == 1:
                    rho_change, phi_change = game.slab.root_mean(*squares)
                    untaken = untaken._replace(rho_change=rho_change, phi_change=phi_change / spread)
                reached = defects(game, model, self._fields(model, trial), defect)
                has_hjb_fallen = reached.residuals.hjb < _HJB_FALL * start.residuals.hjb
                is_excused = options.hold_phi or may_rise or length <= _SHORT_STEP or has_hjb_fallen
                if merit(reached) < (_BLOW_UP if is_excused else rise) * merit(start):
                    self._accept(trial, move, iterate)
                    return untaken._replace(merit_after=merit(reached), length=length, residuals=reached.residuals)
                length /= 2
        return untaken

    def rounding(self, model: Model, iterate: Iterate) -> float:
        """How much the residual changes when every value moves by its last digit, up and down like a chessboard."""
        game, slab = self._game, self._game.slab
        with self._clock("residual"):
            before, after, shaken = self._linear.lend(6).reshape(3, 2, *iterate.rho.shape)
            colour = (np.indices(slab.padded).sum(axis=0).ravel() + slab.xs.start) % 2
            for moved, values in zip(shaken, (iterate.rho, iterate.phi), strict=True):
                np.nextafter(values[1:-1], np.where(colour, np.inf, -np.inf), out=moved[1:-1])
            found = defects(game, model, self._fields(model, iterate), before)
            fine = iterate.fine_phi + (iterate.phi - shaken[1]) if len(iterate.fine_phi) else iterate.fine_phi
            defects(
                game, model, self._fields(model, iterate._replace(rho=shaken[0], phi=shaken[1], fine_phi=fine)), after
            )
            after -= before
            hjb, continuity = slab.root_mean(*[sum_squares(slab.frame, change) for change in after])
        as_judged = found.residuals.hjb / found.hjb if found.hjb else 0.0
        return max(hjb * as_judged, continuity * game.units.time / game.units.density)

    def _fields(self, model: Model, iterate: Iterate) -> Fields:
        fields = self._game.fields(iterate.rho, iterate.phi, model, iterate.fine_phi)
        return fields._replace(multiplier=iterate.multiplier)

    def _room(self, iterate: Iterate) -> tuple[np.ndarray, Iterate]:
        """For the defects, and for a trial iterate."""
        names = [name for name, values in iterate._asdict().items() if len(values) and name not in NOTES]
        room = self._linear.lend(2 + len(names))
        return room[:2], iterate._replace(**dict(zip(names, room[2:], strict=True)))

    def _accept(self, trial: Iterate, move: Move, iterate: Iterate) -> None:
        if len(iterate.last_change):
            np.multiply(move.change[0], move.phi_factor, out=iterate.last_change, dtype=float)
        iterate.memory[:] = self._new_memory
        for new, old in zip(trial, iterate, strict=True):
            if new is not old:
                old[:] = new

    def _spread(self, phi: np.ndarray) -> float:
        """The root-mean-square distance of phi from its mean on each slice."""
        slab, free, sums = self._game.slab, self._game.formulas.free, np.zeros((2, self._game.grid.steps))
        _sum_slices(slab.frame, free, phi, np.zeros(slab.grid.steps), sums)
        means = slab.team.sum(sums[0]) * slab.grid.steps / slab.counted
        _sum_slices(slab.frame, free, phi, means, sums)
        spread = slab.root_mean(sums[1].sum())[0]
        return spread if spread > _FLAT * self._scales.value else self._scales.value


@kernel
def _sum_slices(frame: Frame, free: np.ndarray, field: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    """The sum over each slice's free cells of the field less a level, and that of its square."""
    terms = scratch()
    for k in range(1, frame.slices + 1):
        out[0, k - 1] = out[1, k - 1] = 0.0
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            values, level = at(field, (k, start)), levels[k - 1]
            counts = at(free, (start,))
            for i in range(n):
                terms[i] = counts[i] * (values[i] - level)
            out[0, k - 1] += dot(n, terms, counts)
            out[1, k - 1] += dot(n, terms, terms)
