"""What the loop asks of a method. A method's explicit state is also its checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmfg.errors import RunError
from pmfg.outcome import Outcome
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.problem.grid import Grid
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.residual import Residuals
from pmfg.solvers.newton.levels import carry

# An eased game is one on a coarser grid or with added viscosity; its residuals are not the problem's.
PHASES = SPLITTING, EASED_NEWTON, NEWTON = "splitting", "Newton, eased", "Newton"

Logger = Callable[[str], None]
Read = Callable[[str, Slab, np.ndarray], None]


class Report(NamedTuple):
    phase: str
    residuals: Residuals
    estimate: float  # of the full residual
    outcome: Outcome | None = None
    grid: Grid | None = None  # of this iteration, if it may not be the problem's


class Answer(NamedTuple):
    game: DiscreteGame
    rho: np.ndarray
    phi: np.ndarray
    residuals: Residuals
    w: np.ndarray | None = None  # if the method has a flux of its own
    anchors: ProximalTerm | None = None  # that gave it, under a law with jumps

    def outputs(self, gauge: float = 0.0) -> PopulationOutputs:
        """It is collective."""
        return PopulationOutputs(self.game, self.rho, self.phi, self.w, self.anchors, gauge)

    def guess_for(self, game: DiscreteGame) -> tuple[np.ndarray, np.ndarray]:
        """On its slab. It is collective."""
        guess = carry(self.game, self.rho, self.phi, game.slab)
        game.keep_free(*guess)
        return guess


class State(NamedTuple):
    notes: dict[str, Any]  # anything JSON can hold
    fields: dict[str, tuple[Slab, np.ndarray]]


class Method(Protocol):
    def start(self, guess: Any) -> None:
        """Begin from what an answer's `guess_for` gives, or from nothing."""

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        """Begin from a saved state, whose fields `read` fills in."""

    def step(self, pause: Callable[[], None]) -> Report:
        """One iteration. If `pause` raises, the state is as it was."""

    def state(self) -> State: ...

    def answer(self) -> Any:
        """The best fields so far: an `Answer`, or a society's like of it."""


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
