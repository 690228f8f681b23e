"""When a trial step is accepted."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pmfg.scheme.residual import Residuals
from pmfg.solvers.settings import X


class Step(NamedTuple):
    merit_before: float
    merit_after: float
    length: float  # 0 if no step was accepted
    rho_change: float  # the whole step's root-mean-square change, relative to rho plus a thin density
    phi_change: float  # likewise, relative to phi's spread
    reduction: float  # what the linear solver reached
    shortfall: float  # that over what it was asked for
    cycles: int  # of multigrid
    residuals: Residuals
    is_interim: bool = False  # It only prepared for one that counts.


def lengths() -> Iterator[float]:
    """Those that a line search tries."""
    return itertools.takewhile(lambda length: length >= X.shortest_step, (0.5**n for n in itertools.count()))


def is_acceptable(system: Any, task: Any, untaken: Step, tried: Step) -> bool:
    earlier = task.merits[-1] if task.merits else math.inf
    may_rise = system.closes_by_mean and untaken.merit_before < min(X.near, X.rise * earlier)
    has_hjb_fallen = tried.residuals.hjb < X.hjb_fall * untaken.residuals.hjb
    is_excused = task.holds_phi or may_rise or tried.length <= X.short_step or has_hjb_fallen
    remembers = any(member.law.remembers for member in system.members)
    rise = X.blow_up if is_excused else X.rise_with_memory if remembers else X.rise
    return bool(tried.merit_after < rise * untaken.merit_before)
