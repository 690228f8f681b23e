"""A finished field that stays spread over the ranks."""

import operator
from typing import Any

import numpy as np

from pmfg.lazy import LazyField, by_axis
from pmfg.parallel.series import Series


class DistributedArray(LazyField):
    """Indexing with integers and slices is collective, and gives every rank the selection.

    `local` is this rank's own block, which stands at `local_index` in the whole. `comm` has the ranks.
    """

    dtype = np.dtype(float)
    __hash__ = object.__hash__

    def __init__(self, series: Series) -> None:
        slab, axis = series.slab, len(series.components)
        self.shape, self.ndim, self.comm = series.shape, len(series.shape), slab.comm.parent
        spans = [*map(range, series.components), series.times, *slab.spans]
        self.local_index = series.as_seen(tuple(slice(span.start, span.stop) for span in spans))
        self.local = np.empty([len(span) for span in spans])
        for j, k in enumerate(series.times):
            np.moveaxis(self.local, axis, 0)[j] = series.at(k)
        self.local = self.local.reshape(series.as_seen(self.local.shape))

    def _partial_results(self, name: str) -> list[Any]:
        mine = [getattr(self.local, name)()] if self.local.size else []
        return [result for results in self.comm.allgather(mine) for result in results]

    def __getitem__(self, key: Any) -> Any:
        if (parts := by_axis(key, self.ndim)) is None:
            return self[...][key]
        wanted = [
            np.arange(size)[item if isinstance(item, slice) else operator.index(item)]
            for size, item in zip(self.shape, parts, strict=True)
        ]
        flat = [np.atleast_1d(indices) for indices in wanted]
        held = [
            (own.start <= indices) & (indices < own.stop) for indices, own in zip(flat, self.local_index, strict=True)
        ]
        inside = [indices[mask] - own.start for indices, mask, own in zip(flat, held, self.local_index, strict=True)]
        mine = np.zeros([len(indices) for indices in flat])
        mine[np.ix_(*held)] = self.local[np.ix_(*inside)]
        whole = mine.copy()
        if self.comm:
            self.comm.Allreduce(mine, whole)
        return whole.reshape([len(indices) for indices in wanted if indices.ndim])[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)
