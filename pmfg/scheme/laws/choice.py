"""An agent's best use of one control to leave through one side of its cell.

The control gives the velocity a + b u. From the value `rest`, which comes nearest to standing still, the agent moves
it by an amount t in the direction that adds the speed |b| t. At a slope q, the best t makes least

    cost + proximal_weight (b t)^2 / 2 - q |b| t
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip, exp, log, positive, times
from pmfg.compiled.function import evaluate, evaluate_jet
from pmfg.compiled.kernels import helper, inline, macro
from pmfg.compiled.rows import Dual, Jet, Row, Span, copy, fill, scratch, scratch_jet
from pmfg.scheme.laws.memory import Lines, Secant, take_secant

DRIFT, GAIN, LOWER, UPPER, COST = range(5)  # a control's tables: a, b, its bounds and its cost

_NUDGE = 1e-14  # of the control's size. The cost's slope is taken this far beside a kink or a bound.
_SETTLED = 1e-10  # A Newton step of this share of the amount leaves no error.
_STEEPEST_FIT, _FITTED_ROUNDS = 20.0, 8
_GROWTH, _MOST_ROUNDS = 64.0, 200
_ROUNDING = 1e5  # nudges, within which a speed from a file counts as at a kink or a bound


class ControlSpec(NamedTuple):
    """One control."""

    tables: np.ndarray
    is_quadratic: bool  # Its cost is a polynomial in it, of at most that degree.
    pace: float  # a typical speed
    limit: float  # on the speed that it adds
    proximal_weight: float


class Resting(NamedTuple):
    """A control at rest, on a row of cells."""

    rho: Row
    gain: Row
    lower: Row
    upper: Row
    rest: Row
    velocity: Row  # 0, unless the bounds keep the agent from standing still
    cost: Jet
    inverse: Row  # of the gain; 0 where that is


class Branch(NamedTuple):
    """The upwind branch towards one side."""

    direction: Row
    reach: Row  # the greatest amount
    nudge: Row
    amount: Row
    cost: Row
    derivative: Row  # the speed's derivative in the slope


@macro
def scratch_resting(rho: Row) -> Resting:
    return Resting(rho, scratch(), scratch(), scratch(), scratch(), scratch(), scratch_jet(), scratch())


@macro
def scratch_branch() -> Branch:
    return Branch(scratch(), scratch(), scratch(), scratch(), scratch(), scratch())


@helper
def evaluate_at_rest(tables: np.ndarray, span: Span, out: Resting) -> None:
    (rho, gain, lower, upper, rest, velocity, cost, inverse) = out
    for table, row in ((DRIFT, velocity), (GAIN, gain), (LOWER, lower), (UPPER, upper)):
        evaluate(tables[table], span, rho, Dual(row, inverse))
    for i in range(span.n):
        inverse[i] = 1.0 / gain[i] if gain[i] else 0.0
    for i in range(span.n):
        rest[i] = clip(-velocity[i] * inverse[i], lower[i], upper[i])
    for i in range(span.n):
        velocity[i] = gain[i] * (rest[i] + velocity[i] * inverse[i]) if gain[i] else velocity[i]
    evaluate_jet(tables[COST], span, rho, rest, cost)


@helper
def open_branch(spec: ControlSpec, n: int, resting: Resting, sign: float, passable: Row, out: Branch) -> None:
    """A wall is a state constraint: towards it the control stays at rest."""
    (_, _, lower, upper, rest, _, _, inverse), (direction, reach, nudge, _, _, _) = resting, out
    for i in range(n):
        direction[i] = sign if inverse[i] >= 0.0 else -sign
    for i in range(n):
        reach[i] = positive(upper[i] - rest[i] if direction[i] > 0.0 else rest[i] - lower[i])
    for i in range(n):
        nudge[i] = _NUDGE * (abs(rest[i]) + clip(spec.pace * abs(inverse[i]) if inverse[i] else 1.0, 0.0, reach[i]))
    for i in range(n):
        most = spec.limit * abs(inverse[i]) if passable[i] else 0.0
        reach[i] = most if (most < reach[i]) & (inverse[i] != 0.0) else reach[i]


@helper
def choose(spec: ControlSpec, span: Span, resting: Resting, slope: Row, out: Branch) -> None:
    """Set the best amount on an open branch, the speed's derivative, and the cost unless the amount is 0."""
    if not spec.is_quadratic:
        _search(spec, span, resting, slope, out)
        return
    (direction, reach, _, amount, cost, derivative), gain, (value, rise, curve) = out, resting.gain, resting.cost
    amounts, costs, derivatives = scratch(), scratch(), scratch()  # Rows of its own let the loop vectorise.
    for i in range(span.n):
        own, square = direction[i] * rise[i], gain[i] * gain[i]
        pull, bend = abs(gain[i]) * slope[i] - own, curve[i] + spec.proximal_weight * square
        inverse, most, at_rest = 1.0 / bend, reach[i], value[i]
        t = clip(positive(pull * inverse), 0.0, most)
        # On level ground the two cells share the edge.
        share = (1.0 if pull > 0.0 else 0.5) * square * inverse
        share = share if (pull >= 0.0) & (t < most) & (bend > 0.0) else 0.0
        amounts[i], costs[i], derivatives[i] = t, at_rest + t * (own + 0.5 * bend * t), share
    for own_row, row in ((amounts, amount), (costs, cost), (derivatives, derivative)):
        copy(span.n, row, own_row)


class _End(NamedTuple):
    """Of a bracket: the amount, the objective and its derivative."""

    amount: float
    value: float
    slope: float


@helper
def _search(spec: ControlSpec, span: Span, resting: Resting, slope: Row, out: Branch) -> None:
    """Newton's method within a bracket, on the whole row at once until every cell is done.

    The loop over the cells vectorises only because it has no branch, and works on rows of its own.
    """
    n, proximal_weight, jet = span.n, spec.proximal_weight, scratch_jet()
    direction, sizes, pulls, reach, nudges = scratch(), scratch(), scratch(), scratch(), scratch()
    low, high = scratch_jet(), scratch_jet()  # the fields of an `_End`
    control, trial, fitted = scratch(), scratch(), scratch()
    last_step, last_bend, is_open = scratch(), scratch(), scratch()
    amount, cost, derivative = scratch(), scratch(), scratch()
    for own, given in ((direction, out.direction), (reach, out.reach), (nudges, out.nudge), (trial, out.nudge)):
        copy(n, own, given)
    for i in range(n):
        sizes[i], pulls[i] = abs(resting.gain[i]), abs(resting.gain[i]) * slope[i]
    for i in range(n):
        high[0][i], last_step[i], last_bend[i], is_open[i] = math.inf, math.inf, math.nan, 1.0
    for turn in range(_MOST_ROUNDS):
        for i in range(n):
            control[i] = resting.rest[i] + direction[i] * trial[i]
        evaluate_jet(spec.tables[COST], span, resting.rho, control, jet)
        # Far from the root, the cost's slope is taken for a power of the control, as it often is.
        for i in range(n):
            soft, u = proximal_weight * sizes[i] * sizes[i], direction[i] * control[i]
            rise = direction[i] * jet.slope[i] + soft * trial[i]
            exponent, distance = rise / (u * (jet.curve[i] + soft)), log(pulls[i] / rise)
            is_apt = (abs(exponent) < _STEEPEST_FIT) & (abs(distance) > 1e-3) & (turn < _FITTED_ROUNDS)
            fitted[i] = trial[i] + u * (exp(exponent * distance) - 1.0) if is_apt else math.nan
        is_first, is_last, is_early, halves, left = turn == 0, turn == _MOST_ROUNDS - 1, turn < 3, turn % 3 == 1, 0
        for i in range(n):
            t, pull, nudge, square, was_open = trial[i], pulls[i], nudges[i], sizes[i] * sizes[i], is_open[i] > 0.0
            soft, end = proximal_weight * square, reach[i] - nudge
            value, bend = jet.value[i] + 0.5 * soft * t * t, jet.curve[i] + soft
            rise = direction[i] * jet.slope[i] + soft * t - pull
            rise = rise if abs(value + rise) < math.inf else math.inf  # beyond where the cost is defined
            here, inverse, is_short = _End(t, value - pull * t, rise), 1.0 / bend, rise < 0.0
            a, b = _keep(low, i, here, is_short), _keep(high, i, here, not is_short)
            step = -rise * inverse if rise != 0.0 else 0.0

            is_idle, is_full = is_first & ~(is_short & (end > t)), is_short & (t >= end)
            is_smooth = (abs(rise) <= 1e-6 * abs(pull)) | ((abs(bend - last_bend[i]) <= 0.1 * bend) & (bend < math.inf))
            is_root = is_smooth & (abs(step) <= _SETTLED * t + nudge) & ~(is_idle | is_full)
            is_kink = (b.amount - a.amount <= 3.0 * nudge + _NUDGE * t) | is_last
            goes_on = was_open & ~(is_idle | is_full | is_root | is_kink)
            move = reach[i] - t if is_full else step if is_root else 0.0
            amount[i] = (0.0 if is_idle else reach[i] if is_full else t + move) if was_open else amount[i]
            cost[i] = value + (times(rise, move) + pull * move) if was_open else cost[i]
            derivative[i] = (square * inverse if is_root & (bend > 0.0) else 0.0) if was_open else derivative[i]

            guess = t + step if is_early | (abs(step) <= 0.5 * last_step[i]) else math.nan
            guess = fitted[i] if (a.amount < fitted[i]) & (fitted[i] < b.amount) else guess
            farthest = _GROWTH * (t + nudge * (1 / _NUDGE))
            onward = end if (bend == 0.0) & (end < math.inf) else farthest
            safe = onward if b.amount == math.inf else _within(a, b, nudge, halves)
            guess = clip(clip(guess, 0.0, farthest) if (a.amount < guess) & (guess < b.amount) else safe, 0.0, end)
            trial[i], last_step[i], last_bend[i] = guess if goes_on else t, abs(guess - t), bend
            is_open[i] = 1.0 if goes_on else 0.0
            left += goes_on
        if not left:
            break
    for own, wanted in ((amount, out.amount), (cost, out.cost), (derivative, out.derivative)):
        copy(n, wanted, own)


@inline
def _keep(rows: Jet, i: int, new: _End, is_wanted: bool) -> _End:
    old = _End(rows[0][i], rows[1][i], rows[2][i])
    kept = _End(new[0] if is_wanted else old[0], new[1] if is_wanted else old[1], new[2] if is_wanted else old[2])
    rows[0][i], rows[1][i], rows[2][i] = kept
    return kept


@inline
def _within(a: _End, b: _End, nudge: float, halves: bool) -> float:
    """Where the tangents at a bracket's ends meet, which finds a kink; or else its middle."""
    meeting = a.amount + (b.value - a.value - b.slope * (b.amount - a.amount)) / (a.slope - b.slope)
    margin, is_sound = nudge + 0.3 * _NUDGE * b.amount, abs(meeting) < math.inf
    inside = clip(meeting, a.amount + margin, b.amount - margin)
    return inside if is_sound & ~halves else 0.5 * (a.amount + b.amount)


@helper
def _slopes_at(spec: ControlSpec, span: Span, resting: Resting, branch: Branch, amounts: Row, out: Row) -> None:
    """The slopes at which given amounts are best."""
    control, jet = scratch(), scratch_jet()
    for i in range(span.n):
        control[i] = resting.rest[i] + branch.direction[i] * amounts[i]
    evaluate_jet(spec.tables[COST], span, resting.rho, control, jet)
    for i in range(span.n):
        size = abs(resting.gain[i])
        out[i] = branch.direction[i] * jet.slope[i] / size + spec.proximal_weight * size * amounts[i]


@helper
def recall(
    spec: ControlSpec, span: Span, resting: Resting, slope: Row, lines: tuple[Lines, Lines], branch: Branch
) -> None:
    """Make the speed's derivative a secant. The lines are those of the speed that the control adds."""
    amounts, (level, derivative), secant = (
        scratch(),
        lines[0],
        Secant(scratch(), slope, scratch(), scratch(), scratch()),
    )
    for i in range(span.n):
        foreseen = (level[i] + derivative[i] * slope[i]) * abs(resting.inverse[i])
        amounts[i] = clip(foreseen, branch.nudge[i], branch.reach[i] - branch.nudge[i])
    _slopes_at(spec, span, resting, branch, amounts, secant.there)
    for i in range(span.n):
        size, apart = abs(resting.gain[i]), branch.amount[i] - amounts[i]
        secant.speed[i], secant.leap[i] = size * branch.amount[i], clip(size * branch.reach[i], 0.0, spec.pace)
        secant.apart[i] = size * apart if (abs(apart) > _ROUNDING * branch.nudge[i]) & (branch.reach[i] > 0.0) else 0.0
    take_secant(span.n, secant, lines, branch.derivative)


@helper
def find_misfit(
    spec: ControlSpec, span: Span, resting: Resting, branch: Branch, given: tuple[Row, Row], out: Row
) -> None:
    """How far a slope is from those at which an added speed is best."""
    (slope, added), amounts, there = given, scratch(), scratch()
    fill(span.n, out, 0.0)
    for sign in (-1.0, 1.0):
        for i in range(span.n):
            amounts[i] = added[i] / abs(resting.gain[i]) + sign * _ROUNDING * branch.nudge[i]
        _slopes_at(spec, span, resting, branch, amounts, there)
        for i in range(span.n):
            # Beyond the bounds the cost is infinite.
            needed = -math.inf if amounts[i] <= 0.0 else math.inf if amounts[i] >= branch.reach[i] else there[i]
            is_idle = not (resting.gain[i] and branch.reach[i])
            misfit = (math.inf if abs(added[i]) > 1e-9 * spec.pace else 0.0) if is_idle else sign * (slope[i] - needed)
            out[i] = max(out[i], misfit)
