"""The nonmonotone Armijo line search of Li and Fukushima.

Step k = 1, 2, ... of a stage takes the first length alpha = 1, 1/2, ... for which

    m(x + alpha d) <= (1 + sigma / k^2 - c alpha) m(x),    or    |F(x + alpha d)|_W < (1 - c alpha) |F(x)|_W,

where m is the merit. W is the linear solver's norm, which gives a thin crowd more weight. An inexact d is sure to
descend only in that one.

If no length passes, d crosses a kink of the upwind scheme at once. The shortest is then taken, so that the next
Jacobian is that of the other side. No step may multiply the merit a hundredfold, and the controller is the watchdog:
it undoes a stage whose merit has stopped falling.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pmfg.scheme.residual import Residuals
from pmfg.solvers.settings import CONTINUATION, NEWTON


class Step(NamedTuple):
    merit_before: float
    merit_after: float
    length: float  # 0 if no step was accepted
    rho_change: float  # the whole step's root-mean-square change, relative to rho plus a thin density
    phi_change: float  # likewise, relative to phi's spread
    shortfall: float  # what the linear solver left of the defects, over what it was asked to leave
    cycles: int  # of multigrid
    residuals: Residuals
    is_interim: bool = False  # It only brought the fields up to date with the prices.
    met_budget: bool = False  # Its budget stopped the linear solver, which would have gone on.


def lengths() -> Iterator[float]:
    return itertools.takewhile(lambda length: length >= NEWTON.shortest, (0.5**n for n in itertools.count()))


def is_acceptable(k: int, untaken: Step, tried: Step, share_left: Callable[[], float]) -> bool:
    return tried.merit_after < CONTINUATION.near * untaken.merit_before and (
        tried.merit_after <= (1 + NEWTON.slack / k**2 - NEWTON.armijo * tried.length) * untaken.merit_before
        or tried.length <= NEWTON.shortest
        or share_left() < 1 - NEWTON.armijo * tried.length
    )
