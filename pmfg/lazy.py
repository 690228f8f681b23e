"""Arrays whose values are elsewhere, in a file or on other ranks, until they are used."""

import math
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


def by_axis(key: Any, ndim: int) -> tuple[Any, ...] | None:
    """An integer or a slice for each axis, or None if the key holds anything else."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if not all(part is Ellipsis or isinstance(part, slice | int | np.integer) for part in parts):
        return None
    gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[gap : gap + 1] = [slice(None)] * (ndim - len(parts) + (gap < len(parts)))
    if len(parts) != ndim:
        raise IndexError(f"too many indices for an array of {ndim} dimensions")
    return tuple(parts)


class LazyArray(NDArrayOperatorsMixin):
    """Gives a class that has `__array__` the arithmetic and the methods of the array that it stands for."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, LazyArray) for target in options.get("out", ())):
            del options["out"]  # rho *= 2 makes a new array, and leaves the stored one alone.
        inputs = tuple(np.asarray(value) if isinstance(value, LazyArray) else value for value in inputs)
        return getattr(ufunc, method)(*inputs, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(np.asarray(self), name)


class LazyField(LazyArray):
    """A space-time field. Its extremes, sum and mean are taken part by part, so they need no room for the whole."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def _partial_results(self, name: str) -> list[Any]:
        """The array method of this name, applied to each part."""
        raise NotImplementedError

    def _reduce(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if any(value is not None for value in (*arguments, *options.values())):
            return getattr(np.asarray(self), name)(*arguments, **options)
        if name == "mean":
            return np.sum(self._partial_results("sum")) / math.prod(self.shape)
        return getattr(np, name)(self._partial_results(name))

    def max(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("max", arguments, options)

    def min(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("min", arguments, options)

    def sum(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("sum", arguments, options)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("mean", arguments, options)


class Part:
    """One population's part of a field, which is indexed as a lone crowd's. A stationary one takes any time."""

    def __init__(self, field: Any, population: int | None, has_components: bool, is_stationary: bool) -> None:
        self._field, self._lead = field, () if population is None else (population,)
        self._time = int(has_components) if is_stationary else None

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if self._time is not None:
            parts = parts[: self._time] + parts[self._time + 1 :]
        return self._field[(*self._lead, *parts)]
