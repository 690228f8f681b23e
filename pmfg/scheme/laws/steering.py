"""The compiled half of the law of the user's own controls.

    H = L(u_0) + sum over the two sides of max over u of (speed(u) q - L(u))

Each side of a steered axis has its own best control. H is the sum of both sides' gains, plus the cost at rest, which
they would otherwise count twice; this is Engquist and Osher's form. An axis without a control only drifts.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip, positive
from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.records import compiled_methods
from pmfg.compiled.rows import Row, Sides, Span, at, copy, fill, scratch, scratch_sides, side
from pmfg.scheme.laws.choice import (
    ControlSpec,
    Resting,
    choose,
    evaluate_at_rest,
    find_misfit,
    open_branch,
    recall,
    scratch_branch,
    scratch_resting,
)
from pmfg.scheme.laws.drift import DriftKernel, carry_along, drift_through, drift_towards, passable_on
from pmfg.scheme.laws.law import Cells, Earlier, Motion, Response, scratch_motion
from pmfg.scheme.laws.memory import lines_on

# Derivatives in rho are differences over this share of rho plus a thin density. A kink of the cost may move with rho,
# which no derivative of the formula would show.
_STEP = 1e-7


class ProximalTerm(NamedTuple):
    """The two fields of the kernel that pick one speed where the best is not unique."""

    proximal_weight: np.ndarray
    proximal_centres: np.ndarray


@compiled_methods
class SteeringKernel(NamedTuple):
    """Its arrays have an entry for each axis."""

    tables: np.ndarray
    is_steered: np.ndarray
    is_quadratic: np.ndarray
    meets_drift_on_faces: np.ndarray
    paces: np.ndarray
    full_weights: np.ndarray  # Below this curvature the HJB defect is weighted by it; 0 unless it vanishes with rho.
    drift: DriftKernel
    is_crowded: bool  # Something depends on rho.
    thin_density: float
    least_density: float
    # Regularisations.
    limits: np.ndarray
    proximal_weight: np.ndarray  # Each speed s costs this times (s - its centre)^2 / 2.
    proximal_centres: np.ndarray  # by side in the cells, then at second order on the faces
    background: float = 0.0

    def compute_motion(self, span: Span, cells: Cells, out: Motion) -> None:
        _move(self, span, cells, 0.0, out, scratch_sides(), None)

    def compute_response(self, span: Span, cells: Cells, earlier: Earlier, out: Response) -> None:
        n, rho, here, denser = span.n, cells.rho, scratch_motion(), scratch_motion()
        _move(self, span, cells, 0.0, here, out.stiffness, earlier)
        fill(n, out.hamiltonian, 0.0)
        fill(n, out.cross, 0.0)
        if self.is_crowded:
            _move(self, span, cells, _STEP, denser, out.steered, None)
            for i in range(n):
                out.hamiltonian[i] = (denser.hamiltonian[i] - here.hamiltonian[i]) / (_STEP * _with_thin(self, rho[i]))
        for j in _sides(self, span, cells):
            speed, other = side(here.speeds, j), side(denser.speeds, j)
            carry, stiffness = side(out.carry, j), side(out.stiffness, j)
            for i in range(n):
                carry[i], stiffness[i] = speed[i], rho[i] * stiffness[i]
            for i in range(n if self.is_crowded else 0):
                carry[i] += rho[i] * (other[i] - speed[i]) / (_STEP * _with_thin(self, rho[i]))

    def compute_misfits(self, span: Span, cells: Cells, speeds: Sides, out: Sides) -> None:
        n, resting, branch, added, asked = (
            span.n,
            scratch_resting(scratch()),
            scratch_branch(),
            scratch(),
            scratch_motion(),
        )
        _move(self, span, cells, 0.0, asked, out, None)
        _crowd(self, n, cells.rho, 0.0, resting.rho)
        for j in range(cells.sides):
            fill(n, side(out, j), 0.0)
        for j in _sides(self, span, cells):
            speed, misfit, passable = side(speeds, j), side(out, j), passable_on(self.drift, span, j)
            if not self.is_steered[j // 2]:
                for i in range(n):
                    is_off = abs(speed[i] - side(asked.speeds, j)[i]) > 1e-9 * (speed[i] + self.paces[j // 2])
                    misfit[i] = np.inf if is_off else 0.0
                continue
            spec, sign = _spec(self, j // 2), 1.0 - 2.0 * (j % 2)
            evaluate_at_rest(spec.tables, span, resting)
            open_branch(spec, n, resting, sign, passable, branch)
            for i in range(n):
                added[i] = speed[i] - positive(sign * resting.velocity[i]) * passable[i]
            find_misfit(spec, span, resting, branch, (side(cells.slopes, j), added), misfit)

    def compute_control(self, span: Span, cells: Cells, axis: int, out: Row) -> None:
        """The value that gives the cell's net velocity."""
        spec, resting, branch, room = (
            _spec(self, axis),
            scratch_resting(scratch()),
            scratch_branch(),
            (scratch(), scratch()),
        )
        _crowd(self, span.n, cells.rho, 0.0, resting.rho)
        evaluate_at_rest(spec.tables, span, resting)
        copy(span.n, out, resting.rest)
        for j in (2 * axis, 2 * axis + 1):
            open_branch(spec, span.n, resting, 1.0 - 2.0 * (j % 2), passable_on(self.drift, span, j), branch)
            slope = side(cells.slopes, j)
            if self.meets_drift_on_faces[axis]:
                slope = _tilt(self.drift, (span, j), resting, slope, scratch(), room[0])
            choose(spec, span, resting, _pull(self, span, j, resting, slope, room), branch)
            for i in range(span.n):
                out[i] = clip(out[i] + branch.direction[i] * branch.amount[i], resting.lower[i], resting.upper[i])


@inline
def _spec(law: SteeringKernel, axis: int) -> ControlSpec:
    return ControlSpec(
        law.tables[axis], law.is_quadratic[axis], law.paces[axis], law.limits[axis], law.proximal_weight[axis]
    )


@inline
def _sides(law: SteeringKernel, span: Span, cells: Cells) -> range:
    """On a face only the flux through it is asked for."""
    face = span.start // law.drift.passable.shape[1]
    return range(max(face - 1, 0), face or cells.sides)


@inline
def _with_thin(law: SteeringKernel, rho: float) -> float:
    return rho + law.thin_density


@helper
def _crowd(law: SteeringKernel, n: int, rho: Row, step: float, out: Row) -> None:
    for i in range(n):
        out[i] = clip(rho[i] + law.background, law.least_density, np.inf) + step * _with_thin(law, rho[i])


@helper
def _tilt(drift: DriftKernel, where: tuple[Span, int], resting: Resting, slope: Row, out: Row, hamiltonian: Row) -> Row:
    """The slope that gives a quadratic control the speed that it has with the face's drift.

    H loses what that alone would add to it on level ground.
    """
    (span, j), centre, (_, rise, curve) = where, scratch(), resting.cost
    drift_towards(drift, span, j, centre)
    drift_through(drift, span, j, out)
    for i in range(span.n):
        c, change = curve[i] * resting.inverse[i] ** 2, out[i] - centre[i]
        free = (2 * (j % 2) - 1) * rise[i] * resting.gain[i] / curve[i]
        hamiltonian[i] += 0.5 * c * (positive(free) ** 2 - positive(free + change) ** 2)
        out[i] = slope[i] + c * change
    return out


@helper
def _pull(law: SteeringKernel, span: Span, j: int, resting: Resting, slope: Row, room: tuple[Row, Row]) -> Row:
    """q + weight * centre. The first row is left with the centre, as a speed that the control adds."""
    (centre, out), weight = room, law.proximal_weight[j // 2]
    face, place = divmod(span.start, law.drift.passable.shape[1])
    if not weight:
        return slope
    given = at(law.proximal_centres, (j + len(law.drift.passable) * (face > 0), span.k, place))
    sign, passable = 1.0 - 2.0 * (j % 2), passable_on(law.drift, span, j)
    for i in range(span.n):
        centre[i] = given[i] - positive(sign * resting.velocity[i]) * passable[i]
        out[i] = slope[i] + weight * centre[i]
    return out


@helper
def _move(
    law: SteeringKernel, span: Span, cells: Cells, step: float, out: Motion, derivatives: Sides, earlier: Earlier | None
) -> None:
    """The motion at a density that is greater by a `step`, and each speed's derivative in its slope."""
    n, resting, branch, paid, sides = (
        span.n,
        scratch_resting(scratch()),
        scratch_branch(),
        scratch(),
        _sides(law, span, cells),
    )
    hamiltonian, at_rest, centre, pulled, tilted = out.hamiltonian, resting.cost.value, scratch(), scratch(), scratch()
    _crowd(law, n, cells.rho, step, resting.rho)
    fill(n, hamiltonian, 0.0)
    fill(n, out.weight, 1.0)
    for j in sides:
        slope, speed, passable = side(cells.slopes, j), side(out.speeds, j), passable_on(law.drift, span, j)
        if not law.is_steered[j // 2]:
            fill(n, speed, 0.0)
            fill(n, side(derivatives, j), 0.0)
            if len(law.drift.tables):
                carry_along(law.drift, span, j, cells, out)
            continue
        spec, sign, is_first = _spec(law, j // 2), 1.0 - 2.0 * (j % 2), j % 2 == 0 or j == sides.start
        if is_first:
            evaluate_at_rest(spec.tables, span, resting)
            copy(n, paid, at_rest)
            for i in range(n if law.full_weights[j // 2] else 0):
                share = resting.cost.curve[i] / (resting.gain[i] ** 2 * law.full_weights[j // 2])
                out.weight[i] = share if share < out.weight[i] else out.weight[i]
        open_branch(spec, n, resting, sign, passable, branch)
        if law.meets_drift_on_faces[j // 2]:
            slope = _tilt(law.drift, (span, j), resting, slope, tilted, hamiltonian)
        pull = _pull(law, span, j, resting, slope, (centre, pulled))
        choose(spec, span, resting, pull, branch)
        if earlier is not None and len(earlier.memory[0]):
            recall(spec, span, resting, pull, lines_on(earlier, span, j), branch)
        for i in range(n if spec.proximal_weight else 0):
            added = abs(resting.gain[i]) * branch.amount[i]
            hamiltonian[i] += spec.proximal_weight * centre[i] * (added - 0.5 * centre[i])
        for i in range(n):
            speed[i] = positive(sign * resting.velocity[i]) * passable[i] + abs(resting.gain[i]) * branch.amount[i]
        for i in range(n):
            hamiltonian[i] += speed[i] * slope[i]
        for i in range(n):
            # The cost at rest may be infinite, if one side is then always taken.
            before, cost, idle = paid[i], branch.cost[i], at_rest[i]
            paid[i] = (cost if before == idle else before + (cost - idle)) if branch.amount[i] else before
        copy(n, side(derivatives, j), branch.derivative)
        for i in range(n if j % 2 else 0):
            hamiltonian[i] -= paid[i]
