"""A run's output directory: who may use it, what can be resumed from it, and the order in which files are replaced."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmfg.errors import InputError
from pmfg.outcome import Outcome
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.series import Series, series_of
from pmfg.parallel.slab import Slab
from pmfg.problem.datasets import volume_dataset
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.model import REFINED, Problem, differences, map_bytes
from pmfg.storage import status
from pmfg.storage.header import Damaged, Header, read_header, write_header
from pmfg.storage.solution_file import describe_solution, volume_series
from pmfg.storage.status import CHECKPOINTS, SOLUTION
from pmfg.storage.writer import Description, Writer
from pmfg.storage.xdmf import has_mesh, mesh_series, write_xdmf

LOG = "pmfg.log"
XDMF = "solution.xdmf"


class Saved(NamedTuple):
    path: Path
    header: Header


def _is_on_the_way(header: Header, problem: Problem) -> bool:
    return bool(problem.solver.error) and header.attributes["outcome"] == Outcome.TOO_COARSE


class Directory:
    """Made collectively. `saved` lists this problem's files, the furthest on first; `damaged` the faults found."""

    def __init__(self, comm: Communicator, path: Path, problem: Problem, overwrite: bool, in_turn: bool) -> None:
        self.comm, self.writer = comm, Writer(comm, in_turn)
        self.path = comm.from_root(path.absolute)
        self.claim: status.Claim | None = None  # on rank 0
        self._stale: list[Path] = []
        try:
            self.saved, self.damaged = comm.from_root(lambda: self._claim(path, problem, overwrite))
            with comm.agree():
                if not self.path.is_dir():
                    raise InputError(
                        f"{path}: rank {comm.rank} cannot see it. Give -o a directory that all nodes share."
                    )
            seen = comm.gather(None if comm.is_root else status.host_if_locked(self.path))
            if self.claim:
                self.claim.seen_by(sorted(set(filter(None, seen))))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self.claim:
            self.claim.release()

    def _claim(self, path: Path, problem: Problem, overwrite: bool) -> tuple[list[Saved], list[str]]:
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            self.claim = status.Claim(self.path)
            (path / status.STOP).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"{path}: the output directory cannot be written ({error.strerror}). Choose another with -o."
            ) from None
        saved, damaged = [], []
        files = [self.path / name for name in (CHECKPOINTS[0], SOLUTION, CHECKPOINTS[1]) if (path / name).exists()]
        for file in files:
            if not file.is_file():
                raise InputError(f"{file}: this is not a file. Move it away, or choose another directory with -o.")
            try:
                header = read_header(file)
            except InputError as error:
                if not (overwrite or isinstance(error, Damaged)):
                    raise
                damaged.append(str(error))
                continue
            changed = [
                key for key in differences(header.problem, problem) if not (problem.solver.error and key in REFINED)
            ]
            if not changed:
                saved.append(Saved(file, header))
            elif not overwrite:
                raise InputError(
                    f"{path}: it holds the results of another problem, which differs in {', '.join(changed)}. "
                    "Choose another directory with -o, or add --overwrite to replace them."
                )
        # --overwrite solves a finished problem afresh, but must not undo the progress of a job that resubmits itself.
        if overwrite and any(item.path.name == SOLUTION and not _is_on_the_way(item.header, problem) for item in saved):
            saved = []
        self._stale = [file for file in files if file not in [item.path for item in saved]]
        return sorted(saved, key=lambda item: -len(item.header.history)), damaged

    def reject(self, saved: Saved, fault: str) -> None:
        """Note a damaged file, so that it never becomes the previous checkpoint."""
        self._stale.append(saved.path)
        self.damaged.append(fault)

    def _remove_stale(self, replacement: str) -> None:
        """Called just before a new file is renamed into place, so that a failed run removes nothing."""
        for file in self._stale:
            if file.name != replacement or replacement != SOLUTION:
                file.unlink(missing_ok=True)
            if file.name == SOLUTION:
                file.with_name(XDMF).unlink(missing_ok=True)
        self._stale = []

    def write_checkpoint(self, header: Header, notes: dict[str, Any], fields: dict[str, tuple[Slab, Any]]) -> None:
        newest, previous = (self.path / name for name in CHECKPOINTS)

        def make_way() -> None:
            self._remove_stale(newest.name)
            with contextlib.suppress(FileNotFoundError):
                newest.replace(previous)

        header = header._replace(attributes=header.attributes | {"state": json.dumps(notes)})
        series = {name: series_of(slab, field) for name, (slab, field) in fields.items()}
        rest = Description(partial(write_header, header=header, fixed_length=True), map_bytes(header.problem))
        self.writer.write(newest, series, rest, make_way)

    def write_solution(
        self, header: Header, series: dict[str, Series], keep_checkpoints: bool, solid: Callable[[Any], None] | None
    ) -> None:
        """On rank 0, `solid` fills the dataset of the solid cells, if there is a floor plan."""
        problem = header.problem
        size = map_bytes(problem) + has_floor_plan(problem) * math.prod(problem.grid.cells)
        size += sum(values.nbytes for values in header.results.values())
        rest = Description(partial(describe_solution, header=header, solid=solid), size)
        series = series | mesh_series(series["rho"].slab) | {volume_dataset(problem): volume_series(series["rho"].slab)}
        self.writer.write(self.path / SOLUTION, series, rest, partial(self._remove_stale, SOLUTION))

        def finish() -> None:
            for name in () if keep_checkpoints else reversed(CHECKPOINTS):
                (self.path / name).unlink(missing_ok=True)
            if has_mesh(problem.grid):
                write_xdmf(self.path / XDMF, SOLUTION, problem)

        with contextlib.suppress(OSError):  # The solution is written, so a failure here must not fail the run.
            self.comm.from_root(finish)

    def log(self, text: str) -> None:
        with contextlib.suppress(OSError), open(self.path / LOG, "a", encoding="utf-8", errors="replace") as file:
            file.write(text + "\n")

    def stop_requested(self) -> bool:
        return os.path.exists(self.path / status.STOP)
