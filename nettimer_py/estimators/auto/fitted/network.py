"""A small fitted network that turns each candidate's evidence into weights.

Two layers read a candidate alone. A third also sees, feature by feature, the most that any faster
and any slower candidate showed, since a mode is judged against its rivals. The weights are plain
numbers in weights.json, written by benchmarks/fit/refit.py.
"""

import functools
import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nettimer_py.estimators.auto.measuring import records
from nettimer_py.runtime.kernels import kernel, single, vector_helper

Matrix = NDArray[np.float32]

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
SHARED = 32  # features of the second layer that rivals see
QUANTITIES = records.SETS * (records.RINGS + 1)  # the first column of the evidence after the sets


@functools.cache
def _layers() -> list[tuple[Matrix, Matrix]]:
    """Each layer's weights, a row for each input, and its biases."""
    layers = json.loads(WEIGHTS_FILE.read_text())["layers"]
    return [
        (
            np.array(layer["weights"], np.float32) * np.float32(layer["unit"]),
            np.array(layer["bias"], np.float32),
        )
        for layer in layers
    ]


def weigh(evidence: Matrix, blocks: NDArray[np.int64]) -> Matrix:
    """The outputs for each candidate. They come block by block, and fastest first in each."""
    first, second, third, last, _ = _layers()
    own = _layer(_layer(evidence, *first), *second)
    with_rivals = np.zeros((len(own), own.shape[1] + 2 * SHARED), np.float32)
    with_rivals[:, : own.shape[1]] = own
    _add_rivals(own, blocks, with_rivals)
    return _layer(_layer(with_rivals, *third), *last, floor=-np.inf)


def strangeness(evidence: Matrix) -> Matrix:
    """How far each candidate's physical quantities are from those of the fit's examples.

    It is a Mahalanobis distance, scaled so that 1 in 200 of those examples lie beyond 1.
    """
    quantities = np.ascontiguousarray(evidence[:, QUANTITIES:])
    return np.linalg.norm(_layer(quantities, *_layers()[-1], floor=-np.inf), axis=1)


def _layer(inputs: Matrix, weights: Matrix, bias: Matrix, floor: float = 0.0) -> Matrix:
    if weights.shape != (inputs.shape[1], len(bias)):  # the kernel would read out of bounds
        raise ValueError(f"{WEIGHTS_FILE.name} was fitted on other evidence")
    outputs = np.empty((len(inputs), len(bias)), np.float32)
    _multiply(inputs, weights, bias, single(floor), outputs)
    return outputs


@kernel
def _multiply(inputs: Matrix, weights: Matrix, bias: Matrix, floor: float, outputs: Matrix) -> None:
    """Not BLAS: its threads would fight ours, and its rounding depends on a row's neighbours."""
    for row in range(len(inputs)):
        _multiply_row(inputs[row], weights, bias, floor, outputs[row])


@vector_helper
def _multiply_row(x: Matrix, weights: Matrix, bias: Matrix, floor: float, y: Matrix) -> None:
    for j in range(len(y)):
        y[j] = bias[j]
    whole = len(x) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
        if (a == 0) & (b == 0) & (c == 0) & (d == 0):  # as for a set that this vantage lacks
            continue
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(y)):
            y[j] += a * wa[j] + b * wb[j] + c * wc[j] + d * wd[j]
    for i in range(whole, len(x)):
        for j in range(len(y)):
            y[j] += x[i] * weights[i, j]
    for j in range(len(y)):
        y[j] = max(y[j], floor)


@kernel
def _add_rivals(own: Matrix, blocks: NDArray[np.int64], joined: Matrix) -> None:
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
