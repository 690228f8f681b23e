"""The user's maps: who holds them, and their averages over the grid's cells."""

import hashlib
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.lazy import LazyArray
from pmfg.problem.grid import Grid
from pmfg.problem.placing import placed
from pmfg.problem.sampled import at_nodes
from pmfg.readers.reading import EVEN, Faces, Origin, Reading, Request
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
            faces = {axis: grid.spacing(axis).shares.tolist() for axis in grid.graded_axes}
            return read_source(at_nodes(source, grid), request)._replace(
                notes=("a function at the nodes",), faces=faces
            )
        if isinstance(source, Map):
            return read_source(source.values, request)._replace(faces=source.faces)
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


class Map(NamedTuple):
    """Its pixels cover the box as an even grid's cells would, except along an axis that has `faces`."""

    values: Any
    faces: Faces = EVEN


class Crop(NamedTuple):
    """Some of a map's pixels. Along each axis they are a run from the `corner`, which may wrap round."""

    values: np.ndarray
    corner: tuple[int, ...]
    shape: tuple[int, ...]  # of the whole map
    faces: Faces

    @classmethod
    def whole(cls, given: Map) -> "Crop":
        return cls(np.asarray(given.values), (0,) * given.values.ndim, given.values.shape, given.faces)

    def local(self, axis: int, pixels: np.ndarray) -> np.ndarray:
        """Where the map's pixels are in `values`."""
        return (pixels - self.corner[axis]) % self.shape[axis]


Cells = Sequence[Sequence[int]]  # their indices along each axis


def cell_averages(crop: Crop, grid: Grid, cells: Cells) -> np.ndarray:
    """The exact averages, over some of the grid's cells, of a map that is constant on its own cells."""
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
    for axis, size in enumerate(crop.shape):
        source, index = np.moveaxis(values, axis, -1), np.asarray(cells[axis], dtype=np.int64)
        result = np.full((*source.shape[:-1], len(index)), start_with)
        if axis in grid.graded_axes or axis in crop.faces:
            overlaps = _uneven_overlaps(grid.spacing(axis).shares, pixel_faces(crop.faces, axis, size), index)
        else:
            overlaps = _even_overlaps(grid.cells[axis], size, grid.walls[axis], index)
        for pixel, share in overlaps:
            result = include(result, source[..., crop.local(axis, pixel)], share)
        values = np.moveaxis(result, -1, axis)
    return values


def _even_overlaps(
    count: int, size: int, is_walled: bool, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In units of 1 / (2 count size) of the side, every edge is an integer."""
    start = 2 * size * cells + (0 if is_walled else count - size)
    for step in range(-(-size // count) + 1):
        pixel = start // (2 * count) + step
        overlap = np.minimum(start + 2 * size, 2 * count * (pixel + 1)) - np.maximum(start, 2 * count * pixel)
        yield pixel, np.maximum(overlap, 0) / (2 * size)


def _uneven_overlaps(
    faces: np.ndarray, edges: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    low, high = faces[cells].clip(0, 1), faces[cells + 1].clip(0, 1)
    first, last = np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high) - 1
    for step in range(int((last - first).max(initial=0)) + 1):
        pixel = np.minimum(first + step, last)
        overlap = np.minimum(high, edges[pixel + 1]) - np.maximum(low, edges[pixel])
        yield pixel, overlap / (high - low) * (first + step <= last)


def pixel_faces(faces: Faces, axis: int, size: int) -> np.ndarray:
    """As shares of the side, along an axis with walls."""
    return np.asarray(faces[axis]) if axis in faces else np.arange(size + 1) / size
