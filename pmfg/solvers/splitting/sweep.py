"""The pointwise half of a splitting iteration, fused so that each cell is fetched from memory once."""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.rows import Row, add, at, copy, fetch, fill, scratch, widen
from pmfg.parallel.slab import Frame
from pmfg.scheme.model import Laws, mobility, positive
from pmfg.scheme.operators import accumulate, adjoint_a, descents, send, upwind_square
from pmfg.solvers.splitting.resolvent import Steps, resolve


class Iterate(NamedTuple):
    """The fields that a splitting method carries from one iteration to the next."""

    z: np.ndarray  # 1 + 2d components; without relaxation it is (rho, w)
    rho: np.ndarray
    phi: np.ndarray
    # A* phi, summed from increments. Formed afresh, it would pass phi's rounding through nu Laplacian.
    pull: np.ndarray
    delta: np.ndarray  # the next change of phi, before relaxation


@kernel
def prime(frame: Frame, laws: Laws, sigma: Steps, theta: float, state: Iterate) -> None:
    """From rho and phi, set z = (rho, w) + (1 - theta) sigma C phi, which is at rest if they are the solution."""
    square, m, c, dc = scratch(), scratch(), scratch(), scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            y, rho = at(state.z, (0, k, start)), at(state.rho, (k, start))
            phi, pull = at(state.phi, (k, start)), at(state.pull, (k, start))
            adjoint_a(frame, laws.nu, n, phi, at(state.phi, (k + 1, start)), pull)
            upwind_square(frame, n, phi, square)
            mobility(laws, k, start, n, rho, square, m, c, dc)
            for i in range(n):
                y[i] = rho[i] + (1.0 - theta) * sigma[0] * pull[i]
            for axis in range(len(frame.strides)):
                forward, backward = at(state.z, (1 + 2 * axis, k, start)), at(state.z, (2 + 2 * axis, k, start))
                s, inverse_h = frame.strides[axis], frame.inverse_h[axis]
                step = (1.0 - theta) * sigma[1] * inverse_h
                for i in range(n):
                    ahead, behind = descents(phi, i, s, inverse_h)
                    forward[i] = rho[i] * m[i] * ahead - step * (phi[i + s] - phi[i])
                    backward[i] = -rho[i] * m[i] * behind - step * (phi[i] - phi[i - s])


@kernel
def sweep(frame: Frame, laws: Laws, sigma: Steps, theta: float, state: Iterate, balance: np.ndarray) -> None:
    """With C = (A*, B*) and relaxation theta:

    z += theta sigma C (phi + 2 delta);  phi += theta delta
    (rho, w) = resolvent(z);  balance = A rho + B w
    z += theta ((rho, w) - z)
    """
    change, square, guess, kept, ahead, behind = scratch(), scratch(), scratch(), scratch(), scratch(), scratch()
    lead = 2.0 - theta
    for k in range(1, frame.slices + 1):
        done = 0
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            # phi is updated, and the balance cleared, just ahead of the stencils that touch them.
            reach = start + n + frame.strides[0] if row + 1 < len(frame.rows) else balance.shape[1]
            add(reach - done, at(state.phi, (k, done)), theta, at(state.delta, (k, done)))
            fill(reach - done, at(balance, (k, done)), 0.0)
            done = reach

            y, rho, out = at(state.z, (0, k, start)), at(state.rho, (k, start)), at(balance, (k, start))
            phi, delta, pull = at(state.phi, (k, start)), at(state.delta, (k, start)), at(state.pull, (k, start))
            adjoint_a(frame, laws.nu, n, delta, at(state.delta, (k + 1, start)), change)
            for i in range(n):
                pull[i] += theta * change[i]
                y[i] += theta * sigma[0] * (pull[i] + lead * change[i])
                square[i] = 0.0
            for axis in range(len(frame.strides)):
                forward, backward = at(state.z, (1 + 2 * axis, k, start)), at(state.z, (2 + 2 * axis, k, start))
                step = theta * sigma[1] * frame.inverse_h[axis]
                _push(n, frame.strides[axis], step, lead, phi, delta, forward, backward, square)

            _fetch_ahead(state, balance, k, start + n, reach, n)
            if laws.beta != 2.0:
                upwind_square(frame, n, phi, guess)
            resolve(frame, laws, sigma, k, start, n, y, square, guess, rho, kept)

            for i in range(n):
                y[i] = (1.0 - theta) * y[i] + theta * rho[i]
            accumulate(frame, k, start, n, state.rho, out)
            for axis in range(len(frame.strides)):
                forward, backward = at(state.z, (1 + 2 * axis, k, start)), at(state.z, (2 + 2 * axis, k, start))
                for i in range(n):
                    ahead[i], behind[i] = kept[i] * positive(forward[i]), kept[i] * positive(-backward[i])
                    forward[i] = (1.0 - theta) * forward[i] + theta * ahead[i]
                    backward[i] = (1.0 - theta) * backward[i] - theta * behind[i]
                send(frame, laws.nu, axis, n, rho, ahead, behind, out)


@helper
def _fetch_ahead(state: Iterate, balance: np.ndarray, k: int, start: int, reach: int, n: int) -> None:
    """Ask for the next row, so that memory works while the resolvent does."""
    for component in range(len(state.z)):
        fetch(n, at(state.z, (component, k, start)))
    for row in (
        at(state.rho, (k, start)),
        at(state.rho, (k - 1, start)),
        at(state.pull, (k, start)),
        at(state.delta, (k + 1, start)),
    ):
        fetch(n, row)
    for row in (at(state.phi, (k, reach)), at(state.delta, (k, reach)), at(balance, (k, reach))):
        fetch(n, row)


@helper
def _push(
    n: int, s: int, step: float, lead: float, phi: Row, delta: Row, forward: Row, backward: Row, square: Row
) -> None:
    """Add step h B* (phi + lead delta) to one axis of z, and that axis's share of |p|^2 to `square`."""
    widen()
    for i in range(n):
        ahead = forward[i] - step * ((phi[i + s] - phi[i]) + lead * (delta[i + s] - delta[i]))
        behind = backward[i] - step * ((phi[i] - phi[i - s]) + lead * (delta[i] - delta[i - s]))
        forward[i], backward[i] = ahead, behind
        square[i] += positive(ahead) * positive(ahead) + positive(-behind) * positive(-behind)


@kernel
def step_dual(frame: Frame, laws: Laws, tau: float, sigma: float, first: int, dual: np.ndarray, state: Iterate) -> None:
    """From slice `first` on, the split method's a' = prox(a + tau rho) for tau F*, and z_rho -= sigma (2a' - a).

    By Moreau's identity a' = a + tau (rho - m), where m + f(m) / tau = rho + a / tau: a resolvent without flux.
    """
    argument, m, none, kept = scratch(), scratch(), scratch(), scratch()
    for k in range(first, frame.slices + 1):
        for row in range(len(frame.rows)):
            start, n = frame.rows[row, 0], frame.rows[row, 1]
            a, rho, y = at(dual, (k, start)), at(state.rho, (k, start)), at(state.z, (0, k, start))
            copy(n, m, rho)
            for i in range(n):
                argument[i], none[i] = rho[i] + a[i] / tau, 0.0
            resolve(frame, laws, (1.0 / tau, 1.0), k, start, n, argument, none, none, m, kept)
            for i in range(n):
                change = tau * (rho[i] - m[i])
                y[i] -= sigma * (a[i] + 2.0 * change)
                a[i] += change
