"""The game as kernels see it, and its local terms on a row of cells."""

from typing import Any, NamedTuple

import numpy as np

from pmfg.compiled.kernels import helper, inline, macro
from pmfg.compiled.rows import Dual, Row, Sides, Span, add, at, copy, scratch, scratch_dual, scratch_sides, side
from pmfg.parallel.metric import factors, gap_index, scale_by, width_index
from pmfg.parallel.slab import Frame
from pmfg.sampling.walls import EXIT, NO_WALLS, OPEN, Walls
from pmfg.scheme.bounds import Bounds
from pmfg.scheme.closing import NO_CLOSING, Closing
from pmfg.scheme.costs import Costs, local_cost
from pmfg.scheme.discount import Discount
from pmfg.scheme.laws.law import Cells, Motion, scratch_motion
from pmfg.scheme.operators import adjoint_a, noise_on, slopes
from pmfg.scheme.second_order.faces import Face, find_face, scratch_face
from pmfg.scheme.second_order.middle import add_diffusion
from pmfg.scheme.second_order.values import Middle, central_slope
from pmfg.scheme.units import Units
from pmfg.scheme.walls import close_faces, keep_free, scale_by_reach

NO_FIELD = np.zeros((0, 0))


class Model(NamedTuple):
    nu: np.ndarray  # by axis
    noise: np.ndarray  # the maps that are added to it, if there are any
    discount: Discount
    law: Any  # a LawKernel. A method that supports one law alone may use what that one has besides.
    costs: Costs
    bounds: Bounds
    units: Units
    stretch: np.ndarray  # the law's
    is_singular: bool  # The law or a cost is not finite at rho = 0, so no cell may be quite empty.
    sparse: float = 0.0  # The HJB defect is weighted by min(1, rho / sparse), unless this is 0.
    closes_by_mean: bool = False
    uniform_source: float = 0.0  # the share of the crowd that arrives evenly in space and time
    share: float = 1.0  # of the second order's corrections
    walls: Walls = NO_WALLS
    turnover: float = 0.0  # In a stationary game, this share of the crowd starts anew in each unit of time.


class Jams(NamedTuple):
    """A field for each side, under Godunov's flux; otherwise empty."""

    densities: np.ndarray  # at which the flux is taken
    shares: np.ndarray  # of the way to the density beyond the face


NO_JAMS = Jams(np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))


class Fields(NamedTuple):
    """Where the equations are evaluated. phi's ghosts must be filled."""

    rho: np.ndarray
    phi: np.ndarray
    given_cost: np.ndarray  # paid beside the local costs; NO_FIELD if there is none
    closing: Closing = NO_CLOSING
    multiplier: np.ndarray = NO_FIELD  # of a cap, where that is an unknown of its own
    fine_phi: np.ndarray = NO_FIELD  # what rounding took from phi, which counts in the slopes
    middle: Middle | None = None  # at second order
    jams: Jams = NO_JAMS

    @property
    def moving(self) -> np.ndarray:
        """The density that stands for each step: that at its end, or at second order in its middle."""
        return self.middle.values.rho if self.middle else self.rho


class Local(NamedTuple):
    """Everything local on a row."""

    cells: Cells
    motion: Motion
    cost: Dual
    excess: Row  # A* phi + H - f; the HJB defect is this times the motion's weight


@macro
def scratch_local() -> Local:
    return Local(Cells(0, scratch_sides(), scratch()), scratch_motion(), scratch_dual(), scratch())


@inline
def moving_density(fields: Fields, middle: Any, span: Span) -> Row:
    """That which diffuses in a step, and which the law and the costs are given, unless the step closes by the mean."""
    if middle is None:
        return at(fields.rho, (span.k, span.start))
    return at(middle.values.rho, (span.k, span.start))


@helper
def _differentiate(frame: Frame, model: Model, span: Span, fields: Fields, middle: Any, out: Local) -> None:
    """Set the slopes, and the excess to A* phi."""
    (k, start, n), face_slopes, spare = span, out.cells.slopes, out.motion.speeds
    phi, later = at(fields.phi, (k, start)), at(fields.phi, (k + 1, start))
    if middle is None:
        slopes(frame, span, phi, face_slopes)
        if len(fields.fine_phi):
            slopes(frame, span, at(fields.fine_phi, (k, start)), spare)
            for j in range(2 * len(frame.strides)):
                add(n, side(face_slopes, j), 1.0, side(spare, j))
        is_plain = not (len(model.walls.free) or len(frame.metric))
        adjoint_a(frame, model.nu if is_plain else model.nu[:0], n, phi, later, out.excess)
        if len(model.walls.free):
            close_faces(frame, model.walls, span, (fields.phi, fields.fine_phi), face_slopes)
        for j in range(0 if is_plain and not len(model.noise) else 2 * len(frame.strides)):
            nu, fall, inverse_h = noise_on(model.noise, j // 2, span), side(face_slopes, j), frame.inverse_h[j // 2]
            if len(frame.metric):
                copy(n, spare, fall)
                fall = spare
                scale_by(frame.metric, width_index(j // 2), span, fall)
            add(0 if is_plain else n, out.excess, model.nu[j // 2] * inverse_h, fall)
            for i in range(n if len(model.noise) else 0):
                out.excess[i] += nu[i] * inverse_h * fall[i]
    else:
        for j in range(2 * len(frame.strides)):
            copy(n, side(face_slopes, j), central_slope(frame, middle.values, span, j))
        for i in range(n):
            out.excess[i] = (phi[i] - later[i]) * model.discount.later
        add_diffusion(frame, (model.nu, model.noise), middle.values, span, out.excess)
    add(n if model.discount.rate else 0, out.excess, model.discount.rate, phi)


@helper
def evaluate_local(frame: Frame, model: Model, span: Span, fields: Fields, room: Local) -> Local:
    """Fill the rows of `room`, and return them with the cells that they belong to."""
    (k, start, n), (_, motion, cost, excess), closing = span, room, fields.closing
    rho = at(closing.carrier, (start,)) if k == closing.last else moving_density(fields, fields.middle, span)
    cells = Cells(2 * len(frame.strides), room.cells.slopes, rho)
    _differentiate(frame, model, span, fields, fields.middle, room)
    model.law.compute_motion(span, cells, motion)
    local_cost(frame, model.costs, span, rho, cost)
    if len(fields.given_cost):
        add(n, cost.value, 1.0, at(fields.given_cost, (k, start)))
    for i in range(n):
        excess[i] = excess[i] + motion.hamiltonian[i] - cost.value[i]
    if k == closing.last or k == closing.before:
        add(n, excess, 1.0 if k == closing.before else -1.0, at(closing.half, (start,)))
    keep_free(model.walls, span, excess)
    if model.sparse:
        for i in range(n):
            motion.weight[i] *= rho[i] / model.sparse if rho[i] < model.sparse else 1.0
    return Local(cells, motion, cost, excess)


@inline
def exit_factor(middle: Any) -> float:
    """On the flux that the law gives through an exit."""
    return EXIT if middle is None else OPEN


@helper
def scale_fluxes(frame: Frame, walls: Walls, middle: Any, span: Span, sides: Sides) -> None:
    """From the law's flux to the scheme's. At first order the factor is width / gap, as HJB's transpose has it."""
    scale_by_reach(walls, span, sides, exit_factor(middle))
    for j in range(2 * len(frame.strides) if middle is None and len(frame.metric) else 0):
        row, over_widths = side(sides, j), factors(frame.metric, width_index(j // 2), span)
        over_gaps = factors(frame.metric, gap_index(j), span)
        for i in range(span.n):
            row[i] *= over_gaps[i] / over_widths[i]


@inline
def has_faces(fields: Fields, middle: Any) -> bool:
    """Whether the flux through each side has values of its own, and not the cell's."""
    return middle is not None or len(fields.jams.densities) > 0


@inline
def _own_face(frame: Frame, middle: Any, where: tuple[Span, int], cells: Cells, room: Face) -> tuple[Span, Cells]:
    if middle is None:
        return where[0], cells
    return find_face(frame, middle, where[0], cells, where[1], room.cells)


@helper
def face_of(frame: Frame, model: Model, fields: Fields, where: tuple[Span, int], local: Local, room: Face) -> Face:
    """What decides the flux through one side of a row."""
    (span, j), densities = where, fields.jams.densities
    if not has_faces(fields, fields.middle):
        return Face(span, local.cells, local.motion)
    place, cells = _own_face(frame, fields.middle, where, local.cells, room)
    if len(densities):
        cells = Cells(cells.sides, cells.slopes, at(densities, (j, span.k, span.start)))
    model.law.compute_motion(place, cells, room.motion)
    return Face(place, cells, room.motion)


@helper
def find_outflows(frame: Frame, model: Model, fields: Fields, span: Span, local: Local, out: Sides) -> None:
    """The flux out through each side."""
    room = scratch_face()
    for j in range(local.cells.sides):
        face = face_of(frame, model, fields, (span, j), local, room)
        flux, rho, speed = side(out, j), face.cells.rho, side(face.motion.speeds, j)
        for i in range(span.n):
            flux[i] = rho[i] * speed[i]
    scale_fluxes(frame, model.walls, fields.middle, span, out)
