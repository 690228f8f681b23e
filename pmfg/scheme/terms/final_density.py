"""A given final density: planning and optimal transport. Its multiplier is phi(T).

rho[N] = rho_T,    and the last step's HJB equation defines phi[N].
"""

import numpy as np

from pmfg.errors import InputError
from pmfg.sampling.density import read_density
from pmfg.sampling.floor import UNNOTICED, Floor
from pmfg.scheme.bounds import EXACT, Bound
from pmfg.scheme.model import Model
from pmfg.scheme.terms.term import Setting, Solved, Term
from pmfg.scheme.units import Stakes

_SAME_MASS = 1e-6  # how closely the two masses must agree, beyond the errors of their quadrature
_SPARSE = 0.01  # of the mean density. Where the crowd is thinner, phi loses its meaning and an implicit step races.


class FinalDensity(Term):
    key = "game.final_density"
    name = "a final density"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        final, start = read_density(self.formulas, self.key, setting.conventions.adaptive), self.start
        if not setting.is_scaled and abs(final.mass / start.mass - 1) > _SAME_MASS + start.error + final.error:
            raise InputError(
                f"{self.key}: its mass is {final.mass:.9g}, but the crowd starts with {start.mass:.9g} and mass is "
                "conserved. Make them equal, or set game.normalize = true."
            )
        self._final = final.scaled(start.mass)
        if self.formulas.floor:
            self._match_rooms(self.formulas.floor)
        self.peak_density, self.least_density = self._final.peak, self._final.least
        self._closes_by_mean: bool = setting.conventions.may_empty and self.least_density < _SPARSE * self.mean_density
        if isinstance(setting.original, FinalDensity):
            self._closes_by_mean = setting.original._closes_by_mean
        with self.slab.comm.agree():
            self._table = self.formulas.table_of(self._final.values)

    def _match_rooms(self, floor: Floor) -> None:
        """Nobody passes from one room to another, so each must end with the mass that it starts with."""
        start, final, is_first = self.start, self._final, self.slab.is_first
        before, after = (floor.masses(density.values, is_first) / start.mass for density in (start, final))
        room = int(np.argmax(after - before))
        if after[room] - before[room] > _SAME_MASS + start.error + final.error:
            raise InputError(
                f"{self.key}: walls make it unreachable. The room near {floor.plan.place_of(room)} "
                f"is to end with {100 * after[room]:.4g}% of the crowd, but starts with {100 * before[room]:.4g}%. "
                "Give it a door in grid.solid, or move the densities."
            )
        shares = before * (before > UNNOTICED)
        shares /= shares.sum()
        final.values[:] += start.values * floor.by_room(after == 0)  # What little has no place to go stays.
        floor.shut(shares == 0)  # Nothing would determine phi there.
        for density in (start, final):
            masses = floor.masses(density.values, is_first)
            density.values[:] *= floor.by_room(shares * start.mass / np.where(shares, masses, 1))

    def stakes(self, limit: float, peak_density: float) -> Stakes:
        """It moves the crowd whatever the costs."""
        return Stakes(limit, limit)

    def extend(self, model: Model) -> Model:
        bounds = model.bounds._replace(last=Bound(EXACT, self._table))
        return model._replace(bounds=bounds, sparse=_SPARSE * model.units.density, closes_by_mean=self._closes_by_mean)

    def check(self, model: Model) -> list[str]:
        controls = self.formulas.problem.controls.values()
        is_free = sum(keys.lower is None and keys.upper is None for keys in controls) == self.slab.grid.dimension
        if model.closes_by_mean and controls and not is_free:
            return [
                f"{self.key}: it is nearly 0 in places, and a crowd whose speed is bounded cannot quite leave a cell, "
                "so the game may have no solution. Give it a floor, or steer the crowd by game.terminal_cost."
            ]
        if self.least_density > 0 or model.closes_by_mean:
            return self._final.check()
        return [
            f"{self.key}: it is 0 in places, which splitting cannot quite reach. Only Newton's method can: use "
            'solver.method = "auto", with enough memory for it.'
        ]

    def thin_features(self, model: Model) -> list[str]:
        return self._final.thin_features(self.formulas)

    def terminal_value(self, solved: Solved) -> np.ndarray | float:
        """The multiplier that brings the final density about."""
        return solved.excess(self.slab.frame.last) / self.discount.later if self.slab.is_last else 0.0

    def free_constant(self, terminal_value: np.ndarray) -> float:
        """The final crowd pays 0 on average."""
        return self.slab.integral(terminal_value * self._final.values, self.slab.is_last) / self.start.mass

    def terminal_multiplier(self, terminal_value: np.ndarray) -> np.ndarray:
        return terminal_value
