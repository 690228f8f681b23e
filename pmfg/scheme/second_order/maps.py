"""A law's maps, such as the speed of the ground, on the cells' faces."""

import numpy as np

from pmfg.parallel.slab import Slab


def with_faces(slab: Slab, values: np.ndarray) -> np.ndarray:
    """A slice or a field, in which each slice goes on with its values on each side of the cells. It is collective."""
    field, strides = values if values.ndim == 2 else np.tile(values, (3, 1)), slab.frame.strides
    for axis in range(len(strides) if slab.active else 0):
        slab.fill_along(field, axis)
    with slab.team.agree():
        wide = np.empty((len(field), 1 + 2 * len(strides), slab.size))
    for own, out in zip(field, wide, strict=True):
        sides = [_towards(own, np.roll(own, -offset), np.roll(own, offset)) for s in strides for offset in (s, -s)]
        out[:] = own, *sides
    return wide.reshape(len(field), -1) if values.ndim == 2 else wide[1].flatten()


@np.errstate(all="ignore")
def _towards(own: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """By van Leer's mean of the two differences. It lies between `own` and `near`, and beside a jump it is `own`."""
    a, b = near - own, own - far
    return own + np.where(np.sign(a) * np.sign(b) > 0, 1 / (1 / a + 1 / b), 0.0)
