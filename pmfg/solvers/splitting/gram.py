"""The exact inverse of the Gram operator sigma_rho A A* + sigma_w B B*.

For a spatial mode with -Laplacian = lambda, and a = 1/dt + nu lambda, it is tridiagonal in time:
sigma_rho (a^2 + 1/dt^2) + 2 sigma_w lambda on the diagonal, and -sigma_rho a / dt beside it. The
first row lacks 1/dt^2, since rho_0 is data; if rho is fixed at the end too, the last row lacks a^2.

Each time slab eliminates its own block. The slabs are then joined by the partition method: a small
system in their first and last planes gives each slab its neighbours' values.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.rows import ROW, Row, at, copy, dot, scratch
from pmfg.parallel.slab import Frame, Slab
from pmfg.parallel.transform import EndPlanes, Transform
from pmfg.solvers.splitting.resolvent import Steps


class _Factors(NamedTuple):
    """A block's LDL* factors, for each mode."""

    parts: int
    coupling: np.ndarray  # minus the off-diagonal
    pivot: np.ndarray  # 1 / D, by slice
    spike: np.ndarray  # the first column of 1 / L, by slice; empty on the first slab


class Gram:
    def __init__(self, slab: Slab, nu: float, sigma: Steps, is_end_fixed: bool) -> None:
        self._slab, self._transform = slab, Transform(slab)
        grid, transform, slices = slab.grid, self._transform, len(slab.times)
        length = transform.spectral.shape[1]
        self._joined = slab.active and slab.layout.time > 1
        self._exchange = EndPlanes(slab, length)
        self._ends = np.zeros((2, self._exchange.length))
        # The spectrum takes the place of the right-hand side wherever it fits.
        self._spare = np.zeros((slices + 2, length)) if length > slab.size else None

        eigenvalue = transform.eigenvalues
        a = 1 / grid.dt + nu * eigenvalue
        coupling = sigma[0] * a / grid.dt
        pivot = np.zeros((slices + 1, len(a)))
        spike = np.zeros((0 if slab.is_first else slices + 1, len(a)))
        column, corner = np.ones(len(a)), np.zeros(len(a))
        for k, step in enumerate(slab.times, 1):
            # With both ends fixed the constant mode is singular. It keeps its a^2, which only shortens its step.
            free = (eigenvalue == 0) if is_end_fixed and step == grid.steps - 1 else 1.0
            diagonal = sigma[0] * (free * a**2 + (step > 0) / grid.dt**2) + 2 * sigma[1] * eigenvalue
            pivot[k] = 1 / (diagonal - coupling**2 * pivot[k - 1])
            if len(spike):
                if k > 1:
                    column *= coupling * pivot[k - 1]
                    column[column < 1e-60] = 0  # Subnormal numbers are slow.
                spike[k] = column
                corner += column**2 * pivot[k]
        self._factors = _Factors(transform.parts, coupling, pivot, spike)
        if self._joined:
            corners = np.zeros((3, self._exchange.length))
            corners[:, :length] = np.repeat(coupling * [corner, column * pivot[-1], pivot[-1]], transform.parts, axis=1)
            self._corners = self._exchange.deal(corners)

    def solve(self, right: np.ndarray, factor: float, out: np.ndarray) -> float:
        """Set out = factor G^-1 right, destroying `right`. Return this rank's sum of its squares."""
        frame, transform = self._slab.frame, self._transform
        physical = transform.physical.reshape(transform.batch, transform.physical[0].size)
        spectrum = right if self._spare is None else self._spare
        batches = [(k, min(transform.batch, frame.slices + 1 - k)) for k in range(1, frame.slices + 1, transform.batch)]
        squares = 0.0
        self._ends[:] = 0
        for first, count in batches:
            squares += _pack(frame, right, first, count, physical)
            transform.forward()
            _eliminate(self._factors, transform.spectral, first, count, spectrum, self._ends)
        if self._joined:
            ends = self._exchange.deal(self._ends)
            join_blocks(self._corners, ends, np.empty_like(ends))
            self._exchange.collect(ends, self._ends)
        else:
            self._ends[:] = 0
        for first, count in reversed(batches):
            _substitute(self._factors, spectrum, first, count, self._ends, transform.spectral)
            transform.backward()
            _unpack(frame, physical, factor / transform.gain, first, count, out)
        return squares


@kernel
def _pack(frame: Frame, field: np.ndarray, first: int, count: int, buffer: np.ndarray) -> float:
    squares = 0.0
    for j in range(count):
        place = 0
        for row in range(len(frame.rows)):
            values, n = at(field, (first + j, frame.rows[row, 0])), frame.rows[row, 1]
            copy(n, at(buffer, (j, place)), values)
            squares += dot(n, values, values)
            place += n
    for j in range(count, len(buffer)):
        for place in range(buffer.shape[1]):
            buffer[j, place] = 0.0
    return squares


@kernel
def _unpack(frame: Frame, buffer: np.ndarray, factor: float, first: int, count: int, field: np.ndarray) -> None:
    for j in range(count):
        place = 0
        for row in range(len(frame.rows)):
            target, source, n = at(field, (first + j, frame.rows[row, 0])), at(buffer, (j, place)), frame.rows[row, 1]
            for i in range(n):
                target[i] = factor * source[i]
            place += n


@helper
def _by_part(parts: int, n: int, modes: Row, out: Row) -> Row:
    """A real value for each mode, repeated for its real and imaginary part."""
    if parts == 1:
        return modes
    for i in range(n // 2):
        out[2 * i] = out[2 * i + 1] = modes[i]
    return out


@kernel
def _eliminate(
    factors: _Factors, buffer: np.ndarray, first: int, count: int, spectrum: np.ndarray, ends: np.ndarray
) -> None:
    """Store (L D)^-1 r. `ends` gathers the first and last planes of the block's own solution."""
    a, b, c = scratch(), scratch(), scratch()
    parts = factors.parts
    for k in range(first, first + count):
        for start in range(0, buffer.shape[1], ROW):
            n, mode = min(ROW, buffer.shape[1] - start), start // parts
            coupling = _by_part(parts, n, at(factors.coupling, (mode,)), a)
            pivot = _by_part(parts, n, at(factors.pivot, (k, mode)), b)
            right, out, latest = at(buffer, (k - first, start)), at(spectrum, (k, start)), at(ends, (1, start))
            for i in range(n):
                out[i] = latest[i] = pivot[i] * (right[i] + coupling[i] * latest[i])
            if len(factors.spike):
                spike, earliest = _by_part(parts, n, at(factors.spike, (k, mode)), c), at(ends, (0, start))
                for i in range(n):
                    earliest[i] += spike[i] * latest[i]


@kernel
def join_blocks(corners: np.ndarray, ends: np.ndarray, response: np.ndarray) -> None:
    """Turn each block's own (first, last) planes into the true planes (before it, after it).

    With (p, q, r) the corners of a block's inverse times the coupling,
    first = own first + p before + q after, and last = own last + q before + r after.
    """
    slabs = len(ends)
    for start in range(0, ends.shape[2], ROW):
        modes = range(start, min(start + ROW, ends.shape[2]))
        # Going forward, a slab's first and last planes become ends + response * after.
        for m in modes:
            response[0, 1, m] = corners[0, 2, m]
        for j in range(1, slabs):
            for m in modes:
                base, gain = ends[j - 1, 1, m], response[j - 1, 1, m]
                p, q, r = corners[j, 0, m], corners[j, 1, m], corners[j, 2, m]
                scale = 1.0 / (1.0 - p * gain)
                ends[j, 0, m] = (ends[j, 0, m] + p * base) * scale
                response[j, 0, m] = q * scale
                ends[j, 1, m] += q * (base + gain * ends[j, 0, m])
                response[j, 1, m] = r + q * gain * q * scale
        for m in modes:
            ends[slabs - 1, 1, m] = 0.0
        for j in range(slabs - 1, 0, -1):
            for m in modes:
                first = ends[j, 0, m] + response[j, 0, m] * ends[j, 1, m]
                ends[j, 0, m] = ends[j - 1, 1, m] + response[j - 1, 1, m] * first
                ends[j - 1, 1, m] = first


@kernel
def _substitute(
    factors: _Factors, spectrum: np.ndarray, first: int, count: int, ends: np.ndarray, buffer: np.ndarray
) -> None:
    """Solve backwards. `ends` holds the plane before the slab, and the latest plane solved."""
    a, b, c = scratch(), scratch(), scratch()
    parts = factors.parts
    for k in range(first + count - 1, first - 1, -1):
        for start in range(0, buffer.shape[1], ROW):
            n, mode = min(ROW, buffer.shape[1] - start), start // parts
            coupling = _by_part(parts, n, at(factors.coupling, (mode,)), a)
            pivot = _by_part(parts, n, at(factors.pivot, (k, mode)), b)
            own, out, later = at(spectrum, (k, start)), at(buffer, (k - first, start)), at(ends, (1, start))
            if len(factors.spike):
                spike, before = _by_part(parts, n, at(factors.spike, (k, mode)), c), at(ends, (0, start))
                for i in range(n):
                    later[i] += spike[i] * before[i]
            for i in range(n):
                out[i] = later[i] = own[i] + pivot[i] * coupling[i] * later[i]
