"""The user's formulas as row functions that kernels call. No formula is compiled: one interpreter runs them all.

Each largest part of a formula without rho or a control is a number, or a map that is tabulated once, so no sine of x
is taken twice. The rest becomes code: the count of its instructions, and then for each the operation and four
operands, of which the first is the result. An operand's row is at the address

    bases[index] + offset + k stride,

on slice k. The bases are the caller's five rows, then 0, and last the row's place within a map.

A kernel receives a function as a table of two addresses: the interpreter's and the code's.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmfg.compiled import cache, object_code
from pmfg.compiled.kernels import compiled, inline
from pmfg.compiled.program import OPERATIONS, Program
from pmfg.compiled.rows import ROW, Dual, Jet, Row, Span
from pmfg.problem.formula import CONTROL, RHO, Node, names_in

INTERPRETER = "pmfg.compiled.interpreter"  # its entry in the cache
_RESULTS, _FIXED, _MAP = 2, 5, 6  # indices of bases
_SHIFT = "the shift"

Operand = tuple[int, int, int]


def outline(node: Node, parts: list[Node]) -> Node:
    """The formula with its fixed parts named by their places in `parts`, to which they are appended."""
    if not names_in(node) & {RHO.value, CONTROL.value}:
        parts.append(node)
        return Node("name", value=len(parts) - 1)
    return node._replace(arguments=tuple([outline(argument, parts) for argument in node.arguments]))


class Function:
    """A formula ready for kernels.

    `tabulate` gives a part's values: a 0-d array, one padded slice, or a whole field. Maps may be written to later.
    A function `of_control` is for `evaluate_jet`, and any other for `evaluate`.
    """

    def __init__(
        self, tree: Node, tabulate: Callable[[Node], np.ndarray], shiftable: bool = False, of_control: bool = False
    ) -> None:
        parts: list[Node] = []
        shape, self._program = outline(tree, parts), (program := Program())
        self._parts = [tabulate(part) for part in parts]
        names: dict[Any, int] = {each.value: program.input(each.value) for each in (RHO, CONTROL)}
        for place, values in enumerate(self._parts):
            names[place] = program.input(place) if values.ndim else program.number(float(values))
        value = program.of(shape, names)
        slope = program.derivative(value, variable := names[(CONTROL if of_control else RHO).value])
        self._shift = _rows(1)[0]
        value = program.apply("add", value, program.input(_SHIFT)) if shiftable else value
        if of_control:
            self._results = [value, slope, program.derivative(slope, variable)]
        else:  # At a cusp, such as sqrt(rho - 1) at 1, the derivative is not finite. It is taken as flat.
            self._results = [value, program.apply("finite_or_zero", slope)]
        self._assemble()

    def replace_maps(self, replace: Callable[[np.ndarray], np.ndarray]) -> None:
        """This makes a new table."""
        self._parts = [replace(values) if values.ndim else values for values in self._parts]
        self._assemble()

    def shift(self, amount: float) -> None:
        """Add a number to a function that was made shiftable."""
        self._shift += amount

    def _input(self, name: Any) -> Operand:
        if name == _SHIFT:
            return _FIXED, self._shift.ctypes.data, 0
        if name in (RHO.value, CONTROL.value):
            return int(name == CONTROL.value), 0, 0
        values = self._parts[name]
        return _MAP, values.ctypes.data, values.strides[0] * (values.ndim == 2)

    def _assemble(self) -> None:
        """Each step gets a row: the caller's for a result, and otherwise one that no later step still reads."""
        steps, results = self._program.steps, self._results
        order = self._program.needed_for(results)
        last_reader = {argument: number for number in order for argument in steps[number].arguments}
        self._rows = _rows(len(order))
        unused, free, places, lines = iter(self._rows), list[Operand](), dict[int, Operand](), list[list[int]]()

        def emit(operation: str, out: Operand, arguments: tuple[int, ...]) -> None:
            operands = [out, *[places[argument] for argument in arguments], out, out][:4]
            lines.append([OPERATIONS.index(operation), *[entry for operand in operands for entry in operand]])

        for number in order:
            operation, arguments, value = steps[number]
            if operation == "input":
                places[number] = self._input(value)
            elif operation == "number":
                (row := next(unused))[:] = value
                places[number] = _FIXED, row.ctypes.data, 0
            else:
                if number in results:
                    places[number] = _RESULTS + results.index(number), 0, 0
                else:
                    places[number] = free.pop() if free else (_FIXED, next(unused).ctypes.data, 0)
                emit(operation, places[number], arguments)
                done = [each for each in dict.fromkeys(arguments) if last_reader[each] == number]
                free += [places[each] for each in done if steps[each].arguments and each not in results]
        for index, number in enumerate(results, _RESULTS):
            if places[number] != (index, 0, 0):
                emit("copy", (index, 0, 0), (number,))
        self._code = np.append(len(lines), lines).astype(np.int64)
        self.table = np.array([_interpreter(), self._code.ctypes.data], dtype=np.int64)


def _rows(count: int) -> np.ndarray:
    """Of zeros, each at the start of a cache line."""
    room = np.zeros(count * ROW + 8)
    return room[-room.ctypes.data % 64 // 8 :][: count * ROW].reshape(count, ROW)


def build_interpreter() -> bytes:
    from pmfg.compiled.interpreter import SIGNATURE, interpret

    return object_code.dump_callback(compiled(interpret, SIGNATURE, is_callback=True))


@functools.cache
def _interpreter() -> int:
    with cache.timed():
        return object_code.address(cache.cached(INTERPRETER, build_interpreter))


@intrinsic
def _call(_: Any, arguments: Any) -> Any:
    """Call the address that is the first of a tuple. The second is an address too."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        function, code, *rest = cgutils.unpack_tuple(builder, packed[0])
        values = [builder.inttoptr(code, code.type.as_pointer()), *rest]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(function, kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.Tuple((*[types.int64] * 5, *[types.CPointer(types.float64)] * 5))), generate


@inline
def evaluate(table: np.ndarray, span: Span, rho: Row, out: Dual) -> None:
    """A function and its derivative in rho."""
    _call((table[0], table[1], span.k, span.start, span.n, rho, rho, out.value, out.derivative, out.derivative))


@inline
def evaluate_jet(table: np.ndarray, span: Span, rho: Row, control: Row, out: Jet) -> None:
    _call((table[0], table[1], span.k, span.start, span.n, rho, control, out.value, out.slope, out.curve))
