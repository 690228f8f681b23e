"""Exponentials, logarithms and powers that vectorise. The C library's are calls, one cell at a time."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pmfg.compiled.kernels import inline

_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # Adding it rounds to an integer, which then stands in the low bits.
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TAYLOR = tuple(1 / math.factorial(n) for n in range(2, 14))
_ARTANH = tuple(2 / (2 * n + 1) for n in range(1, 13))


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(_: Any, x: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _real(_: Any, x: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@inline
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Twelve terms by Estrin's scheme, whose chain of dependent operations is short."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


@inline
def exp(x: float) -> float:
    """e^x, with 0 below e^-708 and infinity above e^709."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    value = (1.0 + (r + r * r * _polynomial(_TAYLOR, r))) * _real((_bits(rounded) + 1023) << 52)
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    """The natural logarithm, from log m = 2 artanh((m - 1) / (m + 1)) for the mantissa m."""
    small = x < 1e-300
    bits = _bits(x * 2.0**100 if small else x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = _real(bits - (exponent << 52))
    k = (_real(_ROUNDER_BITS + exponent) - _ROUNDER) - (100.0 if small else 0.0)
    s = (m - 1.0) / (m + 1.0)
    value = k * _LN2_HIGH + (2.0 * s + (s * s * s * _polynomial(_ARTANH, s * s) + k * _LN2_LOW))
    value = value if x < math.inf else x
    return value if x > 0.0 else (-math.inf if x == 0.0 else math.nan)


@inline
def positive(x: float) -> float:
    return x if x > 0.0 else 0.0


@inline
def clip(x: float, low: float, high: float) -> float:
    """NaN passes through."""
    x = low if x < low else x
    return high if x > high else x


@inline
def times(a: float, b: float) -> float:
    """A product in which 0 beats infinity and NaN."""
    return 0.0 if (a == 0.0) | (b == 0.0) else a * b


@inline
def finite_or_zero(x: float) -> float:
    return x if abs(x) < math.inf else 0.0


@inline
def power(x: float, p: float) -> float:
    sign = math.nan if np.floor(p) != p else (-1.0 if np.floor(0.5 * p) != 0.5 * p else 1.0)
    value = exp(p * log(abs(x))) * (sign if x < 0.0 else 1.0)
    return 1.0 if p == 0.0 else value


@inline
def power_slope(x: float, p: float, value: float) -> float:
    """The derivative in x of `value` = x^p."""
    at_zero = 1.0 if p == 1.0 else (0.0 if (p > 1.0) | (p == 0.0) else p * math.inf)
    slope = p * value / x
    return at_zero if x == 0.0 else slope


@inline
def power_curve(x: float, p: float, slope: float) -> float:
    """The derivative in x of that `slope`."""
    return times(p, power_slope(x, p - 1.0, slope / p))
