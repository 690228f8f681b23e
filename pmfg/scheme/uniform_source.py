"""A uniform source: a share s of the crowd is missing at the start, and arrives evenly in space and time.

    rho(0) = (1 - s) rho_0,    d rho / dt + ... = s (the mean density) / T

Where nobody is, a final density leaves phi undetermined, and a cost such as log rho is not finite. The source puts
somebody everywhere. Under a final density they must be gathered in, so phi slopes towards the crowd, and the upwind
directions at the crowd's edge are firm. Diluting both densities would leave phi level there.

In a floor plan those who arrive late would have to race to a final density, through a whole maze in one step. So there
a twentieth of the source is left where it is: it vanishes evenly in the last step, and is not missing at the start.
In an open box that only slows multigrid.
"""

from pmfg.scheme.bounds import EXACT
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.residual import GAP_ALLOWANCE

_FULL = 0.5  # the share of the crowd, in the easiest game
_FINEST = 1e-12  # Below this tolerance the source would be lost in rounding.
_ROUNDING = 1e-16
_UNNOTICED = 0.3  # of the thinnest given density, or of the tolerance


def uniform_source_for(game: DiscreteGame) -> list[Regularisation]:
    """The regularisation, if the game needs it. It is collective."""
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

    def add(model: Model, parameter: float) -> Model:
        return model._replace(uniform_source=_FULL * min(parameter, 1.0))

    return [Regularisation("a uniform source", add, max(negligible, lasting), lasting * (negligible < lasting), True)]
