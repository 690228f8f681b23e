"""How the aggregates and the prices move.

A step in them is sound only from fields that suit their present values. So after a long one they are held while the
fields settle. And a supply may be flat and then very steep, as that of savings is, so that Newton's method leaps to and
fro. A step that turns back is therefore at most half as long as the last, as in bisection. Near the solution every step
is a whole Newton step in all the unknowns.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pmfg.scheme.system.scalars import ScalarDefects
from pmfg.solvers.newton.line_search import Step

# These are changes of the fields, as a step measures them.
_SHORT = 0.02  # Such a step is never cut, and needs no settling.
_MODEST = 0.25  # Nor does this need any, if it halves the merit.
_SETTLED_RHO, _SETTLED_PHI = 0.05, 0.01
_TURNED, _AFTER_TURNING, _ONWARD = 0.5, 0.7, 3.0  # how long a step may be, beside the last
_MOST_RELEASES = 3
# A price goes this share of the way to a bound, unless it is within this share of its range.
_TOWARDS_BOUND, _AT_BOUND = 0.9, 0.02


@dataclass
class TrustRegion:
    """Its arrays go by unknown and step."""

    scalars: np.ndarray
    accepted: np.ndarray  # to retreat to
    last: np.ndarray  # the change in the last step that moved them
    is_pinned: np.ndarray  # A price is at a bound, and would go beyond it.
    has_turned: bool = False  # in that step
    releases: int = 0  # how often pinned prices have been let go in this stage
    settling: int = 1  # 0 if they are free, and else 1 more than the steps for which they have been held
    parameter: float = math.nan  # of the stage that this belongs to

    @classmethod
    def at(cls, scalars: np.ndarray) -> "TrustRegion":
        return cls(scalars, scalars.copy(), np.zeros_like(scalars), np.zeros(scalars.shape, bool))

    def notes(self) -> dict[str, Any]:
        return {each.name: np.asarray(getattr(self, each.name)).tolist() for each in fields(self)}

    def read(self, notes: dict[str, Any]) -> None:
        for name, values in notes.items():
            old = getattr(self, name)
            setattr(self, name, np.array(values, old.dtype).reshape(old.shape) if np.ndim(old) else values)

    def enter(self, parameter: float) -> None:
        """Before each step."""
        if parameter != self.parameter:
            self.parameter, self.last, self.settling, self.releases = parameter, np.zeros_like(self.last), 1, 0

    @property
    def lets_go(self) -> bool:
        """Whether pinned prices may try to move. Those of a path would take turns, so they wait until all is still."""
        return self.scalars.shape[1] == 1 or (not self.last.any() and self.releases < _MOST_RELEASES)

    def room(self, bounds: np.ndarray) -> list[np.ndarray]:
        """The least and the greatest change that the bounds allow in a step."""
        lower, upper = bounds
        near = _AT_BOUND * np.where(upper - lower < math.inf, upper - lower, np.abs(self.scalars))
        return [np.where(np.abs(way) <= near, way, _TOWARDS_BOUND * way) for way in bounds - self.scalars]

    def longest(self, whole: Step, shift: np.ndarray, scales: np.ndarray, scalar_defects: ScalarDefects) -> float:
        """The share of a step to take. The scalars count in the `scales`, which are infinite for those that do not.

        An aggregate whose integrand has one sign may at most halve or double.
        """
        if is_short(whole) or not (size := np.linalg.norm(shift / scales)):
            return 1.0
        is_plain = scalar_defects.is_one_signed[:, None] & (scales < math.inf) & (self.scalars != 0)
        rises = np.divide(shift, self.scalars, out=np.zeros_like(shift), where=is_plain)
        share = 1 / max(1.0, rises.max(), -2 * rises.min())
        turns = np.vdot(shift / scales, self.last / scales) < 0
        factor = _TURNED if turns else _AFTER_TURNING if self.has_turned else _ONWARD
        self.has_turned = bool(turns)
        trusted = factor * np.linalg.norm(self.last / scales) / size or 1.0
        return float(min(share, max(trusted, _SHORT / 2 / _size(whole))))

    def note(self, step: Step, scalars: np.ndarray, were_free: bool, lags: bool) -> None:
        """After a step that was taken. If rho `lags`, it suits the phi before that step exactly."""
        change, self.scalars = scalars - self.scalars, scalars
        if not were_free:
            is_settled = (
                step.length == 1 and (lags or step.rho_change < _SETTLED_RHO) and step.phi_change < _SETTLED_PHI
            )
            self.settling = 0 if is_settled else self.settling + 1
            return
        self.releases += int(self.lets_go and self.is_pinned.any())
        self.last, has_helped = change * (not is_short(step)), step.merit_after < step.merit_before / 2
        self.settling = int(step.length * _size(step) > (_MODEST if has_helped else _SHORT))


def _size(step: Step) -> float:
    return max(step.rho_change, step.phi_change)


def is_short(step: Step) -> bool:
    return _size(step) < _SHORT
