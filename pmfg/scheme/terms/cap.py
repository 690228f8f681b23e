"""A cap on the density. Its multiplier is the pressure p:

p >= 0,    rho <= cap,    p (cap - rho) = 0,    and p is added to f.
"""

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.series import Series
from pmfg.problem.keys import tree
from pmfg.sampling.resolution import warn_of_thin_factors
from pmfg.scheme.bounds import EXACT, UPPER, Bound
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.terms.term import Setting, Solved, Term
from pmfg.scheme.units import Stakes, Units, lowest_by_step

_ROUNDING = 1e-12
# In the easiest game, as shares of a large running cost and of the mean density.
_FULL_BARRIER, _FULL_SLACK = 0.3, 0.1
_UNNOTICED = 0.5  # of the tolerance


class Cap(Term):
    key = "game.max_density"
    name = "a cap"
    saved_multipliers = ("pressure",)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        with self.slab.comm.agree():  # It bounds rho at the end of each step.
            self._table = self.formulas.compile(tree(self.formulas.problem, self.key), lag=1).table

    def _values(self, k: int) -> np.ndarray:
        return self.formulas.evaluate(self._table, k, 0.0)[0]

    def _gives_way(self, model: Model, k: int) -> bool:
        """Whether rho is given on this slice, so that the cap has no multiplier of its own there."""
        return k == self.slab.frame.last and model.bounds.last.kind == EXACT

    def stakes(self, limit: float, peak_density: float) -> Stakes:
        """A cap below the crowd's peak may move it whatever the costs."""
        is_low = lowest_by_step(self.formulas, self.key, self._table, 0.0).min() < peak_density
        return Stakes(limit, limit) if is_low else Stakes()

    def extend(self, model: Model) -> Model:
        bound = Bound(UPPER, self._table)
        return model._replace(bounds=model.bounds._replace(during=bound, last=bound))

    def check(self, model: Model) -> list[str]:
        key, formulas, grid = self.key, self.formulas, self.slab.grid
        room = np.zeros(grid.steps)
        with self.slab.comm.agree():
            for k, step in enumerate(self.slab.times, 1):
                cap, when = self._values(k), formulas.when(key, k, lag=1)
                fault = f"it is negative or not finite{when}"
                formulas.require(np.isfinite(cap) & (cap >= 0), key, fault, "Change the formula there.")
                if model.nu.all():
                    fault = f"noise puts some of the crowd everywhere, but the cap is 0{when}"
                    formulas.require(cap > 0, key, fault, "Use a small positive cap, or set game.viscosity = 0.")
                if self._gives_way(model, k):
                    fits = formulas.evaluate(model.bounds.last.table, k, 0.0)[0] <= cap * (1 + _ROUNDING)
                    formulas.require(fits, key, "game.final_density exceeds it", "Raise the cap there.")
                room[step] = self.slab.weighed(cap) @ formulas.free * grid.cell_volume
        room, masses = self.slab.comm.sum(room), self.start.mass + self._arrivals + np.zeros(grid.steps)
        step = int(np.argmin(room - masses))
        if room[step] < masses[step] * (1 - _ROUNDING) and not formulas.problem.exits:
            raise InputError(
                f"{key}: at t = {grid.times[step + 1]:.6g} the cap holds a mass of {room[step]:.6g}, "
                f"but the crowd's is {masses[step]:.6g}. Raise the cap."
            )
        return []

    def thin_features(self, model: Model) -> list[str]:
        return warn_of_thin_factors(self.formulas, self.key)

    def regularisations(self, penalty: float, units: Units) -> list[Regularisation]:
        """In the end the lesser of the pressure and the room is at most the root of their product."""
        lasting = (_UNNOTICED * self.formulas.problem.solver.tolerance) ** 2 * units.cost / units.time / penalty

        def add_barrier(model: Model, parameter: float) -> Model:
            slack = _FULL_SLACK * parameter * units.density
            return model._replace(
                bounds=model.bounds._replace(barrier=_FULL_BARRIER * parameter * penalty, slack=slack)
            )

        return [Regularisation("a barrier below the cap", add_barrier, lasting, lasting, sharpens=True)]

    def results(self, solved: Solved) -> dict[str, Series]:
        slab, model = self.slab, solved.model

        def pressure(step: int) -> np.ndarray:
            """The part of the excess that the cap accounts for."""
            k = step - slab.times.start + 1
            if self._gives_way(model, k):
                return np.zeros(slab.cells)
            gap = model.bounds.penalty * (self._values(k) - solved.rho[k])
            return slab.inner(np.maximum(solved.excess(k) - gap, 0.0))

        return {"pressure": Series(slab, (), slab.grid.steps, slab.times, pressure)}
