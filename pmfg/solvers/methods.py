"""The methods, the models that each supports, and the choice among them."""

from collections.abc import Callable
from functools import partial

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError
from pmfg.linalg.direct import load_libraries
from pmfg.parallel.layout import Layout, block_layout, check_layout, slab_layout
from pmfg.parallel.slab import Slab
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.model import Problem, has_own_motion, is_joint
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.laws.power import PowerLaw
from pmfg.scheme.system.system import System
from pmfg.scheme.terms.cap import Cap
from pmfg.scheme.terms.final_density import FinalDensity
from pmfg.scheme.terms.kernel import Kernel
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.memory import Room
from pmfg.solvers.method import Logger, Method
from pmfg.solvers.splitting.pdhg import Pdhg, choose_variant

# Splitting needs a resolvent for each cell, and equations that an FFT can invert. Newton's method takes any game.
SPLITTING = frozenset({PowerLaw.name, Cap.name, FinalDensity.name, Kernel.name})


def layout_for(problem: Problem, ranks: int, wanted: tuple[int, ...] | None = None) -> Layout:
    """That in which a solve begins: blocks, if it is plain beforehand that the game cannot be split."""
    if wanted and (len(wanted) > 2 or not is_joint(problem)):
        check_layout(problem.grid, ranks, wanted)
    needs_newton = has_floor_plan(problem) or has_own_motion(problem) or problem.game.source is not None
    needs_newton |= bool(problem.grid.graded_axes)
    is_in_blocks = is_joint(problem) or (needs_newton and len(wanted or ()) != 2)
    return (block_layout if is_in_blocks else slab_layout)(problem.grid, ranks, wanted)


def describe_layouts(problem: Problem, ranks: int) -> str:
    wanted = problem.solver.layout
    first, blocks = layout_for(problem, ranks, wanted), block_layout(problem.grid, ranks, wanted)
    may_change = problem.solver.method == "auto" and blocks != first
    return first.words(problem.grid) + f", and for Newton's method as {blocks.words(problem.grid)}" * may_change


def system_for(problem: Problem, slab: Slab, room: Room) -> System:
    """Only Newton's method can solve a mean closing step."""
    return System(problem, slab, conventions=Conventions(may_empty=problem.solver.method == "auto" and room.newton))


def _beyond_splitting(system: System) -> list[str]:
    """What the game has that splitting cannot solve."""
    problem, game = system.problem, system.members[0]
    keys = {"populations": problem.populations, "aggregates": problem.aggregates, "prices": problem.prices}
    parts = [name for name, table in keys.items() if table] + ["no horizon"] * system.grid.is_stationary
    others = game.floor, game.source, game.noise if game.noise.varies else None
    parts += [game.law.name, *[part.name for part in (*game.terms, *others) if part]]
    parts += ["a discount"] if game.discount.rate else []
    parts += ["graded cells"] if system.slab.is_graded else []
    return [part for part in parts if part not in SPLITTING]


def can_split(system: System) -> bool:
    return not (_beyond_splitting(system) or system.closes_by_mean)


def choose_method(system: System, clock: Clock, log: Logger, room: Room) -> Callable[[], Method]:
    """What makes the problem's method. One that cannot solve it is refused here, before any memory is taken."""
    name, lacking = system.problem.solver.method, _beyond_splitting(system)
    if system.grid.order == 2 and name != "auto":
        raise InputError(
            f'solver.method: {name} solves the paper\'s scheme, of first order. Use "auto", or set grid.order = 1.'
        )
    if name != "auto" and lacking:
        raise InputError(
            f"solver.method: {name} cannot solve a game with {lacking[0]}: splitting needs a resolvent for each cell, "
            'and equations that an FFT can invert. Use "auto".'
        )
    if name != "auto":
        return partial(Pdhg, system, choose_variant(system.members[0]), clock)
    phases = Phases(can_split(system), room.newton, room.double)
    lacking += ["grid.order = 2"] if system.grid.order == 2 else []
    if not (phases.newton or (phases.splitting and not lacking)):
        raise InputError(
            f"grid.cells: a game with {lacking[0]} needs Newton's method, which does not fit in memory. "
            "Use fewer cells or steps, or more nodes."
        )
    if system.is_bordered:
        load_libraries()
    return partial(Auto, system, clock, log, phases)
