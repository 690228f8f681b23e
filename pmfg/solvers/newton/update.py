"""What a Newton step does with one population's iterate, apart from the linear solve. Its merit is

    |F|^2 = (HJB's defect / the unit of phi)^2 + (continuity's defect / the mean density)^2,

in root-mean-square values over the cells, and for each unit of time.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at, dot, scratch
from pmfg.parallel.slab import Frame, span_of, steps_of, sum_squares
from pmfg.scheme.bounds import EXACT
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.model import Model
from pmfg.scheme.residual import Defects, mass_squares, merit_weights
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.newton.advance import Iterate, Move, advance
from pmfg.solvers.newton.iterate import new_field
from pmfg.solvers.newton.low_density import limit_low_density
from pmfg.solvers.settings import NEWTON


class Scaling(NamedTuple):
    """Sizes of phi, for one step."""

    spread: float
    value: float  # its unit in the linear system


class Update:
    def __init__(self, game: DiscreteGame, scales: Scales) -> None:
        self._game, self._scales = game, scales
        self._new_memory = new_field(game, "memory") if game.law.remembers else NO_MEMORY[1]
        self._value_unit = (
            NEWTON.value_unit
            if game.grid.order == 1
            else min(NEWTON.value_unit, NEWTON.value_cells / max(game.grid.cells))
        )

    def begin(self, model: Model, iterate: Iterate) -> Scaling:
        """It also puts a final density in its place."""
        game = self._game
        if model.bounds.last.kind == EXACT and game.slab.is_last:
            iterate.rho[-2] = game.formulas.evaluate(model.bounds.last.table, 1, 0.0)[0]
        spread = self._spread(iterate.phi)
        return Scaling(spread, self._value_unit * spread)

    def expansion(self, model: Model, iterate: Iterate, scaling: Scaling, number: int) -> Expansion:
        """Before a mean closing step little holds a thin crowd's rho, and the smoother diverges where it races.

        So a barrier's Hessian damps its change, and its ties to a dense crowd are softened. Both fade with the `number`
        of a step in the stage. At second order they would keep a stage from converging.
        """
        slope, memory = scaling.spread / self._scales.length, (iterate.memory, self._new_memory)
        expansion = Expansion(iterate.last_change, scaling.value, slope, memory=memory)
        if not model.closes_by_mean or self._game.grid.order == 2:
            return expansion
        barrier = NEWTON.barrier * scaling.spread / self._game.grid.dt * model.uniform_source * model.units.density
        # A dense crowd on slow ground is no stiffer than a thin one on fast ground.
        return expansion._replace(barrier=barrier / number, contrast=NEWTON.contrast * number * self._game.law.contrast)

    def merit(self, found: Defects, scaling: Scaling) -> float:
        hjb = found.hjb * self._game.units.time / (NEWTON.value_unit * scaling.spread)
        return math.hypot(hjb, found.residuals.continuity)

    def move(self, model: Model, change: np.ndarray, scaling: Scaling, length: float) -> Move:
        density = self._game.units.density
        thin = density * (model.uniform_source or 1.0)
        return Move(change, length * scaling.value, length * density, TINY * density, thin, NEWTON.to_boundary)

    def advance(self, model: Model, iterate: Iterate, move: Move, trial: Iterate) -> tuple[float, float]:
        """Set the trial. Returns this rank's summed squares of rho's relative changes, and of phi's changes."""
        squares: tuple[float, float] = advance(self._game.slab.frame, model.bounds, model.walls, iterate, move, trial)
        return squares

    def limit(self, model: Model, iterate: Iterate, move: Move, trial: Iterate, contrast: float) -> None:
        """The trial's phi in low-density cells, where a crowd is carried into empty space."""
        if model.closes_by_mean:
            self._game.slab.fill(iterate.rho)
            limit_low_density(self._game.slab.frame, model.walls, contrast, iterate, move, trial.phi)

    def accept(self, trial: Iterate, move: Move, iterate: Iterate) -> None:
        if len(iterate.last_change):
            np.multiply(move.change[0], move.phi_factor, out=iterate.last_change, dtype=float)
        steps_of(iterate.memory)[...] = steps_of(self._new_memory)
        for new, old in zip(trial, iterate, strict=True):
            if new is not old:
                old[1:-1] = new[1:-1]

    def shake(self, iterate: Iterate, room: np.ndarray) -> Iterate:
        """With every value moved by its last digit, up and down like a chessboard."""
        slab = self._game.slab
        colour = (np.indices(slab.padded).sum(axis=0).ravel() + slab.corner.sum()) % 2
        for moved, values in zip(room, (iterate.rho, iterate.phi), strict=True):
            np.nextafter(values[1:-1], np.where(colour, np.inf, -np.inf), out=moved[1:-1])
        fine = iterate.fine_phi + (iterate.phi - room[1]) if len(iterate.fine_phi) else iterate.fine_phi
        return iterate._replace(rho=room[0], phi=room[1], fine_phi=fine)

    def as_judged(self, model: Model, changes: np.ndarray, found: Defects) -> float:
        """The residual that a change of the defects amounts to."""
        slab, units = self._game.slab, self._game.units
        hjb, continuity = slab.root_mean(
            sum_squares(slab.frame, changes[0] * merit_weights(slab, model)), mass_squares(slab, changes[1])
        )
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
        return max(spread, NEWTON.least_spread * self._scales.value)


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
