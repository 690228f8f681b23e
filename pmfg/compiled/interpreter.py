"""The one compiled function that evaluates every formula. Each instruction is a vector loop over a row of cells, so
the cost of choosing it is spread over up to 256 of them. Only a process that compiles it needs this module.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmfg.compiled import elementary
from pmfg.compiled.kernels import inline
from pmfg.compiled.program import OPERATIONS
from pmfg.compiled.rows import Row, shift, widen

_ROW, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_OF_MATH = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc sqrt"
_UNARY = {name: getattr(math, name) for name in _OF_MATH.split()}
_UNARY |= {name: getattr(np, name) for name in ("log10", "log2", "sign", "floor", "ceil")}
_UNARY |= {name: getattr(elementary, name) for name in ("exp", "log", "finite_or_zero")}
_UNARY |= {"negative": operator.neg, "copy": operator.pos, "square": inline(lambda a: a * a)}
_BINARY = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "atan2": math.atan2,
    "hypot": math.hypot,
    "mod": np.mod,
    "times": elementary.times,
    "power": elementary.power,
}
_TERNARY = {
    "where": inline(lambda a, b, c: b if a != 0.0 else c),
    "power_slope": elementary.power_slope,
    "power_curve": elementary.power_curve,
}


def _loop_for(operation: str) -> Callable[..., None]:
    function: Any = (_UNARY | _BINARY | _TERNARY)[operation]

    def unary(_: int, n: int, out: Row, a: Row, b: Row, c: Row) -> None:
        widen()
        for i in range(n):
            out[i] = function(a[i])

    def binary(_: int, n: int, out: Row, a: Row, b: Row, c: Row) -> None:
        widen()
        for i in range(n):
            out[i] = function(a[i], b[i])

    def ternary(_: int, n: int, out: Row, a: Row, b: Row, c: Row) -> None:
        widen()
        for i in range(n):
            out[i] = function(a[i], b[i], c[i])

    return inline(unary if operation in _UNARY else binary if operation in _BINARY else ternary)


def _choice_among(codes: range) -> Callable[..., None]:
    """By bisection."""
    if len(codes) == 1:
        return _loop_for(OPERATIONS[codes[0]])
    middle = codes[len(codes) // 2]
    lower, upper = _choice_among(range(codes.start, middle)), _choice_among(range(middle, codes.stop))

    def choose(code: int, n: int, out: Row, a: Row, b: Row, c: Row) -> None:
        if code < middle:
            lower(code, n, out, a, b, c)
        else:
            upper(code, n, out, a, b, c)

    return inline(choose)


_execute = _choice_among(range(len(OPERATIONS)))


@intrinsic
def _row_at(_: Any, address: Any) -> Any:
    return _ROW(types.int64), lambda context, builder, _, given: builder.inttoptr(*given, context.get_value_type(_ROW))


@intrinsic
def _address_of(_: Any, row: Any) -> Any:
    return types.int64(row), lambda _, builder, __, given: builder.ptrtoint(*given, ir.IntType(64))


@inline
def _operand(entry: Row, bases: tuple[int, ...], k: int) -> Row:
    return _row_at(bases[entry[0]] + entry[1] + k * entry[2])


def interpret(code: Row, k: int, start: int, n: int, rho: Row, u: Row, value: Row, slope: Row, curve: Row) -> None:
    """`function.py` describes the code."""
    given = _address_of(rho), _address_of(u), _address_of(value), _address_of(slope), _address_of(curve)
    bases = (*given, 0 * start, 8 * start)
    for number in range(code[0]):
        line = shift(code, 1 + 13 * number)
        out, a = _operand(shift(line, 1), bases, k), _operand(shift(line, 4), bases, k)
        b, c = _operand(shift(line, 7), bases, k), _operand(shift(line, 10), bases, k)
        _execute(line[0], n, out, a, b, c)


SIGNATURE = _INTEGERS, types.intp, types.intp, types.intp, *[_ROW] * 5
