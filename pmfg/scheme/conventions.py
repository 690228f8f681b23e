"""Where the scheme depends on the method, or on the format of a file that is being checked."""

from typing import NamedTuple


class Conventions(NamedTuple):
    adaptive: bool = True  # Densities are integrated adaptively, and not by Gauss's rule alone.
    may_empty: bool = False  # A final density that is nearly 0 in places gets the mean closing step.
    averages_source: bool = True  # over cells and steps, in place of its values at the nodes
    clears_at_horizon: bool = True  # The prices and aggregates that are reported there satisfy the markets.
    counts_gap: bool = True  # The duality gap counts in the residual.
    time_unit: float | None = None  # of a stationary game, for the second order's limiter; by default the game's own
    follows_jams: bool = True  # by Godunov's flux, where the viscosity is too small for the upwind one
