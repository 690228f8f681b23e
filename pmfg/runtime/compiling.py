"""A cold cache: saying what is being compiled, and compiling ahead on a small copy of the problem."""

import contextlib
import math
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from pmfg.compiled import cache
from pmfg.compiled.clock import Clock
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.launcher import child, cores
from pmfg.parallel.slab import Slab
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.model import Problem, map_bytes
from pmfg.runtime.diagnosis import thinned
from pmfg.runtime.samples import ROOMY, at_rest, cycle, iterate
from pmfg.scheme.system.system import System
from pmfg.solvers.auto import Auto, Phases
from pmfg.solvers.methods import can_split, choose_method, layout_for, system_for

_TOPICS: dict[str | tuple[str, ...], str] = {  # by how the name of an entry of the cache begins
    ("pmfg.compiled", "pmfg.sampling"): "the interpreter of formulas",
    "pmfg.solvers.splitting": "the splitting iteration",
    "pmfg.scheme.motion": "the outputs",
    ("pmfg.scheme.jacobian", "pmfg.scheme.second_order.tangent", "pmfg.solvers.newton.advance"): "Newton's step",
    ("pmfg.linalg", "pmfg.solvers.newton.block"): "the linear solver",
    "pmfg.scheme": "the equations",
}
_SMALL, _MOST_ITERATIONS = 2**15, 60
_MOST_HELPERS = 3
_LIGHT_MAPS = 2**26  # bytes, up to which a problem is worth passing to another process


@contextlib.contextmanager
def announced(problem: Problem, comm: Communicator, say: Callable[[str], None]) -> Iterator[None]:
    """Name each topic as its first kernel is compiled.

    All ranks need a kernel at once, and one compiles it. So the others start helpers, as a lone process does if it has
    another core.
    """
    topics, helpers = set[str](), list[None]()
    may_help = cores() > 1 if comm.size == 1 else 0 < comm.rank <= _MOST_HELPERS
    with contextlib.ExitStack() as stack:

        def hear(entry: str) -> None:
            topic = next((words for start, words in _TOPICS.items() if entry.startswith(start)), None)
            if topic and topic not in topics and comm.is_root:
                topics.add(topic)
                say(topic)
            if may_help and not helpers:
                helpers.append(stack.enter_context(_helper(problem, max(comm.rank - 1, 0))))

        stack.enter_context(cache.watched(hear))
        yield


@contextlib.contextmanager
def _helper(problem: Problem, number: int) -> Iterator[None]:
    """Another process, which fills the cache with what is needed later. Nothing depends on its success."""
    process = None
    if map_bytes(problem) <= _LIGHT_MAPS and (home := cache.directory()):
        line, variables = child(__name__)
        variables["PMFG_CACHE_DIR"] = str(home.parent)
        with contextlib.suppress(OSError, pickle.PicklingError), tempfile.TemporaryFile() as orders:
            pickle.dump((problem, number), orders)
            orders.seek(0)
            quiet = subprocess.DEVNULL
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
    return system_for(problem, Slab(comm, grid, layout), ROOMY)


def _outputs(system: System) -> None:
    (part := at_rest(system)).measure()
    PopulationOutputs(*part)


def _multigrid(system: System) -> None:
    if system.slab.layout.time == 1:
        cycle(system, np.float64 if system.grid.is_stationary else np.float32)


def _solve(system: System, by_newton: bool = True) -> None:
    """A small grid may need no Newton's method where the problem's own does."""
    method = choose_method(system, Clock(), lambda _: None, ROOMY)()
    if by_newton and isinstance(method, Auto):
        method = Auto(system, Clock(), lambda _: None, Phases(splitting=False, newton=True))
    method.start(None)
    iterate(method, _MOST_ITERATIONS)


@np.errstate(all="ignore")
def compile_for(problem: Problem, comm: Communicator) -> None:
    """Fill the cache with what a run of the problem needs. It is collective."""
    system = _small_system(problem, comm)
    _solve(system, by_newton=False)
    if problem.solver.method == "auto":
        _solve(system)
        _multigrid(system)


def _help() -> None:
    """Each helper begins with another stage."""
    problem, number = pickle.load(sys.stdin.buffer)
    system = _small_system(problem, Communicator())
    stages: list[Callable[[System], None]] = [_outputs, _multigrid, _solve]
    first = number + (not can_split(system) or system.grid.order == 2)
    for stage in (2 * stages)[first % len(stages) :][: len(stages)]:
        stage(system)


if __name__ == "__main__":
    _help()
