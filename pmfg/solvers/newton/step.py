"""One inexact Newton step on both equations, with a line search."""

import itertools
import math
from collections.abc import Callable, Iterator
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
from pmfg.solvers.newton.linear import LinearSolver
from pmfg.solvers.newton.low_density import limit_low_density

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
    is_interim: bool = False  # It only prepared for one that counts in the course.


class Gauge(NamedTuple):
    """Sizes of phi, for one step."""

    spread: float
    typical: float
    value: float  # its unit in the linear system


class Mover:
    """What a step does with one game's iterate, apart from the linear solve."""

    def __init__(self, game: DiscreteGame, scales: Scales) -> None:
        self._game, self._scales = game, scales
        self._new_memory = new_field(game, "memory") if game.law.remembers else NO_MEMORY[1]
        self._value_unit = (
            _VALUE_UNIT if game.grid.order == 1 else min(_VALUE_UNIT, _VALUE_CELLS / max(game.grid.cells))
        )

    def begin(self, model: Model, iterate: Iterate) -> Gauge:
        """It also puts a final density in its place."""
        game = self._game
        if model.bounds.last.kind == EXACT and game.slab.is_last:
            iterate.rho[-2] = game.formulas.evaluate(model.bounds.last.table, 1, 0.0)[0]
        spread = self._spread(iterate.phi)
        typical = max(spread, _LEAST_SPREAD * self._scales.value)
        return Gauge(spread, typical, self._value_unit * typical)

    def expansion(self, options: StepOptions, iterate: Iterate, gauge: Gauge, start: Defects) -> Expansion:
        steadying = options.is_steadied * _STEADYING * min(start.residuals.continuity, 1.0)
        steadying *= self._game.units.density * self._scales.mobility
        slope, memory = gauge.spread / self._scales.length, (iterate.memory, self._new_memory)
        return Expansion(iterate.last_change, gauge.value, slope, options.hold_phi, steadying, memory)

    def merit(self, found: Defects, gauge: Gauge) -> float:
        return math.hypot(found.hjb * self._game.units.time / (_VALUE_UNIT * gauge.typical), found.residuals.continuity)

    def move(self, model: Model, change: np.ndarray, gauge: Gauge, length: float) -> Move:
        game, density = self._game, self._game.units.density
        least = density * max(TINY, _UNDER_TRICKLE * model.uniform_source / game.grid.steps)
        thin = model.uniform_source or (_LEFT_BEHIND if game.problem.exits else 1.0)
        return Move(change, length * gauge.value, length * density, least, thin * density)

    def advance(self, options: StepOptions, iterate: Iterate, move: Move, trial: Iterate) -> tuple[float, float]:
        """Set the trial. Returns this rank's summed squares of rho's relative changes, and of phi's changes."""
        slab, model = self._game.slab, options.model
        squares: tuple[float, float] = advance(slab.frame, model.bounds, model.walls, iterate, move, trial)
        if model.closes_by_mean and not options.hold_phi:
            slab.fill(iterate.rho)
            limit_low_density(slab.frame, model.walls, iterate, move, trial.phi)
        return squares

    def accept(self, trial: Iterate, move: Move, iterate: Iterate) -> None:
        if len(iterate.last_change):
            np.multiply(move.change[0], move.phi_factor, out=iterate.last_change, dtype=float)
        iterate.memory[:] = self._new_memory
        for new, old in zip(trial, iterate, strict=True):
            if new is not old:
                old[:] = new

    def shake(self, iterate: Iterate, room: np.ndarray) -> Iterate:
        """With every value moved by its last digit, up and down like a chessboard."""
        slab = self._game.slab
        colour = (np.indices(slab.padded).sum(axis=0).ravel() + slab.xs.start) % 2
        for moved, values in zip(room, (iterate.rho, iterate.phi), strict=True):
            np.nextafter(values[1:-1], np.where(colour, np.inf, -np.inf), out=moved[1:-1])
        fine = iterate.fine_phi + (iterate.phi - room[1]) if len(iterate.fine_phi) else iterate.fine_phi
        return iterate._replace(rho=room[0], phi=room[1], fine_phi=fine)

    def as_judged(self, changes: np.ndarray, found: Defects) -> float:
        """The residual that a change of the defects amounts to."""
        slab, units = self._game.slab, self._game.units
        hjb, continuity = slab.root_mean(*[sum_squares(slab.frame, change) for change in changes])
        return max(
            hjb * (found.residuals.hjb / found.hjb if found.hjb else 0.0), continuity * units.time / units.density
        )

    def _spread(self, phi: np.ndarray) -> float:
        """The root-mean-square distance of phi from its mean on each slice."""
        slab, free, sums = self._game.slab, self._game.formulas.free, np.zeros((2, self._game.grid.steps))
        _sum_slices(slab.frame, free, phi, np.zeros(slab.grid.steps), sums)
        means = slab.comm.sum(sums[0]) * slab.grid.steps / slab.counted
        _sum_slices(slab.frame, free, phi, means, sums)
        spread = slab.root_mean(sums[1].sum())[0]
        return spread if spread > _FLAT * self._scales.value else self._scales.value


def forcing(tolerance: float, residual: float) -> float:
    """The share of the defects that a linear solve is to leave."""
    return max(_FORCING, _LAST_FORCING * min(tolerance / max(residual, TINY), 1.0))


def lengths() -> Iterator[float]:
    """Those that a line search tries."""
    return itertools.takewhile(lambda length: length >= _SHORTEST_STEP, (0.5**n for n in itertools.count()))


def is_acceptable(options: StepOptions, remembers: bool, untaken: Step, tried: Step) -> bool:
    may_rise = options.model.closes_by_mean and untaken.merit_before < min(_NEAR, _RISE * options.earlier_merit)
    has_hjb_fallen = tried.residuals.hjb < _HJB_FALL * untaken.residuals.hjb
    is_excused = options.hold_phi or may_rise or tried.length <= _SHORT_STEP or has_hjb_fallen
    rise = _BLOW_UP if is_excused else _RISE_WITH_MEMORY if remembers else _RISE
    return tried.merit_after < rise * untaken.merit_before


def trial_names(iterate: Iterate) -> list[str]:
    return [name for name, values in iterate._asdict().items() if len(values) and name not in NOTES]


class Newton:
    def __init__(self, game: DiscreteGame, scales: Scales, clock: Clock, linear: LinearSolver) -> None:
        self._game, self._clock, self._mover = game, clock, Mover(game, scales)
        self._linear, self.plan = linear, linear.plan

    def step(self, options: StepOptions, iterate: Iterate, pause: Callable[[], None]) -> Step:
        """The iterate does not change before the last call of `pause`, so an interrupted step can be taken again."""
        game, model, linear, mover = self._game, options.model, self._linear, self._mover
        with self._clock("linearisation"):
            gauge, fields = mover.begin(model, iterate), self._fields(model, iterate)
        with self._clock("residual"):
            start = defects(game, model, fields, defect := linear.lend(2))
        with self._clock("linearisation"):
            linear.linearise(model, fields, mover.expansion(options, iterate, gauge, start))
        if options.hold_phi:
            defect[0] = 0
        wanted, merit = forcing(options.tolerance, start.residuals.worst), mover.merit(start, gauge)
        with self._clock("Krylov"):
            reduction, cycles = linear.solve(defect, wanted, pause)
        untaken = Step(merit, merit, 0.0, math.inf, math.inf, reduction, reduction / wanted, cycles, start.residuals)

        names = trial_names(iterate)
        room = linear.lend(2 + len(names))
        defect, trial = room[:2], iterate._replace(**dict(zip(names, room[2:], strict=True)))
        with self._clock("residual"):
            for length in lengths() if reduction < 1 else ():
                squares = mover.advance(
                    options, iterate, move := mover.move(model, linear.change, gauge, length), trial
                )
                if length == 1:
                    rho_change, phi_change = game.slab.root_mean(*squares)
                    untaken = untaken._replace(rho_change=rho_change, phi_change=phi_change / gauge.spread)
                found = defects(game, model, self._fields(model, trial), defect)
                tried = untaken._replace(
                    merit_after=mover.merit(found, gauge), length=length, residuals=found.residuals
                )
                if is_acceptable(options, game.law.remembers, untaken, tried):
                    mover.accept(trial, move, iterate)
                    return tried
        return untaken

    def rounding(self, model: Model, iterate: Iterate) -> float:
        """How much the residual changes when every value moves by its last digit."""
        with self._clock("residual"):
            before, after, room = self._linear.lend(6).reshape(3, 2, *iterate.rho.shape)
            found = defects(self._game, model, self._fields(model, iterate), before)
            defects(self._game, model, self._fields(model, self._mover.shake(iterate, room)), after)
            return self._mover.as_judged(np.subtract(after, before, out=after), found)

    def _fields(self, model: Model, iterate: Iterate) -> Fields:
        fields = self._game.fields(iterate.rho, iterate.phi, model, iterate.fine_phi)
        return fields._replace(multiplier=iterate.multiplier)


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
