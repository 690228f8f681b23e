"""The layout of solution.h5, and finding one."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.series import Series
from pmfg.parallel.slab import Slab
from pmfg.problem.datasets import aggregate_datasets, dimensions_of, time_axes
from pmfg.problem.grid import steady
from pmfg.readers.hdf5 import NO_VARIABLE
from pmfg.readers.labelled import FACES, MARKS
from pmfg.readers.orientation import AXES
from pmfg.storage.header import Header, read_header, write_header
from pmfg.storage.status import CHECKPOINTS, SOLUTION
from pmfg.storage.xdmf import add_reversed_views, has_mesh, reversed_views


def coordinates_of(header: Header) -> dict[str, np.ndarray]:
    grid = header.problem.grid
    times = np.zeros(0) if grid.is_stationary else grid.times
    return {
        "t": times,
        "t_start": times[:-1],
        "t_end": times[1:],
        "population": np.array(list(header.problem.populations), dtype=h5py.string_dtype()),
        "quantity": np.array(list(aggregate_datasets(header.problem)), dtype=h5py.string_dtype()),
        **{name: grid.nodes(axis) for axis, name in enumerate(grid.axes)},
        "direction": np.array([name + sign for name in grid.axes for sign in "+-"], dtype=h5py.string_dtype()),
        "axis": np.array(grid.axes, dtype=h5py.string_dtype()),
        "exit": np.array(list(header.problem.exits), dtype=h5py.string_dtype()),
        "iteration": np.arange(1, len(header.history) + 1),
        "equation": np.array(["continuity", "hjb", "flux"], dtype=h5py.string_dtype()),
    }


def marks_of(header: Header) -> dict[str, Any]:
    """The attributes by which a field that is taken out of its solution still says how that ended."""
    marks = {name: header.attributes[name] for name in MARKS if name in header.attributes}
    return {name: value if isinstance(value, str) else np.int8(value) for name, value in marks.items()}


def volume_series(slab: Slab) -> Series:
    """Each cell's, written by the first time slab. It has no axis of time."""
    flat = Slab(slab.comm, steady(slab.grid.model_copy(update={"steps": 1}), 1.0), slab.layout._replace(time=1))
    return Series(flat, (), 1, flat.times, lambda _: flat.inner(flat.volumes) * flat.grid.cell_volume)


def describe_solution(file: h5py.File, header: Header, solid: Callable[[h5py.Dataset], None] | None) -> None:
    """Add the header, and name every dimension, as netCDF readers such as xarray expect."""
    write_header(file, header, fixed_length=False)
    grid = header.problem.grid
    if header.tallies:
        file["mass"] = header.tallies.mass
    if header.tallies and header.problem.exits:
        file["outflow"] = header.tallies.outflow
    if solid:
        solid(file.create_dataset("solid", grid.cells, np.int8))
    for name, values in header.results.items():
        file[name] = values
    for name in file.keys() & time_axes(header.problem):
        file[name].attrs.update(marks_of(header))
    coordinates = coordinates_of(header)
    for name, axes in dimensions_of(header.problem).items():
        for dimension, axis in zip(file[name].dims, axes, strict=True) if name in file else ():
            if axis not in file:
                file[axis] = coordinates[axis]
                file[axis].make_scale(axis)
            dimension.attach_scale(file[axis])
            dimension.label = axis
    for index in grid.graded_axes:
        file[grid.axes[index]].attrs[FACES] = grid.spacing(index).faces
    for name in AXES if has_mesh(grid) else ():
        _name_dimensions(file["mesh"], name, [f"node.{axis}" for axis in ("t", *grid.axes)][-file["mesh"][name].ndim :])
    add_reversed_views(file, grid)
    for name, view in reversed_views(grid).items():
        leading = ["node.t"] if name == "mesh/x" else [f"view.{dimension.label}" for dimension in file[name].dims]
        labels = [*leading[: file[name].ndim - 3], *[f"node.{axis}" for axis in grid.axes]]
        _name_dimensions(file["mesh"], view.removeprefix("mesh/"), labels)
    for name, values in header.problem.data.items():
        _name_dimensions(file["data"], name, [f"{name}.{axis}" for axis in ("population", *grid.axes)][-values.ndim :])


def _name_dimensions(group: h5py.Group, name: str, axes: list[str]) -> None:
    """Give a group's dataset dimensions of its own, without coordinates. No map's name can have their dot."""
    for dimension, size, axis in zip(group[name].dims, group[name].shape, axes, strict=True):
        if axis not in group:
            group.create_dataset(axis, (size,), "f4").make_scale(f"{NO_VARIABLE}.{size:10d}")
        dimension.attach_scale(group[axis])


def find_solution(path: str | os.PathLike[str], with_maps: bool = False) -> tuple[Path, Header]:
    """A solution file and its header, given the file or its directory."""
    file = Path(path, SOLUTION) if os.path.isdir(path) else Path(path)
    if not os.path.isfile(file):
        unfinished = os.path.exists(file.with_name(CHECKPOINTS[0]))
        fix = (
            "Its run has not finished; let it."
            if unfinished
            else "Give a solution.h5, or the directory that holds one."
        )
        raise InputError(f"{file}: there is no such solution. {fix}")
    header = read_header(file, with_maps)
    if "converged" not in header.attributes:
        raise InputError(f"{file}: this is a checkpoint. Give a solution.h5.")
    return file.absolute(), header
