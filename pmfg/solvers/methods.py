"""The methods, the models that each supports, and the choice among them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.power import PowerLaw
from pmfg.scheme.terms.cap import Cap
from pmfg.scheme.terms.final_density import FinalDensity
from pmfg.scheme.terms.kernel import Kernel
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.method import Logger, Method
from pmfg.solvers.splitting.pdhg import Pdhg, choose_variant


class Support(NamedTuple):
    models: frozenset[str] | None  # the names of laws and terms; None for all
    reason: str = ""  # for lacking the others

    def lacks(self, game: DiscreteGame) -> list[str]:
        names = [game.law.name, *[term.name for term in game.terms]]
        return [] if self.models is None else [name for name in names if name not in self.models]


SPLITTING = Support(
    frozenset({PowerLaw.name, Cap.name, FinalDensity.name, Kernel.name}),
    "splitting needs a resolvent for each cell, and equations that an FFT can invert",
)
NEWTON = Support(None)  # It asks only for what every law and term gives.


def choose_method(game: DiscreteGame, clock: Clock, log: Logger, newton_fits: bool) -> Callable[[], Method]:
    """What makes the problem's method. One that cannot solve it is refused here, before any memory is taken."""
    name, lacking = game.problem.solver.method, SPLITTING.lacks(game)
    if name != "auto" and lacking:
        raise InputError(
            f'solver.method: {name} cannot solve a game with {lacking[0]}: {SPLITTING.reason}. Use "auto".'
        )
    if name != "auto":
        return partial(Pdhg, game, choose_variant(game), clock)
    phases = Phases(splitting=not lacking, newton=newton_fits and not NEWTON.lacks(game))
    if not any(phases):
        raise InputError(
            f"grid.cells: a game with {lacking[0]} needs Newton's method, which does not fit in memory. "
            "Use fewer cells or steps, or more nodes."
        )
    return partial(Auto, game, clock, log, phases)
