"""The decorators of compiled functions. A kernel is one that Python calls, and is kept in the cache."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba

from pmfg.compiled import cache, object_code


def _private(**options: Any) -> dict[str, Any]:
    """Those of Numba's undocumented options that this version has. They only make the code smaller and faster."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Contraction gives fused multiply-adds, and leaves NaN, infinity and the order of sums alone.
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"} | _private(_nrt=False)
_CALLED = OPTIONS | _private(no_cfunc_wrapper=True)
_INTERNAL = _CALLED | _private(no_cpython_wrapper=True)

METHOD_OPTIONS = _CALLED
RECORD_CLASSES: set[type] = set()  # those with compiled methods

helper: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL)
inline: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL, **_private(forceinline=True))
# Pasted into its caller, so that the scratch rows which it returns last as long as the caller does.
macro: Callable[[Callable[..., Any]], Any] = numba.njit(**_INTERNAL, inline="always")
# A sum vectorises only if it may be reordered.
summing: Callable[[Callable[..., Any]], Any] = numba.njit(**(_INTERNAL | {"fastmath": {"contract", "reassoc"}}))


def _variants(values: tuple[Any, ...]) -> list[type | str]:
    found: list[type | str] = []
    for value in values:
        if not isinstance(value, tuple):
            continue
        if type(value) in RECORD_CLASSES:
            found.append(type(value))
        else:
            found += [value.variant] if hasattr(type(value), "variant") else _variants(value)  # type: ignore[attr-defined]
    return found


def compiled(function: Callable[..., Any], signature: tuple[Any, ...], is_callback: bool = False) -> Any:
    """Numba's result. Other kernels call a callback through its address, and Python does not call it."""
    options = OPTIONS | _private(no_cpython_wrapper=True) if is_callback else _CALLED
    dispatcher = numba.njit(**options)(function)
    dispatcher.compile(signature)
    return dispatcher.overloads[signature]


class kernel:
    """Decorates a function that Python calls.

    It is loaded, or compiled, at its first call with each class of record that has compiled methods. A record whose
    fields may have other types names them by its property `variant`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._dispatchers: dict[tuple[type | str, ...], Any] = {}
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        kinds = () if () in self._dispatchers else tuple(_variants(arguments))
        if kinds not in self._dispatchers:
            self._dispatchers[kinds] = self._dispatcher_for(kinds, arguments)
        return self._dispatchers[kinds](*arguments)

    def _dispatcher_for(self, kinds: tuple[type | str, ...], arguments: tuple[Any, ...]) -> Any:
        function = self.function
        name = ".".join([function.__module__, function.__name__, *[getattr(k, "__name__", str(k)) for k in kinds]])
        # The cache would not notice a change in code from outside the package.
        is_ours = all(each.__module__.startswith("pmfg.") for each in (function, *kinds) if not isinstance(each, str))

        def build() -> bytes:
            return object_code.dump(compiled(function, tuple(map(numba.typeof, arguments))))

        with cache.timed():
            return object_code.dispatcher(function, cache.cached(name, build, may_keep=is_ours))
