"""The fields that Newton's method holds for one population, by their names in a checkpoint."""

import numpy as np

from pmfg.scheme.bounds import UPPER
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.model import NO_FIELD
from pmfg.scheme.residual import defects
from pmfg.scheme.scales import Scales
from pmfg.scheme.units import TINY
from pmfg.solvers.answer import Part
from pmfg.solvers.newton.advance import NOTES, Iterate

Named = dict[str, np.ndarray]


def names_of(game: DiscreteGame) -> list[str]:
    names = ["rho", "phi", *(["memory"] if game.law.remembers else [])]
    if game.law.has_jumps:
        names += ["proximal_centres"]
    elif not game.law.is_lipschitz:
        names += ["last_change", "fine_phi"]
    return names + (["multiplier"] if game.model.bounds.during.kind == UPPER else [])


def accepted_names(game: DiscreteGame) -> list[str]:
    """Those that have a copy to retreat to."""
    return [name for name in names_of(game) if name not in NOTES]


def new_field(game: DiscreteGame, name: str) -> np.ndarray:
    sides = 2 * game.grid.dimension
    return game.slab.field(*{"memory": [2 * sides], "proximal_centres": [sides * game.grid.order]}.get(name, []))


def iterate_of(fields: Named) -> Iterate:
    fields = {"memory": NO_MEMORY[0]} | fields
    return Iterate(*[fields.get(name, NO_FIELD) for name in Iterate._fields])


def flat_start(game: DiscreteGame, scales: Scales) -> Part:
    """rho is even, and phi the cost that it would pay on average by standing still."""
    rho, phi = game.slab.field(), game.slab.field()
    rho[1:-1] = np.maximum(game.even, TINY * scales.density)
    if game.discount.later + game.discount.rate:
        phi[1:-1] = game.standing_cost(scales.mean_f, scales.mean_g)[game.slab.times, None]
    game.keep_free(rho, phi)
    return Part(game, rho, phi)


def sloped_start(game: DiscreteGame, scales: Scales) -> Part:
    """With controls, phi is instead the cost of staying in each cell, if that is finite.

    Consumption is unbounded where phi is flat, so the first guess must have a gradient.
    """
    start, later, rate = flat_start(game, scales), game.discount.later, game.discount.rate
    if not (game.problem.controls and later + rate):
        return start
    phi, out = game.slab.field(), game.slab.field(2)
    defects(game, game.still(), game.fields(start.rho, phi), out)
    for k in range(len(phi) - 2, 0, -1):
        phi[k] = (later * phi[k + 1] - out[0, k]) / (later + rate)
    return start if game.comm.max(not np.isfinite(phi).all())[0] else start._replace(phi=phi)
