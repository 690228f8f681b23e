"""A trickle of agents: a share of the crowd that is missing at the start, and arrives evenly in space and time.

Where nobody is, a final density leaves phi undetermined, and a cost such as log rho is not finite. The trickle puts
somebody everywhere. Under a final density they must be gathered in, so phi slopes towards the crowd, and the upwind
directions at the crowd's edge are firm. Diluting both densities would leave phi level there.
"""

from pmfg.scheme.bounds import EXACT
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Easing
from pmfg.scheme.residual import GAP_ALLOWANCE

_FULL = 0.5  # the share of the crowd, in the easiest game
_FINEST = 1e-12  # Below this tolerance the trickle would be lost in rounding.
_ROUNDING = 1e-16
_UNNOTICED = 0.3  # of the thinnest given density, or of the tolerance


def trickle_for(game: DiscreteGame) -> list[Easing]:
    """The easing, if the game needs it. It is collective."""
    if not (game.model.is_singular or game.model.bounds.last.kind == EXACT):
        return []
    slab, mean = game.slab, game.units.density
    # What is missing at the start is a defect of the first step.
    (start,) = slab.root_mean((slab.inner(game.start.values) ** 2).sum() if slab.is_first else 0.0)
    # Those who arrive on a barrier pay to leave it, which counts in the duality gap.
    escape = game.units.length * game.law.balancing_slope(game.costs[0].barrier) / (GAP_ALLOWANCE * game.units.cost)
    tolerance = max(game.problem.solver.tolerance, _FINEST)
    lasting = _UNNOTICED * tolerance / max(1 + start * game.grid.steps / mean, min(escape, tolerance / _ROUNDING))
    thinnest = 0.0 if game.model.is_singular else min(game.start.least, *[term.least_density for term in game.terms])
    negligible = _UNNOTICED * thinnest / mean

    def add(model: Model, amount: float) -> Model:
        return model._replace(trickle=_FULL * min(amount, 1.0))

    return [Easing("a trickle of agents", add, max(negligible, lasting), lasting * (negligible < lasting), True)]
