"""Files of format 1, whose residuals are in the user's units and whose checkpoints hold phi with its level."""

import math
from typing import Any

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals
from pmfg.storage.header import Header

# Their tolerance had a unit, and so a right solution may lie this many times above it in the game's own.
ALLOWANCES = Residuals(continuity=30, hjb=3000, flux=30)


def is_format_1(header: Header) -> bool:
    return bool(header.attributes["format_version"] == 1)


def allowances(header: Header) -> Residuals:
    """The multiples of the tolerance that a solution's residuals may reach."""
    return ALLOWANCES if is_format_1(header) and header.attributes["converged"] else Residuals(1, 1, 1)


def migrate(game: DiscreteGame, notes: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's notes, with the residuals that format 2's migration keeps converted or dropped."""
    if game.problem.solver.method != "auto":
        return notes | {"best": math.inf, "idle": 0}
    conversion = min(1.0, game.units.density) * game.units.time / game.units.density
    return notes | {"recent": [residual * conversion for residual in notes["recent"]]}
