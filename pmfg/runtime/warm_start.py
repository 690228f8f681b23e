"""Another solution, in a file or in memory, as a first guess."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmfg.analysis.saved_game import scalars_in
from pmfg.errors import InputError
from pmfg.parallel.array import DistributedArray
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import block_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import Redistribution, resample
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.system.system import System
from pmfg.scheme.units import TINY
from pmfg.solution import Solution
from pmfg.solvers.answer import Part, Unknowns
from pmfg.storage.directory import Saved
from pmfg.storage.format1 import is_format_1
from pmfg.storage.header import Header, opened
from pmfg.storage.reader import read_sound_field
from pmfg.storage.solution_file import find_solution


class Start(NamedTuple):
    header: Header
    has_relative_phi: bool
    read: Callable[[str, Slab, np.ndarray, int], None]  # fills a field's step k from the time index k + lag


def start_in_file(comm: Communicator, saved: Saved) -> Start:
    with comm.agree(), opened(saved.path) as file:
        has_relative_phi = "phi_relative" in file
    return Start(saved.header, has_relative_phi, partial(read_sound_field, saved.path))


def start_of(comm: Communicator, source: Path | Solution) -> Start:
    if isinstance(source, Solution) and source._path and comm.max(not source._file)[0]:
        source = source._path  # It has been closed.
    if isinstance(source, Solution):
        return Start(source._header, "phi_relative" in source._fields, partial(_read_from_memory, source._fields))
    return start_in_file(comm, Saved(*comm.from_root(partial(find_solution, source))))


def find_start(system: System, source: Path | Solution) -> Start:
    """The solution that `start_from` names."""
    start = start_of(system.comm, source)
    grid, held = start.header.problem.grid, start.header.problem.populations
    name = "start_from: it" if isinstance(source, Solution) else f"--start-from: {source}"
    if grid.dimension != system.grid.dimension:
        raise InputError(f"{name} has {grid}. Give a solution with as many axes as grid.cells.")
    if held and not set(held) >= set(system.problem.populations or [""]):
        raise InputError(f"{name} has the populations {', '.join(held)}. Give a solution with this problem's, or none.")
    return start


def read_guess(system: System, start: Start) -> Unknowns:
    """A solution's unknowns on the system's own slab."""
    target, grid, held = system.slab, start.header.problem.grid, list(start.header.problem.populations)
    source = target if grid == target.grid else Slab(system.comm, grid, block_layout(grid, system.comm.size))
    rho, phi = (source.field(*[len(held)] if held else []) for _ in range(2))
    start.read("rho", source, rho, 1)
    start.read("phi_relative" if start.has_relative_phi else "phi", source, phi, 0)
    parts, total = [], sum(member.total for member in system.members)
    for name, member in zip(system.problem.populations or [""], system.members, strict=True):
        own = (rho[held.index(name)], phi[held.index(name)]) if held else (rho * (member.total / total), phi.copy())
        parts.append(_fitted(member, start.header, source, *own))
    return Unknowns(system, parts, np.clip(scalars_in(system, start.header), *system.equations.bounds))


def _fitted(game: DiscreteGame, header: Header, source: Slab, rho: np.ndarray, phi: np.ndarray) -> Part:
    target, known = game.slab, None
    if has_floor_plan(header.problem):
        # Its solid cells need not be this game's. Its exits hold their cost, which is a fair guess of phi.
        known = 1.0 * np.isfinite(phi[1])
    if source is not target or known is not None:
        rho, phi = resample(source, rho, target, 1, known), resample(source, phi, target, 0, known)
    if game.model.is_singular:
        np.maximum(rho[1:-1], TINY * game.units.density, out=rho[1:-1])
    if is_format_1(header):
        game.remove_level(rho, phi)
    game.keep_free(rho, phi)
    return Part(game, rho, phi)


def _read_from_memory(fields: dict[str, Any], name: str, slab: Slab, field: np.ndarray, lag: int) -> None:
    values, comm = fields[name], slab.comm
    lead: Any = (slice(None),) * (field.ndim - 2)
    is_timed = not slab.grid.is_stationary
    if not comm.max(isinstance(values, DistributedArray))[0]:
        with comm.agree():
            for k, step in enumerate(slab.times):
                slab.own(field)[(*lead, k)] = values[(*lead, *[step + lag][:is_timed], *slab.index)]
        return
    # It may be spread over fewer ranks than these, or over others.
    held, local = [range(0)] * (1 + slab.grid.dimension), np.zeros(0)
    if isinstance(values, DistributedArray):
        held = [range(index.start, index.stop) for index in values.local_index[len(lead) :]]
        held[: int(is_timed)] = [range(held[0].start - lag, held[0].stop - lag) if is_timed else range(1)]
        local = values.local.reshape(*field.shape[:-2], *map(len, held))
    moves = Redistribution(comm, tuple(held), [span.start for span in held], slab.box(comm.rank))
    is_covered = np.zeros((len(slab.times), *slab.cells), bool)
    moves.copy(np.broadcast_to(True, [len(span) for span in held]), is_covered)
    if comm.max(not is_covered.all())[0]:
        raise InputError("start_from: a part of it is on ranks outside comm. Save it with output, and give the path.")
    moves.copy(local, slab.own(field))
