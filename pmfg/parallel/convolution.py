"""Convolution in space by FFT: (K * u)(x) = the sum over cells y of K(x - y) u(y) times a cell's volume.

It is done on a periodic ring. An axis with walls is doubled with empty cells, so that nothing wraps.
"""

import numpy as np

from pmfg.parallel.layout import Layout, most_along_x
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import Window
from pmfg.parallel.transform import Transform

_WEAK = 1e-3  # of the norm


def ring_of(slab: Slab) -> Slab:
    grid = slab.grid
    cells = tuple(count * (2 if wall else 1) for count, wall in zip(grid.cells, grid.walls, strict=True))
    ring = grid.model_copy(update={"cells": cells, "boundary": ("periodic",) * grid.dimension})
    return Slab(slab.comm, ring, Layout(slab.layout.time, min(slab.layout.blocks, most_along_x(ring))))


class Convolution:
    def __init__(self, slab: Slab, ring: Slab, values: np.ndarray) -> None:
        """`values` are K at this rank's displacements of the ring."""
        grid, self._slab, self._ring = slab.grid, slab, ring
        self._transform = transform = Transform(ring)
        # The ring is divided along x alone, and differently if it is doubled or has too few modes for all the ranks.
        self._window = None
        if (grid.walls[0] and slab.layout.x > 1) or ring.layout != slab.layout:
            spans = [range(count)[index] for count, index in zip(grid.cells, ring.index, strict=True)]
            self._window = Window(slab, (ring.times, *spans))
        transform.physical[0] = values * grid.cell_volume
        transform.forward()
        symbol = transform.spectral[0].view(complex).copy()
        self._symbol = symbol / transform.gain
        largest, most_negative = slab.comm.max([np.abs(symbol).max(initial=0), (-symbol.real).max(initial=0)]).tolist()
        self.norm, self.least_real_part = largest, -most_negative
        # About how many modes count. A real transform keeps one of each pair.
        self.rank = 2 * int(slab.comm.sum((np.abs(symbol) > _WEAK * largest).sum() if ring.is_first else 0)[0])

    def add(self, field: np.ndarray, out: np.ndarray, last_only: bool) -> None:
        """out += K * field, on every step or only the last."""
        self._add(self._symbol, field, out, last_only)

    def screen(self, shift: float, field: np.ndarray, out: np.ndarray, last_only: bool) -> None:
        """out -= K (shift + K)^-1 field, with the inverse taken on the ring, and without K's negative part."""
        symbol = self._transform.gain * (self._symbol - np.minimum(self._symbol.real, 0))
        self._add(-symbol / (shift + symbol) / self._transform.gain, field, out, last_only)

    def _add(self, symbol: np.ndarray, field: np.ndarray, out: np.ndarray, last_only: bool) -> None:
        slab, transform = self._slab, self._transform
        if self._window is None:
            source, target = slab.own(field), slab.own(out)
        else:
            source = self._window.read(field)
            target = result = np.zeros_like(source)
        if last_only:
            source, target = (view[len(view) - self._ring.is_last :] for view in (source, target))
        for first in range(0, len(source), transform.batch):
            block = source[first : first + transform.batch]
            part = tuple(slice(count) for count in block.shape)
            transform.physical[...] = 0
            transform.physical[part] = block
            transform.forward()
            transform.spectral.view(complex)[...] *= symbol
            transform.backward()
            target[first : first + len(block)] += transform.physical[part]
        if self._window is not None:
            self._window.add(result, out)
