"""How many are inside, and how many have left."""

import math
from typing import NamedTuple

import numpy as np

MILESTONES = {"half": 0.5, "95%": 0.95}


class Tallies(NamedTuple):
    """At each of the grid's times."""

    mass: np.ndarray
    outflow: np.ndarray  # by exit: all that has left by it so far

    @property
    def total(self) -> float:
        """The crowd at the start, and all who arrive."""
        return float(self.mass[-1] + self.outflow[:, -1].sum())

    def time_to_leave(self, times: np.ndarray, share: float) -> float:
        """When that share of the total has left; NaN if that is beyond the horizon."""
        left = np.maximum.accumulate(self.outflow.sum(axis=0))
        return float(np.interp(share * self.total, left, times, right=math.nan))
