"""A compiled function as bytes: its machine code, and the little that Numba needs to call it.

Numba's own cache cannot serve. It is tied to the source's path and to the exact processor, misses changes in the
helpers that a kernel calls, and sets up the whole compiler before it loads anything.
"""

import functools
import pickle
from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import llvmlite.binding
import numba
from numba.core.registry import cpu_target


def _machine_code(result: Any) -> bytes:
    _, _, (code, _) = result.library.serialize_using_object_code()
    return bytes(code)


def dump(result: Any) -> bytes:
    description = result.fndesc
    description.typemap = description.calltypes = None
    return pickle.dumps((result.signature, description, result.environment, _machine_code(result)))


def origin(data: bytes) -> tuple[Any, tuple[Any, ...]]:
    """The kernel, and the types of its arguments."""
    signature, description, *_ = pickle.loads(data)
    return getattr(import_module(description.modname), description.qualname), tuple(signature.args)


def dispatcher(function: Callable[..., Any], data: bytes) -> Any:
    """It checks its arguments' types, and compiles nothing."""
    signature, description, environment, code = pickle.loads(data)
    library = _link(code, description.llvm_cpython_wrapper_name)
    entry = cpu_target.target_context.get_executable(library, description, environment)
    found = numba.njit(function)
    found.add_overload(SimpleNamespace(signature=signature, entry_point=entry, objectmode=False))
    found.disable_compile()
    return found


def dump_callback(result: Any) -> bytes:
    return pickle.dumps((result.fndesc.llvm_cfunc_wrapper_name, _machine_code(result)))


def address(data: bytes) -> int:
    """That of a callback, which has C's conventions."""
    symbol, code = pickle.loads(data)
    return int(_link(code, symbol).get_pointer_to_function(symbol))


def _link(code: bytes, symbol: str) -> Any:
    codegen = cpu_target.target_context.codegen()
    library = codegen.unserialize_library((symbol, "object", (code, _empty_module())))
    codegen._engine._defined_symbols.add(symbol)
    return library


@functools.cache
def _empty_module() -> bytes:
    """It stands for the code that other functions could inline. None calls a kernel."""
    return bytes(llvmlite.binding.parse_assembly("").as_bitcode())
