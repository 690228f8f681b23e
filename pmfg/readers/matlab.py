"""MATLAB's .mat, in which A(i, j, k) is taken as array[x, y, z]."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from pmfg.errors import InputError
from pmfg.readers.hdf5 import load, open_hdf5
from pmfg.readers.orientation import by_index
from pmfg.readers.reading import Reading, Request, check_size, choose

_NUMBERS = {"double", "single", "logical", "sparse"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_EMPTY = "empty"


def read(path: Path, request: Request) -> Reading:
    name, values = (_read_hdf5 if h5py.is_hdf5(path) else _read_classic)(path, request)
    return by_index(values.toarray() if scipy.sparse.issparse(values) else values, request).noting(f"dataset {name}")


def _choose(classes: dict[str, str], wanted: str | None) -> str:
    """Tables and other objects are stored as arrays of integers too, so a variable's class decides."""
    maps = [name for name, kind in classes.items() if kind in _NUMBERS]
    if classes and (wanted in classes.keys() - maps or not maps):
        name = wanted if wanted in classes else next(iter(classes))
        what = "empty" if classes[name] == _EMPTY else f"of the class {classes[name]}"
        raise InputError(f"its variable {name} is {what}. Save the map as an array of numbers, as table2array gives.")
    return choose(maps, wanted)


def _read_classic(path: Path, request: Request) -> tuple[str, Any]:
    # A variable without a name, which SciPy calls __function_workspace__, holds the insides of objects.
    listed = {name: (shape, kind) for name, shape, kind in _variables(path) if not name.startswith("__")}
    name = _choose({name: kind if all(shape) else _EMPTY for name, (shape, kind) in listed.items()}, request.dataset)
    check_size(listed[name][0])
    return name, scipy.io.loadmat(path, variable_names=[name])[name]


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list a file that holds a table or another object, but it can load one.
        return [
            (name, values.shape, "double" if values.dtype.kind in "biufc" else "object")
            for name, values in scipy.io.loadmat(path).items()
            if not name.startswith("__")
        ]


def _read_hdf5(path: Path, request: Request) -> tuple[str, Any]:
    """Version 7.3, which lists the axes backwards."""
    with open_hdf5(path) as file:
        classes = {name: _class_of(item) for name, item in file.items() if not name.startswith("#")}
        item = file[name := _choose(classes, request.dataset)]
        if isinstance(item, h5py.Dataset):
            return name, load(item).T
        shape = int(item.attrs["MATLAB_sparse"]), math.prod(item["jc"].shape) - 1
        check_size(shape)
        values, rows, starts = (load(item[part]) if part in item else np.zeros(0) for part in ("data", "ir", "jc"))
        matrix = scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
        matrix.check_format(full_check=True)
        return name, matrix


def _class_of(item: Any) -> str:
    if item.attrs.get("MATLAB_empty"):
        return _EMPTY
    kind = item.attrs.get("MATLAB_class", "double" if isinstance(item, h5py.Dataset) else "struct")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
