"""Trials of the installation and of a problem, for `pmfg check`."""

import os
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.errors import InputError, RunError
from pmfg.parallel import fft
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.series import series_of
from pmfg.parallel.slab import Slab
from pmfg.parallel.transform import Transform
from pmfg.problem.floor_plan import has_floor_plan
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.runtime.examination import warnings_of, widths_of
from pmfg.solvers.memory import Room
from pmfg.solvers.methods import choose_method, layout_for, system_for
from pmfg.storage.reader import read_field
from pmfg.storage.writer import Description, Writer, has_parallel_hdf5

_CELLS_PER_RANK = 2**23  # the most that a check on a login node should hold


def _trial_slab(comm: Communicator) -> Slab:
    return Slab(comm, Grid(cells=(2 * comm.size + 1, 2 * comm.size + 2), steps=1), Layout(1, comm.size))


def try_fft(comm: Communicator) -> str:
    """mpi4py-fft can import cleanly and still fail to plan."""
    fix = (
        "Install FFTW's headers (libfftw3-dev), then: pip install --force-reinstall --no-cache-dir --no-deps mpi4py-fft"
    )
    try:
        transform = Transform(_trial_slab(comm))
    except Exception as error:
        raise InputError(f"mpi4py-fft cannot plan a transform ({error!r}). {fix}") from None
    transform.physical[...] = values = np.random.default_rng(comm.rank).random(transform.physical.shape)
    transform.forward()
    transform.backward()
    difference = comm.max(np.abs(transform.physical / transform.gain - values).max())[0]
    if not difference < 1e-12:
        raise InputError(f"mpi4py-fft's round trip is wrong by {difference:.1e}. {fix}")
    return f"{fft.library().name}; a real transform returns its input to {difference:.0e}"


def try_hdf5(comm: Communicator, places: list[Path]) -> str:
    """Write and read back a file in the first writable place."""
    place = next((place for place in places if os.access(place, os.W_OK)), places[-1])
    folder = Path(comm.from_root(lambda: tempfile.mkdtemp(prefix=".pmfg-check-", dir=place)))
    slab, writer = _trial_slab(comm), Writer(comm, in_turn=False)
    field, back = slab.field(), slab.field()
    slab.own(field)[...] = comm.rank + 1
    try:
        writer.write(
            folder / "trial.h5", {"trial": series_of(slab, field)}, Description(lambda _: None, 0), lambda: None
        )
        sound = read_field(folder / "trial.h5", "trial", slab, back)
    except RunError as error:
        raise InputError(str(error)) from None
    finally:
        comm.from_root(lambda: shutil.rmtree(folder))
    if not sound:
        raise InputError(
            f"{place}: a file written there came back changed. Use another file system, or run with --write-in-turn."
        )
    kind = "parallel" if has_parallel_hdf5() else "serial, so ranks will write in turn"
    return f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}, {kind}"


def thinned(problem: Problem, most: int) -> Grid:
    grid = problem.grid
    while grid.size > most:
        sizes = [grid.steps, *grid.cells]
        # A floor plan keeps its cells for as long as it can, or it would lose its doors.
        axis = 0 if has_floor_plan(problem) and grid.steps > 1 else int(np.argmax(sizes))
        sizes[axis] = -(-sizes[axis] // 2)
        grid = grid.model_copy(update={"steps": sizes[0], "cells": tuple(sizes[1:])})
    return grid


def examine(problem: Problem, comm: Communicator) -> tuple[Grid, list[str], list[str]]:
    """The grid on which the problem was checked, thinned if its own is too large here; its widths; and warnings."""
    grid, room = thinned(problem, _CELLS_PER_RANK * comm.size), Room(newton=True, double=True)
    system = system_for(
        problem, Slab(comm, grid, layout_for(problem.model_copy(update={"grid": grid}), comm.size)), room
    )
    warnings = warnings_of(system)
    choose_method(system, Clock(), lambda _: None, room)
    return grid, widths_of(system), warnings
