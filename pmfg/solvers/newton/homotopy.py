"""The homotopy F(x, lambda) = 0: a family of games, easy from a flat start at lambda = 1, and the real one at 0.

    added viscosity      nu + lambda nu_1
    a ceiling on costs   min(f, f_1 / lambda^2), where a cost is huge in places, as on an obstacle
    the law's own        a background density in the congestion, faster slow ground, a smoothed Hamiltonian
    each term's own      such as a barrier below a cap
    a uniform source     where the equations need somebody everywhere
    a turnover           in a stationary game, agents start anew at the rate lambda / T; it is the discount if none is
    a lower order        1 - lambda of the second order's corrections, if that is reached from the first

Each is dropped once it is negligible, or falls to a lasting strength that does not show in the residual.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.scales import Scales
from pmfg.scheme.system.system import System
from pmfg.scheme.uniform_source import uniform_source_for
from pmfg.solvers.settings import CONTINUATION, HOMOTOPY


class Route(NamedTuple):
    """How an attempt leads to the game. Its arrays go by scalar unknown and step."""

    is_viscous: bool = True  # Viscosity is added at first.
    raises_order: bool = False  # The start is the first order's solution.
    sharpens_slowly: bool = False  # A Hamiltonian that is not Lipschitz stays smooth for longer.
    fixed: np.ndarray | None = None  # the value of a price that is not to clear its market, or NaN
    first_scalars: np.ndarray | None = None  # in place of the system's own
    may_use_double: bool = False  # Memory allows a linear solver in double precision.


class _OfPopulation:
    """For a game on one grid. Making it is collective."""

    def __init__(self, game: DiscreteGame, scales: Scales, is_cold: bool, route: Route) -> None:
        self._game, grid, is_viscous = game, game.grid, route.is_viscous
        self._penalty = scales.value / grid.horizon  # for being a mean density beyond a bound
        law, axes = game.law, grid.open_axes
        speed = scales.speed + float((law.drifts / law.stretch)[axes].max())
        viscosity = scales.length * max(HOMOTOPY.spreading * scales.length / grid.horizon, HOMOTOPY.damping * speed)
        narrowest = [h * grid.spacing(axis).widths.min() for axis, h in enumerate(grid.widths)]
        numerical = float((narrowest / law.stretch)[axes].min()) * min(speed, game.units.length / grid.horizon)
        physical = float((game.noise.least / law.stretch**2)[axes].min())
        # Below this parameter no viscosity is added.
        self.inviscid = min(HOMOTOPY.small, HOMOTOPY.unnoticed * max(physical, numerical) / viscosity)
        self.warm = HOMOTOPY.warm * self.inviscid  # From a guess, the regularisations that sharpen begin here.

        def add_viscosity(model: Model, parameter: float) -> Model:
            return model._replace(nu=model.nu + parameter * viscosity * law.stretch**2)

        def add_turnover(model: Model, parameter: float) -> Model:
            discount = model.discount._replace(rate=model.discount.rate or parameter / grid.horizon)
            return model._replace(turnover=parameter, discount=discount)

        def cut_off_costs(model: Model, parameter: float) -> Model:
            running, terminal = (cost.ceiling(parameter) for cost in game.costs)
            return model._replace(costs=model.costs._replace(ceilings=(running, terminal)))

        def lower_order(model: Model, parameter: float) -> Model:
            return model._replace(share=1 - parameter)

        uncut = min(cost.negligible_parameter for cost in game.costs)
        self._of_law = game.law.regularisations(scales.value / scales.length, game.units)
        self._fading_power = 2 if route.sharpens_slowly else 1
        if route.sharpens_slowly:
            self._of_law = [each.slowed() if each.lasting else each for each in self._of_law]
        self.regularisations = [
            *([Regularisation("added viscosity", add_viscosity)] if is_viscous else []),
            *(
                [Regularisation("a turnover", add_turnover)]
                if grid.is_stationary and (is_viscous or not game.discount.rate)
                else []
            ),
            *(
                [Regularisation("a ceiling on costs", cut_off_costs, min(uncut, self.inviscid / 2), sharpens=True)]
                if uncut < math.inf
                else []
            ),
            *[each for each in self._of_law if is_cold or not each.is_late],
            *[each for term in game.terms for each in term.regularisations(self._penalty, game.units)],
            *uniform_source_for(game),
            *(
                [Regularisation("a lower order", lower_order, HOMOTOPY.nearly_raised, sharpens=True, is_late=True)]
                if route.raises_order
                else []
            ),
        ]
        self.names = [each.name for each in self.regularisations]
        is_sharpening = any(each.sharpens and self._negligible(each) < self.inviscid for each in self.regularisations)
        # The parameter at which a coarse grid has done its part.
        self.handover = HOMOTOPY.small if is_sharpening else 0.0
        if grid.graded_axes and is_viscous and physical < numerical:
            # The next grid's narrowest cells are many times narrower, so it begins with noise enough for these.
            self.handover = max(self.handover, min(HOMOTOPY.small, numerical / viscosity))

    def _negligible(self, each: Regularisation, failures: int = 0) -> float:
        """Dropping a regularisation may have been the cause of a failure, so each lowers what is negligible."""
        caution = CONTINUATION.back_off**failures
        given = each.wary if failures and each.wary else each.negligible
        if given is None:
            return self.inviscid / caution
        return (given * self.warm if each.is_late else min(given, HOMOTOPY.small)) / caution

    def model(self, parameter: float, failures: int, fading: float = 1.0) -> Model:
        """`fading` multiplies the lasting strengths of the law's regularisations."""
        model = self._game.model
        model = model._replace(bounds=model.bounds._replace(penalty=self._penalty / model.units.density))
        for each in self.regularisations:
            lasting = each.lasting * (fading**self._fading_power if each in self._of_law else 1.0)
            is_dropped = parameter < self._negligible(each, failures)
            own = min(parameter / self.warm, 1.0) if each.is_late else parameter
            model = each.apply(model, lasting if is_dropped else max(own, lasting))
        return model

    def least_parameter(self, failures: int) -> float:
        return min((self._negligible(each, failures) for each in self.regularisations), default=1.0)


class Homotopy:
    """The populations' together. Making it is collective."""

    def __init__(self, system: System, is_cold: bool, route: Route) -> None:
        self.parts = parts = [
            _OfPopulation(game, scales, is_cold, route)
            for game, scales in zip(system.members, system.scales, strict=True)
        ]
        self.names = list(dict.fromkeys(name for each in parts for name in each.names))
        self.inviscid, self.warm = min(each.inviscid for each in parts), min(each.warm for each in parts)
        self.handover = max(each.handover for each in parts)
        # Policy iteration needs no path, unless the costs of staying for ever are not finite. It keeps the first
        # parameter up to the problem's own grid, and then has none.
        is_finite = all(member.discount.later + member.discount.rate for member in system.members)
        self.is_brief = is_finite and not (route.is_viscous or route.raises_order or self.handover)
        if self.is_brief:
            self.warm = self.handover = 1.0

    def least_parameter(self, failures: int) -> float:
        """Below this every regularisation is dropped."""
        return 1.0 if self.is_brief else min(each.least_parameter(failures) for each in self.parts)
