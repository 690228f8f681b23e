"""A limiter for low-density cells beside dense ones, where a crowd is carried into empty space.

    phi_i += max of (1 - rho_i / rho_j) (phi_j - phi_i) over the denser neighbours j whose slope turned positive

A thin cell's phi is held by little, so a Newton step may take it far below a heavy neighbour's. The linearisation
does not see that the heavy cell would then pour in.
"""

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at, fill, scratch
from pmfg.parallel.slab import Frame, span_of
from pmfg.sampling.walls import Walls
from pmfg.scheme.walls import keep_free
from pmfg.solvers.newton.advance import Iterate, Move


@kernel
def limit_low_density(frame: Frame, walls: Walls, old: Iterate, move: Move, phi: np.ndarray) -> None:
    """Where a step turns the flow into a thinner cell, raise that cell's new phi until only the step's flux is left.

    The ghosts of the old fields and of the change must be filled.
    """
    lift = scratch()
    for k in range(1, frame.slices + 1):
        earlier = k - (k == frame.last)
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            now, before = at(old.rho, (k, start)), at(old.rho, (earlier, start))
            value, step = at(old.phi, (k, start)), at(move.change, (0, k, start))
            fill(n, lift, 0.0)
            for stride in frame.strides:
                for s in (stride, -stride):
                    for i in range(n):
                        own, other, rise = now[i] + before[i], now[i + s] + before[i + s], value[i + s] - value[i]
                        excess = (rise + move.phi_factor * (step[i + s] - step[i])) * (1.0 - own / other)
                        lift[i] = excess if other > own and rise <= 0.0 and excess > lift[i] else lift[i]
            keep_free(walls, span, lift)
            new = at(phi, (k, start))
            for i in range(n):
                new[i] += lift[i]
