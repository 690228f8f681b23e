"""Lanes: a few neighbouring values of a row in one vector register, in single or double precision.

A loop over rows leaves it to LLVM to find vector instructions, which it does only for short loop bodies. With lanes a
cell's whole computation stays in registers. A number beside lanes takes their precision.
"""

import contextlib
import math
import mmap
import operator
import platform
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FEWEST_SPARSE = 2**17  # values
LANES = 16

Lanes: TypeAlias = Any

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the bits of x86's control register, for results and for operands
_INT = ir.IntType(32)


def zeros_with_slack(shape: tuple[int, ...], dtype: Any, is_sparse: bool = False) -> np.ndarray:
    """An array that `load` may read, although it reads up to LANES values past a row's end.

    If it `is_sparse`, much of it is never written. It then has small pages, which take memory only once they are.
    """
    count = math.prod(shape) + LANES
    if not is_sparse or count < _FEWEST_SPARSE:
        return np.zeros(count, dtype)[:-LANES].reshape(shape)
    try:
        pages = mmap.mmap(-1, count * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype)[:-LANES].reshape(shape)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


def _below(builder: Any, count: Any) -> Any:
    """Which lanes' numbers are."""
    numbers = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
    return builder.icmp_signed("<", numbers, _spread(builder, builder.trunc(count, _INT)))


def _place(builder: Any, row: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(row, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, row: Any, index: Any) -> Any:
    """`row[index:index + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_place(builder, arguments[0], arguments[1], vector), align=4, typ=vector)

    return _LanesType(row.dtype)(row, types.intp), generate


@intrinsic
def store(_: Any, row: Any, index: Any, end: Any, values: Any) -> Any:
    """Set `row[index:min(index + LANES, end)]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, first, stop, vector = arguments
        count = builder.sub(stop, first)
        place = _place(builder, pointer, first, vector.type)
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(vector, place, align=4)
            with part:
                is_kept = _below(builder, count)
                name = f"llvm.masked.store.v{LANES}{vector.type.element.intrinsic_name}.p0"
                kind = ir.FunctionType(ir.VoidType(), [vector.type, place.type, _INT, is_kept.type])
                builder.call(
                    cgutils.get_or_insert_function(builder.module, kind, name), [vector, place, _INT(4), is_kept]
                )
        return context.get_dummy_value()

    return types.void(row, types.intp, types.intp, _LanesType(row.dtype)), generate


def _of_two(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _LanesType) else b

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [
                value if given == kind else _spread(builder, context.cast(builder, value, given, kind.dtype))
                for value, given in zip(arguments, signature.args, strict=True)
            ]
            return instruction(builder, *vectors)

        return kind(a, b), generate

    return apply


def _define(name: str, *operators: Any) -> None:
    apply = _of_two(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, _LanesType) or isinstance(b, _LanesType) else None

    for each in operators:
        overload(each, strict=False)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)

larger = _of_two(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
# `masked(values, mask)` is 0 wherever the mask is, whatever the values hold there.
masked = _of_two(lambda builder, a, b: builder.select(builder.fcmp_ordered("==", b, b.type(None)), b, a))


def _pick(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """Lanes of two vectors, which are numbered as one."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, LANES), list(places)))


# `next_lanes(x, after)` is x[i + 1], and `previous_lanes(x, before)` is x[i - 1].
next_lanes = _of_two(lambda builder, x, after: _pick(builder, x, after, range(1, LANES + 1)))
previous_lanes = _of_two(lambda builder, x, before: _pick(builder, before, x, range(LANES - 1, 2 * LANES - 1)))


def _recurrence(is_backward: bool) -> Any:
    @intrinsic
    def solve(_: Any, factors: Any, terms: Any, before: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b, earlier = arguments

            def add_product(x: Any, y: Any, z: Any) -> Any:
                return builder.fadd(x, builder.fmul(y, z, flags=("contract",)), flags=("contract",))

            for distance in (2**n for n in range(LANES.bit_length() - 1)):
                sources = [i + distance if is_backward else i - distance for i in range(LANES)]
                places = [i if 0 <= i < LANES else LANES for i in sources]
                b = add_product(b, a, _pick(builder, b, ir.Constant(b.type, [0.0] * LANES), places))
                a = builder.fmul(a, _pick(builder, a, ir.Constant(a.type, [1.0] * LANES), places))
            return add_product(b, a, _pick(builder, earlier, earlier, [0 if is_backward else LANES - 1] * LANES))

        return factors(factors, factors, factors), generate

    return solve


# `recur_forward(a, b, before)` is the x with x[i] = a[i] x[i - 1] + b[i], which goes on from the last lane `before`.
# It is found by recursive doubling. `recur_backward` has x[i + 1], and goes on from the first lane.
recur_forward, recur_backward = _recurrence(False), _recurrence(True)


@intrinsic
def first_lanes(_: Any, values: Any, count: Any) -> Any:
    """With 0 from lane `count` on, whatever the values hold there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_below(builder, arguments[1]), arguments[0], arguments[0].type(None))

    return values(values, types.intp), generate


def _control(builder: Any, action: str, place: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{action}mxcsr")
    builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Take them for 0, since x86 is very slow on them. Returns what `restore_subnormals` must be given."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not _IS_X86:
            return _INT(0)
        place = cgutils.alloca_once(builder, _INT)
        _control(builder, "st", place)
        before = builder.load(place)
        builder.store(builder.or_(before, _INT(_FLUSH_TO_ZERO)), place)
        _control(builder, "ld", place)
        return before

    return types.int32(), generate


@intrinsic
def restore_subnormals(_: Any, before: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _IS_X86:
            _control(builder, "ld", cgutils.alloca_once_value(builder, arguments[0]))
        return context.get_dummy_value()

    return types.void(types.int32), generate
