"""A uniform source: a share s of the crowd arrives evenly in space and time.

    d rho / dt + ... = s m / T,    rho(0) = (1 - s + l s) rho_0,    rho(T) = rho_T + l s m

Here m is the mean density. The share l is left behind, and is 0 unless there is a final density rho_T.

Where nobody is, a final density leaves phi undetermined, and a cost such as log rho is not finite. The source puts
somebody everywhere. Most of them must be gathered in, so phi slopes towards the crowd, and the upwind directions at
the crowd's edge are firm. Those who are left behind keep a mean closing step's carrier above l s m / 2. They also spare
the last to arrive a race through a whole maze, which would empty the cells through which a thin stream must pass.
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
    # What is missing at the start is a defect of the first step, and what is left behind is one of the last.
    (start,) = slab.root_mean((slab.inner(slab.weighed(game.start.values)) ** 2).sum() if slab.is_first else 0.0)
    # Those who arrive on a barrier pay to leave it, which counts in the duality gap.
    escape = game.units.length * game.law.balancing_slope(game.costs[0].barrier) / (GAP_ALLOWANCE * game.units.cost)
    tolerance = max(game.problem.solver.tolerance, _FINEST)
    defect = 1 + (1 - game.left_behind) * start * game.grid.steps / mean + game.left_behind * game.grid.steps**0.5
    lasting = _UNNOTICED * tolerance / max(defect, min(escape, tolerance / _ROUNDING))
    thinnest = 0.0 if game.model.is_singular else min(game.start.least, *[term.least_density for term in game.terms])
    negligible = _UNNOTICED * thinnest / mean

    def add(model: Model, parameter: float) -> Model:
        return model._replace(uniform_source=_FULL * min(parameter, 1.0))

    return [Regularisation("a uniform source", add, max(negligible, lasting), lasting * (negligible < lasting), True)]
