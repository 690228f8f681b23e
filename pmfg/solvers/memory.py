"""How much memory a solve needs, and whether the machine has it."""

import contextlib
import itertools
import math
import os
import resource
import sys
from pathlib import Path
from typing import NamedTuple

from pmfg.compiled.function import outline
from pmfg.errors import InputError
from pmfg.linalg.plan import merged_grid, plan_for
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout, block_layout
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.formula import CONTROL, Node, names_in
from pmfg.problem.grid import Grid
from pmfg.problem.keys import formula_keys, keys_by_axis, tree
from pmfg.problem.model import Problem, has_own_motion, is_joint, map_bytes
from pmfg.problem.polynomial import degree
from pmfg.problem.populations import members
from pmfg.scheme.terms import terms_of
from pmfg.solvers.newton.linear import merged_counts

_INTERPRETER = 165e6
_LONG_BASIS, _LONGEST_BASIS = 6500, 2**31  # what the robust linear solver may add: bytes a cell, and in all
# Bytes for each unknown on the merged cells: its entries; its factors, times the square of the number of axes; and its
# place in a scalar's column, row and response on each step.
_ENTRIES, _FILL, _BORDER = 800, 400, 32
_SPARE_BASIS = 40e6  # what a solve on a small grid typically uses of its longer basis, over all ranks
_DOUBLE = 2.3  # times Newton's memory, with its linear solver in double precision


class Need(NamedTuple):
    """Bytes on the busiest rank."""

    splitting: float
    newton: float
    maps: float  # more on rank 0, which holds them whole


class Room(NamedTuple):
    """What fits beside splitting."""

    newton: bool
    double: bool  # its linear solver in double precision


def needed(problem: Problem, layout: Layout, ranks: int) -> Need:
    if not is_joint(problem):
        return _needed_alone(problem, layout, ranks, 0)
    # The surroundings, and for each scalar unknown its column, its row and its maps. A stationary
    # game's linear solver is in double precision.
    grid, scalars = problem.grid, len(problem.aggregates) + len(problem.prices)
    more = 4 + 4 * scalars + 30 * grid.is_stationary
    size = sum(_needed_alone(member, layout, ranks, more).newton - _INTERPRETER for member in members(problem))
    size += _INTERPRETER
    if scalars or grid.is_stationary or any(each.switch for each in problem.populations.values()):
        shape = grid.steps, *merged_counts(problem, grid, scalars)
        each = _ENTRIES + _FILL * sum(count > 1 for count in shape) ** 2 + _BORDER * scalars * grid.steps
        size += each * 2 * len(members(problem)) * math.prod(shape)
    return Need(size, size, map_bytes(problem))


def _needed_alone(problem: Problem, layout: Layout, ranks: int, more: int) -> Need:
    grid = problem.grid
    parts: list[Node] = []
    for key in formula_keys(problem):
        outline(tree(problem, key), parts)
        if key.startswith(("game.drift", "controls.")[: grid.order]):  # These are on the faces too.
            for _ in range(2 * grid.dimension):
                outline(tree(problem, key), parts)
    # A part of a formula that depends on t is a field, and a nonlocal cost takes two.
    data = sum("t" in names_in(part) for part in parts) + 2 * any(term.is_nonlocal for term in terms_of(problem))

    def size(layout: Layout, fields: float) -> float:
        plane = math.prod(len(span) + 2 for span in layout.box(grid, 0)[1:])
        # Two dozen slices go to ghosts in time, buffers and tables, and one to each map.
        slices = -(-grid.steps // layout.time)
        return _INTERPRETER + 8.0 * plane * (fields * slices + 24 + len(problem.data))

    splitting = 7 + 2 * grid.dimension + data + 2 * problem.solver.method.startswith("split")
    newton: float = {1: 28, 2: 25, 3: 27, 4: 30}[grid.dimension] + data + more
    if any(term.is_nonlocal for term in terms_of(problem)) or problem.game.max_density or problem.game.final_density:
        newton += 4 + min(_SPARE_BASIS / 8 / grid.size, 10)  # These need more of the Krylov basis.
    newton += 4 * (problem.hamiltonian.beta != 2) + 2 * (problem.game.max_density is not None)
    newton += 2 * has_floor_plan(problem)
    if keys_by_axis(problem, "game.viscosity"):  # its maps on each level, and at order 2 a second stencil
        newton += 2 * grid.dimension + (grid.order == 2) * (1 + 2.5 * grid.dimension)
    if has_own_motion(problem):  # at most: coarse levels that merge fewer axes, and the memory of controls
        newton += 2 + (10 if problem.controls else 2) * grid.dimension
    if any(_may_jump(problem, name) for name in problem.controls):  # the proximal centres and their flux
        newton += (2 + 4 * grid.order) * grid.dimension
    if grid.order == 2:  # the moved values and their changes, then the flux's response to slopes along its face
        newton += 4 + 5 * grid.dimension + (problem.hamiltonian.beta != 2) * (grid.dimension + 2)
        newton += (
            2
            * grid.dimension
            * (problem.hamiltonian.speed is not None and "t" in names_in(tree(problem, "hamiltonian.speed")))
        )
    if grid.graded_axes:  # Its linear solver is in double precision, and its coarse levels shrink slowly.
        metric = (3 * grid.dimension + 2) / grid.steps
        newton = _DOUBLE * newton + (8 + 8 * grid.dimension) * _coarse_cells(grid) + metric
    return Need(
        size(layout, splitting), size(block_layout(grid, ranks, problem.solver.layout), newton), map_bytes(problem)
    )


def _coarse_cells(grid: Grid) -> float:
    """Those of all multigrid's coarse levels, over the grid's own."""
    return sum(each.size for each in itertools.accumulate(plan_for(grid), merged_grid, initial=grid)) / grid.size - 1


def _may_jump(problem: Problem, name: str) -> bool:
    return degree(tree(problem, f"controls.{name}.cost"), CONTROL.value, problem.parameters) != 2


def available() -> float:
    """This node's memory, or its control group's limit if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (Path(folder, "memory.max"), Path("memory", folder, "memory.limit_in_bytes")):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return float(min(limits))


def check(problem: Problem, layout: Layout, comm: Communicator) -> Room:
    """Refuse a grid that does not fit while splitting."""
    need, neighbours, room = needed(problem, layout, comm.size), comm.node_size(), available()
    # The interpreters are running already, and share most of their pages.
    splitting, newton = ((size - _INTERPRETER) * neighbours + need.maps * comm.is_root for size in need[:2])
    double = _DOUBLE * newton + min(_LONG_BASIS * problem.grid.size, _LONGEST_BASIS)
    splitting, newton, double = comm.max([splitting / room, newton / room, double / room])
    if splitting > 0.95:
        raise InputError(
            f"grid.cells: {problem.grid} need about {describe(need.splitting)} on each of {comm.size} rank(s), "
            f"{splitting:.3g} times a node's memory. Use fewer cells or steps, or more nodes."
        )
    return Room(bool(newton <= max(0.9, splitting)), bool(double <= 0.9))


def peak() -> float:
    """The most that this process has held."""
    with contextlib.suppress(OSError, IndexError):
        # Unlike getrusage's figure, this one does not begin at the size of whatever started the process.
        return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def describe(size: float) -> str:
    return f"{size / 2**20:.0f} MiB" if size < 2**30 else f"{size / 2**30:,.1f} GiB"
