"""A field in a solution's file."""

from typing import Any

import h5py
import numpy as np

from pmfg.lazy import LazyField
from pmfg.problem.dimensions import NAMES_IN_FILES


class StoredField(LazyField, h5py.Dataset):  # type: ignore[misc]
    """An h5py dataset, which reads only what is indexed, and which also does whatever an array does."""

    __hash__ = h5py.Dataset.__hash__

    def __getitem__(self, key: Any, *arguments: Any, **options: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if all(map(_is_basic, parts)) and sum(part is Ellipsis for part in parts) < 2:
            return super().__getitem__(key, *arguments, **options)
        # h5py lacks the rest of NumPy's indexing, or means something else by it.
        if isinstance(parts[0], slice) and _is_basic(parts[0]):
            return self[parts[0]][(slice(None), *parts[1:])]
        if isinstance(parts[0], int) and not isinstance(parts[0], bool):
            return self[parts[0]][None][(0, *parts[1:])]
        if np.ndim(parts[0]) == 1 and np.asarray(parts[0]).dtype.kind in "iub":
            wanted, order = np.unique(np.arange(len(self))[parts[0]], return_inverse=True)
            return super().__getitem__(wanted.tolist())[(order, *parts[1:])]
        return self[()][key]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A copy or a pickle is a NumPy array."""
        return np.asarray, (self[()],)

    def astype(self, *arguments: Any, **options: Any) -> np.ndarray:
        return self[()].astype(*arguments, **options)

    def _partial_results(self, name: str) -> list[Any]:
        leading = [size for size, axis in zip(self.shape, self.dims, strict=True) if axis.label in NAMES_IN_FILES]
        return [getattr(self[index], name)() for index in np.ndindex(*leading)]


def _is_basic(part: Any) -> bool:
    if isinstance(part, slice):
        return part.step is None or part.step > 0
    return part is Ellipsis or (isinstance(part, int | np.integer) and not isinstance(part, bool))
