"""A given final density: planning and optimal transport. Its price is phi(T)."""

import math

import numpy as np

from pmfg.errors import InputError
from pmfg.scheme.bounds import EXACT, Bound
from pmfg.scheme.model import Easing, Model
from pmfg.scheme.sampling.density import read_density
from pmfg.scheme.terms.term import Setting, Solved, Term
from pmfg.scheme.units import Stakes

_SAME_MASS = 1e-6  # how closely the two masses must agree, beyond the errors of their quadrature
_SPARSE = 0.01  # phi loses its meaning where the crowd is thinner than this share of its mean.
_FULL_DILUTION = 0.5  # the share of the mass that the easiest game spreads evenly
_MOST_LASTING_DILUTION = 0.01  # however loose the tolerance


class FinalDensity(Term):
    key = "game.final_density"
    name = "a final density"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        final, start = read_density(self.formulas, self.key, setting.adaptive), self.start
        if not setting.is_scaled and abs(final.mass / start.mass - 1) > _SAME_MASS + start.error + final.error:
            raise InputError(
                f"{self.key}: its mass is {final.mass:.9g}, but the crowd starts with {start.mass:.9g} and mass is "
                "conserved. Make them equal, or set game.normalize = true."
            )
        self._final = final.scaled(start.mass)
        self.peak_density = self._final.peak
        self._least = -float(self.slab.team.max(-self.slab.inner(self._final.values).min(initial=np.inf))[0])
        with self.slab.team.agree():
            self._table = self.formulas.table_of(self._final.values)

    def stakes(self, limit: float, peak_density: float) -> Stakes:
        """It moves the crowd whatever the costs."""
        return Stakes(limit, limit)

    def extend(self, model: Model) -> Model:
        bounds = model.bounds._replace(last=Bound(EXACT, self._table))
        return model._replace(bounds=bounds, sparse=_SPARSE * model.units.density)

    def check(self, model: Model) -> list[str]:
        if self._least > 0:
            return []
        return [
            f"{self.key}: it is 0 in places, but an implicit step never quite empties a cell, so only a loose "
            "tolerance may be reached. Add a small constant to it, such as a thousandth of its peak."
        ]

    def thin_features(self, model: Model) -> list[str]:
        return self._final.thin_features(self.formulas)

    def easings(self, price: float) -> list[Easing]:
        """An implicit step cannot empty a cell, so an almost empty one stays filled as far as the tolerance allows."""
        slab, mean = self.slab, self.start.mass / math.prod(self.slab.grid.sides)
        distance = slab.root_mean(((slab.inner(self._final.values) / mean - 1) ** 2).sum() if slab.is_last else 0.0)[0]
        allowed = 0.5 * self.formulas.problem.solver.tolerance / max(distance, 1.0)
        lasting = min(allowed, _MOST_LASTING_DILUTION) if self._least < allowed * mean else 0.0

        def dilute(model: Model, amount: float) -> Model:
            last = model.bounds.last._replace(dilution=max(_FULL_DILUTION * min(amount, 1.0), lasting))
            return model._replace(bounds=model.bounds._replace(last=last))

        return [Easing("a diluted final density", dilute, None if self._least > 0 else lasting / _FULL_DILUTION)]

    def terminal_value(self, solved: Solved) -> np.ndarray | float:
        """The price that brings the final density about."""
        return solved.excess(self.slab.frame.last) * self.slab.grid.dt if self.slab.is_last else 0.0

    def free_constant(self, terminal_value: np.ndarray) -> float:
        """The final crowd pays 0 on average."""
        return self.slab.integral(terminal_value * self._final.values, self.slab.is_last) / self.start.mass

    def terminal_price(self, terminal_value: np.ndarray) -> np.ndarray:
        return terminal_value
