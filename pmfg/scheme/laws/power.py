"""The paper's law, H = |q|^beta / (beta c), where q holds the slopes that lead downhill.

c is the congestion law of rho, divided by the speed of the ground. With the mobility m = |q|^(beta - 2) / c,
each side's speed is m q. For beta = 2 a drift joins the velocity before that is upwinded. For any other beta the axes
do not separate, and the drift is upwinded by itself.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip, exp, log, positive
from pmfg.compiled.function import evaluate
from pmfg.compiled.kernels import helper, macro
from pmfg.compiled.records import compiled_methods
from pmfg.compiled.rows import Dual, Row, Sides, Span, copy, fill, scratch, scratch_dual, side
from pmfg.errors import InputError
from pmfg.problem import formula
from pmfg.problem.formula import RHO, Node, reciprocal
from pmfg.problem.keys import tree
from pmfg.problem.model import Problem
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.resolution import warn_of_thin_factors
from pmfg.scheme.laws.drift import Drift, DriftKernel, add_drift, carry_along, respond_in_drift, steer_in_drift
from pmfg.scheme.laws.law import FAINT_BACKGROUND, NOT_ASSURED, Cells, Earlier, Motion, Response
from pmfg.scheme.regularisation import Regularisation, setting
from pmfg.scheme.units import TINY, Units, lowest_by_step

_SPEED = "hamiltonian.speed"
_SLOW_GROUND = 10  # Slow ground is made faster at first if the speed varies by more than this factor.
_UNNOTICED_SLOWING = 1.3
_UNNOTICED_SLOPE = 0.1  # of the tolerance, in the game's units
# Where rho c' / c is above 1, a denser crowd carries less. Lowering the viscosity then sends fronts across the grid,
# which Newton's method follows a cell at a time. It is far easier to steepen c afterwards.
_STEEP, _NEARLY_STEEP, _GENTLE = 1.2, 0.01, 0.5
_RACING = 100  # That pays only if agents could cross the box so many times.
_AROUND_THE_MEAN = np.geomspace(0.1, 10, 5)
_ROUNDING = 1e-14  # of a speed, when the drift is taken from it
_LARGEST_POWER = 300.0  # of e in a slope, which for beta near 1 could overflow


class _Mobility(NamedTuple):
    square: Row  # |q|^2
    m: Row
    c: Dual


@macro
def _scratch_mobility() -> _Mobility:
    return _Mobility(scratch(), scratch(), scratch_dual())


@compiled_methods
class PowerKernel(NamedTuple):
    beta: float
    congestion: np.ndarray  # the table of c
    full_weight: float  # the c below which the HJB defect is weighted by c; 0 unless c(0) = 0
    # These stand for 0.
    least_density: float
    least_congestion: float
    least_square: float
    typical_congestion: float
    drift: DriftKernel
    # Regularisations.
    background: float = 0.0  # added to rho inside c
    haste: float = 0.0  # added to 1 / c
    smoothing: float = 0.0  # added to |q|^2
    gentleness: float = 0.0  # c is drawn by this share towards its typical value, in the logarithm

    def compute_motion(self, span: Span, cells: Cells, out: Motion) -> None:
        n, rows, hamiltonian, weight = span.n, _scratch_mobility(), out.hamiltonian, out.weight
        _mobility(self, span, cells, rows)
        m, c, inverse_beta, inverse_full = rows.m, rows.c.value, 1.0 / self.beta, 1.0 / self.full_weight
        at_rest = self.smoothing ** (0.5 * self.beta) if self.smoothing else 0.0
        for i in range(n):
            hamiltonian[i] = (m[i] * rows.square[i] - at_rest / c[i]) * inverse_beta
            weight[i] = c[i] * inverse_full if c[i] < self.full_weight else 1.0
        for j in range(cells.sides):
            slope, speed = side(cells.slopes, j), side(out.speeds, j)
            for i in range(n):
                speed[i] = m[i] * positive(slope[i])
        if len(self.drift.tables) and self.beta == 2.0:
            steer_in_drift(self.drift, span, cells, c, out)
        elif len(self.drift.tables):
            for j in range(cells.sides):
                carry_along(self.drift, span, j, cells, out)

    def compute_response(self, span: Span, cells: Cells, earlier: Earlier, out: Response) -> None:
        """The Hessian of H in q is m (1 - (2 - beta) u u*), where u is the direction of q.

        For beta < 2, Newton's method overshoots where the slope passes near 0. So the second term is
        trusted only as far as the slope stood still in the last step; without it, m is a secant.
        """
        n, rho, beta, rows = span.n, cells.rho, self.beta, _scratch_mobility()
        change, curvature, conductance, slowing = scratch(), scratch(), scratch(), scratch()
        _mobility(self, span, cells, rows)
        square, m, (c, dc) = rows
        fill(n, change, 0.0)
        for j in range(cells.sides if beta < 2.0 else 0):
            now, moved = side(cells.slopes, j), side(earlier.changes, j)
            for i in range(n):
                change[i] += (positive(now[i]) - positive(now[i] - moved[i])) ** 2
        level_ground, at_rest = earlier.typical ** (beta - 2.0), self.smoothing ** (0.5 * beta)
        for i in range(n):
            inverse_square = 1.0 / (square[i] + self.least_square)
            trust = clip(1.0 - math.sqrt(change[i] * inverse_square), 0.0, 1.0)
            curvature[i] = (2.0 - beta) * trust * inverse_square
            conductance[i] = rho[i] * (m[i] if square[i] > self.least_square else level_ground / c[i])
            slowing[i] = 1.0 - rho[i] * dc[i] / c[i] if rho[i] > 0.0 else 1.0
        for i in range(n):
            out.cross[i] = curvature[i] * rho[i] / m[i]
            out.hamiltonian[i] = (at_rest / c[i] - m[i] * square[i]) * dc[i] / (beta * c[i])
        for j in range(cells.sides):
            slope, carry, stiffness = side(cells.slopes, j), side(out.carry, j), side(out.stiffness, j)
            for i in range(n):
                q = slope[i]
                # On level ground the two cells share the edge.
                share = 1.0 if q > 0.0 else (0.5 if q == 0.0 else 0.0)
                carry[i] = m[i] * q * slowing[i] if q > 0.0 else 0.0
                stiffness[i] = share * conductance[i] * (1.0 - curvature[i] * q * q)
            steered = side(out.steered, j)
            for i in range(n if beta != 2.0 else 0):
                steered[i] = m[i] * positive(slope[i])
            if len(self.drift.tables) and beta != 2.0:
                add_drift(self.drift, span, j, 1.0, carry)
        if len(self.drift.tables) and beta == 2.0:
            respond_in_drift(self.drift, span, cells, rows.c, out)

    def compute_misfits(self, span: Span, cells: Cells, speeds: Sides, out: Sides) -> None:
        """|q| = (c |v|)^(1 / (beta - 1)), along v."""
        n, rows, size = span.n, _scratch_mobility(), scratch()
        _mobility(self, span, cells, rows)
        fill(n, size, 0.0)
        for j in range(cells.sides):
            speed = side(out, j)
            copy(n, speed, side(speeds, j))
            if len(self.drift.tables):
                add_drift(self.drift, span, j, -1.0, speed)
            for i in range(n):
                speed[i] = 0.0 if abs(speed[i]) < _ROUNDING * side(speeds, j)[i] else speed[i]
                size[i] += speed[i] * speed[i]
        for i in range(n):
            c, length = rows.c.value[i], math.sqrt(size[i])
            size[i] = (c * length) ** (1.0 / (self.beta - 1.0)) / length if length != 0.0 else 0.0
        for j in range(cells.sides):
            speed, slope = side(out, j), side(cells.slopes, j)
            for i in range(n):
                # No slope gives a speed backwards.
                speed[i] = size[i] * speed[i] - positive(slope[i]) if speed[i] >= 0.0 else math.inf


@helper
def _mobility(law: PowerKernel, span: Span, cells: Cells, out: _Mobility) -> None:
    n, (square, m, c) = span.n, out
    fill(n, square, law.smoothing)
    for j in range(0, cells.sides, 2):
        ahead, behind = side(cells.slopes, j), side(cells.slopes, j + 1)
        for i in range(n):
            square[i] += positive(ahead[i]) * positive(ahead[i]) + positive(behind[i]) * positive(behind[i])
    for i in range(n):
        m[i] = clip(cells.rho[i] + law.background, law.least_density, math.inf)
    evaluate(law.congestion, span, m, c)
    for i in range(n):
        c.value[i] = clip(c.value[i], law.least_congestion, math.inf)
    for i in range(n if law.gentleness else 0):
        factor = exp(law.gentleness * log(law.typical_congestion / c.value[i]))
        c.value[i], c.derivative[i] = factor * c.value[i], (1.0 - law.gentleness) * factor * c.derivative[i]
    for i in range(n):
        m[i] = 1.0 / c.value[i]
    for i in range(n if law.haste else 0):
        share = m[i] / (m[i] + law.haste)
        c.value[i], c.derivative[i], m[i] = share * c.value[i], share * share * c.derivative[i], m[i] + law.haste
    if law.beta != 2.0:
        for i in range(n):
            m[i] *= exp((0.5 * law.beta - 1.0) * log(square[i] if square[i] > law.least_square else law.least_square))


def _congestion_of(problem: Problem) -> Node:
    """c(rho), without the speed."""
    keys = problem.hamiltonian
    if keys.congestion is not None:
        return tree(problem, "hamiltonian.congestion")
    return Node("power", (Node("add", (RHO, Node("number", value=keys.epsilon))), Node("number", value=keys.alpha)))


class PowerLaw:
    name = "the power law"
    has_jumps = remembers = is_scarce = may_jam = False

    def __init__(self, formulas: Formulas, mean_density: float) -> None:
        self._formulas, self._density = formulas, mean_density
        problem, slab = formulas.problem, formulas.slab
        self._beta, node = problem.hamiltonian.beta, _congestion_of(problem)
        if problem.hamiltonian.speed is not None:
            node = Node("multiply", (node, reciprocal(tree(problem, _SPEED))))
        self._table = formulas.compile_for_law(node).table
        least = float(lowest_by_step(formulas, _SPEED, self._table, mean_density).min())
        self._least = least if least > 0 else 1.0  # `check` refuses such a law.
        self.is_singular = bool(slab.comm.max(not (self._values(1, 0.0) > 0).all())[0])
        with np.errstate(all="ignore"):
            logs = np.log(self._values(1, mean_density))
            self._typical = float(np.exp(slab.comm.sum(logs.sum() * len(slab.times))[0] / slab.grid.size))
            self.contrast = float(np.exp(slab.comm.max(logs.max(initial=-np.inf))[0])) / self._least
        self.is_lipschitz = self._beta >= 2
        self.has_cross_terms = self._beta != 2
        self._drift = Drift(formulas)
        self.name = "a drift" if self._drift.trees else self.name
        self.stretch, self.drifts = np.ones(slab.grid.dimension), self._drift.speeds
        self.steers = np.ones(slab.grid.dimension, bool)

    def _values(self, k: int, rho: float) -> np.ndarray:
        return self._formulas.slab.inner(self._formulas.evaluate(self._table, k, rho)[0])

    def kernel(self) -> PowerKernel:
        grid = self._formulas.slab.grid
        crossing = self.least_slope(max(grid.sides) / grid.horizon)
        floors = TINY * self._density, TINY * TINY * self._least, max(TINY * crossing**2, 1e-300)
        full_weight = self._least * self.is_singular
        return PowerKernel(self._beta, self._table, full_weight, *floors, self._typical, self._drift.kernel)

    def regularisations(self, slope: float, units: Units) -> list[Regularisation]:
        add_background = setting("background", lambda parameter: math.sqrt(parameter) * self._density)
        hasten = setting("haste", lambda parameter: parameter / self._least)
        smooth = setting("smoothing", lambda parameter: (parameter * slope) ** 2)
        wary = FAINT_BACKGROUND if self.is_singular else None
        regularisations = [
            Regularisation("a background density", add_background, self._negligible_background(), wary=wary)
        ]
        if self.contrast > _SLOW_GROUND:
            regularisations.append(Regularisation("faster slow ground", hasten, 1 / self.contrast, sharpens=True))
        steepest = self._elasticities(_AROUND_THE_MEAN * self._density).max()
        if steepest > _STEEP and self.typical_speed(slope) * units.time > _RACING * units.length:
            calm = setting("gentleness", lambda parameter: (1 - _GENTLE / steepest) * math.sqrt(parameter))
            regularisations.append(
                Regularisation("gentler congestion", calm, _NEARLY_STEEP, sharpens=True, is_late=True)
            )
        if not self.is_lipschitz:
            unnoticed = _UNNOTICED_SLOPE * self._formulas.problem.solver.tolerance * units.cost / units.length
            regularisations.append(Regularisation("a smoothed Hamiltonian", smooth, lasting=unnoticed / slope))
        return regularisations

    def _congestion(self, rho: np.ndarray) -> np.ndarray:
        node, numbers = _congestion_of(self._formulas.problem), self._formulas.numbers
        return np.broadcast_to(formula.evaluate(node, numbers | {"rho": rho}), rho.shape)

    @np.errstate(all="ignore")
    def _elasticities(self, rho: np.ndarray) -> np.ndarray:
        """rho c' / c between each density and the next."""
        return np.nan_to_num(np.diff(np.log(self._congestion(rho))) / np.diff(np.log(rho)), posinf=0.0)

    def _negligible_background(self) -> float | None:
        """The homotopy parameter whose background hardly slows an agent who is alone, if there is one."""
        if self.is_singular:
            return None
        shares = np.append(0, np.geomspace(1e-4, 1, 17))
        c = self._congestion(shares * self._density)
        return float(shares[c <= _UNNOTICED_SLOWING * c[0]].max(initial=shares[1])) ** 2

    def least_slope(self, speed: float) -> float:
        power = (math.log(self._least) + math.log(speed)) / (self._beta - 1)
        return math.exp(min(max(power, -_LARGEST_POWER), _LARGEST_POWER))

    def typical_slope(self, speed: float) -> float:
        return float((self._typical * speed) ** (1 / (self._beta - 1)))

    def typical_speed(self, slope: float) -> float:
        return float(np.float64(slope) ** (self._beta - 1) / self._typical)

    def balancing_slope(self, cost: float) -> float:
        return float((self._beta * self._typical * cost) ** (1 / self._beta))

    def jam_speeds(self, peak_density: float) -> np.ndarray:
        return np.zeros(len(self.stretch))

    def check(self, peak_density: float) -> list[str]:
        formulas = self._formulas
        with formulas.slab.comm.agree():
            warnings = self._check_congestion(peak_density)
            for k in formulas.slices_of(_SPEED) if formulas.problem.hamiltonian.speed is not None else ():
                c = formulas.evaluate(self._table, k, self._density)[0]
                fault, fix = "it is not a positive number", "For slow ground use a small speed, such as 0.01."
                formulas.require(np.isfinite(c) & (c > 0), _SPEED, fault + formulas.when(_SPEED, k), fix)
        return warnings

    def _check_congestion(self, peak: float) -> list[str]:
        """The Lasry-Lions condition is 0 <= rho c' / c <= 4 (beta - 1) / beta."""
        keys, bound = self._formulas.problem.hamiltonian, 4 * (self._beta - 1) / self._beta
        if keys.congestion is None:
            if keys.alpha <= bound * (1 + 1e-12):
                return []
            return [f"hamiltonian.alpha: {keys.alpha:g} is above 4(beta - 1)/beta = {bound:.6g}, {NOT_ASSURED}"]
        rho = np.geomspace(1e-6 * self._density, 4 * peak, 2000)
        c = self._congestion(rho)
        valid = np.isfinite(c) & (c > 0)
        if not valid[rho <= peak].all():
            raise InputError(
                f"hamiltonian.congestion: it is not a positive number at rho = {rho[~valid][0]:.3g}. "
                "Use a law that is positive at every density, such as 1 + rho."
            )
        rho = rho[valid]
        elasticity = self._elasticities(rho)
        outside = (elasticity < -1e-9) | (elasticity > bound + 1e-9)
        if not outside.any():
            return []
        return [
            f"hamiltonian.congestion: it breaks the Lasry-Lions condition 0 <= rho c'/c <= {bound:.6g} "
            f"near rho = {rho[1:][outside][0]:.3g}, {NOT_ASSURED}"
        ]

    def thin_features(self) -> list[str]:
        has_speed = self._formulas.problem.hamiltonian.speed is not None
        return self._drift.thin_features() + (warn_of_thin_factors(self._formulas, _SPEED) if has_speed else [])
