"""The schedule of easings: the family of games along which Newton's method is led to the real one.

One amount sets them all. At 1 the game is easy from a flat start, and at 0 it is the game itself.

    added viscosity           falls in proportion to the amount
    lower prices              where a cost is huge in places, as on an obstacle
    the law's own easings     a background density in the congestion, faster slow ground, a softer start from rest
    each term's own           such as a barrier below a cap
    a trickle of agents       where the equations need somebody everywhere
    a turnover of agents      in a stationary game; it acts as a discount too, if there is none
    a lower order             if the second order is reached from the first

Each is dropped once it is negligible, or falls to a lasting amount that does not show in the residual.
"""

import math

import numpy as np

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.scales import Scales
from pmfg.scheme.system.system import System
from pmfg.scheme.uniform_source import uniform_source_for

# The full added viscosity spreads the crowd over a length within the horizon, and outweighs its drift.
_SPREADING = 0.5  # nu T / length^2
_OUTWEIGHING = 0.3  # nu / (speed length)
# Added viscosity is negligible below these shares of the physical one, and of speed times the width of a cell.
_BESIDE_PHYSICAL = 0.3
_BESIDE_NUMERICAL = 0.03
_NEVER_NEGLIGIBLE = 0.01  # An amount above this is never dropped in one stage.
_TURNOVER = 1.0  # for each unit of time
_WARY = 8  # Each failure divides what is negligible by this, since dropping it may have been the cause.
_WARM = 0.5  # of the amount that adds viscosity
_NEARLY_RAISED = 0.1  # The last this share of the second order's corrections comes in one stage.
_BOUND_PRICE = 10  # Being a mean density beyond a bound costs this many typical running costs.
# A coarse grid hands a sharpening easing on at this amount, or at this many times the negligible viscosity if less.
_HANDOVER, _HANDOVER_VISCOSITY = 0.02, 10


class _OfPopulation:
    """For a game on one grid. Making it is collective."""

    def __init__(
        self, game: DiscreteGame, scales: Scales, is_cold: bool, raises_order: bool, is_viscous: bool = True
    ) -> None:
        self._game, grid = game, game.grid
        self._penalty = _BOUND_PRICE * scales.value / grid.horizon
        law, axes = game.law, grid.open_axes
        speed = scales.speed + float((law.drifts / law.stretch)[axes].max())
        viscosity = max(_SPREADING * scales.length**2 / grid.horizon, _OUTWEIGHING * speed * scales.length)
        numerical = float((grid.widths / law.stretch)[axes].min()) * min(speed, game.units.length / grid.horizon)
        physical = float((game.noise.least / law.stretch**2)[axes].min())
        unnoticed = max(_BESIDE_PHYSICAL * physical, _BESIDE_NUMERICAL * numerical)
        self.inviscid = min(_NEVER_NEGLIGIBLE, unnoticed / viscosity)  # Below this no viscosity is added.
        self.warm = _WARM * self.inviscid  # From a guess, sharpening easings begin here.

        # The upwind scheme follows a jam only if the viscosity is large for the cells, so coarse ones get more.
        extra = game.noise.mean * (np.divide(game.problem.grid.cells, grid.cells) - 1)
        self._coarse_viscosities = law.may_jam * np.minimum(extra, speed * law.stretch * grid.widths)

        def add_viscosity(model: Model, parameter: float) -> Model:
            return model._replace(nu=model.nu + parameter * viscosity * law.stretch**2)

        def add_turnover(model: Model, parameter: float) -> Model:
            discount = model.discount._replace(rate=model.discount.rate or parameter * _TURNOVER / grid.horizon)
            return model._replace(turnover=parameter * _TURNOVER, discount=discount)

        def cut_off_costs(model: Model, parameter: float) -> Model:
            running, terminal = (cost.ceiling(parameter) for cost in game.costs)
            return model._replace(costs=model.costs._replace(ceilings=(running, terminal)))

        def lower_order(model: Model, parameter: float) -> Model:
            return model._replace(share=1 - parameter)

        uncut = min(cost.negligible_parameter for cost in game.costs)
        self._of_law = game.law.regularisations(scales.value / scales.length, game.units)
        self.regularisations = [
            *([Regularisation("added viscosity", add_viscosity)] if is_viscous else []),
            *(
                [Regularisation("a turnover of agents", add_turnover)]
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
                [Regularisation("a lower order", lower_order, _NEARLY_RAISED, sharpens=True, is_late=True)]
                if raises_order
                else []
            ),
        ]
        self.names = [each.name for each in self.regularisations]
        is_sharpening = any(each.sharpens and self._negligible(each) < self.inviscid for each in self.regularisations)
        # The amount at which a coarse grid has done its part.
        self.handover = min(_HANDOVER, _HANDOVER_VISCOSITY * self.inviscid) if is_sharpening else 0.0

    def _negligible(self, each: Regularisation, failures: int = 0) -> float:
        given = each.wary if failures and each.wary else each.negligible
        if given is None:
            return self.inviscid / _WARY**failures
        return (given * self.warm if each.is_late else min(given, _NEVER_NEGLIGIBLE)) / _WARY**failures

    def model(self, parameter: float, failures: int, fading: float = 1.0) -> Model:
        """`fading` multiplies the law's lasting amounts. A game with bounds has another price on them than the one by
        which it is judged.
        """
        model = self._game.model._replace(nu=self._game.model.nu + self._coarse_viscosities)
        model = model._replace(bounds=model.bounds._replace(penalty=self._penalty / model.units.density))
        for each in self.regularisations:
            lasting = each.lasting * (fading if each in self._of_law else 1.0)
            is_dropped = parameter < self._negligible(each, failures)
            own = min(parameter / self.warm, 1.0) if each.is_late else parameter
            model = each.apply(model, lasting if is_dropped else max(own, lasting))
        return model

    def least_parameter(self, failures: int) -> float:
        """Below this every easing is dropped."""
        return min((self._negligible(each, failures) for each in self.regularisations), default=1.0)


class Homotopy:
    """The populations' together. Making it is collective."""

    def __init__(self, system: System, is_cold: bool, raises_order: bool, is_viscous: bool) -> None:
        self.parts = parts = [
            _OfPopulation(game, scales, is_cold, raises_order, is_viscous)
            for game, scales in zip(system.members, system.scales, strict=True)
        ]
        self.names = list(dict.fromkeys(name for each in parts for name in each.names))
        self.inviscid, self.warm = min(each.inviscid for each in parts), min(each.warm for each in parts)
        self.handover = max(each.handover for each in parts)
        # Policy iteration needs no path, unless the costs of staying for ever are not finite. It keeps the first
        # parameter up to the problem's own grid, and then has none.
        is_finite = all(member.discount.later + member.discount.rate for member in system.members)
        self.is_brief = is_finite and not (is_viscous or raises_order or self.handover)
        if self.is_brief:
            self.warm = self.handover = 1.0
        self.lasts = any(each.lasting for part in parts for each in part.regularisations)

    def least_parameter(self, failures: int) -> float:
        """Below this every regularisation is dropped."""
        return 1.0 if self.is_brief else min(each.least_parameter(failures) for each in self.parts)
