"""Where a system's equations are evaluated."""

from typing import NamedTuple

import numpy as np

from pmfg.scheme.model import Fields, Model


class Point(NamedTuple):
    """Each list has an entry for each population. It is valid until the couplings are next updated."""

    models: list[Model]
    fields: list[Fields]
    scalars: np.ndarray  # by unknown and step
    in_step: list[dict[str, np.ndarray]]  # what the names in formulas stand for during each step
    at_end: list[dict[str, np.ndarray]]  # and at its end
    controls: list[dict[str, np.ndarray]] | None = None  # any that are known, and need not be found from phi


def at_middles(ends: np.ndarray, initial: np.ndarray | float) -> np.ndarray:
    """Numbers at the steps' ends, which are the last axis, moved as the density is: not in the last step."""
    before = np.roll(ends, 1, -1)
    before[..., 0] = initial
    before[..., -1] = ends[..., -1]
    return (before + ends) / 2


def halfway(phi: np.ndarray) -> np.ndarray:
    """A field of all the steps' starts, moved to their middles as the slopes are, but without a limiter."""
    if len(phi) <= 3:
        return phi
    rises, out = np.diff(phi[1:-1], axis=0), phi.copy()
    out[1] += rises[0] / 2
    out[2:-2] += (3 * rises[1:] + rises[:-1]) / 8
    out[-2] += rises[-1] / 2
    return out


def in_steps(scalars: np.ndarray, steps: int) -> np.ndarray:
    """On another grid of time."""
    old, new = ((np.arange(count) + 0.5) / count for count in (scalars.shape[1], steps))
    return np.reshape([np.interp(new, old, each) for each in scalars], (-1, steps))
