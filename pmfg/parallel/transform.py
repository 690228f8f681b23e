"""Spatial transforms: Fourier on periodic axes, cosine (DCT-II) between walls.

They are put together from plans and transpositions. mpi4py-fft's PFFT class cannot follow a
Fourier axis with a cosine one, nor distribute a single axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pmfg.parallel import fft
from pmfg.parallel.communicator import Intracomm
from pmfg.parallel.layout import BATCH_CELLS, share
from pmfg.parallel.slab import Slab


def _groups(slab: Slab) -> tuple[Intracomm, Intracomm]:
    """The ranks that share this one's time steps, and those that share its x."""
    time, x = slab.place[:2] if slab.active else (None, None)
    return slab.comm.group((slab.layout, "x"), time), slab.comm.group((slab.layout, "time"), x)


def _buffer(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = fft.library().empty(shape, dtype)
    array[...] = 0
    return array


class Transform:
    """Transforms `batch` slices at a time between the buffers `physical` and `spectral`.

    A round trip multiplies by `gain`. `spectral` is real, with `parts` numbers for each mode: 2, or
    1 if every axis has walls. `eigenvalues` are those of minus the Laplacian, for each local mode.
    """

    def __init__(self, slab: Slab) -> None:
        grid, self._comm = slab.grid, slab.comm
        self._across, _ = _groups(slab)
        self._walls = (False, *grid.walls)
        self._stages: list[fft.Plan] = []
        self.gain = math.prod(count * (2 if wall else 1) for count, wall in zip(grid.cells, grid.walls, strict=True))
        ranks, place = slab.layout.x, slab.place[1]
        self.batch = max(1, min(len(slab.times), BATCH_CELLS * ranks // math.prod(grid.cells)))
        if grid.dimension == 1:
            self.batch = max(self.batch, ranks)
        self.physical = array = _buffer((self.batch, *slab.cells), float)

        if not slab.active:
            indices, shape = np.arange(0), grid.cells
        elif ranks == 1:
            array = self._along(array, range(1, grid.dimension + 1))
            indices, shape = np.arange(array[0].size), array.shape[1:]
        elif grid.dimension == 1:
            array = self._along(self._trade(array, 0, 1, grid.cells[0]), [1])
            indices, shape = np.asarray(share(array.shape[1], ranks, place)), array.shape[1:]
            array = self._trade(array, 1, 0, self.batch)
        else:
            array = self._along(array, range(2, grid.dimension + 1))
            others = array.shape[2:]
            array = self._along(self._trade(array.reshape(*array.shape[:2], -1), 2, 1, grid.cells[0]), [1])
            mine = np.asarray(share(math.prod(others), ranks, place))
            indices = (np.arange(array.shape[1])[:, None] * math.prod(others) + mine).ravel()
            shape = (array.shape[1], *others)
        self.eigenvalues = np.zeros(len(indices))
        for axis, modes in enumerate(np.unravel_index(indices, shape)):
            period = grid.cells[axis] * (2 if grid.walls[axis] else 1)
            self.eigenvalues += (2 / grid.widths[axis] * np.sin(np.pi * modes / period)) ** 2
        self.parts = array.itemsize // 8
        self.spectral = array.reshape(self.batch, len(indices)).view(float)

    def forward(self) -> None:
        for stage, _ in self._stages:
            stage()

    def backward(self) -> None:
        for _, stage in reversed(self._stages):
            stage()

    def _along(self, array: np.ndarray, axes: Any) -> np.ndarray:
        """Add the stages for axes that this rank holds whole, and return their output."""
        cosine = tuple(axis for axis in axes if self._walls[axis])
        fourier = tuple(axis for axis in axes if not self._walls[axis])
        if cosine:
            self._stages.append(fft.library().cosine(array.view(float).reshape(*array.shape, -1), cosine))
        if not fourier:
            return array
        shape = list(array.shape)
        if np.isrealobj(array):
            shape[fourier[-1]] = shape[fourier[-1]] // 2 + 1
        output = _buffer(tuple(shape), complex)
        self._stages.append(fft.library().fourier(array, output, fourier))
        return output

    def _trade(self, array: np.ndarray, split: int, join: int, joined: int) -> np.ndarray:
        """Add a transposition that divides one axis among the ranks and makes another whole."""
        group, comm = self._across, self._comm
        shape = list(array.shape)
        shape[join], shape[split] = joined, len(share(shape[split], group.size, group.rank))
        output = _buffer(tuple(shape), array.dtype)
        forward, backward = fft.library().transposition(group, array, output, split, join)

        def counted(move: Callable[[], Any], source: np.ndarray) -> None:
            comm.count(group.size - 1, source.nbytes * (group.size - 1) // group.size)
            move()

        self._stages.append((partial(counted, forward, array), partial(counted, backward, output)))
        return output


class EndPlanes:
    """Deals planes of modes among the time slabs, so that each rank has some modes from every slab."""

    def __init__(self, slab: Slab, length: int) -> None:
        self._comm, self._slabs = slab.comm, slab.layout.time
        _, self._along = _groups(slab)
        self._piece = -(-length // self._slabs)
        self.length = self._piece * self._slabs

    def deal(self, planes: np.ndarray) -> np.ndarray:
        """From (planes, length) to (slabs, planes, this rank's modes)."""
        return self._swap(np.ascontiguousarray(planes.reshape(-1, self._slabs, self._piece).swapaxes(0, 1)))

    def collect(self, dealt: np.ndarray, planes: np.ndarray) -> None:
        """The inverse of `deal`."""
        planes.reshape(-1, self._slabs, self._piece)[...] = self._swap(dealt).swapaxes(0, 1)

    def _swap(self, array: np.ndarray) -> np.ndarray:
        result = np.empty_like(array)
        self._comm.count(self._slabs - 1, array[1:].nbytes)
        self._along.Alltoall(array, result)
        return result
