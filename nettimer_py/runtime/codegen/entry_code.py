"""The LLVM code by which Python calls a kernel.

It is given each array as the Python object, and reads that as numpy's C interface lays it out.
Taking the arrays apart in Python would cost more than most kernels' work on a small batch.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

# After the object's head: the data, the number of dimensions, the shape and the strides.
_WORDS = cgutils.intp_t.as_pointer()
_ARRAY = ir.LiteralStructType([cgutils.voidptr_t, ir.IntType(32), _WORDS, _WORDS])


def entry(compiled: Any, symbol: str) -> str:
    """A function of this name, which takes a place for the result and then the arguments. It
    returns 0 unless the kernel raised."""
    context, signature = compiled.target_context, compiled.signature
    module = context.create_module(symbol)
    taken = [
        cgutils.voidptr_t if isinstance(kind, types.Array) else context.get_data_type(kind)
        for kind in signature.args
    ]
    function = ir.Function(
        module, ir.FunctionType(ir.IntType(32), [cgutils.voidptr_t, *taken]), symbol
    )
    builder = ir.IRBuilder(function.append_basic_block())
    place, *given = function.args
    values = [
        _array(context, builder, kind, value)
        if isinstance(kind, types.Array)
        else context.data_model_manager[kind].from_data(builder, value)
        for kind, value in zip(signature.args, given, strict=True)
    ]
    kernel = context.declare_function(module, compiled.fndesc)
    status, result = context.call_conv.call_function(
        builder, kernel, signature.return_type, signature.args, values
    )
    stored = context.get_value_as_data(builder, signature.return_type, result)
    builder.store(stored, builder.bitcast(place, stored.type.as_pointer()))
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return str(module)


def _array(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    body = builder.gep(address, [cgutils.intp_t(object.__basicsize__)])
    fields = builder.load(builder.bitcast(body, _ARRAY.as_pointer()))
    data, _, shape, strides = cgutils.unpack_tuple(builder, fields)

    def each(words: Any) -> list[Any]:
        return [builder.load(builder.gep(words, [cgutils.intp_t(n)])) for n in range(kind.ndim)]

    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(data, array.data.type),
        shape=each(shape),
        strides=each(strides),
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return array._getvalue()
