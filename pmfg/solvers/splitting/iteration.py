"""The primal-dual iteration that all five splitting variants share.

(rho, w) = (I + sigma K)^-1 z
delta    = -tau (A A* + B B*)^-1 (A rho + B w)
z       <- (1 - theta) z + theta ((rho, w) + sigma (A*, B*) (phi + 2 delta)),    phi <- phi + theta delta
"""

import math
from dataclasses import dataclass

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.parallel.slab import sum_squares
from pmfg.problem.formula import ZERO
from pmfg.scheme.bounds import EXACT
from pmfg.scheme.game import DiscreteGame
from pmfg.solvers.answer import Part
from pmfg.solvers.method import Read, not_finite
from pmfg.solvers.splitting.diffusion import stand_still
from pmfg.solvers.splitting.gram import Gram
from pmfg.solvers.splitting.resolvent import Steps, without_flux
from pmfg.solvers.splitting.sweep import DualStep, Iterate, prime, step_dual, sweep

_AT_REST = 1e-13  # a change of phi, as a share of phi, that is only rounding
_SAVED_AS = {"adjoint": "pull"}  # the name in a checkpoint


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
        slab, model = game.slab, game.model
        self.state = Iterate(slab.field(1 + 2 * game.grid.dimension), *[slab.field() for _ in range(4)])
        self.balance = slab.field()
        self.fields: dict[str, np.ndarray] = {_SAVED_AS.get(name, name): f for name, f in self.state._asdict().items()}
        if variant.split:
            self.fields |= {"a": slab.field(), "b": slab.field()}
            with game.comm.agree():
                self._zero = game.formulas.compile(ZERO).table
        if game.is_nonlocal:
            self.fields["interaction"] = slab.field()
        is_end_fixed = model.bounds.last.kind == EXACT
        self._gram = Gram(slab, model.nu[0], variant.sigma, is_end_fixed) if variant.preconditioned else None

    def start(self, guess: Part | None) -> None:
        """Begin from a guess on this slab, or from the game in which nobody moves."""
        game, state, slab, variant = self.game, self.state, self.game.slab, self.variant
        if guess:
            state.rho[1:-1], state.phi[1:-1] = guess.rho[1:-1], guess.phi[1:-1]
        else:
            stand_still(game, state.rho, state.phi)
        slab.fill(state.phi)
        prime(slab.frame, game.model, variant.sigma, variant.relaxation, state)
        for k in range(1, len(slab.times) + 1) if variant.split else ():
            self.fields["a"][k] = game.formulas.evaluate(game.model.costs.running, k, state.rho[k])[0]
        if variant.split and slab.is_last:
            self.fields["b"][-2] = game.formulas.evaluate(game.model.costs.terminal, 1, state.rho[-2])[0] / game.grid.dt
        if game.is_nonlocal:
            self.fields["interaction"][:] = game.nonlocal_cost(state.rho)

    def restore(self, read: Read) -> None:
        for name, field in self.fields.items():
            read(name, self.game.slab, field)
        self.game.slab.fill(self.state.phi)

    def is_at_rest(self) -> bool:
        """Whether phi now changes by no more than its own rounding."""
        frame, state = self.game.slab.frame, self.state
        change, size = self.game.slab.root_mean(sum_squares(frame, state.delta), sum_squares(frame, state.phi))
        return change <= _AT_REST * size

    def iterate(self) -> float:
        """One iteration. Returns the residual of the continuity equation A rho + B w = 0."""
        game, state, slab, variant = self.game, self.state, self.game.slab, self.variant
        model = game.model
        with self._clock("halos"):
            slab.fill(state.delta)
        if game.is_nonlocal:
            with self._clock("convolution"):
                self._step_interaction()
        with self._clock("resolvent"):
            if variant.split:
                self._step_duals()
                model = model._replace(costs=model.costs._replace(running=self._zero, terminal=self._zero))
            sweep(slab.frame, model, variant.sigma, variant.relaxation, state, self.balance)
        with self._clock("halos"):
            game.close_balance(model, state.rho, self.balance)
        with self._clock("Gram inverse"):
            if self._gram:
                squares = self._gram.solve(self.balance, -variant.product, state.delta)
            else:
                squares = sum_squares(slab.frame, self.balance)
                np.multiply(
                    self.balance[1:-1], -variant.product * variant.time**2 / variant.sigma[0], out=state.delta[1:-1]
                )
        continuity = slab.root_mean(squares)[0] * game.units.time / game.units.density
        if not math.isfinite(continuity):
            raise not_finite(game, state.rho)
        return continuity

    def _step_duals(self) -> None:
        game, frame, sigma = self.game, self.game.slab.frame, self.variant.sigma[0]
        tau = self.variant.product / sigma
        model = without_flux(game.model)
        for_a = model._replace(costs=model.costs._replace(terminal=self._zero))
        for_b = model._replace(costs=model.costs._replace(running=self._zero))
        step_dual(frame, for_a, DualStep(tau, sigma, 1), self.fields["a"], self.state)
        if game.slab.is_last:
            step_dual(frame, for_b, DualStep(tau, sigma, frame.last), self.fields["b"], self.state)

    def _step_interaction(self) -> None:
        """A forward-reflected step, which needs the nonlocal cost to be monotone but not symmetric."""
        now, before = self.game.nonlocal_cost(self.state.rho), self.fields["interaction"]
        step = self.variant.relaxation * self.variant.sigma[0]
        for k in range(1, len(now) - 1):
            self.state.z[0, k] -= step * (2 * now[k] - before[k])
        before[:] = now
