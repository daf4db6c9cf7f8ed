"""A small fitted network that turns each candidate's evidence into weights.

Two layers read a candidate alone. A third also sees, feature by feature, the most that any faster
and any slower candidate showed, since a mode is judged against its rivals. The weights are plain
numbers in weights.json, written by benchmarks/fit/refit.py.
"""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.runtime.kernels import kernel, single, vector_helper

Matrix = NDArray[np.float32]

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
SHARED = 32  # features of the second layer that rivals see
QUANTITIES = records.SETS * (
    records.RATE_BANDS + 1
)  # the first column of the evidence after the sets


@dataclass(frozen=True)
class Layer:
    weights: Matrix  # a row for each input
    bias: Matrix

    def __call__(self, inputs: Matrix, floor: float = -np.inf) -> Matrix:
        """max(inputs @ weights + bias, floor)"""
        if inputs.shape[1] != len(self.weights):  # the kernel would read out of bounds
            raise ValueError("the weights were fitted on other evidence")
        outputs = np.empty((len(inputs), len(self.bias)), np.float32)
        _apply_layer(np.ascontiguousarray(inputs), self.weights, self.bias, single(floor), outputs)
        return outputs


@functools.cache
def _layers() -> list[Layer]:
    layers = json.loads(WEIGHTS_FILE.read_text())["layers"]
    return [
        Layer(
            np.array(layer["weights"], np.float32) * np.float32(layer["unit"]),
            np.array(layer["bias"], np.float32),
        )
        for layer in layers
    ]


def weigh(evidence: Matrix, blocks: NDArray[np.int64]) -> Matrix:
    """The outputs for each candidate. They come block by block, and fastest first in each."""
    first, second, third, last, _ = _layers()
    own = second(first(evidence, floor=0), floor=0)
    with_rivals = np.zeros((len(own), own.shape[1] + 2 * SHARED), np.float32)
    with_rivals[:, : own.shape[1]] = own
    _add_rivals(own, blocks, with_rivals)
    return last(third(with_rivals, floor=0))


def outlier_score(evidence: Matrix) -> Matrix:
    """How far each candidate's physical quantities are from those of the fit's examples.

    It is a Mahalanobis distance, scaled so that 1 in 200 of those examples lie beyond 1.
    """
    return np.linalg.norm(_layers()[-1](evidence[:, QUANTITIES:]), axis=1)


@kernel
def _apply_layer(
    inputs: Matrix, weights: Matrix, bias: Matrix, floor: float, outputs: Matrix
) -> None:
    """Not by BLAS: its threads would compete with ours, and it rounds a row differently according
    to its neighbours. Here a flow's result is the same in any batch."""
    for row in range(len(inputs)):
        sums = outputs[row]
        for column in range(len(bias)):
            sums[column] = bias[column]
        _add_product(inputs[row], weights, sums)
        for column in range(len(bias)):
            sums[column] = max(sums[column], floor)


@vector_helper
def _add_product(inputs: Matrix, weights: Matrix, sums: Matrix) -> None:
    """sums += inputs @ weights. Taking eight inputs at a time spares most of the stores."""
    whole = len(inputs) // 8 * 8
    for first in range(0, whole, 8):
        a, b, c, d, e, f, g, h = inputs[first : first + 8]
        rows = weights[first : first + 8]
        for j in range(len(sums)):
            low = a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
            sums[j] += low + e * rows[4, j] + f * rows[5, j] + g * rows[6, j] + h * rows[7, j]
    for last in range(whole, len(inputs)):
        for j in range(len(sums)):
            sums[j] += inputs[last] * weights[last, j]


@kernel
def _add_rivals(own: Matrix, blocks: NDArray[np.int64], joined: Matrix) -> None:
    """Append to each row the running maxima over its block's faster rows, and its slower ones."""
    faster = own.shape[1]
    slower, last = faster + SHARED, len(own) - 1
    for row in range(last):
        if blocks[row] == blocks[row + 1]:
            for j in range(SHARED):
                joined[row + 1, faster + j] = max(joined[row, faster + j], own[row, j])
        back = last - row
        if blocks[back] == blocks[back - 1]:
            for j in range(SHARED):
                joined[back - 1, slower + j] = max(joined[back, slower + j], own[back, j])
