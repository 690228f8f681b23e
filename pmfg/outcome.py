"""How a solve is going, and how it ended."""

import enum
from dataclasses import dataclass


class Outcome(enum.StrEnum):
    CONVERGED = "converged"
    STOPPED = "stopped"  # by the wall time, a signal or a request
    ITERATION_LIMIT = "iteration limit"
    ROUND_OFF = "round-off"  # the tolerance is below what double precision allows
    STALLED = "stalled"
    FIRST_ORDER = "first order only"  # The second order did not converge, and the first did.
    TOO_COARSE = "too coarse"  # The equations hold, but the grid has not reached solver.error.


STOPPED_CODE, UNSOLVED_CODE = 3, 4  # of the command line's exit


@dataclass(frozen=True)
class Progress:
    """The state after an iteration. Between full checks, `residual` is an estimate."""

    iteration: int
    phase: str
    residual: float
    seconds: float
