"""The stencils of A rho + B w and of its adjoint, a row of cells at a time.

    A rho = (rho[k] - rho[k-1]) / dt - nu Laplacian rho[k]     A* phi = (phi[k] - phi[k+1]) / dt - nu Laplacian phi[k]
    B w = sum over axes of D-(forward w) + D+(backward w)      B* phi = -(D+ phi, D- phi)

w lies in the cone K: its forward components are >= 0, its backward ones <= 0. The adjoint reads
ghosts, which `Slab.fill` sets. A and B send each cell's outflow to its neighbours instead, ghosts
included, and `Slab.fold` passes it on, so w is never stored or exchanged.
"""

import numpy as np

from pmfg.compiled.cache import helper, inline, kernel
from pmfg.compiled.rows import Row, at, fill, scratch
from pmfg.parallel.slab import Frame
from pmfg.scheme.model import Laws, mobility, positive


@helper
def adjoint_a(frame: Frame, nu: float, n: int, phi: Row, later: Row, out: Row) -> None:
    for i in range(n):
        out[i] = (phi[i] - later[i]) * frame.inverse_dt
    for axis in range(len(frame.strides)):
        s, rate = frame.strides[axis], nu * frame.inverse_h[axis] ** 2
        for i in range(n):
            out[i] -= rate * ((phi[i + s] - phi[i]) + (phi[i - s] - phi[i]))


@inline
def descents(phi: Row, i: int, s: int, inverse_h: float) -> tuple[float, float]:
    """How steeply phi falls towards the next cell and towards the one before: B* phi projected on K, unsigned."""
    return positive(phi[i] - phi[i + s]) * inverse_h, positive(phi[i] - phi[i - s]) * inverse_h


@helper
def upwind_square(frame: Frame, n: int, phi: Row, square: Row) -> None:
    """The |q|^2 of the discrete Hamiltonian."""
    fill(n, square, 0.0)
    for axis in range(len(frame.strides)):
        s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
        for i in range(n):
            ahead, behind = descents(phi, i, s, inverse_h)
            square[i] += ahead * ahead + behind * behind


@helper
def accumulate(frame: Frame, k: int, start: int, n: int, rho: np.ndarray, out: Row) -> None:
    """Add the time difference in A rho. The slice before the slab is left to `DiscreteGame.close_balance`."""
    now, before = at(rho, (k, start)), at(rho, (k - 1, start))
    for i in range(n):
        out[i] += (now[i] - (before[i] if k > 1 else 0.0)) * frame.inverse_dt


@helper
def send(frame: Frame, nu: float, axis: int, n: int, rho: Row, ahead: Row, behind: Row, out: Row) -> None:
    """Add one axis of B w - nu Laplacian rho, for the unsigned fluxes `ahead` and `behind`, which are overwritten."""
    s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
    for i in range(n):
        spread = nu * inverse_h * rho[i]
        ahead[i] = (ahead[i] + spread) * inverse_h
        behind[i] = (behind[i] + spread) * inverse_h
        out[i] += ahead[i] + behind[i]
    for i in range(n):
        out[i + s] -= ahead[i]
    for i in range(n):
        out[i - s] -= behind[i]


@kernel
def slice_control(frame: Frame, laws: Laws, k: int, rho: np.ndarray, phi: np.ndarray, out: np.ndarray) -> None:
    """On slice k, out = (H, then the forward and backward velocity of each axis)."""
    square, m, c, dc = scratch(), scratch(), scratch(), scratch()
    for row in range(len(frame.rows)):
        start, n = frame.rows[row, 0], frame.rows[row, 1]
        value, hamiltonian = at(phi, (k, start)), at(out, (0, start))
        upwind_square(frame, n, value, square)
        mobility(laws, k, start, n, at(rho, (k, start)), square, m, c, dc)
        for i in range(n):
            hamiltonian[i] = m[i] * square[i] / laws.beta
        for axis in range(len(frame.strides)):
            s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
            forward, backward = at(out, (1 + 2 * axis, start)), at(out, (2 + 2 * axis, start))
            for i in range(n):
                ahead, behind = descents(value, i, s, inverse_h)
                forward[i], backward[i] = m[i] * ahead, -m[i] * behind
