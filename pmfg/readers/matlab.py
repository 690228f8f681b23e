"""MATLAB's .mat, in which A(i, j, k) is taken as array[x, y, z]."""

from pathlib import Path

import h5py

from pmfg.readers.hdf5 import load, open_hdf5
from pmfg.readers.orientation import by_index
from pmfg.readers.reading import Reading, Request, check_size, choose

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "string")


def read(path: Path, request: Request) -> Reading:
    if h5py.is_hdf5(path):  # Version 7.3, which lists the axes backwards.
        with open_hdf5(path) as file:
            kinds = {
                name: bytes(item.attrs.get("MATLAB_class", b"")).decode()
                for name, item in file.items()
                if isinstance(item, h5py.Dataset)
            }
            name = choose([name for name, kind in kinds.items() if kind not in _NOT_NUMBERS], request.dataset)
            values = load(file[name]).T
    else:
        import scipy.io
        import scipy.sparse

        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind not in _NOT_NUMBERS}
        name = choose(list(shapes), request.dataset)
        check_size(shapes[name])
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        values = values.toarray() if scipy.sparse.issparse(values) else values
    return by_index(values, request).noting(f"dataset {name}")
