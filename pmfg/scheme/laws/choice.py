"""An agent's best use of one control to leave through one side of its cell.

The control gives the velocity a + b u. From the value `rest`, which comes nearest to standing still, the agent moves
it by an amount t in the direction that adds the speed |b| t. At a slope q, the best t makes least

    cost + softness (b t)^2 / 2 - q |b| t
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, inline, macro
from pmfg.compiled.elementary import clip, exp, log, positive
from pmfg.compiled.function import evaluate, evaluate_jet
from pmfg.compiled.rows import Dual, Jet, Row, Span, fill, scratch, scratch_jet

DRIFT, GAIN, LOWER, UPPER, COST = range(5)  # a control's tables: a, b, its bounds and its cost

_NUDGE = 1e-14  # of the control's size. The cost's slope is taken this far beside a kink or a bound.
_SETTLED = 1e-10  # A Newton step of this share of the amount leaves no error.
_STEEPEST_FIT = 20.0
_GROWTH, _MOST_ROUNDS = 16.0, 200
_ROUNDING = 1e5  # nudges, within which a speed from a file counts as at a kink or a bound


class Lever(NamedTuple):
    """One control."""

    tables: np.ndarray
    is_quadratic: bool  # Its cost is a polynomial in it, of at most that degree.
    pace: float  # a typical speed
    limit: float  # on the speed that it adds
    softness: float


class Stand(NamedTuple):
    """A control at rest, on a row of cells."""

    rho: Row
    gain: Row
    lower: Row
    upper: Row
    rest: Row
    velocity: Row  # 0, unless the bounds keep the agent from standing still
    cost: Jet


class Way(NamedTuple):
    """Its use towards one side."""

    direction: Row
    reach: Row  # the greatest amount
    nudge: Row
    amount: Row
    cost: Row
    give: Row  # the speed's derivative in the slope


@macro
def scratch_stand(rho: Row) -> Stand:
    return Stand(rho, scratch(), scratch(), scratch(), scratch(), scratch(), scratch_jet())


@macro
def scratch_way() -> Way:
    return Way(scratch(), scratch(), scratch(), scratch(), scratch(), scratch())


@helper
def take_stand(tables: np.ndarray, span: Span, out: Stand) -> None:
    (rho, gain, lower, upper, rest, velocity, cost), unused = out, scratch()
    for table, row in ((DRIFT, velocity), (GAIN, gain), (LOWER, lower), (UPPER, upper)):
        evaluate(tables[table], span, rho, Dual(row, unused))
    for i in range(span.n):
        wanted = -velocity[i] / gain[i] if gain[i] else 0.0
        rest[i] = clip(wanted, lower[i], upper[i])
        velocity[i] = gain[i] * (rest[i] - wanted) if gain[i] else velocity[i]
    evaluate_jet(tables[COST], span, rho, rest, cost)


@helper
def open_way(lever: Lever, n: int, stand: Stand, sign: float, passable: Row, out: Way) -> None:
    """A wall is a state constraint: towards it the control stays at rest."""
    (_, gain, lower, upper, rest, _, _), (direction, reach, nudge, _, _, _) = stand, out
    for i in range(n):
        size, direction[i] = abs(gain[i]), sign if gain[i] >= 0.0 else -sign
        room = positive(upper[i] - rest[i] if direction[i] > 0.0 else rest[i] - lower[i])
        usual = lever.pace / size if size else 1.0
        reach[i] = (clip(room, 0.0, lever.limit / size) if passable[i] else 0.0) if size else room
        nudge[i] = _NUDGE * (abs(rest[i]) + clip(usual, 0.0, room))


@helper
def choose(lever: Lever, span: Span, stand: Stand, slope: Row, out: Way) -> None:
    """Set the best amount on an open way, its cost and its give."""
    if not lever.is_quadratic:
        _search(lever, span, stand, slope, out)
        return
    (direction, reach, _, amount, cost, give), gain, (value, rise, curve) = out, stand.gain, stand.cost
    for i in range(span.n):
        own, square = direction[i] * rise[i], gain[i] * gain[i]
        pull, bend = abs(gain[i]) * slope[i] - own, curve[i] + lever.softness * square
        inverse = 1.0 / bend
        t = amount[i] = clip(positive(pull * inverse), 0.0, reach[i])
        cost[i] = value[i] + t * (own + 0.5 * bend * t)
        # On level ground the two cells share the edge.
        share = 1.0 if pull > 0.0 else 0.5
        give[i] = share * square * inverse if (pull >= 0.0) & (t < reach[i]) & (bend > 0.0) else 0.0


class _End(NamedTuple):
    """Of a bracket: the amount, the objective and its derivative."""

    amount: Row
    value: Row
    slope: Row


@helper
def _search(lever: Lever, span: Span, stand: Stand, slope: Row, out: Way) -> None:
    """Newton's method within a bracket. The cost is evaluated for the whole row at once, until every cell is done."""
    (direction, reach, nudge, amount, cost, give), n = out, span.n
    low, high = _End(scratch(), scratch(), scratch()), _End(scratch(), scratch(), scratch())
    control, jet, last_step, last_bend, is_open = scratch(), scratch_jet(), scratch(), scratch(), scratch()
    for i in range(n):
        amount[i], cost[i], give[i] = nudge[i], stand.cost.value[i], 0.0
        high.amount[i], last_step[i], last_bend[i], is_open[i] = math.inf, math.inf, math.nan, 1.0
    for turn in range(_MOST_ROUNDS):
        for i in range(n):
            control[i] = stand.rest[i] + direction[i] * amount[i]
        evaluate_jet(lever.tables[COST], span, stand.rho, control, jet)
        left = 0
        for i in range(n):
            if not is_open[i]:
                continue
            t, size, end = amount[i], abs(stand.gain[i]), reach[i] - nudge[i]
            soft, pull, own = lever.softness * size * size, size * slope[i], direction[i] * jet.slope[i]
            value, rise, bend = jet.value[i] + 0.5 * soft * t * t, own + soft * t - pull, jet.curve[i] + soft
            if not abs(value + rise) < math.inf:  # beyond where the cost is defined
                rise = math.inf
            step, bracket = -rise / bend, low if rise < 0.0 else high
            bracket.amount[i], bracket.value[i], bracket.slope[i] = t, value - pull * t, rise
            is_smooth = abs(rise) <= 1e-6 * abs(pull) or abs(bend - last_bend[i]) <= 0.1 * bend < math.inf
            is_open[i] = 0.0
            if turn == 0 and not (rise < 0.0 and end > t):
                amount[i] = 0.0
            elif rise < 0.0 and t >= end:
                amount[i], cost[i] = reach[i], value + (rise + pull) * (reach[i] - t)
            elif rise == 0.0 or (is_smooth and abs(step) <= _SETTLED * t + nudge[i]):
                step = step if rise else 0.0
                amount[i], cost[i], give[i] = t + step, value + pull * step, size * size / bend if bend > 0.0 else 0.0
            elif high.amount[i] - low.amount[i] <= 3.0 * nudge[i] + _NUDGE * t or turn == _MOST_ROUNDS - 1:  # a kink
                cost[i] = value
            else:
                guess = t + step if turn < 3 or abs(step) <= 0.5 * last_step[i] else math.nan
                # A power or a logarithm of the control is solved by this in one step.
                exponent = jet.slope[i] / (control[i] * jet.curve[i])
                if turn < 2 and abs(exponent) < _STEEPEST_FIT and pull / own > 0.0:
                    guess = t + direction[i] * control[i] * (exp(exponent * log(pull / own)) - 1.0)
                if not low.amount[i] < guess < high.amount[i]:
                    guess = _safe_guess(low, high, i, nudge[i], turn)
                    guess = end if bend == 0.0 and end < high.amount[i] == math.inf else guess
                amount[i] = min(guess, end)
                last_step[i], last_bend[i], is_open[i] = abs(amount[i] - t), bend, 1.0
                left += 1
        if not left:
            return


@inline
def _safe_guess(low: _End, high: _End, i: int, nudge: float, turn: int) -> float:
    """Where the tangents at the bracket's ends meet, which finds a kink; or its middle; or far on, if it is open."""
    a, b = low.amount[i], high.amount[i]
    if b == math.inf:
        return max(_GROWTH * a, nudge / _NUDGE)
    meeting = a + (high.value[i] - low.value[i] - high.slope[i] * (b - a)) / (low.slope[i] - high.slope[i])
    margin = nudge + 0.3 * _NUDGE * b
    return clip(meeting, a + margin, b - margin) if turn % 3 != 1 and abs(meeting) < math.inf else 0.5 * (a + b)


@helper
def _slopes_at(lever: Lever, span: Span, stand: Stand, way: Way, amounts: Row, out: Row) -> None:
    """The slopes at which given amounts are best."""
    control, jet = scratch(), scratch_jet()
    for i in range(span.n):
        control[i] = stand.rest[i] + way.direction[i] * amounts[i]
    evaluate_jet(lever.tables[COST], span, stand.rho, control, jet)
    for i in range(span.n):
        size = abs(stand.gain[i])
        out[i] = way.direction[i] * jet.slope[i] / size + lever.softness * size * amounts[i]


@helper
def take_secant(lever: Lever, span: Span, stand: Stand, slope: Row, foreseen: Row, way: Way) -> None:
    """Make the give a secant of the law, from the chosen speed to the added speed that the last step foresaw.

    That is the primal-dual form of Newton's method, which does not leap to and fro over a steep rise of the speed.
    """
    amounts, there = scratch(), scratch()
    for i in range(span.n):
        amounts[i] = clip(foreseen[i] / abs(stand.gain[i]), way.nudge[i], way.reach[i] - way.nudge[i])
    _slopes_at(lever, span, stand, way, amounts, there)
    for i in range(span.n):
        apart = way.amount[i] - amounts[i]
        secant = abs(stand.gain[i]) * apart / (slope[i] - there[i])
        is_sound = (abs(apart) > _ROUNDING * way.nudge[i]) & (way.reach[i] > 0.0) & (0.0 < secant < math.inf)
        way.give[i] = clip(secant, 0.0, 1.0 / lever.softness) if is_sound else way.give[i]


@helper
def find_misfit(lever: Lever, span: Span, stand: Stand, way: Way, given: tuple[Row, Row], out: Row) -> None:
    """How far a slope is from those at which an added speed is best."""
    (slope, added), amounts, there = given, scratch(), scratch()
    fill(span.n, out, 0.0)
    for sign in (-1.0, 1.0):
        for i in range(span.n):
            amounts[i] = added[i] / abs(stand.gain[i]) + sign * _ROUNDING * way.nudge[i]
        _slopes_at(lever, span, stand, way, amounts, there)
        for i in range(span.n):
            # Beyond the bounds the cost is infinite.
            needed = -math.inf if amounts[i] <= 0.0 else math.inf if amounts[i] >= way.reach[i] else there[i]
            is_idle = not (stand.gain[i] and way.reach[i])
            misfit = (math.inf if abs(added[i]) > 1e-9 * lever.pace else 0.0) if is_idle else sign * (slope[i] - needed)
            out[i] = max(out[i], misfit)
