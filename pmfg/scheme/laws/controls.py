"""The law of the user's own controls.

Its axes may have different units, as position and velocity do. Each is measured in a `stretch` of its own, with which
all controls are equally dear. For guesses of scale the law is then taken for a quadratic one with a top speed.
"""

import itertools
import math
from typing import Any

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at, copy, fill, scratch_sides, side
from pmfg.parallel.slab import Frame, span_of
from pmfg.sampling.formulas import Formulas
from pmfg.scheme.laws.control import Control
from pmfg.scheme.laws.drift import Drift
from pmfg.scheme.laws.law import FAINT_BACKGROUND, NOT_ASSURED, Cells, Earlier, scratch_motion, scratch_response
from pmfg.scheme.laws.steering import SteeringKernel
from pmfg.scheme.regularisation import Regularisation, setting
from pmfg.scheme.units import TINY, Units

# In paces: the speed limit of a scarce control in the easiest game, and the one that stands for none.
_FIRST_LIMIT, _NO_LIMIT = 4.0, 1e9
_FAST = 10.0  # paces, which stand for the top speed of a control without bounds
_FIRST_WEIGHT = 0.1  # of the full proximal weight, in the first round of the proximal point method
_CONGESTED = 1.3  # A crowd that makes moving this much dearer gets a background density.
_UNNOTICED_BACKGROUND = 1e-4  # a homotopy parameter, whose root is the share of the mean density
_THIN = 1e-3  # of the mean density
_JAMMED = np.geomspace(0.1, 30, 25)  # multiples of the greatest given density, at which a jam is looked for
_SLOPES = (-3.0, -0.3, 0.0, 0.3, 3.0)  # typical ones, at which monotonicity is examined


class ControlLaw:
    has_cross_terms = False
    contrast = 1.0

    def __init__(self, formulas: Formulas, mean_density: float) -> None:
        self._formulas, self._density, grid = formulas, mean_density, formulas.slab.grid
        self.name, self._drift = "controls", Drift(formulas)
        self._controls = controls = [
            Control(formulas, name, self._drift, mean_density) for name in formulas.problem.controls
        ]
        self.may_jam = any(each.is_crowded for each in controls)
        self.is_singular = any(each.is_singular for each in controls)
        self.has_jumps = any(each.has_jumps for each in controls)
        self.is_scarce = any(each.is_scarce for each in controls)
        self.remembers = self.has_jumps or any(each.has_corners for each in controls)
        self.is_lipschitz = not self.has_jumps

        longest = max(grid.sides[axis] for axis in grid.open_axes)
        dear = [each for each in controls if each.least and each.axis in grid.open_axes]
        self._least = max((each.least * (grid.sides[each.axis] / longest) ** 2 for each in dear), default=0.0)
        self._typical = self._least * math.prod((each.typical / each.least) ** (1 / len(dear)) for each in dear)
        self.stretch = np.array(grid.sides) / longest
        for each in dear:
            self.stretch[each.axis] = math.sqrt(self._least / each.least)
        self._top_speed = max(each.top_speed / self.stretch[each.axis] for each in controls) or math.inf
        self.steers = self._by_axis([True] * len(controls), False)
        self.drifts = self._free_speeds()

    def _by_axis(self, values: list[Any], absent: Any) -> np.ndarray:
        given = {each.axis: value for each, value in zip(self._controls, values, strict=True)}
        return np.array([given.get(axis, absent) for axis in range(self._formulas.slab.grid.dimension)])

    def _limits(self, paces: float) -> np.ndarray:
        return self._by_axis([paces * each.pace if each.is_scarce else math.inf for each in self._controls], math.inf)

    def kernel(self) -> SteeringKernel:
        controls, grid = self._controls, self._formulas.slab.grid
        tables = [each.tables for each in controls]
        return SteeringKernel(
            self._by_axis(tables, 0 * tables[0]),
            self.steers,
            self._by_axis([each.is_quadratic for each in controls], False),
            self._by_axis([each.is_plain and self._drift.kernel.is_on_faces for each in controls], False),
            np.array(grid.sides) / grid.horizon,
            self._by_axis([each.least * (each.is_quadratic and each.contrast == math.inf) for each in controls], 0.0),
            self._drift.kernel,
            self.may_jam,
            _THIN * self._density * (not self.is_singular),
            TINY * self._density * self.is_singular,
            self._limits(_NO_LIMIT),
            np.zeros(grid.dimension),
            np.zeros((0, 0, 0)),
        )

    def _top_speeds(self) -> np.ndarray:
        speeds = [each.top_speed if 0 < each.top_speed < math.inf else _FAST * each.pace for each in self._controls]
        return self._by_axis(speeds, 1.0)

    def regularisations(self, slope: float, units: Units) -> list[Regularisation]:
        def limits(parameter: float) -> np.ndarray:
            return self._limits(min(_FIRST_LIMIT / parameter, _NO_LIMIT) if parameter else _NO_LIMIT)

        proximal_weight = (
            slope / self.stretch / self._top_speeds() * self._by_axis([c.has_jumps for c in self._controls], False)
        )
        add_background = setting("background", lambda parameter: math.sqrt(parameter) * self._density)
        add_proximal_term = setting("proximal_weight", lambda parameter: parameter * proximal_weight)
        regularisations = []
        if self.is_scarce:
            regularisations.append(Regularisation("a speed limit", setting("limits", limits)))
        if any(each.contrast > _CONGESTED for each in self._controls):
            negligible = FAINT_BACKGROUND if self.is_singular else _UNNOTICED_BACKGROUND
            regularisations.append(Regularisation("a background density", add_background, negligible))
        if self.has_jumps:
            regularisations.append(Regularisation("a proximal term", add_proximal_term, lasting=_FIRST_WEIGHT))
        return regularisations

    def least_slope(self, speed: float) -> float:
        return self._least * speed

    def typical_slope(self, speed: float) -> float:
        return self._typical * speed

    def typical_speed(self, slope: float) -> float:
        grid = self._formulas.slab.grid
        top = self._top_speed if self._typical or self._top_speed < math.inf else max(grid.sides) / grid.horizon
        return min(slope / self._typical, top) if self._typical else top

    def balancing_slope(self, cost: float) -> float:
        return max(math.sqrt(2 * self._typical * cost), cost / self._top_speed)

    def _probe(self, k: int, axis: int, slope: float, rho: float) -> np.ndarray:
        """In the free cells: H's derivative in rho, then the speed, carry and stiffness on an axis's two sides."""
        slab, slopes = self._formulas.slab, np.zeros(2 * len(self.steers))
        out, slopes[2 * axis : 2 * axis + 2] = np.zeros((4, 2, slab.size)), (slope, -slope)
        law = self.kernel()._replace(limits=self._limits(_FIRST_LIMIT), meets_drift_on_faces=np.zeros_like(self.steers))
        _probe(slab.frame, law, (k, axis), slopes, rho, out)
        return slab.inner(out)[..., slab.inner(self._formulas.free) > 0]

    def _some_slices(self) -> list[int]:
        slab = self._formulas.slab
        steps = [0, slab.grid.steps // 2, slab.grid.steps - 1] if any(c.is_timed for c in self._controls) else [0]
        return [k for k, step in enumerate(slab.times, 1) if step in steps]

    def _free_speeds(self) -> np.ndarray:
        """The mean ones on level ground, by axis."""
        sums = np.zeros((2, len(self.steers)))
        for k in self._some_slices():
            for axis in np.flatnonzero(self.steers).tolist():
                speeds = np.nan_to_num(self._probe(k, axis, 0.0, self._density)[1], posinf=0.0)
                sums[:, axis] += speeds.sum(), speeds.shape[1]
        totals, counts = self._formulas.slab.comm.sum(sums)
        return np.where(self.steers, totals / np.maximum(counts, 1), self._drift.speeds)

    @np.errstate(all="ignore")
    def jam_speeds(self, peak_density: float) -> np.ndarray:
        speeds = np.zeros(len(self.steers))
        for each in self._controls:
            for k, rho in itertools.product(self._some_slices() * each.is_crowded, _JAMMED * peak_density):
                carries = self._probe(k, each.axis, 0.0, rho)[2]
                is_backward = np.isfinite(carries) & (carries < -1e-5 * each.pace)
                speeds[each.axis] = max(speeds[each.axis], -carries.min(initial=0.0, where=is_backward))
        return self._formulas.slab.comm.max(speeds)

    @np.errstate(all="ignore")
    def check(self, peak_density: float) -> list[str]:
        for each in self._controls:
            each.check(peak_density, self._drift.kernel.passable)
        crowded = zip(self._formulas.problem.controls, self._controls, strict=True)
        return [
            text
            for name, each in crowded
            if each.is_crowded
            for text in self._check_crowding(f"controls.{name}", each, peak_density)
        ]

    def _check_crowding(self, key: str, control: Control, peak: float) -> list[str]:
        """By Lasry and Lions, H must fall with rho by the sum of (speed - carry)^2 / (4 stiffness) at least."""
        typical, rate = control.typical * control.pace or 1.0, control.typical * control.pace**2
        for k in self._some_slices():
            for rho in np.geomspace(0.01 * self._density, peak, 5).tolist():
                for share in _SLOPES:
                    change, speed, carry, stiffness = self._probe(k, control.axis, share * typical, rho)
                    lead = np.where(np.abs(speed - carry) > 1e-5 * (speed + control.pace), speed - carry, 0.0)
                    needed = np.where(lead, lead**2 / (4 * stiffness), 0.0).sum(axis=0)
                    if (0.999 * needed > -change[0] + 1e-5 * rate / rho).any():
                        return [f"{key}: it breaks the Lasry-Lions condition near rho = {rho:.3g}, {NOT_ASSURED}"]
        return []

    def thin_features(self) -> list[str]:
        return self._drift.thin_features()


@kernel
def _probe(
    frame: Frame, law: SteeringKernel, which: tuple[int, int], slopes: np.ndarray, rho: float, out: np.ndarray
) -> None:
    k, axis = which
    motion, response, earlier = scratch_motion(), scratch_response(), Earlier(scratch_sides(), 1.0, (out[:0], out[:0]))
    cells = Cells(len(slopes), scratch_sides(), side(earlier.changes, 0))
    for row in range(len(frame.rows)):
        _, start, n = span = span_of(frame, k, row)
        fill(n, cells.rho, rho)
        for j in range(len(slopes)):
            fill(n, side(cells.slopes, j), slopes[j])
        law.compute_motion(span, cells, motion)
        law.compute_response(span, cells, earlier, response)
        copy(n, at(out, (0, 0, start)), response.hamiltonian)
        for j in range(2):
            for index, rows in enumerate((motion.speeds, response.carry, response.stiffness), 1):
                copy(n, at(out, (index, j, start)), side(rows, 2 * axis + j))
