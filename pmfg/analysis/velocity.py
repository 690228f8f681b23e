"""The velocity that the law gave, read back from a solution."""

from typing import Any, NamedTuple

import numpy as np

from pmfg.lazy import LazyField, by_axis


class Crowd(NamedTuple):
    """A solution's fields, wherever they are."""

    rho: Any
    flux: Any
    velocity: Any  # None where it follows from the flux
    closes_by_mean: bool
    averages_source: bool


def velocity(crowd: Crowd, step: int, where: tuple[Any, ...] = ()) -> np.ndarray:
    """The velocity during a time step, by component, at the nodes that `where` selects."""
    if crowd.velocity is not None:
        return np.asarray(crowd.velocity[(slice(None), step, *where)])
    flux, rho = crowd.flux[(slice(None), step, *where)], crowd.rho[(step + 1, *where)]
    if crowd.closes_by_mean and step == len(crowd.rho) - 2:
        rho = (rho + crowd.rho[(step, *where)]) / 2
    return np.divide(flux[0::2] + flux[1::2], rho, out=np.zeros_like(flux[::2]), where=rho > 0)


class Velocity(LazyField):
    """One that was not saved. Only the steps that are indexed are worked out."""

    dtype = np.dtype(float)

    def __init__(self, crowd: Crowd) -> None:
        self._crowd, self.shape, self.ndim = crowd, (len(crowd.flux) // 2, *crowd.flux.shape[1:]), crowd.flux.ndim

    def __getitem__(self, key: Any) -> Any:
        if (parts := by_axis(key, self.ndim)) is None:
            return self[...][key]
        steps, shape = np.arange(self.shape[1])[parts[1]], np.broadcast_to(0, self.shape)[parts].shape
        slices = [velocity(self._crowd, step, parts[2:]) for step in steps.ravel().tolist()]
        return (np.stack(slices, 1)[parts[0]] if slices else np.zeros(0)).reshape(shape)[()]

    def _partial_results(self, name: str) -> list[Any]:
        return [getattr(self[:, step], name)() for step in range(self.shape[1])]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)
