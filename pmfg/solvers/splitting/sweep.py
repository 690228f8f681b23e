"""The pointwise half of a splitting iteration, fused so that each cell is fetched from memory once."""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import positive
from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.rows import Row, Span, add, at, copy, fetch, fill, scratch, scratch_sides, side, widen
from pmfg.parallel.slab import Frame, span_of
from pmfg.scheme.laws.law import Cells, scratch_motion
from pmfg.scheme.model import Model
from pmfg.scheme.operators import Outflow, accumulate, adjoint_a, axis_of, send, slopes
from pmfg.solvers.splitting.resolvent import Rows, Steps, resolve


class Iterate(NamedTuple):
    """The fields that a splitting method carries from one iteration to the next."""

    z: np.ndarray  # 1 + 2d components; without relaxation it is (rho, w)
    rho: np.ndarray
    phi: np.ndarray
    # A* phi, summed from increments. Formed afresh, it would pass phi's rounding through nu Laplacian.
    adjoint: np.ndarray
    delta: np.ndarray  # the next change of phi, before relaxation


class _Extrapolated(NamedTuple):
    """A row of phi + lead delta."""

    phi: Row
    delta: Row
    lead: float


@kernel
def prime(frame: Frame, model: Model, sigma: Steps, theta: float, state: Iterate) -> None:
    """From rho and phi, set z = (rho, w) + (1 - theta) sigma C phi, which is at rest if they are the solution."""
    falls, motion = scratch_sides(), scratch_motion()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            y, rho = at(state.z, (0, k, start)), at(state.rho, (k, start))
            phi, adjoint = at(state.phi, (k, start)), at(state.adjoint, (k, start))
            adjoint_a(frame, model.nu, n, phi, at(state.phi, (k + 1, start)), adjoint)
            slopes(frame, span, phi, falls)
            model.law.compute_motion(span, Cells(len(state.z) - 1, falls, rho), motion)
            for i in range(n):
                y[i] = rho[i] + (1.0 - theta) * sigma[0] * adjoint[i]
            for j in range(len(state.z) - 1):
                w, speed, slope = at(state.z, (1 + j, k, start)), side(motion.speeds, j), side(falls, j)
                sign = -1.0 if j % 2 else 1.0
                for i in range(n):
                    w[i] = sign * (rho[i] * speed[i] + (1.0 - theta) * sigma[1] * slope[i])


@kernel
def sweep(frame: Frame, model: Model, sigma: Steps, theta: float, state: Iterate, balance: np.ndarray) -> None:
    """With C = (A*, B*) and relaxation theta:

    z += theta sigma C (phi + 2 delta);  phi += theta delta
    (rho, w) = resolvent(z);  balance = A rho + B w
    z += theta ((rho, w) - z)
    """
    change, square, ratio, ahead, behind = scratch(), scratch(), scratch(), scratch(), scratch()
    lead = 2.0 - theta
    for k in range(1, frame.slices + 1):
        done = 0
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            # phi is updated, and the balance cleared, just ahead of the stencils that touch them.
            reach = start + n + frame.strides[0] if row + 1 < len(frame.rows) else balance.shape[1]
            add(reach - done, at(state.phi, (k, done)), theta, at(state.delta, (k, done)))
            fill(reach - done, at(balance, (k, done)), 0.0)
            done = reach

            y, rho, out = at(state.z, (0, k, start)), at(state.rho, (k, start)), at(balance, (k, start))
            phi, delta, adjoint = at(state.phi, (k, start)), at(state.delta, (k, start)), at(state.adjoint, (k, start))
            adjoint_a(frame, model.nu, n, delta, at(state.delta, (k + 1, start)), change)
            for i in range(n):
                adjoint[i] += theta * change[i]
                y[i] += theta * sigma[0] * (adjoint[i] + lead * change[i])
                square[i] = 0.0
            for axis in range(len(frame.strides)):
                w = at(state.z, (1 + 2 * axis, k, start)), at(state.z, (2 + 2 * axis, k, start))
                step = theta * sigma[1] * frame.inverse_h[axis]
                _add_gradient(n, frame.strides[axis], step, _Extrapolated(phi, delta, lead), w, square)

            _fetch_ahead(state, balance, Span(k, start + n, n), reach)
            resolve(frame, model, sigma, span, phi, Rows(y, square, rho, ratio))

            for i in range(n):
                y[i] = (1.0 - theta) * y[i] + theta * rho[i]
            accumulate(frame, span, state.rho, out)
            for axis in range(len(frame.strides)):
                forward, backward = at(state.z, (1 + 2 * axis, k, start)), at(state.z, (2 + 2 * axis, k, start))
                for i in range(n):
                    ahead[i], behind[i] = ratio[i] * positive(forward[i]), ratio[i] * positive(-backward[i])
                    forward[i] = (1.0 - theta) * forward[i] + theta * ahead[i]
                    backward[i] = (1.0 - theta) * backward[i] - theta * behind[i]
                send(axis_of(frame, axis), model.nu[axis], n, rho, Outflow(ahead, behind), out)


@helper
def _fetch_ahead(state: Iterate, balance: np.ndarray, span: Span, reach: int) -> None:
    """Ask for the next row, so that memory works while the resolvent does."""
    k, start, n = span
    for component in range(len(state.z)):
        fetch(n, at(state.z, (component, k, start)))
    for row in (
        at(state.rho, (k, start)),
        at(state.rho, (k - 1, start)),
        at(state.adjoint, (k, start)),
        at(state.delta, (k + 1, start)),
    ):
        fetch(n, row)
    for row in (at(state.phi, (k, reach)), at(state.delta, (k, reach)), at(balance, (k, reach))):
        fetch(n, row)


@helper
def _add_gradient(n: int, s: int, step: float, value: _Extrapolated, w: tuple[Row, Row], square: Row) -> None:
    """Add step h B* (phi + lead delta) to one axis of z, and that axis's share of |p|^2 to `square`."""
    widen()
    (phi, delta, lead), (forward, backward) = value, w
    for i in range(n):
        ahead = forward[i] - step * ((phi[i + s] - phi[i]) + lead * (delta[i + s] - delta[i]))
        behind = backward[i] - step * ((phi[i] - phi[i - s]) + lead * (delta[i] - delta[i - s]))
        forward[i], backward[i] = ahead, behind
        square[i] += positive(ahead) * positive(ahead) + positive(-behind) * positive(-behind)


class DualStep(NamedTuple):
    tau: float
    sigma: float
    first: int  # the local slice from which on it acts


@kernel
def step_dual(frame: Frame, model: Model, step: DualStep, dual: np.ndarray, state: Iterate) -> None:
    """The split method's a' = prox(a + tau rho) for tau F*, and z_rho -= sigma (2a' - a).

    By Moreau's identity a' = a + tau (rho - m), where m + f(m) / tau = rho + a / tau: a resolvent without flux.
    """
    (tau, sigma, first), argument, m, zero, ratio = step, scratch(), scratch(), scratch(), scratch()
    for k in range(first, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            a, rho, y = at(dual, (k, start)), at(state.rho, (k, start)), at(state.z, (0, k, start))
            copy(n, m, rho)
            for i in range(n):
                argument[i], zero[i] = rho[i] + a[i] / tau, 0.0
            resolve(frame, model, (1.0 / tau, 1.0), span, at(state.phi, (k, start)), Rows(argument, zero, m, ratio))
            for i in range(n):
                change = tau * (rho[i] - m[i])
                y[i] -= sigma * (a[i] + 2.0 * change)
                a[i] += change
