"""What solutions and checkpoints both say about themselves: the format, the problem and the record of the solve.

All of it is in checksummed metadata or checksummed here, so a damaged file is never trusted.
"""

import contextlib
import hashlib
import json
import math
import os
import platform
import tomllib
from collections.abc import Iterator, Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pmfg.errors import InputError, PmfgError
from pmfg.postprocessing.remark import Remark
from pmfg.postprocessing.tallies import Tallies
from pmfg.problem.data import RemoteMap, digest, fingerprint
from pmfg.problem.datasets import result_axes
from pmfg.problem.file import from_toml, to_toml
from pmfg.problem.model import Problem
from pmfg.readers.hdf5 import open_hdf5
from pmfg.scheme.conventions import Conventions
from pmfg.version import __version__

FORMAT_VERSION = 9
CLOSING_STEPS = "implicit", "mean"


class Damaged(InputError):
    """A file is not what pmfg wrote."""


class Header(NamedTuple):
    problem: Problem
    history: np.ndarray  # by iteration: the residuals of continuity, HJB and flux, then the phase
    attributes: dict[str, Any]
    tallies: Tallies | None = None  # in the solution of a game with solid cells, exits or a source
    results: Mapping[str, np.ndarray] = {}  # in that of a system

    @property
    def order(self) -> int:
        """That of the equations which a solution obeys. It is below the problem's if the second did not converge."""
        return int(self.attributes.get("order", 1))

    @property
    def grids(self) -> list[list[Any]]:
        """Those that the solve went through, as far as they were recorded."""
        return json.loads(self.attributes.get("grids", "[]"))

    @property
    def costs(self) -> dict[str, Any] | None:
        return json.loads(self.attributes.get("costs", "null"))

    @property
    def remarks(self) -> list[Remark]:
        return [Remark(**each) for each in json.loads(self.attributes.get("remarks", "[]"))]

    @property
    def closes_by_mean(self) -> bool:
        return bool(self.attributes.get("closing_step") == CLOSING_STEPS[True])


def conventions_of(header: Header) -> Conventions:
    """Those of the release that wrote a solution."""
    version, time_unit = header.attributes["format_version"], header.attributes.get("time_unit")
    if version > 5:
        return Conventions(may_empty=header.closes_by_mean, follows_jams=version > 7)
    return Conventions(
        adaptive=version > 1,
        may_empty=header.closes_by_mean,
        averages_source=False,
        clears_at_horizon=False,
        counts_gap=False,
        time_unit=time_unit,
        follows_jams=False,
    )


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open for reading; whatever goes wrong inside the block is put down to the file."""
    try:
        with open_hdf5(path) as file:
            yield file
    except (PmfgError, MemoryError):
        raise
    except Exception as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error).strip("'\"")
        raise Damaged(f"{path}: it is damaged, or was not written by pmfg ({cause[:150]}).") from None


def write_header(file: h5py.File, header: Header, fixed_length: bool) -> None:
    """HDF5 keeps strings of variable length in a heap without checksums, so checkpoints ask for fixed ones."""
    libraries = "numpy", "numba", "scipy", "mpi4py", "mpi4py-fft", "h5py"
    versions = {name: found.version for name in libraries for found in metadata.distributions(name=name)}
    versions = {"pmfg": __version__, "python": platform.python_version(), **versions}
    text = to_toml(header.problem)
    attributes = header.attributes | {
        "iterations": len(header.history),
        "problem": text,
        "versions": json.dumps(versions),
        "header_checksum": _digest(text, header.history),
    }
    for name, value in attributes.items():
        value = np.int8(value) if isinstance(value, bool | np.bool_) else value  # netCDF has no booleans.
        file.attrs[name] = np.bytes_(value.encode()) if fixed_length and isinstance(value, str) else value
    file["residuals"] = header.history[:, :3]
    file["phase"] = header.history[:, 3].astype(np.int8)
    for name, values in header.problem.data.items():
        file[f"data/{name}"] = values


def read_header(path: Path, with_maps: bool = False) -> Header:
    """The problem's maps are checked either way, but are kept only `with_maps`."""
    with opened(path) as file:
        attributes = {name: _plain(value) for name, value in file.attrs.items()}
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: it has format {attributes['format_version']}, from a later pmfg. Upgrade pmfg.")
        history = np.column_stack([file["residuals"][()], file["phase"][()]])
        maps = {name: file["data"][name] for name in tomllib.loads(attributes["problem"]).get("data", {})}
        data = {name: values[()] if with_maps else _remote(path, values) for name, values in maps.items()}
        intact = all(fingerprint(values) in attributes["problem"] for values in data.values())
        if not intact or attributes["header_checksum"] != _digest(attributes["problem"], history):
            raise Damaged(f"{path}: its problem or its history fails its checksum.")
        try:
            problem = from_toml(attributes["problem"], data)
        except InputError as error:
            raise Damaged(f"{path}: its problem cannot be read: {error}") from None
        results, tallies = {name: file[name][()] for name in result_axes(problem) if name in file}, None
        if "mass" in file and not problem.grid.is_stationary:
            outflow = file["outflow"][()] if "outflow" in file else np.zeros((0, len(file["mass"])))
            tallies = Tallies(file["mass"][()], outflow)
        return Header(problem, history, attributes, tallies, results)


def _remote(path: Path, dataset: h5py.Dataset) -> RemoteMap:
    rows = max(1, 2**20 // math.prod(dataset.shape[1:]))
    blocks = (dataset[start : start + rows] for start in range(0, len(dataset), rows))
    return RemoteMap(dataset.shape, digest(dataset.shape, blocks), partial(_read_map, path.absolute(), dataset.name))


def _read_map(path: Path, name: str) -> np.ndarray:
    with opened(path) as file:
        return file[name][()]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def _digest(problem: str, history: np.ndarray) -> str:
    return hashlib.sha256(problem.encode() + np.ascontiguousarray(history, "<f8").tobytes()).hexdigest()
