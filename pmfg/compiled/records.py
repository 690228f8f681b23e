"""Named tuples whose methods kernels can call. A kernel is compiled for each class that it is given."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.extending import overload_method

from pmfg.compiled.kernels import METHOD_OPTIONS, RECORD_CLASSES

T = TypeVar("T")

_METHODS: defaultdict[str, dict[type, Callable[..., Any]]] = defaultdict(dict)


def compiled_methods(kind: type[T]) -> type[T]:
    """Decorates a NamedTuple.

    Methods of one name must have the same parameters in every class, and no record may have a field of that name.
    """
    RECORD_CLASSES.add(kind)
    for name, function in vars(kind).items():
        if callable(function) and not name.startswith("_"):
            if name not in _METHODS:
                _register(name, function)
            _METHODS[name][kind] = function
    return kind


def _register(name: str, example: Callable[..., Any]) -> None:
    @functools.wraps(example)
    def choose(record: Any, *_: Any) -> Any:
        return _METHODS[name].get(record.instance_class)

    overload_method(types.BaseNamedTuple, name, jit_options=METHOD_OPTIONS, strict=False)(choose)
