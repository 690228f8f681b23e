"""A game in which nobody feels the density, by one pass backward and one forward.

    (1 / dt + r - L_k) phi[k] = phi[k+1] / dt + the cost of the best controls,      k = N-1, ..., 0
    (1 / dt - L_k*) rho[k+1] = rho[k] / dt + arrivals,                              k = 0, ..., N-1

L_k is the generator of the chain that moves and switches agents under the best controls of step k. Those depend on
phi[k], so each backward step is solved by Howard's policy iteration.

If agents feel aggregates and prices, both passes are repeated in rounds, for better and better paths of those.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.linalg.band import Chain, bandwidth
from pmfg.outcome import Outcome
from pmfg.scheme.model import NO_FIELD, Fields, Model
from pmfg.scheme.motion import EXCESS, FLUX, derived
from pmfg.scheme.residual import OWN_SHARE, Residuals
from pmfg.scheme.system.point import in_steps
from pmfg.scheme.system.system import System
from pmfg.solvers.aggregate_paths import Rounds, first_paths, with_clearing_prices
from pmfg.solvers.answer import Answer, Part, Unknowns
from pmfg.solvers.levels import system_on
from pmfg.solvers.method import NEWTON, Read, Report, State
from pmfg.solvers.settings import MARCHING
from pmfg.solvers.settings import NEWTON as STEP


def has_idle_ranks(system: System) -> bool:
    """Those hold no slices, and so could not keep step with the others."""
    return system.slab.layout.ranks < system.comm.size


def can_march(system: System) -> bool:
    """Each rank factorises whole slices, so their band must be narrow, and small beside the rank's own fields.

    The aggregates must also give the prices. It is collective.
    """
    grid, members = system.grid, len(system.members)
    if system.is_crowded or system.calibrated or grid.is_stationary or has_idle_ranks(system):
        return False
    width, states = bandwidth(grid, members), members * math.prod(grid.cells)
    room = max(MARCHING.small_band, MARCHING.fields * states * grid.steps / system.comm.size)
    return width <= MARCHING.widest_band and 2 * width * states <= room and first_paths(system) is not None


class Marching:
    """A `Method` at first order, whose iteration is a round. It can stop after any slice."""

    def __init__(self, target: System, clock: Clock) -> None:
        self._system = system = system_on(target, target.grid)
        self._clock, self._done, members = clock, 0, system.members
        self._rho, self._phi = (system.slab.field(len(members)) for _ in range(2))
        self._chain = Chain(system.slab, np.array([member.formulas.is_open for member in members]))
        self._free = np.array([member.formulas.free * system.slab.is_inside for member in members])
        self._units = np.array([[member.units.cost / member.units.time] for member in members])
        slab, sides = system.slab, range(2 * system.grid.dimension)
        per_width = np.array([slab.frame.inverse_h[j // 2] * slab.over_widths(j // 2) for j in sides])
        self._per_speed = per_width * [member.formulas.reach > 0 for member in members]  # the rate through each side
        self._per_viscosity = per_width * [slab.frame.inverse_h[j // 2] * slab.over_gaps(j) for j in sides]
        is_steady = not any(len(member.noise.maps) and member.noise.maps.shape[1] > 1 for member in members)
        self._steady_diffusion = self._diffusion_on(1) if is_steady else None
        self._ones = system.slab.field()  # With this density a flux is a speed.
        self._ones[1:-1] = self._free[0]
        self._scalars = self._following = system.first_scalars()  # of the fields at hand, and of the next round
        self._rounds = Rounds()
        self._rates: dict[int, np.ndarray] = {}  # by slice, for the pass forward, if there is room
        self._answer: Answer | None = None

    def start(self, guess: Unknowns | None) -> None:
        system, self._rho[:] = self._system, self._ones
        given = with_clearing_prices(system, in_steps(guess.scalars, system.grid.steps)) if guess else None
        scalars = first_paths(system) if given is None else given
        assert scalars is not None
        self._scalars = self._following = scalars

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._done, self._rounds = notes["slices"], Rounds(**notes.get("rounds", {}))
        self._scalars, self._following = np.reshape(notes.get("scalars", []), (2, *self._scalars.shape))
        for name, (slab, values) in self.state().fields.items():
            read(name, slab, values)

    def state(self) -> State:
        named = {"rho": self._rho, "phi": self._phi}.items()
        fields = {f"{name}.{p}": (self._system.slab, own) for name, values in named for p, own in enumerate(values)}
        scalars = [self._scalars.tolist(), self._following.tolist()]
        return State({"slices": self._done, "scalars": scalars, "rounds": asdict(self._rounds)}, fields)

    def _unknowns(self) -> Unknowns:
        return Unknowns(self._system, list(map(Part, self._system.members, self._rho, self._phi)), self._scalars)

    def answer(self) -> Answer:
        with self._clock("residual"):
            return self._answer or self._unknowns().judged()

    def step(self, pause: Callable[[], None]) -> Report:
        system, steps, self._answer = self._system, self._system.grid.steps, None
        if self._following.size:
            self._unknowns()._replace(scalars=self._following).point()
        while self._done < 2 * steps:
            pause()
            self._scalars = self._following
            if self._done < steps:
                self._step_back(steps - self._done)
            else:
                self._step_forward(self._done - steps + 1)
            self._done += 1
        if system.equations.aggregates:
            found, tolerance = system.equations.defects(self._unknowns().point()), system.problem.solver.tolerance
            worst = max(float(np.abs(found.relative).max()), self._policy_tolerance)
            if worst > tolerance and (following := self._rounds.add(system, self._scalars, found)) is not None:
                self._following, self._done = following, 0
                return Report(NEWTON, Residuals(worst), worst, None, system.grid)
        self._answer = answer = self.answer()
        outcome = Outcome.CONVERGED if answer.is_converged else Outcome.STALLED
        return Report(NEWTON, answer.residuals, answer.residuals.worst, outcome, system.grid)

    @property
    def _policy_tolerance(self) -> float:
        """While the aggregates are far from their paths, HJB need only hold to the square of their defect."""
        defect = min([STEP.forcing, *self._rounds.worst]) if self._system.equations.aggregates else 0.0
        return max(STEP.margin * self._system.problem.solver.tolerance, defect**2)

    def _step_back(self, k: int) -> None:
        system, phi = self._system, self._phi
        later, models = system.members[0].discount.later, [member.model for member in system.members]
        if not self._rounds.worst:  # Later rounds start from the one before.
            self._guess(k)
        for _ in range(MARCHING.most_policies):
            excess, rates = self._policy(k, models)
            allowed = np.maximum(self._units, OWN_SHARE * np.abs(phi[:, k]) * (later + rates.sum(axis=1)))
            worst = system.comm.max((np.abs(excess) / allowed).max(initial=0.0))[0]
            if not self._policy_tolerance < worst < math.inf:
                if rates.shape[1] < MARCHING.fields:
                    self._rates[k] = rates
                return
            self._improve(k, excess, rates)

    def _guess(self, k: int) -> None:
        system, phi = self._system, self._phi
        if k < system.grid.steps:  # It starts from the line through the steps after it.
            phi[:, k] = 2 * phi[:, k + 1] - phi[:, min(k + 2, system.grid.steps)]
        elif any(member.problem.controls for member in system.members):
            # Consumption is unbounded where phi is flat, so the first policy is to stand still.
            self._improve(k, *self._policy(k, [member.still() for member in system.members]))

    def _improve(self, k: int, excess: np.ndarray, rates: np.ndarray) -> None:
        """Make phi the cost of following a policy."""
        rate, later, _ = self._system.members[0].discount
        with self._clock("factorisation"):
            self._phi[:, k] -= self._chain.solve(later + rate, rates, excess)

    def _step_forward(self, k: int) -> None:
        members, slab, inverse_dt = self._system.members, self._system.slab, 1 / self._system.grid.dt
        right = inverse_dt * (self._rho[:, k - 1] if k > 1 else np.array([member.start.values for member in members]))
        for member, own in zip(members, right, strict=True):
            own += member.source.rate(k) if member.source else 0.0
        rates = self._rates.pop(k) if k in self._rates else self._policy(k, [member.model for member in members])[1]
        with self._clock("factorisation"):
            masses = self._chain.solve(inverse_dt, rates, slab.weighed(right * self._free), is_transposed=True)
        self._rho[:, k] = masses / slab.volumes

    def _diffusion_on(self, k: int) -> np.ndarray:
        """The rates at which noise moves agents through each side, by population."""
        members = self._system.members
        return self._per_viscosity * [np.repeat(each.noise.on_slice(k), 2, 0) * each.formulas.reach for each in members]

    def _policy(self, k: int, models: list[Model]) -> tuple[np.ndarray, np.ndarray]:
        """HJB's defects on a slice, and the rates at which its best controls move agents along each link."""
        system, slab, phi, sides = self._system, self._system.slab, self._phi, 2 * self._system.grid.dimension
        excess, rates = np.zeros_like(self._free), np.zeros((len(phi), sides + len(phi), slab.size))
        diffusion = self._diffusion_on(k) if self._steady_diffusion is None else self._steady_diffusion
        with self._clock("residual"):
            for axis in range(slab.grid.dimension if slab.active else 0):
                slab.fill_along(phi[:, k - 1 : k + 2], axis)
            for p, (game, model) in enumerate(zip(system.members, models, strict=True) if slab.active else ()):
                found = derived(game.slab, model, Fields(self._ones, phi[p], NO_FIELD), k)
                excess[p], rates[p, :sides] = found[EXCESS], np.abs(found[FLUX:]) * self._per_speed[p] + diffusion[p]
            for (p, q), rate in system.switching.rates.items() if slab.active else ():
                rates[p, sides + q] = rate[k] if rate.ndim == 2 else rate
                excess[p] += rates[p, sides + q] * (phi[p, k] - phi[q, k])
        return excess * self._free, rates
