"""The primal-dual iteration that all five splitting variants share."""

import math
from dataclasses import dataclass

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import sum_squares
from pmfg.solvers.method import Read, not_finite
from pmfg.solvers.splitting.diffusion import stand_still
from pmfg.solvers.splitting.gram import Gram
from pmfg.solvers.splitting.resolvent import Steps
from pmfg.solvers.splitting.sweep import Iterate, prime, step_dual, sweep


@dataclass(frozen=True)
class Variant:
    sigma: Steps
    product: float  # tau sigma
    relaxation: float = 1.0
    preconditioned: bool = True
    time: float = 1.0  # the unit of time in which A is the identity, where the Gram inverse is left out
    split: bool = False  # f and g act through the dual variables a and b


class Splitting:
    """`fields` is the whole state; `balance` is free for other use between iterations."""

    def __init__(self, game: DiscreteGame, variant: Variant, clock: Clock) -> None:
        self.game, self.variant, self._clock = game, variant, clock
        slab, laws = game.slab, game.laws
        self.state = Iterate(slab.field(1 + 2 * game.grid.dimension), *[slab.field() for _ in range(4)])
        self.balance = slab.field()
        extras = ["a", "b"] * variant.split + ["interaction"] * bool(game.kernels)
        self.fields: dict[str, np.ndarray] = self.state._asdict() | {name: slab.field() for name in extras}
        self._gram = Gram(slab, laws.nu, variant.sigma, laws.planning) if variant.preconditioned else None

    def start(self, guess: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Begin from (rho, phi), or from the game in which nobody moves."""
        game, state, slab, variant = self.game, self.state, self.game.slab, self.variant
        if guess:
            state.rho[1:-1], state.phi[1:-1] = guess[0][1:-1], guess[1][1:-1]
        else:
            stand_still(game, state.rho, state.phi)
        slab.fill(state.phi)
        prime(slab.frame, game.laws, variant.sigma, variant.relaxation, state)
        for k in range(1, len(slab.times) + 1) if variant.split else ():
            self.fields["a"][k] = game.evaluate(game.laws.running, k, state.rho[k])[0]
        if variant.split and slab.is_last:
            self.fields["b"][-2] = game.evaluate(game.laws.terminal, 1, state.rho[-2])[0] / game.grid.dt
        if game.kernels:
            self.fields["interaction"][:] = game.interaction(state.rho)

    def restore(self, read: Read) -> None:
        for name, field in self.fields.items():
            read(name, self.game.slab, field)
        self.game.slab.fill(self.state.phi)

    def is_at_rest(self) -> bool:
        """Whether phi now changes by no more than its own rounding."""
        frame, state = self.game.slab.frame, self.state
        change, size = self.game.root_mean(sum_squares(frame, state.delta), sum_squares(frame, state.phi))
        return change <= 1e-13 * size

    def iterate(self) -> float:
        """One iteration. Returns the residual of the continuity equation A rho + B w = 0."""
        game, state, slab, variant = self.game, self.state, self.game.slab, self.variant
        laws = game.laws
        with self._clock("halos"):
            slab.fill(state.delta)
        if game.kernels:
            with self._clock("convolution"):
                self._step_interaction()
        with self._clock("resolvent"):
            if variant.split:
                self._step_duals()
                laws = laws._replace(running=game.zero, terminal=game.zero)
            sweep(slab.frame, laws, variant.sigma, variant.relaxation, state, self.balance)
        with self._clock("halos"):
            game.close_balance(state.rho, self.balance)
        with self._clock("Gram inverse"):
            if self._gram:
                squares = self._gram.solve(self.balance, -variant.product, state.delta)
            else:
                squares = sum_squares(slab.frame, self.balance)
                np.multiply(
                    self.balance[1:-1], -variant.product * variant.time**2 / variant.sigma[0], out=state.delta[1:-1]
                )
        continuity = game.root_mean(squares)[0] * game.units.time / game.units.density
        if not math.isfinite(continuity):
            raise not_finite(game, state.rho)
        return continuity

    def _step_duals(self) -> None:
        game, frame, sigma = self.game, self.game.slab.frame, self.variant.sigma[0]
        tau = self.variant.product / sigma
        free = game.laws._replace(capped=False, planning=False, beta=2.0)
        step_dual(frame, free._replace(terminal=game.zero), tau, sigma, 1, self.fields["a"], self.state)
        if game.slab.is_last:
            step_dual(frame, free._replace(running=game.zero), tau, sigma, frame.last, self.fields["b"], self.state)

    def _step_interaction(self) -> None:
        """A forward-reflected step, which needs the kernel to be monotone but not symmetric."""
        now, before = self.game.interaction(self.state.rho), self.fields["interaction"]
        step = self.variant.relaxation * self.variant.sigma[0]
        for k in range(1, len(now) - 1):
            self.state.z[0, k] -= step * (2 * now[k] - before[k])
        before[:] = now
