"""The paper's four algorithms: plain or preconditioned, with f and g in the resolvent or split off."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import Residuals, measure_inclusion
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Answer, Part, Unknowns
from pmfg.solvers.method import SPLITTING, Read, Report, State
from pmfg.solvers.splitting.iteration import Splitting, Variant

_CHECK_EVERY = 10  # iterations between measurements of the whole residual
_IDLE_CHECKS = 20  # without progress, after which round-off is suspected
_NEARLY_ONE = 1.25  # A game whose units are within this factor of 1 takes the paper's own steps.


def _step_units(game: DiscreteGame) -> tuple[float, float, float]:
    """The length, the time, and the ratio of rho to a running cost, in which the steps are stated.

    They are the game's own, unless the user gives a step or the game is of the paper's size already.
    """
    solver, (length, time, density, _) = game.problem.solver, game.units
    own = length, time, density * time / (length * game.law.least_slope(length / time))
    is_unit_size = all(1 / _NEARLY_ONE <= unit <= _NEARLY_ONE for unit in own)
    return (1.0, 1.0, 1.0) if solver.sigma or solver.tau or is_unit_size else own


def choose_variant(game: DiscreteGame) -> Variant:
    """The method's steps, refused unless tau sigma |C|^2 + 2 sigma |K| < 1, for the kernels K."""
    solver, grid, (length, time, ratio) = game.problem.solver, game.grid, _step_units(game)
    preconditioned, split = not solver.method.endswith("plain"), solver.method.startswith("split")
    eigenvalue = sum(4 / h**2 for h, count in zip(grid.widths, grid.cells, strict=True) if count > 1)
    norm = (
        1.0
        if preconditioned
        else (time * (2 / grid.dt + game.model.nu[0] * eigenvalue)) ** 2 + 2 * eigenvalue * length**2
    )
    norm += 2 * split  # a and b each add the identity
    reach = 2 * ratio * game.nonlocal_norm
    sigma = solver.sigma or min(0.5, 0.2 / reach if reach else 0.5, 0.95 / (solver.tau * norm) if solver.tau else 0.5)
    room = (1 - sigma * reach) / norm
    if room <= 0:
        raise InputError(
            f"solver.sigma: {sigma:g} is unsafe beside this game's kernels. Keep it below {1 / reach:.3g}."
        )
    tau = solver.tau or min(0.5, 0.95 * room / sigma)
    if tau * sigma >= room:
        raise InputError(
            f"solver.tau: with solver.sigma = {sigma:g}, {tau:g} is unsafe. The method {solver.method} converges "
            f"here only if tau * sigma < {room:.3g}. Reduce either, or remove both keys."
        )
    steps = sigma * ratio, sigma * ratio * (length / time) ** 2
    return Variant(steps, tau * sigma, preconditioned=preconditioned, time=time, split=split)


@dataclass
class _Notes:
    count: int = 0
    ratio: float = 1.0  # of the full residual to continuity's, at the last check
    best: float = math.inf
    idle: int = 0


class Pdhg:
    def __init__(self, system: System, variant: Variant, clock: Clock) -> None:
        self._system, (self._game,), self._clock, self._notes = system, system.members, clock, _Notes()
        self._splitting = Splitting(self._game, variant, clock)

    def start(self, guess: Unknowns | None) -> None:
        self._splitting.start(guess.parts[0] if guess else None)

    def restore(self, notes: dict[str, Any], read: Read) -> None:
        self._notes = _Notes(**notes)
        self._splitting.restore(read)

    def state(self) -> State:
        return State(asdict(self._notes), {name: (self._game.slab, f) for name, f in self._splitting.fields.items()})

    def step(self, pause: Callable[[], None]) -> Report:
        notes, tolerance = self._notes, self._game.problem.solver.tolerance
        continuity = self._splitting.iterate()
        notes.count += 1
        if continuity > tolerance and notes.count % _CHECK_EVERY:
            return Report(SPLITTING, Residuals(continuity), continuity * notes.ratio)
        residuals = self._measure()
        notes.ratio = residuals.worst / max(continuity, 1e-300)
        outcome = None
        if residuals.worst <= tolerance:
            outcome = Outcome.CONVERGED
        elif residuals.worst < 0.99 * notes.best:
            notes.best, notes.idle = residuals.worst, 0
        else:
            notes.idle += 1
            if notes.idle >= _IDLE_CHECKS and self._splitting.is_at_rest():
                outcome = Outcome.ROUND_OFF
        return Report(SPLITTING, residuals, residuals.worst, outcome)

    def _measure(self) -> Residuals:
        state = self._splitting.state
        with self._clock("residual"):
            return measure_inclusion(self._game, state.z, state.phi, self._splitting.balance)

    def answer(self) -> Answer:
        state = self._splitting.state
        part = Part(self._game, state.rho, state.phi, state.z[1:])
        return Answer(Unknowns(self._system, [part], self._system.first_scalars()), self._measure())
