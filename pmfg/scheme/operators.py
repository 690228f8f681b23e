"""The stencils of A rho + B w and of its adjoint, a row of cells at a time.

    A rho = (rho[k] - rho[k-1]) / dt - nu Laplacian rho[k]     A* phi = (phi[k] - phi[k+1]) / dt - nu Laplacian phi[k]
    B w = sum over axes of D-(forward w) + D+(backward w)      B* phi = -(D+ phi, D- phi)

w lies in the cone K: its forward components are >= 0, its backward ones <= 0. The adjoint reads
ghosts, which `Slab.fill` sets. A and B send each cell's outflow to its neighbours instead, ghosts
included, and `Slab.fold` passes it on, so w is never stored or exchanged.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Sides, Span, at, side
from pmfg.parallel.metric import gap_index, scale_by
from pmfg.parallel.slab import Frame


class Axis(NamedTuple):
    stride: int
    inverse_h: float


class Outflow(NamedTuple):
    """The unsigned fluxes out of a row's cells along one axis."""

    ahead: Row
    behind: Row


@inline
def axis_of(frame: Frame, axis: int) -> Axis:
    return Axis(frame.strides[axis], frame.inverse_h[axis])


@inline
def noise_on(maps: np.ndarray, axis: int, span: Span) -> Row:
    """The part of an axis's viscosity that varies."""
    return at(maps, (axis, span.k * (maps.shape[1] > 1), span.start))


@helper
def adjoint_a(frame: Frame, nu: np.ndarray, n: int, phi: Row, later: Row, out: Row) -> None:
    for i in range(n):
        out[i] = (phi[i] - later[i]) * frame.inverse_dt
    for axis in range(len(nu)):
        s, rate = frame.strides[axis], nu[axis] * frame.inverse_h[axis] ** 2
        for i in range(n):
            out[i] -= rate * ((phi[i + s] - phi[i]) + (phi[i - s] - phi[i]))


@helper
def slopes(frame: Frame, span: Span, phi: Row, out: Sides) -> None:
    """How steeply phi falls towards each neighbour: B* phi, with the backward components turned round."""
    for axis in range(len(frame.strides)):
        (s, inverse_h), ahead, behind = axis_of(frame, axis), side(out, 2 * axis), side(out, 2 * axis + 1)
        for i in range(span.n):
            ahead[i], behind[i] = (phi[i] - phi[i + s]) * inverse_h, (phi[i] - phi[i - s]) * inverse_h
    for j in range(2 * len(frame.strides) if len(frame.metric) else 0):
        scale_by(frame.metric, gap_index(j), span, side(out, j))


@helper
def accumulate(frame: Frame, span: Span, rho: np.ndarray, out: Row) -> None:
    """Add the time difference in A rho. The slice before the slab is left to `DiscreteGame.close_balance`."""
    k, start, n = span
    now, before = at(rho, (k, start)), at(rho, (k - 1, start))
    for i in range(n):
        out[i] += (now[i] - (before[i] if k > 1 else 0.0)) * frame.inverse_dt


@helper
def send(axis: Axis, nu: float, n: int, rho: Row, flux: Outflow, out: Row) -> None:
    """Add one axis of B w - nu Laplacian rho. The flux is overwritten."""
    (s, inverse_h), (ahead, behind) = axis, flux
    for i in range(n):
        spread = nu * inverse_h * rho[i]
        ahead[i] = (ahead[i] + spread) * inverse_h
        behind[i] = (behind[i] + spread) * inverse_h
        out[i] += ahead[i] + behind[i]
    for i in range(n):
        out[i + s] -= ahead[i]
    for i in range(n):
        out[i - s] -= behind[i]


@helper
def send_graded(axis: Axis, over_widths: Row, n: int, flux: Outflow, out: Row) -> None:
    """Likewise without diffusion. What crosses a face is spread over the width of the cell on either side of it."""
    (s, inverse_h), (ahead, behind) = axis, flux
    for i in range(n):
        out[i] += (ahead[i] + behind[i]) * (inverse_h * over_widths[i])
    for i in range(n):
        out[i + s] -= ahead[i] * (inverse_h * over_widths[i + s])
    for i in range(n):
        out[i - s] -= behind[i] * (inverse_h * over_widths[i - s])
