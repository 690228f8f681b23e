"""The aggregates and the prices s: nonlinear elimination of the fields, within a trust region.

A Newton step in s is sound only from fields that suit its present value. So after a long step s is held while the
fields settle. A supply may be flat and then very steep, as that of savings is, so that Newton's method leaps to and
fro. The radius is therefore

    |change of s| <= growth^(+-1) |its last change|,

with the lower sign if the step turns back, as in bisection. Near the solution every step is a whole one.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pmfg.solvers.newton.line_search import Step
from pmfg.solvers.settings import CONTINUATION, NEWTON, TRUST_REGION


@dataclass
class TrustRegion:
    """Its arrays go by unknown and step."""

    scalars: np.ndarray
    accepted: np.ndarray  # to retreat to
    last: np.ndarray  # the change in the last step that moved them
    is_pinned: np.ndarray  # A price is at a bound, and would go beyond it.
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
        return self.scalars.shape[1] == 1 or (not self.last.any() and self.releases < TRUST_REGION.active_sets)

    def room(self, bounds: np.ndarray) -> list[np.ndarray]:
        """The least and the greatest change in a step. Only a price that is near a bound goes all the way to it."""
        lower, upper = bounds
        near = NEWTON.to_boundary * np.where(upper - lower < math.inf, upper - lower, np.abs(self.scalars))
        return [np.where(np.abs(way) <= near, way, (1 - NEWTON.to_boundary) * way) for way in bounds - self.scalars]

    def longest(self, whole: Step, shift: np.ndarray, scales: np.ndarray, is_one_signed: np.ndarray) -> float:
        """The share of a step to take. The unknowns count in the `scales`, which are infinite for those that do not.

        An aggregate whose integrand has one sign may change by the factor of growth at most.
        """
        growth, least = TRUST_REGION.growth, CONTINUATION.settled / TRUST_REGION.growth / (_size(whole) or 1.0)
        if not _is_long(whole) or not (size := np.linalg.norm(shift / scales)):
            return 1.0
        is_plain = is_one_signed[:, None] & (scales < math.inf) & (self.scalars != 0)
        rises = np.divide(shift, self.scalars, out=np.zeros_like(shift), where=is_plain)
        share = (growth - 1) / max(growth - 1, rises.max(), -growth * rises.min())
        turns = np.vdot(shift / scales, self.last / scales) < 0
        radius = np.linalg.norm(self.last / scales) * (1 / growth if turns else growth)
        return float(min(share, max(radius / size or 1.0, least)))

    def note(self, step: Step, scalars: np.ndarray, were_free: bool, lags: bool) -> None:
        """After a step that was taken. If rho `lags`, it suits the phi before that step exactly."""
        change, self.scalars = scalars - self.scalars, scalars
        if not were_free:
            is_settled = step.length == 1 and (step.phi_change if lags else _size(step)) < CONTINUATION.settled
            self.settling = 0 if is_settled else self.settling + 1
            return
        self.releases += int(self.lets_go and self.is_pinned.any())
        self.last = change * _is_long(step)
        self.settling = int(step.length * _size(step) > CONTINUATION.settled)


def _is_long(step: Step) -> bool:
    return _size(step) >= CONTINUATION.settled


def _size(step: Step) -> float:
    return max(step.rho_change, step.phi_change)
