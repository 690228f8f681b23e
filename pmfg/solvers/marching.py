"""A game in which nothing depends on the crowd, by one pass backward and one forward.

    (1 / dt + r - L_k) phi[k] = phi[k+1] / dt + the cost of the best controls,      k = N-1, ..., 0
    (1 / dt - L_k*) rho[k+1] = rho[k] / dt + arrivals,                              k = 0, ..., N-1

L_k is the generator of the chain that moves and switches agents under the best controls of step k. Those depend on
phi[k], so each backward step is solved by Howard's policy iteration.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.linalg.band import Chain, bandwidth
from pmfg.outcome import Outcome
from pmfg.scheme.model import NO_FIELD, Fields, Model
from pmfg.scheme.motion import EXCESS, FLUX, derived
from pmfg.scheme.residual import OWN_SHARE
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Answer, Part, Unknowns
from pmfg.solvers.levels import system_on
from pmfg.solvers.method import NEWTON, Read, Report, State
from pmfg.solvers.settings import MARCHING
from pmfg.solvers.settings import NEWTON as STEP


def can_march(system: System) -> bool:
    """Each rank factorises whole slices, so their band must be narrow, and small beside the rank's own fields."""
    grid, members = system.grid, len(system.members)
    if system.is_crowded or system.equations.count or grid.is_stationary:
        return False
    width, states = bandwidth(grid, members), members * math.prod(grid.cells)
    room = max(MARCHING.small_band, MARCHING.fields * states * grid.steps / system.comm.size)
    return width <= MARCHING.widest_band and 2 * width * states <= room


class Marching:
    """A `Method` of one iteration, at first order. It counts the slices that are done, and can stop after any."""

    def __init__(self, target: System, clock: Clock) -> None:
        self._system = system = system_on(target, target.grid)
        self._clock, self._done, members = clock, 0, system.members
        self._rho, self._phi = (system.slab.field(len(members)) for _ in range(2))
        self._chain = Chain(system.slab, np.array([member.formulas.is_open for member in members]))
        self._free = np.array([member.formulas.free * system.slab.is_inside for member in members])
        self._units = np.array([[member.units.cost / member.units.time] for member in members])
        self._answer: Answer | None = None

    def start(self, guess: Unknowns | None) -> None:
        self._rho[:, 1:-1] = self._free[:, None]  # With this density a flux is a speed.

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._done = notes["slices"]
        for name, (slab, values) in self.state().fields.items():
            read(name, slab, values)

    def state(self) -> State:
        named = {"rho": self._rho, "phi": self._phi}.items()
        fields = {f"{name}.{p}": (self._system.slab, own) for name, values in named for p, own in enumerate(values)}
        return State({"slices": self._done}, fields)

    def answer(self) -> Answer:
        parts = list(map(Part, self._system.members, self._rho, self._phi))
        with self._clock("residual"):
            return self._answer or Unknowns(self._system, parts, self._system.first_scalars()).judged()

    def step(self, pause: Callable[[], None]) -> Report:
        steps = self._system.grid.steps
        while self._done < 2 * steps:
            pause()
            if self._done < steps:
                self._step_back(steps - self._done)
            else:
                self._step_forward(self._done - steps + 1)
            self._done += 1
        self._answer = answer = self.answer()
        outcome = Outcome.CONVERGED if answer.is_converged else Outcome.STALLED
        return Report(NEWTON, answer.residuals, answer.residuals.worst, outcome, self._system.grid)

    def _step_back(self, k: int) -> None:
        system, phi = self._system, self._phi
        later = system.members[0].discount.later
        models = [member.model for member in system.members]
        if k < system.grid.steps:  # It starts from the line through the steps after it.
            phi[:, k] = 2 * phi[:, k + 1] - phi[:, min(k + 2, system.grid.steps)]
        elif any(member.problem.controls for member in system.members):
            # Consumption is unbounded where phi is flat, so the first policy is to stand still.
            self._improve(k, *self._policy(k, [member.still() for member in system.members]))
        for _ in range(MARCHING.most_policies):
            excess, rates = self._policy(k, models)
            allowed = np.maximum(self._units, OWN_SHARE * np.abs(phi[:, k]) * (later + rates.sum(axis=1)))
            worst = system.comm.max((np.abs(excess) / allowed).max(initial=0.0))[0]
            if not STEP.margin * system.problem.solver.tolerance < worst < math.inf:
                return
            self._improve(k, excess, rates)

    def _improve(self, k: int, excess: np.ndarray, rates: np.ndarray) -> None:
        """Make phi the cost of following a policy."""
        rate, later, _ = self._system.members[0].discount
        with self._clock("factorisation"):
            self._phi[:, k] -= self._chain.solve(later + rate, rates, excess)

    def _step_forward(self, k: int) -> None:
        members, inverse_dt = self._system.members, 1 / self._system.grid.dt
        right = inverse_dt * (self._rho[:, k - 1] if k > 1 else np.array([member.start.values for member in members]))
        for member, own in zip(members, right, strict=True):
            own += member.source.rate(k) if member.source else 0.0
        rates = self._policy(k, [member.model for member in members])[1]
        with self._clock("factorisation"):
            self._rho[:, k] = self._chain.solve(inverse_dt, rates, right * self._free, is_transposed=True)

    def _policy(self, k: int, models: list[Model]) -> tuple[np.ndarray, np.ndarray]:
        """HJB's defects on a slice, and the rates at which its best controls move agents along each link."""
        system, slab, phi, sides = self._system, self._system.slab, self._phi, 2 * self._system.grid.dimension
        excess, rates = np.zeros_like(self._free), np.zeros((len(phi), sides + len(phi), slab.size))
        inverse_h = np.repeat(slab.frame.inverse_h, 2)[:, None]
        with self._clock("residual"):
            for axis in range(slab.grid.dimension if slab.active else 0):
                slab.fill_along(phi[:, k - 1 : k + 2], axis)
            for p, (game, model) in enumerate(zip(system.members, models, strict=True) if slab.active else ()):
                found = derived(game.slab, model, Fields(self._rho[p], phi[p], NO_FIELD), k)
                spread = np.repeat(game.noise.on_slice(k), 2, axis=0) * game.formulas.reach * inverse_h
                excess[p], rates[p, :sides] = found[EXCESS], (np.abs(found[FLUX:]) + spread) * inverse_h
                rates[p, :sides] *= game.formulas.reach > 0
            for (p, q), rate in system.switching.rates.items() if slab.active else ():
                rates[p, sides + q] = rate[k] if rate.ndim == 2 else rate
                excess[p] += rates[p, sides + q] * (phi[p, k] - phi[q, k])
        return excess * self._free, rates
