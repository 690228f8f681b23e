"""How agents move at given fields: their flux, velocity, control and cost of moving, a slice at a time.

w_j = rho s_j,    velocity = s_forward - s_backward,    L = sum of s_j q_j - H
"""

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import add, at, copy, scratch_sides, side
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.problem.grid import MOST_AXES
from pmfg.scheme.laws.law import Cells
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.model import Fields, Model, evaluate_local, find_outflows, scratch_local
from pmfg.scheme.walls import keep_free

EXCESS, WORK, VELOCITY, FLUX = 0, 1, 2, 2 + MOST_AXES  # where the components that `derived` gives begin


def with_proximal(model: Model, proximal: ProximalTerm | None) -> Model:
    return model._replace(law=model.law._replace(**proximal._asdict())) if proximal else model


def flux_of(slab: Slab, model: Model, fields: Fields) -> np.ndarray:
    """The flux through each side, as a field."""
    w = slab.field(2 * slab.grid.dimension)
    for k in range(1, len(slab.times) + 1):
        w[:, k] = derived(slab, model, fields, k)[FLUX:]
    return w


def control_field(slab: Slab, model: Model, fields: Fields, axis: int, nudge: tuple[int, float]) -> np.ndarray:
    """The control that steers an axis, with an amount added to one side's slope, or for side -1 to the density."""
    out = np.zeros((len(slab.times) + 2, slab.size))
    find_control(slab.long_rows, model, (1, axis, *nudge), fields, out[1:-1])
    np.copyto(out, 0.0, where=~slab.is_inside)
    return out


def derived(slab: Slab, model: Model, fields: Fields, k: int) -> np.ndarray:
    out = np.zeros((FLUX + 2 * slab.grid.dimension, slab.size))
    _derive(slab.long_rows, model, k, fields, out)
    np.copyto(out, 0.0, where=~slab.is_inside)
    return out


@kernel
def _derive(frame: Frame, model: Model, k: int, fields: Fields, out: np.ndarray) -> None:
    """On slice k: the excess, the cost of moving rho L, the velocity, and each side's flux, negative if backward."""
    room, outflows = scratch_local(), scratch_sides()
    for row in range(len(frame.rows)):
        _, start, n = span = span_of(frame, k, row)
        cells, motion, _, excess = local = evaluate_local(frame, model, span, fields, room)
        find_outflows(frame, model, fields, span, local, outflows)
        copy(n, at(out, (EXCESS, start)), excess)
        # L is the Legendre transform of H: the sum of speed times slope, less H.
        work = at(out, (WORK, start))
        for i in range(n):
            work[i] = -cells.rho[i] * motion.hamiltonian[i]
        for j in range(cells.sides):
            speed, slope, sign = side(motion.speeds, j), side(cells.slopes, j), -1.0 if j % 2 else 1.0
            for i in range(n):
                work[i] += cells.rho[i] * speed[i] * slope[i]
            add(n, at(out, (VELOCITY + j // 2, start)), sign, speed)
            add(n, at(out, (FLUX + j, start)), sign, side(outflows, j))
        keep_free(model.walls, span, work)


@kernel
def find_control(
    frame: Frame, model: Model, which: tuple[int, int, int, float], fields: Fields, out: np.ndarray
) -> None:
    """On as many slices as `out` has, from a first one on, for an axis and a nudge."""
    room, (first, axis, j, amount) = scratch_local(), which
    for k in range(len(out)):
        for row in range(len(frame.rows)):
            span = span_of(frame, first + k, row)
            cells = evaluate_local(frame, model, span, fields, room).cells
            copy(span.n, room.cells.rho, cells.rho)
            nudged = room.cells.rho if j < 0 else side(cells.slopes, j)
            for i in range(span.n):
                nudged[i] += amount
            model.law.compute_control(
                span, Cells(cells.sides, cells.slopes, room.cells.rho), axis, at(out, (k, span.start))
            )
