"""The layout of solution.h5."""

import h5py
import numpy as np

from pmfg.storage.header import Header, write_header

_TIME_AXES = {"rho": "t", "phi": "t", "flux": "t_start", "pressure": "t_end"}


def describe_solution(file: h5py.File, header: Header) -> None:
    """Add the header, and name every dimension, as netCDF readers such as xarray expect."""
    write_header(file, header, fixed_length=False)
    grid = header.problem.grid
    coordinates = {
        "t": grid.times,
        "t_start": grid.times[:-1],
        "t_end": grid.times[1:],
        **{name: grid.nodes(axis) for axis, name in enumerate(grid.axes)},
        "direction": np.array([name + sign for name in grid.axes for sign in "+-"], dtype=h5py.string_dtype()),
        "iteration": np.arange(1, len(header.history) + 1),
        "equation": np.array(["continuity", "hjb", "flux"], dtype=h5py.string_dtype()),
    }
    dimensions = {name: ("direction",) * (name == "flux") + (time, *grid.axes) for name, time in _TIME_AXES.items()}
    dimensions |= {"residuals": ("iteration", "equation"), "phase": ("iteration",)}
    for name, axes in dimensions.items():
        for dimension, axis in zip(file[name].dims, axes, strict=True) if name in file else ():
            if axis not in file:
                file[axis] = coordinates[axis]
                file[axis].make_scale(axis)
            dimension.attach_scale(file[axis])
            dimension.label = axis
