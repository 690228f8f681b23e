"""One of the user's controls on a slab: its tables, what kind of cost it has, and the checks of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmfg.compiled.function import evaluate_jet
from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import Jet, at, scratch
from pmfg.parallel.slab import Frame, span_of
from pmfg.problem.formula import CONTROL, Node, names_in
from pmfg.problem.keys import tree, varies_in_space
from pmfg.problem.polynomial import affine_parts, degree
from pmfg.sampling.formulas import Formulas
from pmfg.scheme.laws.choice import COST, DRIFT, Resting, evaluate_at_rest
from pmfg.scheme.laws.drift import Drift

_TIMES = 4  # at which a cost that is not quadratic is examined, if it depends on t
_SHARES = np.arange(1, 17) / 16 - 1 / 37  # of the way to a bound; off the round numbers, at which kinks lie
_FAR = 4.0 ** np.arange(-6, 7)  # in typical amounts
_ROUNDING = 1e-9
_FLAT = 1e-6  # of the typical curvature


class _Rest(NamedTuple):
    """The slices of a `Resting`."""

    rho: np.ndarray
    gain: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rest: np.ndarray
    velocity: np.ndarray
    cost: np.ndarray

    def room(self, direction: int) -> np.ndarray:
        return self.upper - self.rest if direction > 0 else self.rest - self.lower


class Control:
    """Making it, and `check`, are collective. Bounds that cross are refused at once.

    `least` and `typical` are the cost's curvature in the velocity, at the mean density. For a cost that is linear
    they are its slope over the `pace`, which crosses the box in time.
    """

    @np.errstate(all="ignore")
    def __init__(self, formulas: Formulas, name: str, drift: Drift, mean_density: float) -> None:
        problem, grid, comm = formulas.problem, formulas.slab.grid, formulas.slab.comm
        self._formulas, self._name, self._key, self._density = formulas, name, f"controls.{name}", mean_density
        keys = problem.controls[name]
        self.axis = grid.axes.index(keys.axis)
        self.pace = grid.sides[self.axis] / grid.horizon
        a, b = affine_parts(tree(problem, f"{self._key}.velocity"), CONTROL.value)
        trees = [Node("add", (a, drift.trees[self.axis])) if drift.trees else a, b]
        for key, absent in (("lower", -math.inf), ("upper", math.inf)):
            is_given = getattr(keys, key) is not None
            trees.append(tree(problem, f"{self._key}.{key}") if is_given else Node("number", value=absent))
        trees.append(tree(problem, f"{self._key}.cost"))
        self.tables = np.array([formulas.compile_on_faces(node, n == COST).table for n, node in enumerate(trees)])
        self.is_quadratic = degree(trees[COST], CONTROL.value, problem.parameters) <= 2
        is_bounded = (keys.lower, keys.upper) != (None, None)
        # Such a control meets the drift on the faces, as the power law does.
        self.is_plain = self.is_quadratic and not is_bounded
        # Otherwise neighbouring cells' speeds may have corners at different slopes.
        self.has_corners = is_bounded or varies_in_space(problem, a if self.is_plain else trees[DRIFT])
        names = set().union(*map(names_in, trees))
        self.is_crowded, self.is_timed = "rho" in names, "t" in names
        self._counts = formulas.slab.inner(formulas.free) > 0
        with comm.agree():
            for k in self._slices():
                self._check_bounds(k, mean_density)

        self.least, self.typical = self._curvatures(mean_density)
        alone = self._curvatures(0.0)[1] if self.is_crowded else self.typical
        self.contrast = self.typical / alone if alone else math.inf if self.typical else 1.0  # that a crowd makes
        spans = [self._own(abs(each.gain) * (each.upper - each.lower)) for each in self._stands()]
        self.top_speed = float(comm.max(max((np.nanmax(each, initial=0.0) for each in spans), default=0.0))[0])
        flags = np.zeros(3)
        for k in self._slices(few=not self.is_quadratic):
            flags = np.maximum(flags, self._kinds(k))
        # The speed jumps where the cost is flat. A scarce control would be used without end at a finite slope.
        self.has_jumps, self.is_scarce, is_undefined = map(bool, comm.max(flags))
        self.is_singular = is_undefined or self.contrast == math.inf

    def _slices(self, few: bool = False) -> list[int]:
        slab = self._formulas.slab
        if not self.is_timed:
            return [1] * slab.active
        steps = np.linspace(0, slab.grid.steps - 1, _TIMES).round().tolist() if few else slab.times
        return [k for k, step in enumerate(slab.times, 1) if step in steps]

    def _stands(self) -> Iterator[_Rest]:
        return (self._stand(k, self._density) for k in self._slices())

    def _stand(self, k: int, rho: float) -> _Rest:
        rows = np.full((9, self._formulas.slab.size), rho)
        _take_stands(self._formulas.slab.frame, self.tables, k, rows)
        return _Rest(*rows[:7])

    def _jet(self, k: int, resting: _Rest, control: np.ndarray) -> np.ndarray:
        rows = np.zeros((3, len(control)))
        _evaluate_jets(self._formulas.slab.frame, self.tables[COST], k, resting.rho, control, rows)
        return rows

    def _own(self, values: np.ndarray) -> np.ndarray:
        return self._formulas.slab.inner(values)[self._counts]

    def _usual(self, resting: _Rest) -> np.ndarray:
        """The amount that adds the pace."""
        return np.where(resting.gain, self.pace / np.abs(resting.gain), 1.0)

    def _curvatures(self, rho: float) -> tuple[float, float]:
        """From the slopes at the usual amount and at half of it, in the direction in which they differ less."""
        extremes, sums = np.full(2, -math.inf), np.zeros(2)
        for k in self._slices():
            resting, found = self._stand(k, rho), []
            for direction in (1, -1):
                amount, size = np.minimum(self._usual(resting), 0.9 * resting.room(direction)), np.abs(resting.gain)
                far, near = (self._jet(k, resting, resting.rest + direction * amount * share)[1] for share in (1, 0.5))
                is_bent = direction * (far - near) > _ROUNDING * np.abs(far)
                found.append(np.where(is_bent, 2 * direction * (far - near) / (amount * size**2), math.inf))
                slopes = self._own(np.where(amount > 0, np.abs(far) / size, 0.0))
                extremes[1] = slopes.max(initial=extremes[1], where=np.isfinite(slopes))
            curvatures = self._own(np.minimum(*found))
            curvatures = curvatures[np.isfinite(curvatures)]
            extremes[0] = max(extremes[0], -curvatures.min(initial=math.inf))
            sums += np.log(curvatures).sum(), len(curvatures)
        comm = self._formulas.slab.comm
        (minus_least, steepest), (total, count) = comm.max(extremes), comm.sum(sums)
        return (-float(minus_least), math.exp(total / count)) if count else (max(float(steepest), 0.0) / self.pace,) * 2

    def _kinds(self, k: int) -> list[bool]:
        """Whether on a slice the cost is flat somewhere, has a bounded slope, or is not finite in an empty cell."""
        resting, is_flat, is_scarce = self._stand(k, self._density), False, False
        usual, flat = self._usual(resting), _FLAT * self.least * resting.gain**2

        def is_flat_at(control: np.ndarray) -> bool:
            is_inside = (resting.lower <= control) & (control <= resting.upper) & (resting.lower < resting.upper)
            return bool(self._own(is_inside & (resting.gain != 0) & (self._jet(k, resting, control)[2] <= flat)).any())

        for direction in () if self.is_quadratic else (1, -1):
            room = resting.room(direction)
            span = np.where(np.isfinite(room), room, usual)
            is_flat |= any(is_flat_at(resting.rest + direction * share * span) for share in _SHARES)
            near, far = (
                direction * self._jet(k, resting, resting.rest + direction * usual * x)[1] for x in _FAR[[-5, -1]]
            )
            is_scarce |= bool(self._own(np.isinf(room) & np.isfinite(far) & (far <= 2 * np.abs(near))).any())
        cheapest = np.clip(0.0, resting.lower, resting.upper)
        is_flat |= is_flat_at(resting.rest) or is_flat_at(cheapest)
        empty = self._stand(k, 0.0)
        is_undefined = self._own(np.isfinite(resting.cost) & ~np.isfinite(empty.cost + empty.velocity)).any()
        return [is_flat, is_scarce, bool(is_undefined)]

    def _require(self, holds: np.ndarray, key: str, where: tuple[int, _Rest], fault: str, fix: str) -> None:
        k, resting = where
        slab = self._formulas.slab
        fault += f" for rho = {resting.rho[0]:.6g}" if self.is_crowded else ""
        fault += f" when t = {slab.grid.time_of(slab.times[k - 1]):.6g}" if self.is_timed else ""
        self._formulas.require(holds, f"{self._key}.{key}", fault, fix)

    def _check_bounds(self, k: int, rho: float) -> None:
        resting, fix = self._stand(k, rho), "Change the formula there."
        self._require(resting.lower < math.inf, "lower", (k, resting), "it is not finite", fix)
        self._require(resting.upper > -math.inf, "upper", (k, resting), "it is not finite", fix)
        fault = f"it is above {self._key}.upper"
        self._require(resting.lower <= resting.upper, "lower", (k, resting), fault, "Swap the bounds, or change one.")
        is_finite = np.isfinite(resting.gain + resting.rest + resting.velocity)
        self._require(is_finite, "velocity", (k, resting), "it is not finite", fix)

    @np.errstate(all="ignore")
    def check(self, peak_density: float, passable: np.ndarray) -> None:
        densities = (self._density, 0.01 * self._density, peak_density) if self.is_crowded else (self._density,)
        with self._formulas.slab.comm.agree():
            for k in self._slices(few=not self.is_quadratic):
                for rho in densities:
                    self._check_bounds(k, rho)
                    self._check_cost(k, self._stand(k, rho), passable[2 * self.axis : 2 * self.axis + 2])

    def _check_cost(self, k: int, resting: _Rest, passable: np.ndarray) -> None:
        name, usual, slopes = self._name, self._usual(resting), []

        def require(holds: np.ndarray, control: np.ndarray, fault: str, fix: str) -> None:
            if not self._own(holds).all():
                value = self._own(control)[~self._own(holds)][0]
                self._require(holds, "cost", (k, resting), fault.format(f"{name} = {value + 0.0:.4g}"), fix)

        bend = f"Use a cost whose slope in {name} never falls, or keep {name} from there with lower and upper."
        shares, multiples = ([0.5], [1e-3, 1]) if self.is_quadratic else (_SHARES, _FAR)
        amounts = np.empty((len(shares) + len(multiples), len(resting.rest)))
        for direction in (1, -1):
            room, before, (near, far) = resting.room(direction), None, np.split(amounts, [len(shares)])
            is_free, decays = np.isinf(room), np.zeros(len(room), bool)
            np.multiply(np.array(shares)[:, None], np.where(is_free, usual, room), out=near)
            np.minimum(np.multiply(np.array(multiples)[:, None], usual, out=far), 0.99 * room, out=far)
            amounts.sort(axis=0)
            for amount in amounts:
                control = resting.rest + direction * amount
                value, slope, curve = self._jet(k, resting, control)
                slope, is_idle = direction * slope, room == 0
                has_overflowed = (value == math.inf) & is_free & (amount > 0.5 * usual)
                fix = f"Keep {name} from there with lower and upper."
                require(np.isfinite(value) | is_idle | has_overflowed, control, "it is not finite for {}", fix)
                if before is None:
                    slopes.append(np.where(is_idle, math.inf, slope))
                    before = amount, value, slope
                slack = _ROUNDING * (np.abs(slope) + np.abs(before[2]))
                apart, rise = amount - before[0], value - before[1]
                noise = slack * apart + 1e-13 * (np.abs(value) + np.abs(before[1]))
                is_concave = (rise < before[2] * apart - noise) | (rise > slope * apart + noise)
                is_concave |= (slope < before[2] - slack) | (curve * (amount + usual) < -slack - 1e-9 * np.abs(curve))
                require(~is_concave | is_idle, control, "it is not convex near {}", bend)
                decays |= (slope != 0) & (np.abs(slope) < 1e-6 * np.abs(slopes[-1]))
                before = amount, value, slope
            # A wall makes a control scarce, as wealth does consumption. Without one it would be used for ever.
            is_endless = ((slope < 0) | decays & (slope == 0)) & (not self.is_quadratic)
            is_walled = self._formulas.slab.grid.walls[self.axis]
            is_open = is_free & (((curve == 0) & ~decays) | (is_endless & ((resting.gain == 0) | (not is_walled))))
            way, bound = ("rises", "upper") if direction > 0 else ("falls", "lower")
            fix = f"Give {self._key}.{bound}, or add a cost that grows faster, such as {name}^2."
            fault = f"with the worth of moving it has no minimum, since it grows too slowly as {name} {way},"
            require(~is_open, control, fault, fix)
        ahead, behind = slopes
        require(~(ahead + behind < -_ROUNDING * np.abs(ahead)), resting.rest, "it is not convex near {}", bend)
        is_usable = [resting.room(direction) > 0 for direction in (1, -1)]
        can_leave = [np.where(resting.gain >= 0, *pair) > 0 for pair in (passable, passable[::-1])]
        can_move = np.any(np.array(is_usable) & (np.array(can_leave) | (resting.gain == 0)), axis=0)
        fix = f"A wall is a state constraint. Move the wall, or keep {name} from there with lower and upper."
        is_finite = np.isfinite(resting.cost) | (can_move & ~np.all(is_usable, axis=0))
        require(is_finite, resting.rest, "it is not finite for {}, with which an agent must stand still,", fix)


@kernel
def _take_stands(frame: Frame, tables: np.ndarray, k: int, rows: np.ndarray) -> None:
    for row in range(len(frame.rows)):
        _, start, _ = span = span_of(frame, k, row)
        cost = Jet(at(rows, (6, start)), at(rows, (7, start)), at(rows, (8, start)))
        given = at(rows, (0, start)), at(rows, (1, start)), at(rows, (2, start)), at(rows, (3, start))
        evaluate_at_rest(tables, span, Resting(*given, at(rows, (4, start)), at(rows, (5, start)), cost, scratch()))


@kernel
def _evaluate_jets(
    frame: Frame, table: np.ndarray, k: int, rho: np.ndarray, control: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(frame.rows)):
        _, start, _ = span = span_of(frame, k, row)
        jet = Jet(at(out, (0, start)), at(out, (1, start)), at(out, (2, start)))
        evaluate_jet(table, span, at(rho, (start,)), at(control, (start,)), jet)
