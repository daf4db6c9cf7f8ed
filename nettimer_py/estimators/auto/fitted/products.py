"""Multiply matrices, a tile at a time, with the tile's sums held in SIMD registers.

Not BLAS: its threads would fight ours, and its rounding depends on a row's neighbours. Here every
sum runs in the order of its inputs, so a flow's result is the same in any batch.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.runtime.kernels import intrinsic, kernel, single

Matrix = NDArray[np.float32]

_ROWS, _COLUMNS = 4, 32  # of a tile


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
    last = len(inputs) - 1
    for first in range(0, len(inputs), _ROWS):
        rows = (
            inputs[first],
            inputs[min(first + 1, last)],
            inputs[min(first + 2, last)],
            inputs[min(first + 3, last)],
        )
        for column in range(0, len(bias), _COLUMNS):
            _tile(rows, weights, column, outputs[first:])
        for row in range(first, first + _ROWS):
            sums = outputs[row]
            for column in range(len(bias)):
                sums[column] = max(sums[column] + bias[column], floor)


def _emit_tile(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """outputs[row, column:][:_COLUMNS] = rows[row] @ weights[:, column:][:, :_COLUMNS]"""
    from llvmlite import ir
    from numba.core import cgutils

    lanes = ir.VectorType(ir.FloatType(), _COLUMNS)
    zeros, lane_0 = (
        ir.Constant(lanes, None),
        ir.Constant(ir.VectorType(ir.IntType(32), _COLUMNS), None),
    )
    rows = [
        context.make_array(signature.args[0].dtype)(context, builder, row)
        for row in cgutils.unpack_tuple(builder, args[0])
    ]
    weights, outputs = (
        context.make_array(signature.args[n])(context, builder, args[n]) for n in (1, 3)
    )
    column, width = args[2], builder.extract_value(weights.shape, 1)

    def part(matrix: Any, row: Any) -> Any:
        address = builder.gep(matrix.data, [builder.add(builder.mul(row, width), column)])
        return builder.bitcast(address, lanes.as_pointer())

    sums = [cgutils.alloca_once_value(builder, zeros) for _ in rows]
    with cgutils.for_range(builder, rows[0].nitems) as loop:
        factors = builder.load(part(weights, loop.index), align=4)
        for row, total in zip(rows, sums, strict=True):
            value = builder.load(builder.gep(row.data, [loop.index]))
            spread = builder.shuffle_vector(
                builder.insert_element(zeros, value, width.type(0)), zeros, lane_0
            )
            product = builder.fmul(spread, factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for row, total in enumerate(sums):
        builder.store(builder.load(total), part(outputs, width.type(row)), align=4)
    return context.get_dummy_value()


def _type_tile(typing_context: Any, rows: Any, weights: Any, column: Any, outputs: Any) -> Any:
    from numba import types

    return types.none(rows, weights, types.intp, outputs), _emit_tile


_tile = intrinsic(_type_tile)
