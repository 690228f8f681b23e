"""What the loop asks of a method. A method's explicit state is also its checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmfg.errors import RunError
from pmfg.outcome import Outcome
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals
from pmfg.solvers.answer import Answer, Unknowns

# In continuation the residuals are those of a regularised game, or of one on a coarser grid. Users' programs see these
# texts in `Progress.phase`.
PHASES = SPLITTING, CONTINUATION, NEWTON = "splitting", "Newton, eased", "Newton"

Logger = Callable[[str], None]
Read = Callable[[str, Slab, np.ndarray], None]


class Report(NamedTuple):
    phase: str
    residuals: Residuals
    estimate: float  # of the full residual
    outcome: Outcome | None = None
    grid: Grid | None = None  # of this iteration, if it may not be the problem's


class State(NamedTuple):
    notes: dict[str, Any]  # anything JSON can hold
    fields: dict[str, tuple[Slab, np.ndarray]]


class Method(Protocol):
    def start(self, guess: Unknowns | None) -> None:
        """Begin from a guess on the problem's own grid, which is not changed, or from nothing."""

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        """Begin from a saved state, whose fields `read` fills in."""

    def step(self, pause: Callable[[], None]) -> Report:
        """One iteration. If `pause` raises, the state is as it was."""

    def state(self) -> State: ...

    def answer(self) -> Answer:
        """The best so far, on the problem's own grid."""


def not_finite(game: DiscreteGame, rho: np.ndarray) -> RunError:
    """The error for an iteration that has met NaN or infinity, made collectively."""
    slab = game.slab
    places = (
        f" at t = {game.grid.times[step]:.6g}, {game.formulas.place(np.argwhere(~np.isfinite(values))[0])}"
        for step, values in zip(slab.times, slab.own(rho), strict=True)
        if not np.isfinite(values).all()
    )
    place = next(filter(None, game.comm.collect(next(places, ""))), "")
    return RunError(
        f"the iteration met a value that is not finite (NaN or infinity){place}. Check that game.running_cost, "
        "game.terminal_cost and the congestion law are finite and do not decrease at any density within reach."
    )
