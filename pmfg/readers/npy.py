"""NumPy's .npy and .npz."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pmfg.readers.orientation import by_index
from pmfg.readers.reading import Reading, Request, check_size, choose


def read(path: Path, request: Request) -> Reading:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return by_index(_load(file), request)
    with zipfile.ZipFile(path) as archive:
        name = choose([name[:-4] for name in archive.namelist() if name.endswith(".npy")], request.dataset)
        with archive.open(f"{name}.npy") as member:
            return by_index(_load(member), request).noting(f"dataset {name}")


def _load(file: IO[bytes]) -> np.ndarray:
    file.seek(0)
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    check_size(shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
