"""The paths a of the aggregates, as a fixed point a = G(a), by Anderson's acceleration.

G takes the prices that clear the markets at a, the agents' best response to both, and the aggregates of the crowd that
results. With the residuals f = G(a) - a of the rounds so far, the next path is

    sum of w_n (a_n + mixing f_n),    for the weights that sum to 1 and make |sum of w_n f_n| least.
"""

from dataclasses import dataclass, field

import numpy as np

from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.scheme.system.system import System
from pmfg.solvers.settings import MARCHING


def with_clearing_prices(system: System, scalars: np.ndarray) -> np.ndarray | None:
    """As rank 0 finds them, or None if the aggregates do not determine prices within the bounds. It is collective."""
    found = system.comm.from_root(lambda: system.equations.cleared(scalars))
    return found if np.isfinite(found).all() else None


def first_paths(system: System) -> np.ndarray | None:
    """Each aggregate of the state stays as it is at the start. It is collective."""
    scalars, equations = system.first_scalars(), system.equations
    for index in np.flatnonzero(equations.is_at_end):
        scalars[index] = system.initial[equations.aggregates[index]]
    return with_clearing_prices(system, scalars)


@dataclass
class Rounds:
    """The lists go by round, and then by aggregate and step."""

    paths: list[list[list[float]]] = field(default_factory=list)
    residuals: list[list[list[float]]] = field(default_factory=list)
    worst: list[float] = field(default_factory=list)  # of the relative defects

    def add(self, system: System, scalars: np.ndarray, found: ScalarDefects) -> np.ndarray | None:
        """Returns the scalar unknowns for the next round, or None if there is no use in one. It is collective."""
        count, worst = len(system.equations.aggregates), float(np.abs(found.relative).max())
        earlier = self.worst[: max(len(self.worst) + 1 - MARCHING.patience, 0)]
        if not (worst < np.inf and min([*self.worst, worst]) < MARCHING.gain * min(earlier, default=np.inf)):
            return None
        self.worst.append(worst)
        self.paths.append(scalars[:count].tolist())
        self.residuals.append((-found.defects[:count]).tolist())
        images = np.add(self.paths, MARCHING.mixing * np.array(self.residuals))
        scaled = (self.residuals / found.sizes[:count, None]).reshape(len(images), -1)
        weights = np.linalg.lstsq((scaled[:-1] - scaled[-1]).T, -scaled[-1])[0]
        following = images[-1] + np.tensordot(weights, images[:-1] - images[-1], 1)
        return with_clearing_prices(system, np.vstack([following, scalars[count:]]))
