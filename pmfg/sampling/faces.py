"""A law's maps, such as the speed of the ground, on the cells' faces."""

import numpy as np

from pmfg.parallel.slab import Slab


@np.errstate(all="ignore")
def with_faces(slab: Slab, is_open: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A slice or a field, in which each slice goes on with its values on each side of the cells. It is collective."""
    field, strides = values if values.ndim == 2 else np.tile(values, (3, 1)), slab.frame.strides
    for axis in range(len(strides) if slab.active else 0):
        slab.fill_along(field, axis)
    with slab.comm.agree():
        wide = np.empty((len(field), 1 + 2 * len(strides), slab.size))
    for own, out in zip(field, wide, strict=True):
        rises = is_open * [np.roll(own, -offset) - own for s in strides for offset in (s, -s)]
        out[:] = own, *[own + _limited(rise, -rises[j ^ 1]) for j, rise in enumerate(rises)]
    return wide.reshape(len(field), -1) if values.ndim == 2 else wide[1].flatten()


def beyond(slab: Slab, values: np.ndarray, side: int) -> np.ndarray:
    """Each cell's neighbour's value, in a slice or a field whose ghosts are filled."""
    return np.roll(values, -slab.offsets[side], -1)


def on_face(slab: Slab, is_open: np.ndarray, values: np.ndarray, side: int) -> np.ndarray:
    """The mean of that and the cell's own, where the face is open."""
    return np.where(is_open[side], (values + beyond(slab, values, side)) / 2, values)


def _limited(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Half of van Leer's mean of two differences. It is less than either, and 0 at an extreme."""
    return np.where(np.sign(a) * np.sign(b) > 0, 1 / (1 / a + 1 / b), 0.0)
