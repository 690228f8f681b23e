"""The user's maps: who holds them, and their averages over the grid's cells."""

import hashlib
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.lazy import LazyArray
from pmfg.problem.grid import Grid
from pmfg.problem.placing import placed
from pmfg.problem.sampled import at_nodes
from pmfg.readers.reading import Origin, Reading, Request
from pmfg.readers.source import read_source

_digests: dict[int, str] = {}  # by the id of an array, while that lives


class RemoteMap(LazyArray):
    """Stands for a map that this process does not hold. It is read from its file if anybody asks for its values."""

    dtype = np.dtype(float)

    def __init__(self, shape: tuple[int, ...], digest: str | None, fetch: Callable[[], Any]) -> None:
        self.shape, self.ndim, self.digest, self._fetch = shape, len(shape), digest, fetch

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self._fetch()
        if self.digest and fingerprint(values) != self.digest:
            raise InputError("data: a map's file has changed since it was read. Read the problem again.")
        return np.asarray(values, dtype)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __len__(self) -> int:
        return self.shape[0]


def read_map(name: str, source: Any, grid: Grid, populations: tuple[str, ...] = ()) -> Reading:
    request = Request(tuple(zip(grid.lower, grid.upper, strict=True)), grid.axes, populations)
    try:
        if callable(source):
            return read_source(at_nodes(source, grid), request)._replace(notes=("a function at the nodes",))
        if isinstance(source, Origin):
            return placed(source, grid)
        reading = read_source(source, request)
        return placed(reading.origin, grid) if reading.origin else reading
    except InputError as error:
        raise InputError(f"data.{name}: {error}") from error.__cause__


def describe(reading: Reading) -> str:
    values = reading.values
    extent = f"{' x '.join(map(str, values.shape))} values from {values.min():.6g} to {values.max():.6g}"
    return "; ".join([extent, *reading.notes])


def fingerprint(values: Any) -> str:
    """A digest of a map's shape and contents. That of a problem's own array, which is read-only, is found once."""
    if isinstance(values, RemoteMap):
        return str(values.digest)
    if not isinstance(values, np.ndarray) or values.flags.writeable or values.base is not None:
        return digest(values.shape, [values])
    if id(values) not in _digests:
        _digests[id(values)] = digest(values.shape, [values])
        weakref.finalize(values, _digests.pop, id(values))
    return _digests[id(values)]


def digest(shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> str:
    total = hashlib.sha256(repr(shape).encode())
    for block in blocks:
        total.update(np.ascontiguousarray(block).data)
    return total.hexdigest()


class Crop(NamedTuple):
    """Some of a map's pixels. Along each axis they are a run from the `corner`, which may wrap round."""

    values: np.ndarray
    corner: tuple[int, ...]
    shape: tuple[int, ...]  # of the whole map

    @classmethod
    def whole(cls, values: Any) -> "Crop":
        return cls(np.asarray(values), (0,) * values.ndim, values.shape)

    def local(self, axis: int, pixels: np.ndarray) -> np.ndarray:
        """Where the map's pixels are in `values`."""
        return (pixels - self.corner[axis]) % self.shape[axis]


Cells = Sequence[Sequence[int]]  # their indices along each axis


def cell_averages(crop: Crop, grid: Grid, cells: Cells) -> np.ndarray:
    """The exact averages, over some of the grid's cells, of a map that is constant on its own cells.

    The map covers the box just as a grid of its shape would.
    """
    return _reduce(crop, grid, cells, 0.0, lambda result, pixels, share: result + pixels * share)


def cell_extremes(crop: Crop, grid: Grid, cells: Cells) -> list[np.ndarray]:
    """The least and the greatest value within each cell."""
    return [
        _reduce(
            crop, grid, cells, np.inf, lambda low, pixels, share: np.minimum(low, pixels, out=low, where=share > 0)
        ),
        _reduce(
            crop, grid, cells, -np.inf, lambda top, pixels, share: np.maximum(top, pixels, out=top, where=share > 0)
        ),
    ]


def _reduce(crop: Crop, grid: Grid, cells: Cells, start_with: float, include: Callable[..., Any]) -> np.ndarray:
    """`include(result, pixels, share)` takes in one more pixel for each cell, which covers that share of it."""
    values = crop.values
    for axis, (count, size) in enumerate(zip(grid.cells, crop.shape, strict=True)):
        # In units of 1 / (2 count size) of the side, every edge is an integer.
        start = 2 * size * np.asarray(cells[axis], dtype=np.int64) + (0 if grid.walls[axis] else count - size)
        source = np.moveaxis(values, axis, -1)
        result = np.full((*source.shape[:-1], len(start)), start_with)
        for step in range(-(-size // count) + 1):
            pixel = start // (2 * count) + step
            overlap = np.minimum(start + 2 * size, 2 * count * (pixel + 1)) - np.maximum(start, 2 * count * pixel)
            result = include(result, source[..., crop.local(axis, pixel)], np.maximum(overlap, 0) / (2 * size))
        values = np.moveaxis(result, -1, axis)
    return values
