"""Multiply matrices, a tile at a time, with the tile's sums held in SIMD registers.

Not BLAS: its threads would fight ours, and its rounding depends on a row's neighbours. Here every
sum runs in the order of its inputs, so a flow's result is the same in any batch.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.runtime.kernels import intrinsic, kernel, single
from nettimer_py.runtime.linking import processor

Matrix = NDArray[np.float32]

# A tile is two registers wide. Its twelve sums leave four of AVX2's registers for the factors.
_ROWS, _COLUMNS = 6, 32 if "+avx512f" in processor() else 16


class Layer:
    """`weights` has a row for each input."""

    def __init__(self, weights: Matrix, bias: Matrix) -> None:
        self.inputs, self._outputs = weights.shape
        padding = -self._outputs % _COLUMNS
        self._weights, self._bias = (
            np.pad(weights, ((0, 0), (0, padding))),
            np.pad(bias, (0, padding)),
        )

    def __call__(self, inputs: Matrix, floor: float = -np.inf) -> Matrix:
        if inputs.shape[1] != self.inputs:  # the kernel would read out of bounds
            raise ValueError("the weights were fitted on other evidence")
        outputs = np.empty((len(inputs) + _ROWS, len(self._bias)), np.float32)
        _multiply(np.ascontiguousarray(inputs), self._weights, self._bias, single(floor), outputs)
        return np.ascontiguousarray(outputs[: len(inputs), : self._outputs])


@kernel
def _multiply(inputs: Matrix, weights: Matrix, bias: Matrix, floor: float, outputs: Matrix) -> None:
    for first in range(0, len(inputs), _ROWS):
        for column in range(0, len(bias), _COLUMNS):
            _tile(inputs[first:], weights, column, outputs[first:])
        for row in range(first, first + _ROWS):
            sums = outputs[row]
            for column in range(len(bias)):
                sums[column] = max(sums[column] + bias[column], floor)


def _emit_tile(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """outputs[row, column:][:_COLUMNS] = inputs[row] @ weights[:, column:][:, :_COLUMNS]

    for the first _ROWS rows. The last row of the inputs stands in for those that they lack.
    """
    from llvmlite import ir
    from numba.core import cgutils

    from nettimer_py.runtime.codegen.lane_code import broadcast

    lanes = ir.VectorType(ir.FloatType(), _COLUMNS)
    zeros = ir.Constant(lanes, None)
    inputs, weights, outputs = (
        context.make_array(signature.args[n])(context, builder, args[n]) for n in (0, 1, 3)
    )
    column, width = args[2], builder.extract_value(weights.shape, 1)
    count, length = cgutils.unpack_tuple(builder, inputs.shape)
    last = builder.sub(count, count.type(1))
    rows = []
    for row in map(count.type, range(_ROWS)):
        number = builder.select(builder.icmp_signed("<", row, last), row, last)
        rows.append(builder.gep(inputs.data, [builder.mul(number, length)]))

    def part(matrix: Any, row: Any) -> Any:
        address = builder.gep(matrix.data, [builder.add(builder.mul(row, width), column)])
        return builder.bitcast(address, lanes.as_pointer())

    sums = [cgutils.alloca_once_value(builder, zeros) for _ in rows]
    with cgutils.for_range(builder, length) as loop:
        factors = builder.load(part(weights, loop.index), align=4)
        for row, total in zip(rows, sums, strict=True):
            value = builder.load(builder.gep(row, [loop.index]))
            product = builder.fmul(broadcast(builder, value, _COLUMNS), factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for row, total in enumerate(sums):
        builder.store(builder.load(total), part(outputs, width.type(row)), align=4)
    return context.get_dummy_value()


def _type_tile(typing_context: Any, inputs: Any, weights: Any, column: Any, outputs: Any) -> Any:
    from numba import types

    return types.none(inputs, weights, types.intp, outputs), _emit_tile


_tile = intrinsic(_type_tile)
