"""The primal-dual form of Newton's method, for a speed with corners or steep rises.

    ds/dq = (s - s_foreseen) / (q - q(s_foreseen))

The speed's tangent would make a slope leap to and fro over them. So a law notes the line by which each step takes the
speed to follow the slope. The next step takes a secant, from the present speed to the one that this line foresaw.
"""

import math
from typing import NamedTuple

from pmfg.compiled.kernels import helper, inline
from pmfg.compiled.rows import Row, Span, at
from pmfg.scheme.laws.law import Earlier

_LINGERING = 0.3  # of the last step's derivative, which stays so that a slope does not leap straight back


class Lines(NamedTuple):
    """speed = level + derivative * slope, on a row."""

    level: Row
    derivative: Row


@inline
def lines_on(earlier: Earlier, span: Span, j: int) -> tuple[Lines, Lines]:
    """The last step's, and room for this one's."""
    (old, new), k, place = earlier.memory, span.k, span.start % earlier.memory[0].shape[2]
    last = Lines(at(old, (2 * j, k, place)), at(old, (2 * j + 1, k, place)))
    return last, Lines(at(new, (2 * j, k, place)), at(new, (2 * j + 1, k, place)))


class Secant(NamedTuple):
    """Rows, for one side."""

    speed: Row
    slope: Row
    apart: Row  # the speed less the foreseen one; 0 if they are the same but for rounding
    there: Row  # the slope that gives the foreseen one
    leap: Row  # how far the speed may be thrown


@helper
def take_secant(n: int, secant: Secant, lines: tuple[Lines, Lines], derivative: Row) -> None:
    """Replace the tangent's `derivative`, and note the new line."""
    (speed, slope, apart, there, leap), (last, new) = secant, lines
    for i in range(n):
        inverse = 1.0 / (slope[i] - there[i])
        rise, most = apart[i] * inverse, leap[i] * abs(inverse)
        rise = rise if 0.0 < rise < math.inf else derivative[i]
        lingering = _LINGERING * (most if most < last.derivative[i] else last.derivative[i])
        derivative[i] = lingering if lingering > rise else rise
    for i in range(n):
        new.level[i], new.derivative[i] = speed[i] - derivative[i] * slope[i], derivative[i]
