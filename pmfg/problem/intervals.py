"""Bounds on a formula over whole boxes, by interval arithmetic. They show what sampling at points can miss."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pmfg.problem.formula import Node, names_in
from pmfg.problem.functions import FUNCTIONS

Interval = tuple[Any, Any]

_DOMAINS = {"log": 0.0, "log10": 0.0, "log2": 0.0, "sqrt": 0.0, "acosh": 1.0, "asin": -1.0, "acos": -1.0, "atanh": -1.0}
_STEPS = ("sign", "floor", "ceil")


class Enclosure(NamedTuple):
    low: Any
    high: Any
    # Where the formula may jump or have a corner, a bit for each of the boxes' axes on which that depends.
    breaks: Any = 0


def enclose(node: Node, values: Mapping[str, Any], boxes: Mapping[str, Interval]) -> Enclosure:
    """The names in `boxes` range over their intervals; the others have their `values`."""
    if node.operation == "number":
        return Enclosure(np.float64(node.value), np.float64(node.value))
    if node.operation == "name":
        return (
            Enclosure(*boxes[node.value]) if node.value in boxes else Enclosure(*[np.asarray(values[node.value])] * 2)
        )
    parts = [enclose(argument, values, boxes) for argument in node.arguments]
    with np.errstate(all="ignore"):
        (low, high), switches = _apply(node.operation, *[(part.low, part.high) for part in parts])
    breaks = reduce(np.bitwise_or, [part.breaks for part in parts])
    if switches is not False:
        names = names_in(node.arguments[0] if node.operation == "where" else node)
        breaks = breaks | switches * sum(1 << axis for axis, name in enumerate(boxes) if name in names)
    return Enclosure(np.fmax(low, -np.inf), np.fmin(high, np.inf), breaks)  # NaN says nothing.


def _hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(unbounded: Any, interval: Interval) -> Interval:
    return np.where(unbounded, -np.inf, interval[0]), np.where(unbounded, np.inf, interval[1])


def _crosses_zero(a: Interval) -> Any:
    return (a[0] < 0) & (a[1] > 0)


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _times(a: Interval, b: Interval) -> Interval:
    return _hull(*[np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b])


def _over(a: Interval, b: Interval) -> Interval:
    return _times(a, _unless((b[0] < 0) & (b[1] >= 0), (1 / b[1], 1 / (b[0] + 0.0))))


def _power(a: Interval, b: Interval) -> Interval:
    is_whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    is_even = is_whole & (b[0] % 2 == 0)
    base = [np.where(is_even, s, np.where(is_whole, x, np.maximum(x, 0))) for x, s in zip(a, _size(a), strict=True)]
    return _unless(is_whole & ~is_even & (b[0] < 0) & _crosses_zero(a), _hull(*[x**y for x in base for y in b]))


def _passes(a: Interval, point: float, period: float) -> Any:
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)


def _cosine(a: Interval) -> Interval:
    low, high = _hull(np.cos(a[0]), np.cos(a[1]))
    return np.where(_passes(a, math.pi, math.tau), -1.0, low), np.where(_passes(a, 0, math.tau), 1.0, high)


def _truth(surely: Any, possibly: Any) -> tuple[Interval, Any]:
    return (1.0 * surely, 1.0 * possibly), surely != possibly


def _apply(operation: str, a: Interval, b: Interval = (0, 0), c: Interval = (0, 0)) -> tuple[Interval, Any]:
    """The result's interval, and where the operation switches from one branch to another within it."""
    match operation:
        case "add":
            return (a[0] + b[0], a[1] + b[1]), False
        case "subtract":
            return (a[0] - b[1], a[1] - b[0]), False
        case "negative":
            return (-a[1], -a[0]), False
        case "positive":
            return a, False
        case "multiply":
            return _times(a, b), False
        case "divide":
            return _over(a, b), False
        case "power":
            return _power(a, b), False
        case "less" | "less_equal":
            return _truth(getattr(np, operation)(a[1], b[0]), getattr(np, operation)(a[0], b[1]))
        case "greater" | "greater_equal":
            return _apply(operation.replace("greater", "less"), b, a)
        case "equal" | "not_equal":
            same, meet = (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])
            return _truth(same, meet) if operation == "equal" else _truth(~meet, ~same)
        case "where":
            true, false = (a[0] != 0) | (a[1] != 0), (a[0] <= 0) & (a[1] >= 0)
            low = np.minimum(np.where(true, b[0], np.inf), np.where(false, c[0], np.inf))
            return (low, np.maximum(np.where(true, b[1], -np.inf), np.where(false, c[1], -np.inf))), true & false
        case "min" | "max":
            function = FUNCTIONS[operation][1]
            return (function(a[0], b[0]), function(a[1], b[1])), (a[0] < b[1]) & (b[0] < a[1])
        case "abs":
            return _size(a), _crosses_zero(a)
        case "cosh":
            return _hull(*map(np.cosh, _size(a))), False
        case "hypot":
            return _hull(*map(np.hypot, _size(a), _size(b))), False
        case "cos" | "sin":
            shift = math.pi / 2 if operation == "sin" else 0.0
            return _cosine((a[0] - shift, a[1] - shift)), False
        case "tan":
            return _unless(_passes(a, math.pi / 2, math.pi), (np.tan(a[0]), np.tan(a[1]))), False
        case "atan2":
            cut = (a[0] < 0) & (a[1] >= 0) & (b[0] < 0)
            low, high = _hull(*[np.atan2(y, x) for y in a for x in b])
            return (np.where(cut, -math.pi, low), np.where(cut, math.pi, high)), cut
        case "mod":
            turns = [np.floor(end) for end in _over(a, b)]
            wraps, whole = turns[0] != turns[1], _times(b, (turns[0], turns[0]))
            low, high = _hull(0.0, *b)
            return (np.where(wraps, low, a[0] - whole[1]), np.where(wraps, high, a[1] - whole[0])), wraps
    # The rest are monotone, on the part of the interval where they are defined.
    least = _DOMAINS.get(operation, -np.inf)
    low, high = _hull(*[FUNCTIONS[operation][1](np.clip(end, least, 1 if least == -1 else np.inf)) for end in a])
    return (low, high), (low != high if operation in _STEPS else False)
