"""The fields that Newton's path holds, by their names in a checkpoint."""

import numpy as np

from pmfg.scheme.bounds import UPPER
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.law import NO_MEMORY
from pmfg.scheme.model import NO_FIELD
from pmfg.solvers.newton.advance import NOTES, Iterate


def names_of(game: DiscreteGame) -> list[str]:
    names = ["rho", "phi", *(["memory"] if game.law.remembers else [])]
    if game.law.has_jumps:
        names += ["anchors"]
    elif not game.law.is_lipschitz:
        names += ["last_change", "fine_phi"]
    return names + (["multiplier"] if game.model.bounds.during.kind == UPPER else [])


def kept_names(game: DiscreteGame) -> list[str]:
    """Those that have a copy to retreat to, named good_..."""
    return [name for name in names_of(game) if name not in NOTES]


def new_field(game: DiscreteGame, name: str) -> np.ndarray:
    sides = 2 * game.grid.dimension
    components = {"memory": [2 * sides], "anchors": [sides * game.grid.order]}
    return game.slab.field(*components.get(name.removeprefix("good_"), []))


def iterate_of(fields: dict[str, np.ndarray]) -> Iterate:
    fields = {"memory": NO_MEMORY[0]} | fields
    return Iterate(*[fields.get(name, NO_FIELD) for name in Iterate._fields])
