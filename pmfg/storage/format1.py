"""Files of format 1, whose residuals are in the user's units and whose checkpoints hold phi with its level."""

import math
from typing import Any

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals
from pmfg.storage.header import Header

# Their tolerance had a unit, and so a right solution may lie this many times above it in the game's own.
_ALLOWANCES = Residuals(continuity=30, hjb=3000, flux=30)


def is_format_1(header: Header) -> bool:
    return bool(header.attributes["format_version"] == 1)


def allowances(header: Header) -> Residuals:
    """The multiples of the tolerance that a solution's residuals may reach."""
    return _ALLOWANCES if is_format_1(header) and header.attributes["converged"] else Residuals(1, 1, 1)


def _conversion(game: DiscreteGame) -> Residuals:
    length, time, density, cost = game.units
    continuity = min(1.0, density) * time / density
    return Residuals(continuity, time / cost, continuity / length)


def holds_up(game: DiscreteGame, header: Header) -> bool:
    """Whether a solution that was called converged is so in the game's own units."""
    rows = zip(header.history[-1, :3], _conversion(game), _ALLOWANCES, strict=True)
    return not any(residual * factor > allowed * game.problem.solver.tolerance for residual, factor, allowed in rows)


def migrate(game: DiscreteGame, notes: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's notes, with the residuals that format 2's migration keeps converted or dropped."""
    if game.problem.solver.method != "auto":
        return notes | {"best": math.inf, "idle": 0}
    return notes | {"recent": [residual * _conversion(game).continuity for residual in notes["recent"]]}
