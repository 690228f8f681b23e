"""The user's formulas as compiled row functions that kernels call.

Only the way a formula depends on rho and on a control is compiled. Each largest part without them becomes a slot,
holding a number or a map that is tabulated once. So a new number, or a new landscape, compiles
nothing, and no sine of x is taken twice.

A kernel receives a function as a table of integers: the address of its code, then each slot's
address and stride in time.
"""

import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmfg.compiled.cache import OPTIONS, cached, inline
from pmfg.compiled.rows import Dual, Jet, Row, Span, at, shift
from pmfg.problem.formula import CONTROL, ZERO, Node, names_in

_ROW = types.CPointer(types.float64)
_PLACE = types.CPointer(types.int64), types.intp, types.intp, types.intp


def outline(node: Node, constants: Collection[str], parts: list[Node]) -> Node:
    """The formula with its fixed parts replaced by slots; the parts are appended to `parts`."""
    names = names_in(node)
    if not names & {"rho", CONTROL.value}:
        parts.append(node)
        return Node("constant" if names <= set(constants) else "map", value=len(parts) - 1)
    return node._replace(arguments=tuple([outline(argument, constants, parts) for argument in node.arguments]))


class Function:
    """A formula ready for kernels.

    `tabulate` gives a part's values: a 0-d array, one padded slice, or a whole field. A function `of_control` is for
    `evaluate_jet`, and any other for `evaluate`. The maps of one that `is_live` may be written to later.
    """

    def __init__(
        self,
        tree: Node,
        constants: Collection[str],
        tabulate: Callable[[Node], np.ndarray],
        shiftable: bool = False,
        of_control: bool = False,
        is_live: bool = False,
    ) -> None:
        parts: list[Node] = []
        shape = outline(tree, constants, parts)
        if shiftable and (is_live or "rho" in names_in(tree)):
            shape = Node("add", (shape, outline(ZERO, constants, parts)))
        self._address = _compile(shape, of_control).address
        self._point_to([tabulate(part) for part in parts])

    def _point_to(self, slots: list[np.ndarray]) -> None:
        self._slots = slots  # The table points into these.
        entries = [(s.ctypes.data, s.shape[1] if s.ndim == 2 else 0, min(s.ndim, 1)) for s in slots]
        self.table = np.array([self._address, *[number for entry in entries for number in entry]], dtype=np.int64)

    def replace_maps(self, replace: Callable[[np.ndarray], np.ndarray]) -> None:
        """This makes a new table."""
        self._point_to([replace(values) if values.ndim else values for values in self._slots])

    def shift(self, amount: float) -> None:
        """Add a number to a function that was made shiftable."""
        self._slots[-1] += amount


@functools.cache
def _compile(shape: Node, of_control: bool) -> Any:
    name = "pmfg_formula_" + hashlib.sha256(repr((shape, of_control)).encode()).hexdigest()[:20]

    def build(folder: Path, cache: bool) -> Any:
        path = folder / f"{name}.py"
        if not path.exists():
            from pmfg.compiled.derivative import source

            draft = folder / f"{os.uname().nodename}-{os.getpid()}"
            draft.write_text(source(shape, of_control))
            draft.replace(path)
        specification: Any = importlib.util.spec_from_file_location(name, path)
        module = sys.modules[name] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        signature = types.void(*_PLACE, *[_ROW] * (5 if of_control else 3))
        return numba.cfunc(signature, cache=cache, **OPTIONS)(module.function)

    return cached(name, build)


@intrinsic
def _row_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_ROW))

    return _ROW(types.int64), generate


@intrinsic
def _call(_: Any, arguments: Any) -> Any:
    """Call the function whose table is the first of a tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed[0])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(builder.load(values[0]), kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.Tuple((*_PLACE, *[_ROW] * (len(arguments) - len(_PLACE))))), generate


@inline
def slot(table: Row, index: int, k: int, start: int) -> Row:
    """A slot's values for the row at `start` on slice k."""
    return shift(_row_at(table[3 * index + 1]), k * table[3 * index + 2] + start * table[3 * index + 3])


@inline
def evaluate(table: np.ndarray, span: Span, rho: Row, out: Dual) -> None:
    """A function and its derivative in rho."""
    _call((at(table, (0,)), span.k, span.start, span.n, rho, out.value, out.derivative))


@inline
def evaluate_jet(table: np.ndarray, span: Span, rho: Row, control: Row, out: Jet) -> None:
    _call((at(table, (0,)), span.k, span.start, span.n, rho, control, out.value, out.slope, out.curve))
