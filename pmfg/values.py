"""Values that come from Python callers."""

import math
import numbers
from typing import Any

import numpy as np

from pmfg.errors import InputError


def plain(value: Any) -> Any:
    """A NumPy scalar, or a 0-d array of NumPy's or xarray's, as Python's own number, boolean or text."""
    if getattr(value, "shape", None) == () and hasattr(value, "__array__"):
        scalar = np.asarray(value)[()]
        return float(scalar) if isinstance(scalar, np.floating) else np.asarray(value).item()
    return value


def expect(name: str, value: Any, kind: Any, wanted: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):
        raise InputError(f"{name}: it is of type {type(value).__name__}. Give {wanted}.")


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(plain(value), int | None) or plain(value) not in (None, 0, 1):
        raise InputError(f"{name}: it is {repr(value)[:80]}. Give True or False.")
    return bool(value)


def as_seconds(name: str, value: Any) -> float:
    number = plain(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number) >= 0:
        raise InputError(f"{name}: it is {repr(value)[:80]}. Give a number of seconds, 0 or more.")
    return float(number)


def as_share(name: str, value: Any) -> float:
    number = plain(value)
    if not isinstance(number, numbers.Real) or not 0 < float(number) < 1:
        raise InputError(f"{name}: it is {repr(value)[:80]}. Give a number between 0 and 1, such as 0.01.")
    return float(number)


def as_count(name: str, value: Any, least: int) -> int:
    number = plain(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or int(number) < least:
        raise InputError(f"{name}: it is {repr(value)[:80]}. Give a whole number, {least} or more.")
    return int(number)


def as_duration(name: str, value: Any) -> float:
    number = plain(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise InputError(f"{name}: it is {repr(value)[:80]}. Give a finite number above 0.")
    return float(number)
