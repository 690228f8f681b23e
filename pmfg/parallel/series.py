"""A distributed array that is produced a time slice at a time, so that writing it takes no memory to speak of."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from pmfg.parallel.slab import Slab

T = TypeVar("T")


class Series(NamedTuple):
    """An array of shape (*components, length, *cells). This rank has its slab's cells at the indices `times`.

    A stationary one has the length 1, and users see it without that axis.
    """

    slab: Slab
    components: tuple[int, ...]
    length: int
    times: range
    at: Callable[[int], np.ndarray]  # for one of `times`: (*components, *this rank's cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.as_seen((*self.components, self.length, *self.slab.grid.cells))

    def as_seen(self, by_axis: tuple[T, ...]) -> tuple[T, ...]:
        """An entry for each axis, without that for the time of a stationary series."""
        axis = len(self.components)
        return by_axis[:axis] + by_axis[axis + 1 :] if self.slab.grid.is_stationary else by_axis


def series_of(slab: Slab, field: np.ndarray) -> Series:
    """A field's own cells."""
    return Series(
        slab,
        field.shape[:-2],
        slab.grid.steps,
        slab.times,
        lambda k: slab.inner(field[..., k - slab.times.start + 1, :]),
    )
