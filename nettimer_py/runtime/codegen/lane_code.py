"""The LLVM code of `lanes`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from nettimer_py.runtime.linking import SIMD_LANES as LANES
from nettimer_py.runtime.linking import processor

_WORD = ir.IntType(32)
# A row of integers only counts, so it is folded to fit fewer registers where they are narrow.
_COUNTING_LANES = LANES if "+avx512f" in processor() else LANES // 2


class Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = _COUNTING_LANES if isinstance(dtype, types.Integer) else LANES
        super().__init__(f"Lanes({dtype})")

    def unify(self, typing_context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


_TRUTHS = Row(types.boolean)


@register_model(Row)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        element = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(element, row.lanes))


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """A vector with this value in every lane."""
    blank = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(blank, value, _WORD(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_WORD, lanes), None))


@lower_cast(types.Float, Row)
def _as_row(context: Any, builder: Any, kind: Any, row: Row, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, kind, row.dtype))


def _call(builder: Any, name: str, returns: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, **options)


def _place(context: Any, builder: Any, signature: Any, args: Any, needed: int) -> tuple[Any, Any]:
    """The address of args[0][args[1]] as a row's, and how many values lie from there on."""
    array, start = context.make_array(signature.args[0])(context, builder, args[0]), args[1]
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(needed - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    pointer = context.get_value_type(Row(signature.args[0].dtype)).as_pointer()
    address = builder.bitcast(builder.gep(array.data, [start]), pointer)
    return address, builder.sub(array.nitems, start)


@intrinsic
def load(typing_context: Any, values: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, left = _place(context, builder, signature, args, 1)
        is_whole = builder.icmp_signed(">=", left, left.type(LANES))
        count = builder.select(is_whole, _WORD(LANES), builder.trunc(left, _WORD))
        # Not from the bits of a number: without AVX-512, those are moved to their lanes one by one.
        places = ir.Constant(ir.VectorType(_WORD, LANES), list(range(LANES)))
        exists = builder.icmp_signed("<", places, broadcast(builder, count))
        blank = broadcast(builder, context.get_constant(values.dtype, float("nan")))
        name = f"llvm.masked.load.v{LANES}f{values.dtype.bitwidth}.p0"
        return _call(builder, name, blank.type, address, _WORD(1), exists, blank)

    return (Row(values.dtype)(values, types.intp), emit) if values.layout == "C" else None


@intrinsic
def load_whole(typing_context: Any, values: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_place(context, builder, signature, args, LANES)[0], align=1)

    return (Row(values.dtype)(values, types.intp), emit) if values.layout == "C" else None


@intrinsic
def store(typing_context: Any, values: Any, start: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _place(context, builder, signature, args, LANES)[0], align=1)
        return context.get_dummy_value()

    signature = types.none(values, types.intp, Row(values.dtype))
    return (signature, emit) if values.layout == "C" else None


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    row = Row(value)
    return row(value), lambda context, builder, _, args: broadcast(builder, args[0], row.lanes)


@intrinsic
def total(typing_context: Any, counts: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.add.v{counts.lanes}i{counts.dtype.bitwidth}"
        return builder.sext(_call(builder, name, args[0].type.element, args[0]), cgutils.intp_t)

    return types.intp(counts), emit


@intrinsic
def least(typing_context: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.fmin.v{LANES}f{row.dtype.bitwidth}"
        return _call(builder, name, args[0].type.element, args[0])

    return row.dtype(row), emit


@intrinsic
def put(typing_context: Any, row: Any, value: Any, lane: Any) -> Any:
    signature = row(row, row.dtype, types.intp)
    return signature, lambda context, builder, signature, args: builder.insert_element(*args)


@intrinsic
def fused(typing_context: Any, row: Any, factor: Any, term: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.v{LANES}f{row.dtype.bitwidth}"
        others = (broadcast(builder, value) for value in args[1:])
        return _call(builder, name, args[0].type, args[0], *others)

    return row(row, row.dtype, row.dtype), emit


@intrinsic
def where(typing_context: Any, holds: Any, one: Any, other: Any) -> Any:
    return one(_TRUTHS, one, one), lambda context, builder, signature, args: builder.select(*args)


@type_callable(abs)
def _type_abs(typing_context: Any) -> Any:
    return lambda row: row if isinstance(row, Row) else None


@lower_builtin(abs, Row)
def _abs(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    name = f"llvm.fabs.v{LANES}f{signature.return_type.dtype.bitwidth}"
    return _call(builder, name, args[0].type, args[0])


def _counted(builder: Any, counts: Any, truths: Any) -> Any:
    element, size = counts.type.element, counts.type.count // 2
    if counts.type.count == LANES:  # one masked addition; if LLVM knew the 1, it would take two
        one = builder.asm(ir.FunctionType(element, [element]), "", "=r,0", [element(1)], False)
        one.attributes.add("readnone")
        one.attributes.add("nounwind")
        return builder.select(truths, builder.add(counts, broadcast(builder, one)), counts)
    # A truth has all bits set. They are split as pairs of lanes, or LLVM would pack them first.
    pairs = builder.bitcast(
        builder.sext(truths, ir.VectorType(element, LANES)),
        ir.VectorType(ir.IntType(2 * element.width), LANES // 2),
    )
    for first in range(0, LANES // 2, size):
        places = ir.Constant(ir.VectorType(_WORD, size), list(range(first, first + size)))
        part = builder.shuffle_vector(pairs, pairs, places)
        counts = builder.sub(counts, builder.bitcast(part, counts.type))
    return counts


def _define(operation: Any, emit: Callable[[Any, Any, Any], Any], compares: bool = False) -> None:
    def returned(left: Any, right: Any) -> Any:
        if isinstance(left, Row) and (right == left or isinstance(right, types.Float)):
            return _TRUTHS if compares else left
        return left if right == _TRUTHS and operation in (operator.add, operator.iadd) else None

    type_callable(operation)(lambda typing_context: returned)

    @lower_builtin(operation, Row, Row)
    @lower_builtin(operation, Row, types.Float)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (row, other), (left, right) = signature.args, args
        if other == _TRUTHS and isinstance(row.dtype, types.Integer):
            return _counted(builder, left, right)
        if other == _TRUTHS != row:
            one = broadcast(builder, context.get_constant(row.dtype, 1.0))
            return builder.select(right, builder.fadd(left, one), left)
        return emit(builder, left, context.cast(builder, right, other, row))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.iadd, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.le, lambda builder, a, b: builder.fcmp_ordered("<=", a, b), compares=True)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), compares=True)
