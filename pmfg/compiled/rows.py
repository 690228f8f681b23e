"""Rows: runs of neighbouring cells, short enough to stay in the first-level cache.

Kernels take a field one row at a time, through pointers. A pointer has no reference count, bounds
or wrap-around to check, so a plain loop over a row becomes vector instructions, and a neighbour is
just `row[i + stride]` whatever the dimension.
"""

from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmfg.compiled.kernels import helper, inline, macro, summing
from pmfg.problem.grid import MOST_AXES

ROW = 256

Row: TypeAlias = Any
Sides: TypeAlias = Any  # a row for each side of a cell: forward and backward along the first axis, and so on


class Span(NamedTuple):
    """Where a row is: the n cells from `start` on local slice k."""

    k: int
    start: int
    n: int


class Dual(NamedTuple):
    """A function of rho and its derivative, on a row."""

    value: Row
    derivative: Row


class Jet(NamedTuple):
    """A function of a control and its two derivatives, on a row."""

    value: Row
    slope: Row
    curve: Row


def _widen(builder: Any) -> None:
    """Let the function being built use 512-bit vectors where there are any; LLVM's default is half that."""
    # llvmlite's own `add` knows only attributes that have no value.
    set.add(builder.function.attributes, '"prefer-vector-width"="512"')


def _hidden(builder: Any, row: Any) -> Any:
    """Empty assembly hides where a row came from.

    Otherwise LLVM tests for overlap once for a whole outer loop, finds that the components interleave, and runs the
    scalar version of the inner loop.
    """
    return builder.asm(ir.FunctionType(row.type, [row.type]), "", "=r,0", [row], side_effect=False)


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """`at(array, (k, start))`: the row that begins at that element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in zip(values, index, strict=True)]
        structure = context.make_array(array)(context, builder, arguments[0])
        _widen(builder)
        return _hidden(builder, cgutils.get_item_pointer(context, builder, array, structure, indices))

    return types.CPointer(array.dtype)(array, index), generate


@intrinsic
def shift(_: Any, row: Any, offset: Any) -> Any:
    """The row that begins `offset` cells further on."""
    return row(row, types.intp), lambda _, builder, __, arguments: builder.gep(arguments[0], [arguments[1]])


@intrinsic
def side(_: Any, sides: Any, index: Any) -> Any:
    """One of the rows of `Sides`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _widen(builder)
        offset = builder.mul(arguments[1], context.get_constant(types.intp, ROW))
        return _hidden(builder, builder.gep(arguments[0], [offset]))

    return sides(sides, types.intp), generate


def _on_the_stack(rows: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _widen(builder)
        with builder.goto_entry_block():
            row = builder.alloca(ir.DoubleType(), size=rows * ROW)
        row.align = 64
        return row

    return types.CPointer(types.float64)(), generate


@intrinsic
def scratch(_: Any) -> Any:
    """An uninitialised row on the stack, which lasts until its function returns."""
    return _on_the_stack(1)


@intrinsic
def scratch_sides(_: Any) -> Any:
    return _on_the_stack(2 * MOST_AXES)


@macro
def scratch_dual() -> Dual:
    return Dual(scratch(), scratch())


@macro
def scratch_jet() -> Jet:
    return Jet(scratch(), scratch(), scratch())


@intrinsic
def widen(_: Any) -> Any:
    """Allow wide vectors in a function that takes all its rows as arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _widen(builder)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def prefetch(_: Any, row: Any, offset: Any) -> Any:
    """Ask for `row[offset]` to be brought into the second-level cache. Any address is allowed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        builder.call(function, [address, integer(0), integer(2), integer(1)])
        return context.get_dummy_value()

    return types.void(row, types.intp), generate


@inline
def fetch(n: int, row: Row) -> None:
    """Prefetch n doubles."""
    for i in range(0, n, 8):
        prefetch(row, i)


@helper
def fill(n: int, row: Row, value: float) -> None:
    for i in range(n):
        row[i] = value


@helper
def copy(n: int, row: Row, source: Row) -> None:
    for i in range(n):
        row[i] = source[i]


@helper
def add(n: int, row: Row, factor: float, source: Row) -> None:
    for i in range(n):
        row[i] += factor * source[i]


@summing
def dot(n: int, a: Row, b: Row) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total
