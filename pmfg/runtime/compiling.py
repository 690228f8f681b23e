"""A cold cache: saying what is being compiled, and compiling ahead on a small copy of the problem."""

import contextlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from pmfg.compiled import cache
from pmfg.compiled.clock import Clock
from pmfg.linalg.multigrid import plan_for
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.launcher import without_launcher
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.model import Problem, map_bytes
from pmfg.runtime.diagnosis import thinned
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Part
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.memory import Room
from pmfg.solvers.methods import can_split, choose_method, layout_for, system_for
from pmfg.solvers.newton.block import Block

_FORMULAS, _EQUATIONS, _SPLITTING = "the problem's formulas", "the equations", "the splitting iteration"
_TOPICS: dict[str | tuple[str, ...], str] = {  # by how the name of an entry of the cache begins
    "pmfg_formula": _FORMULAS,
    "pmfg.sampling": _FORMULAS,
    "pmfg.solvers.splitting": _SPLITTING,
    "pmfg.scheme.motion": "the outputs",
    ("pmfg.scheme.jacobian", "pmfg.scheme.second_order.tangent", "pmfg.solvers.newton.advance"): "Newton's step",
    ("pmfg.linalg", "pmfg.solvers.newton.block"): "the linear solver",
    "pmfg.scheme": _EQUATIONS,
}
_SMALL, _MOST_ITERATIONS = 2**15, 60
_LIGHT_MAPS = 2**26  # bytes, up to which a problem is worth passing to another process


@contextlib.contextmanager
def announced(problem: Problem, comm: Communicator, say: Callable[[str], None]) -> Iterator[None]:
    """Name each topic as its first kernel is compiled. A process by itself gets help from an idle core."""
    topics, helpers = set[str](), list[None]()
    with contextlib.ExitStack() as stack:

        def hear(entry: str) -> None:
            topic = next((words for start, words in _TOPICS.items() if entry.startswith(start)), None)
            if topic and topic not in topics and comm.is_root:
                topics.add(topic)
                say(topic)
            is_long = topic in (_SPLITTING, _EQUATIONS) or not any(cache.directory().glob("pmfg.scheme.residual.*"))
            if is_long and comm.size == 1 and not helpers:
                helpers.append(stack.enter_context(_helper(problem)))

        stack.enter_context(cache.watched(hear))
        yield


@contextlib.contextmanager
def _helper(problem: Problem) -> Iterator[None]:
    """Another process, which fills the cache with what this one needs later. Nothing depends on its success."""
    cores, process = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1, None
    if cores > 1 and map_bytes(problem) <= _LIGHT_MAPS:
        variables = without_launcher() | {"PMFG_CACHE_DIR": str(cache.directory().parent)}
        with contextlib.suppress(OSError, pickle.PicklingError), tempfile.TemporaryFile() as orders:
            pickle.dump(problem, orders)
            orders.seek(0)
            line, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            process = subprocess.Popen(line, stdin=orders, stdout=quiet, stderr=quiet, env=variables)
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


def _small_system(problem: Problem, comm: Communicator) -> System:
    # A floor plan keeps its cells, or it would lose its doors.
    grid = thinned(problem, max(_SMALL, 4 * math.prod(problem.grid.cells) * has_floor_plan(problem)))
    layout = layout_for(problem.model_copy(update={"grid": grid}), comm.size)
    return system_for(problem, Slab(comm, grid, layout), Room(newton=True, double=True))


def _first(system: System) -> Part:
    """One population, spread evenly and at rest."""
    game = system.members[0]
    return Part(game, game.slab.field() + game.even, game.slab.field())


def _outputs(system: System) -> None:
    (part := _first(system)).measure()
    PopulationOutputs(*part)


def _multigrid(system: System) -> None:
    game, rho, phi, *_ = _first(system)
    if game.slab.layout.time == 1:
        weights, right, out = game.slab.field(3, 2, dtype=np.float64 if game.grid.is_stationary else np.float32)
        block = Block(game, plan_for(game.grid), weights, is_robust=False)
        block.prepare(game.model, game.fields(rho, phi))
        block.cycle(right, out)


def _solve(system: System, by_newton: bool) -> None:
    """A small grid may need no Newton's method where the problem's own does."""
    method = choose_method(system, Clock(), lambda _: None, Room(newton=True, double=True))()
    if by_newton and isinstance(method, Auto):
        method = Auto(system, Clock(), lambda _: None, Phases(splitting=False, newton=True))
    method.start(None)
    for _ in range(_MOST_ITERATIONS):
        if method.step(lambda: None).outcome:
            break
    for series in method.answer().unknowns.outputs().series().values():
        for index in series.times[:1]:
            series.at(index)


@np.errstate(all="ignore")
def compile_for(problem: Problem, comm: Communicator) -> None:
    """Fill the cache with what a run of the problem needs. It is collective."""
    system = _small_system(problem, comm)
    _solve(system, by_newton=False)
    if problem.solver.method == "auto":
        _solve(system, by_newton=True)
        _multigrid(system)


def _help() -> None:
    cache.load_numba_without_blas()
    system = _small_system(pickle.load(sys.stdin.buffer), Communicator())
    is_splitting = can_split(system) and system.grid.order == 1
    for stage in [_outputs, _multigrid] if is_splitting else [_multigrid, _outputs]:
        stage(system)
    _solve(system, by_newton=True)


if __name__ == "__main__":
    _help()
