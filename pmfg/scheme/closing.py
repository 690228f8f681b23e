"""The closing step that can empty a cell.

    carrier = (rho[N-1] + rho[N]) / 2,    w[N-1] = carrier dH/dq(q[N-1], carrier)

An implicit step's flux is carried by the density at its end, so to reach 0 there the speed would have to be infinite.
In the mean closing step the mean of the last two slices takes that density's place in the flux, H and f. Half of that
step's H then belongs to the HJB equation of the step before, and half to its own.
"""

from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at, scratch_sides
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.sampling.walls import OPEN, Walls
from pmfg.scheme.laws.law import Cells, scratch_motion
from pmfg.scheme.operators import slopes
from pmfg.scheme.walls import scale_by_reach


class Closing(NamedTuple):
    """Local numbers of slices are -1 where this rank lacks them, or the closing step is implicit."""

    last: int
    before: int
    carrier: np.ndarray  # the mean of the last two slices of rho
    half: np.ndarray  # of the last step's H


NO_CLOSING = Closing(-1, -1, np.zeros(0), np.zeros(0))


def carrier_of(slab: Slab, start: np.ndarray, rho: np.ndarray, added: np.ndarray | float) -> np.ndarray:
    """It is collective. `start` is rho at time 0, and `added` is what a regularisation adds to rho[N]."""
    earlier = slab.before(rho)
    if not slab.is_last:
        return np.zeros(slab.size)
    return np.asarray(rho[-2] + added + (rho[-3] if len(slab.times) > 1 else start if earlier is None else earlier)) / 2


def close_by_mean(slab: Slab, law: Any, walls: Walls, carrier: np.ndarray, phi: np.ndarray) -> Closing:
    """It is collective. phi's ghosts must be filled."""
    steps, half = slab.grid.steps, np.zeros(slab.size)
    if slab.is_last:
        _halve_hamiltonian(slab.frame, law, walls, carrier, phi, half)
    later = slab.after(half)
    before = steps - 1 - slab.times.start if steps - 2 in slab.times else -1
    return Closing(slab.frame.last, before, carrier, half if later is None else later)


@kernel
def _halve_hamiltonian(
    frame: Frame, law: Any, walls: Walls, carrier: np.ndarray, phi: np.ndarray, out: np.ndarray
) -> None:
    face_slopes, motion = scratch_sides(), scratch_motion()
    for row in range(len(frame.rows)):
        k, start, n = span = span_of(frame, frame.last, row)
        slopes(frame, span, at(phi, (k, start)), face_slopes)
        scale_by_reach(walls, span, face_slopes, OPEN)
        law.compute_motion(span, Cells(2 * len(frame.strides), face_slopes, at(carrier, (start,))), motion)
        half = at(out, (start,))
        for i in range(n):
            half[i] = 0.5 * motion.hamiltonian[i]
