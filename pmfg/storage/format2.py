"""Files of format 2 and before, whose closing step is implicit and whose Newton paths followed another schedule."""

import math
from typing import Any

from pmfg.scheme.game import DiscreteGame


def migrate(game: DiscreteGame, notes: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's notes. Newton's path goes on from its rho and phi, on their grid, which had all the steps."""
    if game.problem.solver.method != "auto":
        return notes
    newton = notes["newton"]
    return notes | {
        "best": notes["best"] and [math.nan] * 3,
        "newton": newton and {"level": newton["level"], "steps": game.grid.steps, "easing": newton["easing"]},
        "is_bare": bool(newton),
    }
