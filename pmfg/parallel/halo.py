"""Exchanges with all the neighbouring blocks at once, which may go on while the ranks work. Corners are left out."""

from typing import Any

import numpy as np

from pmfg.parallel.slab import Slab, steps_of


class Halo:
    """The ghosts that stand for other ranks' cells: all, or those beside some planes across x, counted from 1.

    The neighbours must have the same planes, and either both of the outermost or neither.
    """

    def __init__(self, slab: Slab, planes: np.ndarray | None = None) -> None:
        self._slab, self._faces = slab, list[tuple[int, int, Any, Any]]()  # rank, tag, cells beside it, ghosts
        self._pending: tuple[np.ndarray, list[Any], list[Any], list[Any]] | None = None
        inside: list[Any] = [slice(1, -1) if planes is None else planes, *[slice(1, -1)] * (slab.grid.dimension - 1)]
        for axis in range(planes is not None and 1 not in planes, slab.grid.dimension * slab.active):
            for rank, tag, ends in zip(slab.neighbours(axis), (1, 0), ((1, 0), (-2, -1)), strict=True):
                if rank not in (None, slab.comm.rank):
                    edge, ghost = ((..., *inside[:axis], end, *inside[axis + 1 :]) for end in ends)
                    self._faces.append((rank, tag, edge, ghost))

    def start(self, field: np.ndarray) -> None:
        view = self._slab.unfolded(steps_of(field))
        sends = [(rank, tag, np.array(view[edge], order="C")) for rank, tag, edge, _ in self._faces]
        receives = [(rank, 1 - tag, np.empty_like(values)) for rank, tag, values in sends]
        self._pending = view, self._slab.comm.start_exchange(sends, receives), receives, sends

    def finish(self) -> None:
        assert self._pending is not None
        view, requests, receives, _ = self._pending
        self._slab.comm.wait(requests)
        self._pending = None
        for (*_, ghost), (*_, values) in zip(self._faces, receives, strict=True):
            view[ghost] = values

    def fill(self, field: np.ndarray) -> None:
        self.start(field)
        self.finish()
