"""The schedule of easings: the family of games along which Newton's method is led to the real one.

One amount sets them all. At 1 the game is easy from a flat start, and at 0 it is the game itself.

    added viscosity           falls in proportion to the amount
    a background density      in the law's congestion, falls as its square root
    each term's own easings   such as a soft cap, or a diluted final density
"""

import math

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Easing, Model
from pmfg.scheme.scales import Scales

# The full added viscosity spreads the crowd over a length within the horizon, and outweighs its drift.
_SPREADING = 0.5  # nu T / length^2
_OUTWEIGHING = 0.3  # nu / (speed length)
# Added viscosity is negligible below these shares of the physical one, and of speed times the width of a cell.
_BESIDE_PHYSICAL = 0.3
_BESIDE_NUMERICAL = 0.03
_NEVER_NEGLIGIBLE = 0.01  # An amount above this is never dropped in one stage.
_BOUND_PRICE = 10  # Being a mean density beyond a bound costs this many typical running costs.
# The least ratio of one stage's amount to the last. Beside an easing that the game needs, phi changes fast.
_LEAST_RATIO, _LEAST_RATIO_IF_NEEDED = 0.03, 0.2


class Schedule:
    """For a game on one grid. Making it is collective."""

    def __init__(self, game: DiscreteGame, scales: Scales) -> None:
        self._game, grid = game, game.grid
        self._price = _BOUND_PRICE * scales.value / grid.horizon
        viscosity = max(_SPREADING * scales.length**2 / grid.horizon, _OUTWEIGHING * scales.speed * scales.length)

        def add_viscosity(model: Model, amount: float) -> Model:
            return model._replace(nu=model.nu + amount * viscosity)

        def add_background(model: Model, amount: float) -> Model:
            return model._replace(law=game.law.kernel(background=math.sqrt(amount) * scales.density))

        self.easings = [
            Easing("added viscosity", add_viscosity),
            Easing("a background density", add_background),
            *[easing for term in game.terms for easing in term.easings(self._price)],
        ]

        width = min(grid.widths[axis] for axis in grid.open_axes)
        numerical = width * min(scales.speed, game.units.length / grid.horizon)
        unnoticed = max(_BESIDE_PHYSICAL * game.model.nu, _BESIDE_NUMERICAL * numerical)
        self._negligible = min(_NEVER_NEGLIGIBLE, unnoticed / viscosity)
        self._needed = [easing.indispensable_to for easing in self.easings if easing.indispensable_to is not None]
        self.ends_at_zero = not self._needed  # Otherwise the path may end early, with the nearest game that it solved.
        self.least_ratio = _LEAST_RATIO if self.ends_at_zero else _LEAST_RATIO_IF_NEEDED

    def model(self, amount: float) -> Model:
        """Even at 0, a game with bounds has another price on them than the one by which it is judged."""
        model = self._game.model
        model = model._replace(bounds=model.bounds._replace(price=self._price / model.units.density))
        for easing in self.easings:
            model = easing.apply(model, amount)
        return model

    def least_amount(self, failures: int) -> float:
        """Below this the easings are dropped. Each failure halves it, since it was then too large a last stride."""
        return min(self._needed, default=self._negligible / 2**failures)
