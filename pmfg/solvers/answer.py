"""Values of a system's unknowns: as a guess for a method to start from, and as its answer."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.parallel.transfer import resample
from pmfg.postprocessing.outputs import Outputs
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.motion import with_proximal
from pmfg.scheme.residual import Residuals, measure, measure_with_flux
from pmfg.scheme.system.point import Point, in_steps
from pmfg.scheme.system.system import System


class Part(NamedTuple):
    """One population's fields."""

    game: DiscreteGame
    rho: np.ndarray
    phi: np.ndarray
    w: np.ndarray | None = None  # if the method has a flux of its own
    proximal: ProximalTerm | None = None  # that gave it, under a law with jumps

    def on(self, game: DiscreteGame) -> "Part":
        """A copy of rho and phi on another slab."""
        source, rho, slab = self.game, self.rho, game.slab
        if source.model.closes_by_mean and source.grid != slab.grid and len(rho) > 3 and source.slab.is_last:
            # The last slice may be empty where the one before must not be.
            rho = np.concatenate([rho[:-2], [(rho[-3] + rho[-2]) / 2, rho[-1]]])
        is_sloped = source.law.is_scarce  # Consumption is unbounded where phi is flat, as it would be at a wall.
        known = source.floor.free if source.floor and source.grid.cells != slab.grid.cells else None
        rho, phi = (
            resample(source.slab, rho, slab, 1, known),
            resample(source.slab, self.phi, slab, 0, known, is_sloped),
        )
        game.keep_free(rho, phi)
        return Part(game, rho, phi)

    def measure(self) -> Residuals:
        game, rho, phi, w, _ = self
        return measure(game, rho, phi, game.slab.field()) if w is None else measure_with_flux(game, rho, phi, w)


class Unknowns(NamedTuple):
    """Each method is collective."""

    system: System
    parts: list[Part]
    scalars: np.ndarray  # by unknown and step

    def on(self, system: System) -> "Unknowns":
        """A copy on another grid, or in another layout."""
        return Unknowns(
            system, list(map(Part.on, self.parts, system.members)), in_steps(self.scalars, system.grid.steps)
        )

    def point(self) -> Point:
        """It updates the system's couplings."""
        models = [with_proximal(part.game.model, part.proximal) for part in self.parts]
        rho, phi = [part.rho for part in self.parts], [part.phi for part in self.parts]
        return self.system.update_couplings(rho, phi, self.scalars, models)

    def judged(self, is_excused: np.ndarray | bool = False) -> "Answer":
        """By the game's own equations, less those of the scalar unknowns that are excused."""
        scalar_defects = self.system.equations.defects(self.point())
        return Answer(self, scalar_defects.residuals_with([part.measure() for part in self.parts], is_excused))

    def outputs(self, to_be_written: bool = False) -> Outputs:
        point, gauges = self.point(), self.system.gauges([part.phi for part in self.parts])
        parts = [PopulationOutputs(*part, gauge, to_be_written) for part, gauge in zip(self.parts, gauges, strict=True)]
        return Outputs(self.system, point, parts)


class Answer(NamedTuple):
    unknowns: Unknowns
    residuals: Residuals

    @property
    def order(self) -> int:
        return self.unknowns.system.grid.order

    @property
    def is_converged(self) -> bool:
        """At its own order."""
        return self.residuals.worst <= self.unknowns.system.problem.solver.tolerance

    def rank(self) -> tuple[int, float]:
        """The least is the best: one that has converged at the higher order, or else the nearest to converging."""
        return -self.order * self.is_converged, float(np.nan_to_num(self.residuals.worst, nan=math.inf))
