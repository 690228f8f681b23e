"""The methods, the models that each supports, and the choice among them."""

from collections.abc import Callable
from functools import partial

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.linalg.direct import load_libraries
from pmfg.parallel.layout import Layout, choose_layout, whole_time_layout
from pmfg.parallel.slab import Slab
from pmfg.problem.model import Problem, is_joint
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.power import PowerLaw
from pmfg.scheme.system.system import System
from pmfg.scheme.terms.cap import Cap
from pmfg.scheme.terms.final_density import FinalDensity
from pmfg.scheme.terms.kernel import Kernel
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.memory import Room
from pmfg.solvers.method import Logger, Method
from pmfg.solvers.second_order import SecondOrder
from pmfg.solvers.society.attempts import Attempts
from pmfg.solvers.splitting.pdhg import Pdhg, choose_variant

# Splitting needs a resolvent for each cell, and equations that an FFT can invert. Newton's method takes any game.
SPLITTING = frozenset({PowerLaw.name, Cap.name, FinalDensity.name, Kernel.name})


def layout_for(problem: Problem, ranks: int, wanted: tuple[int, int] | None = None) -> Layout:
    """A society is never split, so each rank has all its steps."""
    return whole_time_layout(problem.grid, ranks) if is_joint(problem) else choose_layout(problem.grid, ranks, wanted)


def game_for(problem: Problem, slab: Slab, room: Room) -> DiscreteGame | System:
    """Only Newton's method can solve a mean closing step."""
    if is_joint(problem):
        return System(problem, slab)
    return DiscreteGame(
        problem, slab, conventions=Conventions(may_empty=problem.solver.method == "auto" and room.newton)
    )


def _beyond_splitting(game: DiscreteGame) -> list[str]:
    others = game.floor, game.source, game.noise if game.noise.varies else None
    parts = [game.law.name, *[part.name for part in (*game.terms, *others) if part]]
    parts += ["a discount"] if game.discount.rate else []
    return [part for part in parts if part not in SPLITTING]


def can_split(game: DiscreteGame | System) -> bool:
    return not (isinstance(game, System) or _beyond_splitting(game) or game.model.closes_by_mean)


def choose_method(game: DiscreteGame | System, clock: Clock, log: Logger, room: Room) -> Callable[[], Method]:
    """What makes the problem's method. One that cannot solve it is refused here, before any memory is taken."""
    name = game.problem.solver.method
    if isinstance(game, System):
        if name != "auto":
            raise InputError(
                f"solver.method: {name} solves one crowd's game over a finite horizon, without aggregates or prices. "
                'Use "auto".'
            )
        load_libraries()
        return partial(Attempts, game, clock, log, room.double)
    lacking = _beyond_splitting(game)
    if game.grid.order == 2 and name != "auto":
        raise InputError(
            f'solver.method: {name} solves the paper\'s scheme, of first order. Use "auto", or set grid.order = 1.'
        )
    if name != "auto" and lacking:
        raise InputError(
            f"solver.method: {name} cannot solve a game with {lacking[0]}: splitting needs a resolvent for each cell, "
            'and equations that an FFT can invert. Use "auto".'
        )
    if name != "auto":
        return partial(Pdhg, game, choose_variant(game), clock)
    phases = Phases(can_split(game), room.newton, room.double)
    lacking += ["grid.order = 2"] if game.grid.order == 2 else []
    if not (phases.newton or (phases.splitting and not lacking)):
        raise InputError(
            f"grid.cells: a game with {lacking[0]} needs Newton's method, which does not fit in memory. "
            "Use fewer cells or steps, or more nodes."
        )
    return partial(Auto if game.grid.order == 1 else SecondOrder, game, clock, log, phases)
