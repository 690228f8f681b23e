"""Low-density cells beside dense ones, where a crowd is carried into empty space.

Let a dense cell j lie beside a thin cell i, with the slope q = phi_j - phi_i between them. The flux rho_j q^+ ties
phi_i to phi_j with a stiffness that may be 1e9 times any other that cell i feels, and multigrid then diverges. So the
step d is solved for with a share of that stiffness,

    theta = min(1, K rho_i / rho_j)  if q > 0,

and phi_i is afterwards moved so that the new slope is q + theta d q, which carries the flux that the step foresaw.
This is a penalty method for the tie, and K rises with each step of a stage.

If q <= 0 the linearisation does not see that the dense cell may pour in. The new slope is then at most
(q + d q) rho_i / rho_j.
"""

import math

import numpy as np

from pmfg.compiled.kernels import inline, kernel
from pmfg.compiled.rows import Row, at, fill, scratch
from pmfg.linalg.stencil import EDGE, PER_AXIS, Stencil
from pmfg.parallel.slab import Frame, span_of
from pmfg.sampling.walls import Walls
from pmfg.scheme.walls import keep_free
from pmfg.solvers.newton.advance import Iterate, Move


@inline
def _carriers(frame: Frame, rho: np.ndarray, k: int, start: int) -> tuple[Row, Row]:
    """Two rows whose mean carries the flux of step k."""
    return at(rho, (k, start)), at(rho, (k - (k == frame.last), start))


@kernel
def soften_ties(frame: Frame, contrast: float, rho: np.ndarray, phi: np.ndarray, stencil: Stencil) -> None:
    """Multiply each edge's E by theta, for K = `contrast`. The ghosts of the fields must be filled."""
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span_of(frame, k, row)
            (now, before), value = _carriers(frame, rho, k, start), at(phi, (k, start))
            for axis, s in enumerate(frame.strides):
                edge = at(stencil.coefficients, (PER_AXIS * axis + EDGE, k, start))
                for i in range(n):
                    own, other = now[i] + before[i], now[i + s] + before[i + s]
                    theta = contrast * (other / own if value[i] > value[i + s] else own / other)
                    edge[i] *= theta if 0.0 < theta < 1.0 else 1.0


@kernel
def limit_low_density(frame: Frame, walls: Walls, contrast: float, old: Iterate, move: Move, phi: np.ndarray) -> None:
    """Move each thin cell's new phi to the least value that all its denser neighbours allow.

    Only a cell with a softened tie is moved down. The ghosts of the old fields and of the change must be filled.
    """
    lift, least = scratch(), scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            now, before = _carriers(frame, old.rho, k, start)
            value, step = at(old.phi, (k, start)), at(move.change, (0, k, start))
            fill(n, lift, -math.inf)
            fill(n, least, 0.0)
            for stride in frame.strides:
                for s in (stride, -stride):
                    for i in range(n):
                        ratio, slope = (now[i] + before[i]) / (now[i + s] + before[i + s]), value[i + s] - value[i]
                        theta, change = contrast * ratio, move.phi_factor * (step[i + s] - step[i])
                        is_tied, is_shut = slope > 0.0 and theta < 1.0, slope <= 0.0 and ratio < 1.0
                        tied = (1.0 - theta) * change if slope + theta * change > 0.0 else 0.0
                        shut = (slope + change) * (1.0 - ratio if slope + change > 0.0 else 1.0)
                        needed = tied if is_tied else shut if is_shut else -math.inf
                        lift[i] = needed if needed > lift[i] else lift[i]
                        least[i] = -math.inf if is_tied else least[i]
            for i in range(n):
                lift[i] = lift[i] if lift[i] > least[i] else least[i]
            keep_free(walls, span, lift)
            new = at(phi, (k, start))
            for i in range(n):
                new[i] += lift[i]
